"""The state machine that live mode, replay and fault simulation all drive."""

import math
from collections.abc import Iterable, Mapping, Sequence

from dispatcher.beliefs import probes
from dispatcher.beliefs.files import File, Written
from dispatcher.core.decision.placement import Placement
from dispatcher.core.decision.preemption import Preemption
from dispatcher.core.decision.survey import Survey
from dispatcher.core.effects import AgentId, Effect, Enrolment, KeptPace, NetworkModel, OfferId, Save
from dispatcher.core.jobs.job import Job, unrecoverable
from dispatcher.core.jobs.lifecycle import Lifecycle, record
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.machines.admission import Admission, Rule
from dispatcher.core.machines.chores import Chores
from dispatcher.core.machines.leases import Leases
from dispatcher.core.machines.reconciler import Reconciler
from dispatcher.core.machines.transfers import Transfers
from dispatcher.core.settings import Plan, Settings
from dispatcher.core.views import Views
from dispatcher.protocol.disk import Outcome
from dispatcher.protocol.messages import Offline, Report
from dispatcher.protocol.probe import Timing
from policies.learning import Learner
from policies.system import Profile, System

_ARRIVAL_OF_REMOVED_USER = 0.1
_UNSTORABLE = "the store can't hold its record; the daemon's log has the cause"


