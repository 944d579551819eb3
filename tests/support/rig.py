"""The real core with obedient agents, a store that never fails and a clock turned by hand."""

import itertools
from dataclasses import dataclass, field

from msgspec.structs import replace

from dispatcher.core import invariants
from dispatcher.core.effects import AgentId, Enrol, ModelsKept, PacesKept, Save, Send
from dispatcher.core.jobs.job import Job
from dispatcher.core.scheduler import Scheduler
from dispatcher.core.settings import Plan, Settings
from dispatcher.protocol.messages import REVISION, JobReport, OfferReport, Report
from policies.base import Guards, PolicySpec
from policies.learning import Learner
from policies.registry import build_policy
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec


def network(
    capacity=1,
    pmf=(0.25, 0.25, 0.25, 0.25),
    default_user=None,
    backlog=0,
    resume_cost=0.0,
    parallel=1,
    **weights,
):
    users = {user: UserSpec(weight, 0.3) for user, weight in weights.items()}
    return NetworkSpec(
        capacity, pmf and Service.from_pmf(pmf), users, default_user, backlog, resume_cost, parallel
    )


def plan(capacity=1, policy="wimwf", guards=None, **networks):
    system = Learner().system(SystemSpec(capacity, networks))
    return Plan(system, build_policy(PolicySpec(policy), system), guards or Guards())


def report(boot="first", seq=1, epoch=0, applied=0, accepting=True, offer=None, **fields):
    """It repeats its offers, as a simple agent may. With none given, it has one slot in `chat`."""
    fields.setdefault("offers", [offer or OfferReport(0, 1, network="chat")])
    return Report(REVISION, boot, fields.pop("connection", 1), seq, epoch, applied, accepting, 0, **fields)


@dataclass
class Machine:
    id: AgentId
    offers: dict  # by id
    mode: str
    held: dict = field(default_factory=dict)
    seq: int = 0
    epoch: int = 0
    applied: int = 0
    connection: int = 1
    frozen: bool = False  # it neither hears nor speaks

    def tell(self, offer=0, **fields):
        """Change what it says of an offer."""
        self.offers[offer] = replace(self.offers[offer], **fields)

    def obey(self, order):
        held = self.held.get(order.job)
        if order.action == "start":
            self.held[order.job] = JobReport(
                order.job,
                order.attempt,
                "running",
                self.mode,
                order.processed,
                len(order.output),
                offer=order.offer,
            )
        elif order.action == "drop":
            self.held.pop(order.job, None)
        elif held and order.action == "resume":
            held.state = "running"
        elif held and order.action == "pause" and held.state == "running" and held.mode != "atomic":
            held.state = "paused"


class Rig:
    """Slots last one second. A job's payload is its size in slots, and an engine writes a token in each."""

    def __init__(self, plan, check=True, **settings):
        self._check = check
        self.core = Scheduler(Settings(slot=1.0, **settings), plan)
        self.now = 0.0
        self.machines = {}
        self.rows = {}
        self.enrolments = {}
        self.told = []
        self.disk_works = True
        self._ids = itertools.count(1)

    def agent(self, name, network, slots=1, mode="portable", boot="first", engine=None, machine="", **told):
        offer = OfferReport(0, slots, network=network, machine=machine, facts=engine, **told)
        return self.machine(name, offer, mode=mode, boot=boot)

    def machine(self, name, *offers, mode="portable", boot="first"):
        machine = self.machines[name, boot] = Machine(
            AgentId(name, boot), {one.id: one for one in offers}, mode
        )
        self.report(machine)
        self.settle()
        return machine

    def submit(self, user, network, size=1000, **fields):
        job = Job(f"job{next(self._ids)}", user, network, str(size).encode(), self.now, **fields)
        self.core.submit(job, self.now)
        self.settle()
        return job

    def report(self, machine, **fields):
        if not machine.frozen:
            machine.seq += 1
            fields = {"jobs": list(machine.held.values()), "offers": list(machine.offers.values())} | fields
            head = machine.id.boot, machine.seq, machine.epoch, machine.applied
            self.core.receive(
                machine.id.name, report(*head, connection=machine.connection, **fields), self.now
            )

    def refuse_as_too_long(self, machine, job):
        machine.held[job.id].state, machine.held[job.id].too_long = "failed", True
        self.report(machine)
        self.settle()

    def settle(self):
        while effects := self.core.effects(self.now):
            for effect in effects:
                self._carry_out(effect)
            if self._check:
                invariants.check(self.core)

    def _carry_out(self, effect):
        self.told.append(effect)
        if isinstance(effect, Save) and self.disk_works:
            self.rows[effect.record.id] = effect.record
            self.core.stored([effect.record])
        elif isinstance(effect, Enrol):
            self.enrolments[effect.enrolment.agent] = effect.enrolment
            self.core.enrolled(effect.enrolment.agent)
        elif isinstance(effect, Send) and not (machine := self.machines[effect.agent]).frozen:
            machine.epoch, machine.applied = self.core.state.settings.epoch, effect.command.seq
            for order in effect.command.orders:
                machine.obey(order)
            if effect.command.orders or effect.command.poll:
                self.report(machine)

    def run(self, slots=1):
        """Let slots pass, and return the weighted age that they cost."""
        cost = 0.0
        for _ in range(slots):
            self.now += 1
            for machine in self.machines.values():
                self._work(machine)
                self.report(machine, heartbeat=True)
            self.core.expire(self.now)
            cost += self.core.tick(self.now)
            self.settle()
        return cost

    def _work(self, machine):
        for held in machine.held.values():
            if held.state == "running" and not machine.frozen:
                held.processed += 1
                held.tokens += bool(machine.offers[held.offer].facts)
                if held.processed >= int(self.rows[held.job].payload):
                    held.state, held.result = "completed", b'"done"'

    def restart(self, plan=None):
        """Lose the core's memory, keep the store's."""
        old = self.core.state
        self.core = Scheduler(Settings(slot=1.0, epoch=old.settings.epoch + 1), plan or old.ranking.plan)
        jobs = [row for row in self.rows.values() if not row.finished]
        self.core.recover(jobs, self.enrolments.values(), self.now, grace=0)
        for kept in [told for told in self.told if isinstance(told, ModelsKept)][-1:]:
            self.core.keep_models(kept.models, until=self.now + self.core.views.settings.lease)
        for kept in [told for told in self.told if isinstance(told, PacesKept)][-1:]:
            self.core.keep_paces(kept.paces)
        for machine in self.machines.values():
            self.report(machine, heartbeat=True)
        self.settle()

    def running(self):
        held = [held for machine in self.machines.values() for held in machine.held.values()]
        return {self.rows[one.job].user for one in held if one.state == "running"}
