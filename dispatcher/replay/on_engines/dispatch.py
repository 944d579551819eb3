"""The real core in front of simulated engines.

It is told what a daemon would be: each prompt's size and hashes, and what an agent reports of an engine
that gives `usage` only at the end of an answer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec import Raw
from msgspec.structs import replace

from dispatcher.core.effects import Enrol, Save, Send
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.scheduler import Scheduler
from dispatcher.core.settings import Settings
from dispatcher.protocol.messages import (
    COUNT_INTERVAL,
    MOST_SLOTS,
    REVISION,
    EngineFacts,
    JobReport,
    Mode,
    OfferReport,
    Order,
    Report,
)
from dispatcher.protocol.prompt import BYTES_PER_TOKEN, Prompt
from dispatcher.replay.on_engines.cluster import Cluster, Machine, Request
from dispatcher.replay.planner import Planner
from dispatcher.simulation.engine import Generation
from policies.base import PolicyError

_PATIENCE = 100_000  # slots for which a policy may leave every engine idle while jobs wait
_SEEN = [Raw(b'""')]  # output, after which a job that can't pause can't begin again either


@dataclass(slots=True, eq=False)
class _Running:
    request: Request
    generation: Generation
    report: JobReport
    zero: float  # when its `processed` would have been 0


@dataclass(slots=True, eq=False)
class _Agent:
    machine: Machine
    report: Report
    offer: OfferReport
    facts: EngineFacts
    reported_at: float = 0.0
    jobs: dict[str, _Running] = field(default_factory=dict)


class Dispatch:
    def __init__(self, planner: Planner, cluster: Cluster, slot: float) -> None:
        self._planner = planner
        self._cluster = cluster
        self._slot = slot
        settings = Settings(slot=slot, lease=1e15, max_unlisted_users=2**62)
        self._core = Scheduler(settings, planner.plan, planner.learner)
        self._open: dict[str, Request] = {}
        self._agents: dict[str, _Agent] = {}
        self._worked_at = 0.0
        for machine in cluster.machines:
            slots = min(planner.spec.networks[machine.network].capacity, MOST_SLOTS)
            engine = machine.batcher.settings
            facts = EngineFacts(
                machine.network,
                memory=engine.memory_tokens,
                batch=engine.slots or 0,
                slotted=engine.slotted,
                kind="simulated",
            )
            host = machine.host.name if engine.machine else ""
            offer = OfferReport(0, slots, network=machine.network, machine=host, facts=facts)
            report = Report(REVISION, "replay", 1, 0, 1, 0, True, 0, offers=[offer])
            self._agents[machine.name] = agent = _Agent(machine, report, offer, facts)
            self._report(agent, 0.0)
        self._settle(0.0)

    def arrive(self, requests: Sequence[Request], now: float) -> None:
        self._worked_at = now
        for request in requests:
            size, block_size = request.prompt * BYTES_PER_TOKEN, request.block_tokens * BYTES_PER_TOKEN
            job = Job(str(request.row), request.user, request.network, b"null", now)
            job.prompt = Prompt(size, request.blocks, block_size)
            try:
                self._core.submit(job, now)
            except Refused:
                request.refused = True
                continue
            self._open[job.id] = request
        self._settle(now)

    def stepped(self, machine: Machine, eventful: bool, now: float) -> None:
        agent, self._worked_at = self._agents[machine.name], now
        if eventful or (machine.batcher.writing and now >= agent.reported_at + COUNT_INTERVAL):
            self._report(agent, now)
            for other in self._agents.values() if machine.host.loads else ():
                if other.facts.loaded != _is_loaded(other.machine):
                    self._report(other, now)
            self._settle(now)

    def next_tick(self, now: float) -> float:
        return (math.floor(now / self._slot + 1e-6) + 1) * self._slot if self._open else math.inf

    def tick(self, now: float) -> None:
        if now - self._worked_at > _PATIENCE * self._slot and not self._core.views.in_use:
            raise PolicyError(f"the policy served nothing for {_PATIENCE:,} slots while jobs waited.")
        self._planner.keep_up(self._core, now)
        self._core.tick(now)
        self._settle(now)

    def _settle(self, now: float) -> None:
        """Carry out the core's effects, and those that follow from them, in no time."""
        while effects := self._core.effects(now):
            for effect in effects:
                if isinstance(effect, Send):
                    agent = self._agents[effect.agent.name]
                    agent.report.applied = effect.command.seq
                    stopped = [
                        one for order in effect.command.orders if (one := self._obey(agent, order, now))
                    ]
                    self._report(agent, now, stopped)
                elif isinstance(effect, Save):
                    self._core.stored([effect.record])
                elif isinstance(effect, Enrol):
                    self._core.enrolled(effect.enrolment.agent)

    def _obey(self, agent: _Agent, order: Order, now: float) -> JobReport | None:
        """Returns the report of a job that has paused."""
        if order.action == "start":
            request = self._open[order.job]
            request.buffered_at = self._core.views.ranked_from(order.job) or request.arrived_at
            mode: Mode = "portable" if request.pausable else "atomic"
            report = JobReport(order.job, order.attempt, "running", mode, order.processed)
            generation = self._cluster.send(agent.machine, request, order.slot)
            agent.jobs[order.job] = _Running(request, generation, report, now - order.processed)
        elif order.action == "pause" and (running := agent.jobs.pop(order.job, None)):
            report = _updated(running, agent.machine, now)
            self._cluster.hang_up(agent.machine, running.generation)
            report.state = "paused"
            return report
        elif order.action == "drop" and (running := agent.jobs.pop(order.job, None)):
            self._cluster.hang_up(agent.machine, running.generation)
            running.request.written = 0
        return None

    def _report(self, agent: _Agent, now: float, stopped: Sequence[JobReport] = ()) -> None:
        """A job that has stopped is listed once, since no report is lost here."""
        report = agent.report
        report.seq, agent.reported_at = report.seq + 1, now
        agent.facts = replace(agent.facts, loaded=_is_loaded(agent.machine))
        report.offers = [replace(agent.offer, facts=agent.facts)]
        report.jobs = [_updated(running, agent.machine, now) for running in agent.jobs.values()]
        for job in report.jobs:
            if job.state == "completed":
                del agent.jobs[job.job], self._open[job.job]
        report.jobs += stopped
        self._core.receive(agent.machine.name, report, now)


def _is_loaded(machine: Machine) -> bool:
    return machine.host.loaded is machine


def _updated(running: _Running, machine: Machine, now: float) -> JobReport:
    report, generation = running.report, running.generation
    report.processed, report.tokens = now - running.zero, machine.batcher.written(generation)
    if report.tokens and report.mode == "atomic":
        report.output = _SEEN
    if running.request.finished_at is not None:
        report.state, report.ending = "completed", running.request.ending
        report.prompt_tokens, report.cached_tokens = generation.prompt, generation.cached
    return report
