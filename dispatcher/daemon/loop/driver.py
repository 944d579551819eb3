"""Feeds events to the core and carries out its effects. It never waits, so the fault simulation runs it."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection
from functools import partial

from dispatcher.core import effects
from dispatcher.core.effects import AgentId
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.scheduler import Scheduler
from dispatcher.daemon import saved_state
from dispatcher.daemon.intake.waiters import Waiters
from dispatcher.daemon.loop.clock import Clock
from dispatcher.daemon.loop.journal import Journal
from dispatcher.daemon.loop.questions import Questions
from dispatcher.daemon.mqtt.channels import Channels
from dispatcher.daemon.mqtt.codec import Foreign
from dispatcher.daemon.observation.activity import Activity
from dispatcher.daemon.observation.metrics import Metrics
from dispatcher.protocol.messages import Command, Question, Reply, Report
from dispatcher.store.base import Store

log = logging.getLogger(__name__)


class Driver:
    def __init__(
        self,
        core: Scheduler,
        clock: Clock,
        store: Store,
        metrics: Metrics,
        publish: Callable[[str, bytes], None],
        is_simulated: Callable[[AgentId, str], bool],
        loop: asyncio.AbstractEventLoop,
    ) -> None:
        self.core = core
        self.clock = clock
        self.journal = Journal(store, metrics, self._stored, self._write_failed, self._unstorable)
        self.activity = Activity(core.views.settings.slot)
        self.unacknowledged: set[str] = set()  # submissions on their way to the store
        self.acceptances = Waiters()
        self.changes = Waiters()
        self.on_finished: list[Callable[[Job], None]] = []
        self.on_agents: list[Callable[[effects.OffersChanged | effects.AgentGone], None]] = []
        self.crashed: asyncio.Future[None] = loop.create_future()
        self.channels = Channels(lambda: core.views.settings, publish)
        # To an agent that needs no channel. False if it is no such agent.
        self.hand_over: Callable[[AgentId, Command | Question], bool] = lambda agent, message: False
        self.questions = Questions(
            self.channels, lambda *given: self.hand_over(*given), clock.now, core.views.settings.epoch
        )
        self.led_at = 0.0  # when this daemon last made sure that it leads
        self._metrics = metrics
        self._loop = loop
        self._is_simulated = is_simulated
        self._due = False
        self._strangers: set[str] = set()

    def wake(self) -> None:
        """Carry out the core's effects once this turn of the event loop has delivered all its events."""
        if not self._due:
            self._due = True
            self._loop.call_soon(self._guarded, self._carry_out)

    def catch_up(self) -> None:
        """Carry them out now. Until then, a job that has just ended is in neither core nor journal."""
        if self._due:
            self._guarded(self._carry_out)

    def tick(self, slots: int) -> None:
        began, now = time.perf_counter(), self.clock.now()
        weighted_age = self.core.tick(now, slots)
        self._carry_out()
        self._metrics.count_slots(slots, weighted_age, time.perf_counter() - began)
        self._metrics.open_age.inc(self.core.take_open_age(now))
        self.activity.count_slots(slots, weighted_age, now)

    def expire(self, connected: bool) -> None:
        """End what is due. Call it several times a second."""
        now = self.clock.now()
        self.core.expire(now, self.led_at, connected)
        self.channels.tend(now)
        self.journal.tend()
        self.wake()
        if self.journal.stalled:
            self.acceptances.refuse_all(
                "the store isn't answering; repeat the request with its idempotency key"
            )

    def receive(self, name: str, payload: Report | Reply | bytes) -> None:
        """A message from an agent."""
        now = self.clock.now()
        try:
            message = self.channels.receive(name, payload, now) if isinstance(payload, bytes) else payload
        except ValueError as error:
            self._metrics.malformed.inc()
            self._warn_once("agent_message_malformed", name, reason=str(error))
            return
        if message is None:
            return
        if isinstance(message, Reply):
            self.questions.receive(name, message)
        elif isinstance(message, Foreign):
            self._warn_once("agent_revision_refused", name, remedy=message.reason)
            self.core.turn_away(AgentId(name, message.boot), message.reason, now)
        else:
            self._guarded(partial(self.core.receive, name, message, now))
        self.wake()

    def _guarded(self, step: Callable[[], None]) -> None:
        # After a bug the core's memory can't be trusted, but the store can: stop, and recover from that.
        try:
            step()
        except Exception as error:
            if not self.crashed.done():
                self.crashed.set_exception(error)

    def _carry_out(self) -> None:
        self._due = False
        now = self.clock.now()
        for effect in self.core.effects(now):
            match effect:
                case effects.Save():
                    self.journal.save(effect.record)
                case effects.Send():
                    if not self.hand_over(effect.agent, effect.command):
                        self.channels.send(effect, now)
                case effects.Output():
                    self.changes.wake(effect.job.id)
                case effects.Finished():
                    self._finished(effect.job)
                case effects.Enrol():
                    self._enrol(effect.enrolment)
                case effects.AgentGone():
                    self._forget(effect)
                    self._announce(effect)
                case effects.OffersChanged():
                    self._announce(effect)
                case effects.ModelsKept():
                    self.journal.save_metadata(saved_state.MODELS, saved_state.encode(effect.models))
                case effects.PacesKept():
                    self.journal.save_metadata(saved_state.PACES, saved_state.encode(effect.paces))
                case effects.Probe():
                    self.questions.probe(effect.offer, partial(self._tell, self.core.probed, effect.offer))
                case effects.FilesKept():
                    self._keep_files(effect)
                case effects.SendTransfer(offer, number, transfer):
                    self.questions.transfer(
                        offer, transfer, partial(self._tell, self.core.transferred, number)
                    )
                case _:
                    self._observe(effect, now)

    def _tell(self, event: Callable[..., None], *details: object) -> None:
        """Call one of the core's methods, whose last parameter is the time."""
        self._guarded(partial(event, *details, self.clock.now()))
        self.wake()

    def _keep_files(self, kept: effects.FilesKept) -> None:
        for name, file in kept.files.items():
            self.journal.save_metadata(saved_state.FILE + name, saved_state.encode(file) if file else None)
        then = partial(self._tell, self.core.files_kept, kept.transfer)
        self.journal.save_metadata(saved_state.WRITTEN, saved_state.encode(kept.written), then)

    def _observe(self, effect: effects.Effect, now: float) -> None:
        """The effects that only the metrics, the status page and the log take note of."""
        match effect:
            case effects.Started():
                self.activity.started(effect.job, effect.agent, now)
                if effect.first:
                    self._metrics.network(effect.job.network).wait.observe(now - effect.job.submitted_at)
            case effects.Stopped():
                self.activity.stopped(effect.job, effect.cause, now)
                if effect.cause == "preempted":
                    self._metrics.network(effect.job.network).preemptions.inc()
            case effects.Tokens():
                self._metrics.network(effect.network).count_tokens(effect)
                self.activity.count_tokens(effect, now)
            case effects.FirstToken():
                seconds = now - effect.job.submitted_at
                self._metrics.network(effect.job.network).first_token.observe(seconds)
                self.activity.count_first_token(effect.job.network, seconds, now)
            case effects.Confirmed():
                self._metrics.round_trip.observe(effect.seconds)
            case effects.WorkLost():
                self._metrics.network(effect.network).work_lost[effect.cause].inc(effect.seconds)
            case effects.SetAside(name, failures=0):
                log.info("agent_restored", extra={"agent": name})
            case effects.SetAside(name, failures):
                log.warning("agent_set_aside", extra={"agent": name, "failures": failures})
            case effects.Judged():
                self._judged(effect)

    def _finished(self, job: Job) -> None:
        self._metrics.count_outcome(job)
        level = logging.INFO if job.state == "failed" else logging.DEBUG
        if log.isEnabledFor(level):
            details = {"job": job.id, "user": job.user, "network": job.network, "state": job.state}
            log.log(level, "job_finished", extra=details)
        self.changes.wake(job.id)
        for listener in self.on_finished:
            try:
                listener(job)
            except Exception:  # it reads the job's result, and that must cost no other job anything
                log.exception("job_not_announced", extra={"job": job.id})

    def _enrol(self, enrolment: effects.Enrolment) -> None:
        def enrolled() -> None:
            self.core.enrolled(enrolment.agent)
            self.wake()

        # An agent inside this process dies with it, so the next daemon needn't wait for it.
        networks = [offer.network for offer in enrolment.offers] or [""]
        if any(self._is_simulated(enrolment.agent, network) for network in networks):
            enrolled()
        else:
            key = saved_state.agent_key(enrolment.agent)
            self.journal.save_metadata(key, saved_state.encode(enrolment), then=enrolled)

    def _judged(self, offer: effects.Judged) -> None:
        details = {"agent": offer.name, "network": offer.network}
        if offer.refusal:
            log.warning(f"agent_{offer.refusal.cause}", extra={**details, "reason": offer.refusal.reason})
        elif not self._is_simulated(offer.agent, offer.network):
            log.info("agent_joined", extra={**details, "slots": offer.slots})
            self._warn_of_mistakes(offer)

    def _warn_of_mistakes(self, joined: effects.Judged) -> None:
        name, network = joined.agent.name, joined.network
        if self.core.views.has_namesake(joined.agent):
            self._warn_once("agent_name_shared", name, remedy="give each agent its own `name`")
        if any(other.name.startswith(f"sim-{network}-") for other in self.core.views.agents_of(network)):
            remedy = "remove `simulate` from the network, or simulated machines answer some of its jobs"
            self._warn_once("agent_among_simulated", name, network=network, remedy=remedy)

    def _forget(self, gone: effects.AgentGone) -> None:
        self.journal.save_metadata(saved_state.agent_key(gone.agent), None)
        if gone.cause == "lease_expired":
            self._metrics.leases_expired.inc()
        level = logging.WARNING if gone.cause == "lease_expired" else logging.INFO
        log.log(level, f"agent_{gone.cause}", extra={"agent": gone.agent.name})

    def _announce(self, change: effects.OffersChanged | effects.AgentGone) -> None:
        # In a later turn, so that a listener may call the core.
        for listener in self.on_agents:
            self._loop.call_soon(self._guarded, partial(listener, change))

    def _stored(self, records: Collection[Job]) -> None:
        self.core.stored(records)
        # Commands first: a job shouldn't wait for its own acknowledgement to be written out.
        self._carry_out()
        for record in records:
            if record.id in self.unacknowledged:
                self.unacknowledged.remove(record.id)
                self._metrics.network(record.network).accepted.inc()
                self.acceptances.wake(record.id)

    def _write_failed(self, reason: str) -> None:
        self._carry_out()
        now = self.clock.now()
        for job_id in sorted(self.unacknowledged):
            self.core.withdraw(job_id, now)
            self.journal.forget(job_id)
        self.unacknowledged.clear()
        self.acceptances.refuse_all(f"the job couldn't be written: {reason}")
        # Leaves something to write, which shows when the store works again.
        self.journal.save_metadata(saved_state.CLOCK, saved_state.encode(self.clock.reading()))
        self.wake()

    def _unstorable(self, record: Job, reason: str) -> None:
        log.error("job_unstorable", extra={"job": record.id, "reason": reason})
        if record.id in self.unacknowledged:
            self.unacknowledged.remove(record.id)
            self._carry_out()
            self.core.withdraw(record.id, self.clock.now())
            self.journal.forget(record.id)
            self.acceptances.refuse(
                record.id, Refused("invalid_request", f"the job can't be stored: {reason}")
            )
        else:
            self.core.unstorable(record, self.clock.now())
        self.wake()

    def _warn_once(self, event: str, agent: str, **details: str) -> None:
        if event + agent not in self._strangers and len(self._strangers) < 1000:
            self._strangers.add(event + agent)
            log.warning(event, extra={"agent": agent, **details})
