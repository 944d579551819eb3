"""The agent's logic, with no I/O and no clock. `docs/reference/protocol.md` gives the rules.

Feed it events, each with the time. After any of them, carry out `instructions()` and send
`report(now)`, if there is one, through `outgoing`. Call both again no later than `wake_at`.
"""

import itertools
import math

import msgspec

from dispatcher.agent.backend import Counts
from dispatcher.agent.contents import SMALL_JOB, describe_jobs
from dispatcher.agent.instructions import Freeze, Instruction, Pause, Renew, Start, Stop, Thaw
from dispatcher.agent.lease import Lease
from dispatcher.agent.local_job import Fate, LocalJob
from dispatcher.agent.offers import ModeOf, Offers
from dispatcher.protocol.messages import (
    COUNT_INTERVAL,
    REVISION,
    Command,
    Ending,
    JobReport,
    OfferReport,
    Offline,
    Order,
    Report,
)
from dispatcher.protocol.parts import Channel, Frame, Part, Receipt

# A report costs the agent and the daemon a millisecond each, and more for each job, so busy ones send fewer.
_SHORTEST_OUTPUT_INTERVAL, _OUTPUT_INTERVAL_PER_JOB, _LONGEST_OUTPUT_INTERVAL = 0.05, 0.005, 0.1
DELIVERY_SECONDS = 10.0  # past the grace, for what is still being sent in parts
_USUAL_LEASE = 10.0  # paces the link until a daemon has told its own
_STOPPED = "its agent or its backend was stopped"
_AT_ONCE = -math.inf
_NEVER = math.inf

_orders = msgspec.json.Decoder(Order)


