"""The jobs that an agent holds: what each order does to them, and what their backends are then to do."""

import math

import msgspec

from dispatcher.agent.instructions import Freeze, Instruction, Pause, Start, Stop, Thaw
from dispatcher.agent.lease import Lease
from dispatcher.agent.local_job import Fate, LocalJob
from dispatcher.agent.offers import Offers
from dispatcher.protocol.messages import Order
from dispatcher.protocol.parts import Channel

_STOPPED = "its agent or its backend was stopped"

_orders = msgspec.json.Decoder(Order)


class Jobs(dict[str, LocalJob]):
    """By id. Stopping takes time, so a job is first given a fate, which it meets once its work has ended."""

    def __init__(self, offers: Offers, lease: Lease, channel: Channel) -> None:
        self.instructions: list[Instruction] = []
        self.has_news = False  # the daemon should hear of them at once
        self.leaving = False
        self.grace_ends: dict[int, float] = {}  # by offer, for the jobs that can't be handed back
        self._offers = offers
        self._lease = lease
        self._channel = channel

    def suspend(self, now: float, stalled: bool) -> None:
        """The lease has ended. If the agent was `stalled`, a job may have been the cause."""
        for job in self.values():
            if job.state != "running" or job.fate in ("lost", "forgotten"):
                continue
            if job.loading is None and job.mode != "atomic":
                job.suspended = True
                if job.mode == "portable":
                    self._stop(job, "paused", now)
                else:
                    self._pause(job, now)
            elif stalled and job.loading is None:
                self._lose(job, "its agent stood still until the lease ended", now)
            else:
                self.give_back(job, "its agent's lease ended", now)

    def hand_back(self, offer: int, now: float, grace: float) -> None:
        self.grace_ends[offer] = min(self.grace_ends.get(offer, math.inf), now + grace)
        for job in self.values():
            if job.offer == offer:
                self.give_up_if_idle(job, now)
                if job.mode == "portable":
                    self._pause(job, now)

    def give_up_if_idle(self, job: LocalJob, now: float) -> None:
        """Work that has yet to begin, or that could only be resumed here, isn't worth waiting for."""
        if job.loading is not None or (job.mode != "portable" and (job.state == "paused" or job.freezing)):
            self.give_back(job, _STOPPED, now)

    def end_graces(self, now: float) -> None:
        ended = {offer for offer, end in self.grace_ends.items() if end <= now}
        for job in self.values() if ended else ():
            if job.offer in ended and job.mode != "portable":
                self.give_back(job, _STOPPED, now)
            elif job.offer in ended and job.may_decline:
                self._stop(job, "paused", now)
        for offer in ended:
            del self.grace_ends[offer]

    def _is_stopping(self, job: LocalJob) -> bool:
        return self.leaving or self._offers.is_withdrawn(job.offer)

    def remove_if_done(self, offer: int) -> None:
        if self._offers.is_withdrawn(offer) and all(job.offer != offer for job in self.values()):
            self._offers.remove(offer)

    def rewind(self, job: LocalJob, offset: int) -> None:
        if job.parcel:
            self._channel.withdraw(job.parcel)
            job.parcel = None
        job.rewind(offset)

    def obey(self, order: Order, now: float) -> None:
        job = self.get(order.job)
        if order.action == "start":
            self._start(order, job, now)
        elif job is None or job.attempt != order.attempt:
            return
        elif order.action == "pause":
            self._pause(job, now)
        elif order.action == "resume":
            self._resume(job, now)
        elif order.action == "drop":
            self._stop(job, "forgotten", now)
        else:
            self.rewind(job, order.offset)

    def _start(self, order: Order, copy: LocalJob | None, now: float) -> None:
        if copy:
            if copy.attempt == order.attempt and copy.state != "paused":
                return
            self._stop(copy, "forgotten", now)
        if order.job in self or self.leaving or not self._lease.held:
            return
        if not (self._offers.takes_jobs(order.offer) and self._has_free_slot(order.offer)):
            return
        job = self[order.job] = LocalJob(order, now)
        if job.loading is None:
            self._run(job, order, now)
        else:
            self.load(job, now)

    def load(self, job: LocalJob, now: float) -> None:
        if job.loading is None or (parcel := self._channel.parcel(job.loading)) is None:
            return
        self.has_news = True
        try:
            order = _orders.decode(parcel)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            job.finish(b"null", f"the agent can't read the job: {type(error).__name__}", now)
            return
        job.loading = None
        job.load(order, now)
        self._run(job, order, now)

    def _run(self, job: LocalJob, order: Order, now: float) -> None:
        try:
            payload = msgspec.json.decode(order.payload)
            output = [msgspec.json.decode(piece) for piece in order.output]
            job.mode = self._offers.mode(job.offer, payload)
        except Exception as error:
            job.finish(b"null", f"the agent can't read the job: {type(error).__name__}: {error}", now)
            return
        job.alive = True
        self.instructions.append(
            Start(
                job.id,
                job.attempt,
                order.user,
                payload,
                order.processed,
                output,
                job.output_limit,
                order.slot,
                order.context,
                order.route,
                job.offer,
            )
        )

    def _pause(self, job: LocalJob, now: float) -> None:
        if job.state != "running" or not job.alive or job.fate or job.freezing or job.mode == "atomic":
            return
        if job.mode == "portable":
            job.fate, job.may_decline = "paused", True
            self.instructions.append(Pause(job.id))
        elif self._is_stopping(job):  # it could never be resumed
            self._lose(job, _STOPPED, now)
        else:
            job.freezing = True
            self.instructions.append(Freeze(job.id))

    def _resume(self, job: LocalJob, now: float) -> None:
        is_frozen = job.state == "paused" and job.alive and not job.fate
        if is_frozen and self._lease.held and self._has_free_slot(job.offer):
            job.suspended = False
            job.become("running", now)
            self.instructions.append(Thaw(job.id))

    def _has_free_slot(self, offer: int) -> bool:
        return self._offers.has_free_slot(
            offer, [job.offer for job in self.values() if job.state == "running"]
        )

    def give_back(self, job: LocalJob, reason: str, now: float) -> None:
        job.blameless = job.blameless or not (job.finished or job.fate == "lost")
        self._lose(job, reason, now)

    def _lose(self, job: LocalJob, reason: str, now: float) -> None:
        if not job.finished and job.fate in (None, "paused"):
            job.error, job.blameless = reason, job.blameless or self._is_stopping(job)
            self._stop(job, "lost", now)

    def _stop(self, job: LocalJob, fate: Fate, now: float) -> None:
        if job.alive and (job.fate is None or job.may_decline):
            self.instructions.append(Stop(job.id))
        job.fate, job.freezing, job.may_decline = fate, False, False
        if not job.alive:
            self._settle(job, now)

    def ended(self, job_id: str, now: float) -> LocalJob | None:
        """Returns the job if the way in which its work ended still matters."""
        job = self[job_id]
        job.alive = job.may_decline = False
        return None if self._settle(job, now) else job

    def _settle(self, job: LocalJob, now: float) -> bool:
        """Give a job with no work left the fate that was decided for it. False if it is still open."""
        fate, job.fate = job.fate, None
        self.has_news = True
        if fate == "forgotten":
            self.rewind(job, 0)
            del self[job.id]
            self.remove_if_done(job.offer)
        elif fate == "lost":
            job.become("lost", now)
        return fate in ("forgotten", "lost")