class Scheduler:
    """Call a method for each event, then `effects`, which also fills free capacity.

    Events that happen together may share one call of `effects`. `now` is in seconds and never falls.
    These methods are the only way to change the core, and `views` is the way to look into it.
    """

    def __init__(self, settings: Settings, plan: Plan, learner: Learner | None = None) -> None:
        self.state = Lifecycle(settings, plan, learner or Learner())
        self.state.fleet.resize(plan.system.spec)
        self._reconciler = Reconciler(self.state)
        self._admission = Admission(self.state, self._reconciler)
        self._leases = Leases(self.state, self._reconciler, self._admission)
        self._preemption = Preemption(self.state)
        self._transfers = Transfers(self.state)
        self._chores = Chores(self.state, self._transfers)
        self._placement = Placement(
            self.state, Survey(self.state, self._preemption.priority), self._transfers
        )
        self.views = Views(self.state, self._leases, self._chores)
        self._may_fill = self._at_boundary = False

    def effects(self, now: float) -> list[Effect]:
        if self._reconciler.blame.stale:
            self._reconciler.blame.confine()
        if self._may_fill:
            leaving = self._preemption.leaving(now) if self._at_boundary else {}
            self._placement.fill(self._at_boundary, leaving, now)
            self._chores.look(now)
            self._may_fill = self._at_boundary = False
        effects, self.state.effects = self.state.effects, []
        effects += self.state.outbox.commands(self.state.settings)
        return effects

    # Users

    def submit(self, job: Job, now: float) -> None:
        """Give the job its place, or raise `Refused`. A durable one is accepted once it is `stored`.

        If its data makes this raise anything else, the core is as it was.
        """
        state = self.state
        try:
            job.check_numbers()
        except ValueError as error:
            raise Refused("invalid_request", f"the job can't be scheduled: {error}") from None
        profile = state.buffers.admit(job, state.ranking.plan.system, state.settings)
        record(job, now, "submitted")
        entry = state.enter(job, profile, now)
        state.effects.append(Save(job))
        self._may_fill |= entry.may_start

    def cancel(self, job_id: str, now: float, reason: str | None = None) -> None:
        entry = self.state.entries.get(job_id)
        if entry and entry.outcome is None:
            self.state.finish(entry, now, "cancelled", error=reason)
            self._may_fill = True

    def fail(self, job_id: str, now: float, error: str, result: bytes) -> None:
        """Give up on a job that no machine will serve."""
        entry = self.state.entries.get(job_id)
        if entry and entry.outcome is None:
            self.state.finish(entry, now, "failed", result, error)
            self._may_fill = True

    def move(self, job_id: str, network: str, now: float) -> None:
        """Give a waiting job that has no output to another network, which must admit its user."""
        state, entry = self.state, self.state.entries[job_id]
        state.take_back(entry, now)
        job = entry.job
        record(job, now, "fell back", f"from {job.network} to {network}")
        job.network, job.agent, job.usage, job.attempt = network, None, None, job.attempt + 1
        state.enter(job, _profile(state.ranking.plan.system, job, entry.profile.weight), now)
        self._may_fill = True

    # The store

    def stored(self, records: Iterable[Job]) -> None:
        for written in records:
            entry = self.state.entries.get(written.id)
            if entry is None:
                continue
            if written is entry.outcome:
                self.state.close(entry, written)
            elif written.attempt > entry.stored_attempt:
                entry.stored_attempt, self._may_fill = written.attempt, True
                if entry.assignment and entry.assignment.state == "reserved" and not entry.awaits_store:
                    self.state.send(entry.assignment, "start")
                self.state.refresh(entry)

    def withdraw(self, job_id: str, now: float) -> None:
        """Take back a submission that couldn't be written."""
        entry = self.state.entries.get(job_id)
        if entry and not entry.durable:
            del self.state.entries[job_id]
            if entry.outcome is None:
                self.state.take_back(entry, now)
            self._may_fill = True

    def unstorable(self, record: Job, now: float) -> None:
        """The store will never take this record of an accepted job. A bare one with an outcome replaces it.

        A durable job fails, since its record is all that its user would get. A connected one goes on.
        """
        state, entry = self.state, self.state.entries.get(record.id)
        if not record.finished and (entry is None or entry.outcome or record.lifetime == "connected"):
            return  # a later record will replace it
        if record.history and record.history[-1][2] == _UNSTORABLE:
            self.stored([record])  # not even the bare one, and yet the job must end
            return
        bare = Job(record.id, record.user, record.network, b"null", record.submitted_at, record.source)
        bare.state = record.state if record.lifetime == "connected" else "failed"
        bare.finished_at, bare.error = now, _UNSTORABLE if bare.state == "failed" else None
        bare.history = [(now, bare.state, _UNSTORABLE)]
        if entry and entry.outcome is None:
            state.finish(entry, now, "failed", error=_UNSTORABLE)
            self._may_fill = True
        if entry:
            entry.outcome = bare
        state.effects.append(Save(bare))

    def recover(self, jobs: Iterable[Job], agents: Iterable[Enrolment], now: float, grace: float) -> None:
        """Take over from an earlier daemon, which may have renewed leases until `grace` from now.

        A job that can't be taken over is `finished` afterwards. So may one be beforehand, if it is damaged.
        """
        for known in agents:
            self._leases.recover(known, now, grace)
        for job in jobs:
            if error := job.error if job.finished else self._take_over(job, now):
                job.state, job.finished_at, job.error, job.output = "failed", now, error, []
                record(job, now, "failed", error)
                self.state.effects.append(Save(job))

    def _take_over(self, job: Job, now: float) -> str | None:
        """Returns why the job must fail, if it must."""
        system = self.state.ranking.plan.system
        if job.network not in system.spec.networks:
            return f"network {job.network!r} is no longer in the config"
        try:
            job.check_numbers()
            job.stand_by()
            entry = self.state.enter(job, _profile(system, job, weight=1.0), now)
        except Exception as error:
            return unrecoverable(error)
        self._reconciler.recovery.recovered(entry, now)
        return None

    def keep_models(self, models: Mapping[str, NetworkModel], until: float) -> None:
        """An earlier daemon's last `ModelsKept`. The offers that it names have `until` then to report."""
        self._admission.models.recover(models, until)

    def keep_paces(self, paces: Mapping[str, KeptPace]) -> None:
        """An earlier daemon's last `PacesKept`."""
        self._admission.paces.keep(paces)

    def keep_files(self, files: Iterable[File], written: Written, now: float) -> None:
        """What an earlier daemon's `FilesKept` add up to."""
        self.state.files.recover(files, written, now)

    def files_kept(self, transfer: int, now: float) -> None:
        self._transfers.kept(transfer, now)

    # Agents

    def receive(self, name: str, message: Report | Offline, now: float) -> None:
        """A message from the agent with this name."""
        agent_id = AgentId(name, message.boot)
        if isinstance(message, Report):
            self._leases.report(agent_id, message, now)
        else:
            self._leases.offline(agent_id, message.connection)
        self._may_fill = True

    def turn_away(self, agent_id: AgentId, reason: str, now: float) -> None:
        """An agent whose reports can't be used. The views show it, with the reason, for a lease."""
        self._leases.turn_away(agent_id, reason, now)

    def probed(self, offer_id: OfferId, timing: Timing | None, now: float) -> None:
        """What has come of a `Probe`. `timing` is None if nothing has."""
        agent = self.state.fleet.agents.get(offer_id.agent)
        if agent and (offer := agent.offers.get(offer_id.id)):
            probes.answered(offer.engine, timing, now)
            self._may_fill = True

    def transferred(self, number: int, outcomes: Sequence[Outcome] | None, now: float) -> None:
        """What has come of a `SendTransfer`. `outcomes` is None if no answer has."""
        self._transfers.ended(number, outcomes, now)
        self._may_fill = True

    def enrolled(self, agent_id: AgentId) -> None:
        self._admission.enrolled(agent_id)
        self._may_fill = True

    # Time

    def tick(self, now: float, slots: int = 1) -> float:
        """A slot boundary, `slots` after the last one. Returns the weighted age that they cost."""
        self.state.rescue_backlog(now)
        if self._reconciler.blame.stale:
            self._reconciler.blame.confine()
        self.state.ranking.forget_priorities()
        self._may_fill = self._at_boundary = True
        return self.state.ranking.weighted_age(now, slots)

    def take_open_age(self, now: float) -> float:
        """Weight times age in seconds, over all open jobs, summed over the time since the last call."""
        return self.state.open_age.take(now)

    def expire(self, now: float, led_at: float = math.inf, connected: bool = True) -> None:
        """End the leases and deadlines that are due.

        `led_at` is when this daemon last made sure that it leads. A successor may have renewed any lease
        that lasted beyond then. Unless it is `connected` to the broker, an agent's silence is nobody's fault.
        """
        if not connected:
            self._reconciler.blame.offline(now)
        self._leases.expire(min(now, led_at), now)
        models = self._admission.models
        self._admission.review((), map(self.state.fleet.network, models.expire(now)))
        self.state.effects += filter(
            None, (models.to_save(), self._admission.paces.to_save(self.state.fleet.offers))
        )
        self.state.enforce_deadlines(now)
        self._transfers.expire(now)
        self._reconciler.health.review(now)
        self._reconciler.blame.review(now)
        for entry in [entry for entry in self.state.held if entry.held_until <= now]:
            self.state.release_hold(entry)
        self._may_fill = True

    # Operators

    def drain(self, name: str, draining: bool) -> None:
        """`name` is an agent's, which stands for all its offers, or one offer's."""
        fleet = self.state.fleet
        (fleet.draining.add if draining else fleet.draining.discard)(name)
        self._admission.review(offer for offer in fleet.offers if name in (offer.name, offer.agent.id.name))
        self._may_fill = True

    def remove(self, name: str, now: float) -> None:
        """Part from the agents of this name at once. Their jobs spend no attempt. Pass on no more reports."""
        for agent in [agent for agent in self.state.fleet.agents.values() if agent.id.name == name]:
            self._leases.dismiss(agent, now, "removed")
        self._may_fill = True

    def admit_by(self, rule: Rule, now: float) -> None:
        """Have `rule` name each offer's network: now, and whenever the offer or the networks change."""
        self._admission.rule = rule
        self._admission.apply_rule(now)
        self._may_fill = True

    def configure(self, settings: Settings) -> None:
        self.state.settings = settings
        self.state.files.configure(settings.saving)

    def replan(self, plan: Plan, now: float) -> None:
        """Swap in new users, capacities or tables. Jobs of users who are no longer listed still finish."""
        state = self.state
        if orphaned := {network for network, _ in state.buffers.queues} - plan.system.spec.networks.keys():
            raise Refused(
                "invalid_config",
                f"network {min(orphaned)!r} still has open jobs; let them finish or cancel them first",
            )
        for queue in state.buffers.queues.values():
            first = next(iter(queue))
            profile = _profile(plan.system, first.job, first.profile.weight)
            for entry in queue:
                if entry.profile.weight != profile.weight:
                    state.open_age.add(-entry.profile.weight, entry.job.submitted_at, now)
                    state.open_age.add(profile.weight, entry.job.submitted_at, now)
                entry.profile = profile
        has_other_networks = (
            plan.system.spec.networks.keys() != state.ranking.plan.system.spec.networks.keys()
        )
        state.ranking.use(plan)
        for queue in state.buffers.queues.values():
            state.fill_buffers(queue, now)
        state.fleet.resize(plan.system.spec)
        if has_other_networks:
            self._admission.apply_rule(now)
        self._may_fill = True


def _profile(system: System, job: Job, weight: float) -> Profile:
    if profile := system.profile(job.network, job.user):
        return profile
    network = list(system.spec.networks).index(job.network)
    return Profile(network, network, weight, _ARRIVAL_OF_REMOVED_USER)
