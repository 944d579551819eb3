"""Simulated engines under real agents.

The core is told what a daemon would be: each prompt's size and hashes, and what the real engine of each kind
lets an agent report (`simulation/facts.py`).
"""

from collections.abc import Sequence

from msgspec.structs import replace

from dispatcher.agent.backend import Counts
from dispatcher.agent.instructions import Start
from dispatcher.core.effects import OfferId
from dispatcher.plan.constants import PROBE_OUTPUT, PROBE_PROMPT
from dispatcher.protocol.messages import COUNT_INTERVAL, MOST_SLOTS, EngineFacts, OfferReport
from dispatcher.protocol.probe import Timing
from dispatcher.replay.dispatch import Dispatch
from dispatcher.replay.on_engines.cluster import Cluster, Machine, Request
from dispatcher.replay.planner import Planner
from dispatcher.simulation.engine import BLOCK_TOKENS, Generation
from dispatcher.simulation.facts import facts, told
from dispatcher.traces.trace import NONE

_SEEN = b'""'  # output, after which a job that can't pause can't begin again either


def behind_dispatcher(planner: Planner, cluster: Cluster, slot: float) -> Dispatch:
    """Each machine gets one agent, which offers all its models."""
    dispatch = Dispatch(planner, slot, every_slot=True)
    hosts: dict[object, list[EngineBackend]] = {}
    for machine in cluster.machines:
        slots = min(planner.spec.networks[machine.network].capacity, MOST_SLOTS)
        EngineBackend(dispatch, cluster, machine, slots, hosts.setdefault(machine.host, []))
    dispatch.connect()
    return dispatch


class EngineBackend:
    def __init__(
        self,
        dispatch: Dispatch,
        cluster: Cluster,
        machine: Machine,
        slots: int,
        models: list["EngineBackend"],
    ) -> None:
        """It joins `models`, which has the backends of its host."""
        self._dispatch = dispatch
        self._cluster = cluster
        self._machine = machine
        self._agent = dispatch.agent(machine.host.name)
        self._models = models
        self._jobs: dict[str, Generation] = {}
        self._untold: set[str] = set()  # the jobs whose prompts the engine has yet to count
        self._probes: dict[Generation, tuple[OfferId, Request]] = {}
        self._told = OfferReport(len(models), slots, network=machine.network)
        if machine.batcher.settings.machine:
            self._told = replace(self._told, name=machine.network, engine=machine.host.name)
        dispatch.probes[machine.host.name, len(models)] = self._probe
        models.append(self)
        machine.on_step = self._stepped
        self._describe()

    def facts(self) -> EngineFacts:
        machine = self._machine
        return replace(
            facts(machine.batcher.settings, machine.network), loaded=machine.host.loaded is machine
        )

    def start(self, start: Start, now: float) -> None:
        request = self._cluster.open[start.job]
        request.buffered_at = self._dispatch.core.views.ranked_from(start.job) or request.arrived_at
        self._jobs[start.job] = self._cluster.send(self._machine, request, start.slot)
        self._untold.add(start.job)

    def stop(self, job: str, now: float, keep_progress: bool) -> None:
        self._cluster.hang_up(self._machine, self._jobs.pop(job))
        self._untold.discard(job)
        if not keep_progress:
            self._cluster.open[job].written = 0

    def catch_up(self, now: float) -> None:
        """Counting each token as it is written would take most of a replay's time."""
        state, written = self._agent.state, self._machine.batcher.written
        for job, generation in self._jobs.items():
            held = state.jobs[job]
            if new := written(generation) - held.written:
                if held.mode == "atomic" and not held.written:
                    state.emitted(job, _SEEN)
                state.counted(job, Counts(new))
            if job in self._untold:
                self._tell_counts(job, ended=False)

    def _tell_counts(self, job: str, ended: bool) -> None:
        prompt, cached = told(self._machine.batcher.settings, self._jobs[job], ended)
        if prompt is not None:
            self._agent.state.counted(job, Counts(0, prompt, cached))
            self._untold.discard(job)

    def _probe(self, offer: OfferId, now: float) -> None:
        request = Request(NONE, NONE, "", "", now, PROBE_PROMPT, PROBE_OUTPUT, (), BLOCK_TOKENS, counts=False)
        self._probes[self._cluster.send(self._machine, request)] = offer, request

    def _describe(self) -> None:
        trouble = "the engine is restarting" if self._machine.is_down else ""
        self._agent.offer(replace(self._told, facts=self.facts(), trouble=trouble), self)

    def _stepped(self, eventful: bool, ended: Sequence[Generation], now: float) -> None:
        agent, machine = self._agent, self._machine
        has_news = machine.batcher.writing or (self._untold and machine.batcher.settings.slotted)
        if not (eventful or (has_news and now >= agent.reported_at + COUNT_INTERVAL)):
            return
        for model in self._models if machine.host.loads or machine.batcher.settings.restarts else ():
            model._describe()
        if ended or machine.is_down:
            self.catch_up(now)
            self._end_jobs(ended, now)
        agent.report(now)

    def _end_jobs(self, ended: Sequence[Generation], now: float) -> None:
        state, is_down = self._agent.state, self._machine.is_down
        for job, generation in list(self._jobs.items()):
            if generation in ended:
                self._tell_counts(job, ended=True)
                state.completed(job, b"null", now, self._cluster.open[job].ending)
                del self._jobs[job]
            elif is_down:
                self.stop(job, now, keep_progress=self._cluster.open[job].pausable)
                state.stopped(job, now, "the engine has restarted")
        for generation, (offer, request) in list(self._probes.items()):
            if generation in ended and (first := request.first_token_at) is not None:
                timing = Timing(request.prompt, request.output, first - request.arrived_at, now - first)
                self._dispatch.probed(offer, timing, now)
                del self._probes[generation]
            elif is_down:
                self._cluster.hang_up(self._machine, generation)
                self._dispatch.probed(offer, None, now)
                del self._probes[generation]