class AgentState:
    def __init__(self, boot: str, in_parts: bool = True) -> None:
        """An agent in its daemon's own process has no link to pace, so it sends nothing `in_parts`."""
        self.boot = boot
        self.offers = Offers()
        self.jobs: dict[str, LocalJob] = {}
        self.lease = Lease()
        self.applied = (0, 0)  # the epoch and seq of the last command
        self.left = False  # its last report has been made
        self._channel = Channel(boot, 0, _USUAL_LEASE, itertools.count(1))
        self._in_parts = in_parts
        self._instructions: list[Instruction] = []
        self._connection = 0
        self._online = False
        self._leaving = False
        self._grace_ends: dict[int, float] = {}  # by offer
        self._delivery_ends = _NEVER
        self._report_at = _NEVER
        self._output_at = _NEVER  # a report that only carries output, and so can wait for room on the link
        self._last_report = _AT_ONCE
        self.next_output = _AT_ONCE  # more output waits until then, unless a report goes for another cause
        self._last_heartbeat = _AT_ONCE
        self._said_accepting = False
        self._said_version = 0

    @property
    def accepting(self) -> bool:
        return self.lease.held and not self._leaving

    @property
    def drained(self) -> bool:
        """It is leaving, and all work has stopped."""
        return self._leaving and not any(job.alive for job in self.jobs.values())

    def is_delivering(self, now: float) -> bool:
        """Its last report should wait, since output is leaving in parts."""
        if not (self._in_parts and self.lease.held and now < self._delivery_ends):
            return False
        return any(job.parcel or job.unsent_bytes > SMALL_JOB for job in self.jobs.values())

    @property
    def wake_at(self) -> float:
        lease_ends = self.lease.until if self.lease.held else _NEVER
        mark_at = self._channel.wake_at if self._online else _NEVER
        return min(self._report_due(), self.offers.rest_ends, lease_ends, mark_at, *self._grace_ends.values())

    # From the broker and the daemon

    def connecting(self) -> Offline:
        """An attempt to connect begins. Returns its last will."""
        self._online = False
        self._connection += 1
        return Offline(self.boot, self._connection)

    def connected(self) -> None:
        self._online = True
        self.hello()

    def disconnected(self) -> None:
        self._online = False

    def hello(self) -> None:
        self._last_heartbeat = _AT_ONCE

    def command(self, command: Command, now: float) -> None:
        self.tick(now)
        if command.boot != self.boot or (command.epoch, command.seq) <= self.applied:
            return
        self.applied, self._channel.lease = (command.epoch, command.seq), command.lease
        self.offers.known = command.version
        if command.epoch != self._channel.epoch:
            self._meet(command.epoch, now)
        needed_by = self.lease.until if self.lease.held else _NEVER
        if self.lease.renew(command.ack, command.lease, now):
            self._instructions.append(Renew(self.lease.until, needed_by))
        for order in command.orders:
            self._obey(order, now)
        if command.poll or command.orders:
            self._report_at = _AT_ONCE

    def frame(self, frame: Frame, data: bytes, now: float) -> bytes | None:
        """Returns the command or question that it completes, if any."""
        if frame.boot != self.boot:
            return None
        self.tick(now)
        message = self._channel.receive(frame, data, now)
        for job in self.jobs.values():
            if isinstance(frame, Part) and job.loading == frame.parcel:
                self._load(job, now)
            elif isinstance(frame, Receipt) and job.parcel and self._channel.has_arrived(job.parcel):
                self._report_at = _AT_ONCE
        return message

    # From the backends

    def offer(self, told: OfferReport, mode: ModeOf) -> None:
        """Add an offer, or say something new of the one with this `id`. `mode` reads a job's payload."""
        self.offers.describe(told, mode)

    def emitted(self, job_id: str, piece: bytes) -> bool:
        """A job produced a piece of output, as JSON. False if that would pass its limit."""
        job = self.jobs[job_id]
        if not job.append(piece):
            return False
        due = _AT_ONCE if job.on_first_piece else self.next_output
        self._output_at = min(self._output_at, due)
        return True

    def counted(self, job_id: str, counts: Counts) -> None:
        job = self.jobs[job_id]
        # The first token tells the daemon that the prompt has been read, and that the engine can take more.
        due = _AT_ONCE if counts.written and not job.written else self._last_report + COUNT_INTERVAL
        self._output_at = min(self._output_at, due)
        job.count(counts)

    def committed(self, job_id: str, reason: str = "") -> None:
        """A portable job has passed its last checkpoint. A `pause` that crosses this news is ignored."""
        if (job := self.jobs[job_id]).mode == "portable":
            job.mode, job.unpausable, self._report_at = "atomic", reason[:256], _AT_ONCE
        if job.may_decline:
            job.fate, job.may_decline = None, False

    def estimated(self, job_id: str, resume_cost: float, overhead: float) -> None:
        self.jobs[job_id].estimate(resume_cost, overhead)

    def frozen(self, job_id: str, now: float) -> None:
        self.tick(now)
        job = self.jobs.get(job_id)
        if job and job.freezing:
            job.become("paused", now)
            self._report_at = _AT_ONCE

    def completed(self, job_id: str, result: bytes, now: float, ending: Ending | None = None) -> None:
        self.offers.served(self.jobs[job_id].offer)
        if job := self._ended(job_id, now):
            job.ending = ending
            job.finish(result, None, now)

    def failed(
        self,
        job_id: str,
        error: str,
        result: bytes,
        now: float,
        too_long: bool = False,
        blameless: bool = False,
        doubtful: bool = False,
    ) -> None:
        """The last three are as in `JobFailed`."""
        self.tick(now)
        if self.jobs[job_id].suspended:  # a watchdog may have killed it
            self.stopped(job_id, now, "its agent's lease ended")
        elif job := self._ended(job_id, now):
            job.too_long, job.blameless, job.doubtful = too_long, blameless, doubtful
            job.finish(result, error, now)

    def stopped(self, job_id: str, now: float, error: str | None = None, blameless: bool = False) -> None:
        """The work ended with no outcome: after a `Stop`, or by the machine's fault, which `error` names."""
        self.tick(now)
        pausing = self.jobs[job_id].fate == "paused"
        if job := self._ended(job_id, now):
            if pausing and job.mode == "atomic" and error is None:  # it declined when it was too late
                error, blameless = "it had to be stopped, and couldn't be paused", True
            job.error = error
            job.blameless |= blameless or (job.suspended and not (pausing and error is None))
            job.become("paused" if pausing and error is None else "lost", now)

    def turned_away(self, job_id: str, reason: str, retry_after: float | None, now: float) -> None:
        """The backend was too busy for the job. Each rest is longer than the last, until a job completes."""
        job = self.jobs[job_id]
        job.blameless = True
        self.offers.rest(job.offer, reason, retry_after, now)
        self.stopped(job_id, now, reason)

    # From the process

    def withdraw(self, offer: int, now: float, grace: float) -> None:
        """Like `leave`, for one offer. It is in `offers` until the daemon has taken all its jobs."""
        self.tick(now)
        self.offers.withdraw(offer)
        self._hand_back(offer, now, grace)
        self._remove_if_done(offer)

    def leave(self, now: float, grace: float) -> None:
        """Take no more work, hand back what can move, and give the rest `grace` seconds."""
        self.retire(now)
        self._delivery_ends = min(self._delivery_ends, now + grace + DELIVERY_SECONDS)
        for offer in {job.offer for job in self.jobs.values()}:
            self._hand_back(offer, now, grace)

    def retire(self, now: float) -> None:
        """Take no more work, and leave once the running jobs have ended, however long they take."""
        self.tick(now)
        self._leaving, self._report_at = True, _AT_ONCE
        for job in self.jobs.values():
            self._give_up_if_idle(job, now)

    def suspend(self, now: float, stalled: bool = False) -> None:
        """Stop all work, and keep as much of it as can be kept."""
        for job in self.jobs.values():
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
                self._give_back(job, "its agent's lease ended", now)

    def tick(self, now: float) -> None:
        if self.lease.held and now >= self.lease.until:
            # If this process stood still, a job may have been the cause.
            overdue = self._last_heartbeat + 2 * self.lease.heartbeat_interval
            self.lease.lapse(now)
            self.suspend(now, stalled=self._online and _AT_ONCE < overdue < now)
        if now >= self.offers.rest_ends:
            self.offers.end_rests(now)
        if self._grace_ends:
            self._end_graces(now)

    # Out

    def instructions(self) -> list[Instruction]:
        instructions, self._instructions = self._instructions, []
        return instructions

    def report(self, now: float) -> Report | None:
        """The report to send now, if one is due."""
        self.tick(now)
        last = self.drained and self._online and not self.left and not self.is_delivering(now)
        if now < self._report_due() and not last:
            return None
        heartbeat = now >= self._last_heartbeat + self.lease.heartbeat_interval
        if heartbeat:
            self._last_heartbeat = now
        self._report_at, self._last_report, self._said_accepting = _NEVER, now, self.accepting
        self._output_at, self.left = _NEVER, last
        if now >= self.next_output:
            interval = max(_SHORTEST_OUTPUT_INTERVAL, _OUTPUT_INTERVAL_PER_JOB * len(self.jobs))
            self.next_output = now + min(interval, _LONGEST_OUTPUT_INTERVAL)
        self._said_version = self.offers.version
        report = Report(
            REVISION,
            self.boot,
            self._connection,
            self.lease.number_report(now),
            *self.applied,
            accepting=self.accepting,
            version=self.offers.version,
            jobs=self._describe(now),
            heartbeat=heartbeat and not self.left,
            leaving=self.left,
        )
        self.offers.add_news(report)
        return report

    def reply(self, reply: bytes, now: float) -> None:
        """An encoded `Reply`, for `outgoing`."""
        self._channel.deliver(reply, now)

    def outgoing(self, report: bytes | None, now: float) -> list[bytes]:
        """The messages to publish now: the encoded report, if there is one, replies and parts."""
        if report:
            self._channel.send(report, now)
        return self._channel.flush(now) if self._online else []

    def _report_due(self) -> float:
        if not self._online or self.left:
            return _NEVER
        if self.accepting != self._said_accepting or self.offers.version != self._said_version:
            return _AT_ONCE
        output_at = self._output_at if self._channel.room > 0 else _NEVER
        return min(self._report_at, output_at, self._last_heartbeat + self.lease.heartbeat_interval)

    def _describe(self, now: float) -> list[JobReport]:
        jobs = self.jobs.values()
        for job in jobs if self.left else ():
            if job.size <= SMALL_JOB or not self._in_parts:
                self._rewind(job, 0)
        described, again = describe_jobs(jobs, self._channel if self._in_parts else None, now, self.left)
        if again or (self.drained and not self.is_delivering(now)):
            self._report_at = _AT_ONCE
        return described

    def _meet(self, epoch: int, now: float) -> None:
        """The first command of a new daemon."""
        self._channel.change_epoch(epoch)
        for job in self.jobs.values():
            if job.loading is not None:
                self._give_back(job, "the daemon that was sending it has gone", now)

    def _hand_back(self, offer: int, now: float, grace: float) -> None:
        self._grace_ends[offer] = min(self._grace_ends.get(offer, _NEVER), now + grace)
        for job in self.jobs.values():
            if job.offer == offer:
                self._give_up_if_idle(job, now)
                if job.mode == "portable":
                    self._pause(job, now)

    def _give_up_if_idle(self, job: LocalJob, now: float) -> None:
        """Work that has yet to begin, or that could only be resumed here, isn't worth waiting for."""
        if job.loading is not None or (job.mode != "portable" and (job.state == "paused" or job.freezing)):
            self._give_back(job, _STOPPED, now)

    def _end_graces(self, now: float) -> None:
        ended = {offer for offer, end in self._grace_ends.items() if end <= now}
        for job in self.jobs.values() if ended else ():
            if job.offer in ended and job.mode != "portable":
                self._give_back(job, _STOPPED, now)
            elif job.offer in ended and job.may_decline:
                self._stop(job, "paused", now)
        for offer in ended:
            del self._grace_ends[offer]

    def _is_stopping(self, job: LocalJob) -> bool:
        return self._leaving or self.offers.is_withdrawn(job.offer)

    def _remove_if_done(self, offer: int) -> None:
        if self.offers.is_withdrawn(offer) and all(job.offer != offer for job in self.jobs.values()):
            self.offers.remove(offer)

    def _rewind(self, job: LocalJob, offset: int) -> None:
        if job.parcel:
            self._channel.withdraw(job.parcel)
            job.parcel = None
        job.rewind(offset)

    def _obey(self, order: Order, now: float) -> None:
        job = self.jobs.get(order.job)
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
            self._rewind(job, order.offset)

    def _start(self, order: Order, copy: LocalJob | None, now: float) -> None:
        if copy:
            if copy.attempt == order.attempt and copy.state != "paused":
                return
            self._stop(copy, "forgotten", now)
        if order.job in self.jobs or not (self.accepting and self.offers.takes_jobs(order.offer)):
            return
        if not self._has_free_slot(order.offer):
            return
        job = self.jobs[order.job] = LocalJob(order, now)
        if job.loading is None:
            self._run(job, order, now)
        else:
            self._load(job, now)

    def _load(self, job: LocalJob, now: float) -> None:
        if job.loading is None or (parcel := self._channel.parcel(job.loading)) is None:
            return
        self._report_at = _AT_ONCE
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
            job.mode = self.offers.mode(job.offer, payload)
        except Exception as error:
            job.finish(b"null", f"the agent can't read the job: {type(error).__name__}: {error}", now)
            return
        job.alive = True
        self._instructions.append(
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
            self._instructions.append(Pause(job.id))
        elif self._is_stopping(job):  # it could never be resumed
            self._lose(job, _STOPPED, now)
        else:
            job.freezing = True
            self._instructions.append(Freeze(job.id))

    def _resume(self, job: LocalJob, now: float) -> None:
        is_frozen = job.state == "paused" and job.alive and not job.fate
        if is_frozen and self.lease.held and self._has_free_slot(job.offer):
            job.suspended = False
            job.become("running", now)
            self._instructions.append(Thaw(job.id))

    def _has_free_slot(self, offer: int) -> bool:
        return self.offers.has_free_slot(
            offer, [job.offer for job in self.jobs.values() if job.state == "running"]
        )

    def _give_back(self, job: LocalJob, reason: str, now: float) -> None:
        job.blameless = job.blameless or not (job.finished or job.fate == "lost")
        self._lose(job, reason, now)

    def _lose(self, job: LocalJob, reason: str, now: float) -> None:
        if not job.finished and job.fate in (None, "paused"):
            job.error, job.blameless = reason, job.blameless or self._is_stopping(job)
            self._stop(job, "lost", now)

    def _stop(self, job: LocalJob, fate: Fate, now: float) -> None:
        if job.alive and (job.fate is None or job.may_decline):
            self._instructions.append(Stop(job.id))
        job.fate, job.freezing, job.may_decline = fate, False, False
        if not job.alive:
            self._settle(job, now)

    def _ended(self, job_id: str, now: float) -> LocalJob | None:
        """Returns the job if the way in which its work ended still matters."""
        self.tick(now)
        job = self.jobs[job_id]
        job.alive = job.may_decline = False
        return None if self._settle(job, now) else job

    def _settle(self, job: LocalJob, now: float) -> bool:
        """Give a job with no work left the fate that was decided for it. False if it is still open."""
        fate, job.fate = job.fate, None
        self._report_at = _AT_ONCE
        if fate == "forgotten":
            self._rewind(job, 0)
            del self.jobs[job.id]
            self._remove_if_done(job.offer)
        elif fate == "lost":
            job.become("lost", now)
        return fate in ("forgotten", "lost")
