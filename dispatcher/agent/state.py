"""The agent's logic, with no I/O and no clock. `docs/reference/protocol.md` gives the rules.

Feed it events, each with the time. After any of them, carry out `instructions()` and send
`report(now)`, if there is one, through `outgoing`. Call both again no later than `wake_at`.
"""

import itertools
import math

from dispatcher.agent.backend import Counts
from dispatcher.agent.contents import SMALL_JOB, describe_jobs
from dispatcher.agent.instructions import Instruction, Renew
from dispatcher.agent.jobs import Jobs
from dispatcher.agent.lease import Lease
from dispatcher.agent.local_job import LocalJob
from dispatcher.agent.offers import ModeOf, Offers, sendable
from dispatcher.protocol.messages import (
    COUNT_INTERVAL,
    REVISION,
    Command,
    Ending,
    JobReport,
    OfferReport,
    Offline,
    Question,
    Report,
)
from dispatcher.protocol.parts import Channel, Frame, Part, Receipt

# A report costs the agent and the daemon a millisecond each, and more for each job, so busy ones send fewer.
_SHORTEST_OUTPUT_INTERVAL, _OUTPUT_INTERVAL_PER_JOB, _LONGEST_OUTPUT_INTERVAL = 0.05, 0.005, 0.1
DELIVERY_SECONDS = 10.0  # past the grace, for what is still being sent in parts
_USUAL_LEASE = 10.0  # paces the link until a daemon has told its own
_AT_ONCE = -math.inf
_NEVER = math.inf


class AgentState:
    def __init__(self, boot: str, in_parts: bool = True) -> None:
        """An agent in its daemon's own process has no link to pace, so it sends nothing `in_parts`."""
        self.boot = boot
        self.offers = Offers()
        self.lease = Lease()
        self.applied = (0, 0)  # the epoch and seq of the last command
        self.left = False  # its last report has been made
        self._channel = Channel(boot, 0, _USUAL_LEASE, itertools.count(1))
        self._in_parts = in_parts
        self.jobs = Jobs(self.offers, self.lease, self._channel)
        self._transferred = (0, 0)  # the epoch and number of the last transfer
        self._connection = 0
        self._online = False
        self._delivery_ends = _NEVER
        self._output_at = _NEVER  # a report that only carries output, and so can wait for room on the link
        self._last_report = _AT_ONCE
        self.next_output = _AT_ONCE  # more output waits until then, unless a report goes for another cause
        self._last_heartbeat = _AT_ONCE
        self._said = (False, 0)  # whether it is accepting, and the version of its offers

    @property
    def accepting(self) -> bool:
        return self.lease.held and not self.jobs.leaving

    @property
    def drained(self) -> bool:
        """It is leaving, and all work has stopped."""
        return self.jobs.leaving and not any(job.alive for job in self.jobs.values())

    def is_delivering(self, now: float) -> bool:
        """Its last report should wait, since output is leaving in parts."""
        if not (self._in_parts and self.lease.held and now < self._delivery_ends):
            return False
        return any(job.parcel or job.unsent_bytes > SMALL_JOB for job in self.jobs.values())

    @property
    def wake_at(self) -> float:
        lease_ends = self.lease.until if self.lease.held else _NEVER
        mark_at = self._channel.wake_at if self._online else _NEVER
        return min(
            self._report_due(), self.offers.rest_ends, lease_ends, mark_at, *self.jobs.grace_ends.values()
        )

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
            self.jobs.instructions.append(Renew(self.lease.until, needed_by))
        for order in command.orders:
            self.jobs.obey(order, now)
        if command.poll or command.orders:
            self.jobs.has_news = True

    def takes(self, question: Question) -> bool:
        """A transfer that comes late or twice could overwrite a file that a later one has written."""
        if question.boot != self.boot or question.kind != "transfer":
            return question.boot == self.boot
        if question.epoch != self.applied[0] or (question.epoch, question.number) <= self._transferred:
            return False
        self._transferred = question.epoch, question.number
        return True

    def frame(self, frame: Frame, data: bytes, now: float) -> bytes | None:
        """Returns the command or question that it completes, if any."""
        if frame.boot != self.boot:
            return None
        self.tick(now)
        message = self._channel.receive(frame, data, now)
        for job in self.jobs.values():
            if isinstance(frame, Part) and job.loading == frame.parcel:
                self.jobs.load(job, now)
            elif isinstance(frame, Receipt) and job.parcel and self._channel.has_arrived(job.parcel):
                self.jobs.has_news = True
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
        if (due := _AT_ONCE if job.on_first_piece else self.next_output) < self._output_at:
            self._output_at = due
        return True

    def counted(self, job_id: str, counts: Counts) -> None:
        job = self.jobs[job_id]
        # The first token tells the daemon that the prompt has been read, and that the engine can take more.
        # Its count of cached tokens tells that it has taken a slot, for which a transfer may be waiting.
        has_begun = (
            counts.cached is not None and job.cached_tokens is None and self.offers.has_disk(job.offer)
        )
        due = (
            _AT_ONCE
            if has_begun or (counts.written and not job.written)
            else self._last_report + COUNT_INTERVAL
        )
        if due < self._output_at:
            self._output_at = due
        job.count(counts)

    def committed(self, job_id: str, reason: str = "") -> None:
        """A portable job has passed its last checkpoint. A `pause` that crosses this news is ignored."""
        if (job := self.jobs[job_id]).mode == "portable":
            job.mode, job.unpausable, self.jobs.has_news = "atomic", sendable(reason), True
        if job.may_decline:
            job.fate, job.may_decline = None, False

    def estimated(self, job_id: str, resume_cost: float, overhead: float) -> None:
        self.jobs[job_id].estimate(resume_cost, overhead)

    def frozen(self, job_id: str, now: float) -> None:
        self.tick(now)
        job = self.jobs.get(job_id)
        if job and job.freezing:
            job.become("paused", now)
            self.jobs.has_news = True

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
        self.jobs.hand_back(offer, now, grace)
        self.jobs.remove_if_done(offer)

    def leave(self, now: float, grace: float) -> None:
        """Take no more work, hand back what can move, and give the rest `grace` seconds."""
        self.retire(now)
        self._delivery_ends = min(self._delivery_ends, now + grace + DELIVERY_SECONDS)
        for offer in {job.offer for job in self.jobs.values()}:
            self.jobs.hand_back(offer, now, grace)

    def retire(self, now: float) -> None:
        """Take no more work, and leave once the running jobs have ended, however long they take."""
        self.tick(now)
        self.jobs.leaving = self.jobs.has_news = True
        for job in self.jobs.values():
            self.jobs.give_up_if_idle(job, now)

    def suspend(self, now: float, stalled: bool = False) -> None:
        """Stop all work, and keep as much of it as can be kept."""
        self.jobs.suspend(now, stalled)

    def tick(self, now: float) -> None:
        if self.lease.held and now >= self.lease.until:
            # If this process stood still, a job may have been the cause.
            overdue = self._last_heartbeat + 2 * self.lease.heartbeat_interval
            self.lease.lapse(now)
            self.suspend(now, stalled=self._online and _AT_ONCE < overdue < now)
        if now >= self.offers.rest_ends:
            self.offers.end_rests(now)
        if self.jobs.grace_ends:
            self.jobs.end_graces(now)

    # Out

    def instructions(self) -> list[Instruction]:
        instructions, self.jobs.instructions = self.jobs.instructions, []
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
        self.jobs.has_news, self._last_report = False, now
        self._output_at, self.left = _NEVER, last
        if now >= self.next_output:
            interval = max(_SHORTEST_OUTPUT_INTERVAL, _OUTPUT_INTERVAL_PER_JOB * len(self.jobs))
            self.next_output = now + min(interval, _LONGEST_OUTPUT_INTERVAL)
        self._said = self.accepting, self.offers.version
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
        if self.jobs.has_news or (self.accepting, self.offers.version) != self._said:
            return _AT_ONCE
        output_at = self._output_at if self._channel.room > 0 else _NEVER
        return min(output_at, self._last_heartbeat + self.lease.heartbeat_interval)

    def _describe(self, now: float) -> list[JobReport]:
        jobs = self.jobs.values()
        for job in jobs if self.left else ():
            if job.size <= SMALL_JOB or not self._in_parts:
                self.jobs.rewind(job, 0)
        described, again = describe_jobs(jobs, self._channel if self._in_parts else None, now, self.left)
        if again or (self.drained and not self.is_delivering(now)):
            self.jobs.has_news = True
        return described

    def _meet(self, epoch: int, now: float) -> None:
        """The first command of a new daemon."""
        self._channel.change_epoch(epoch)
        for job in self.jobs.values():
            if job.loading is not None:
                self.jobs.give_back(job, "the daemon that was sending it has gone", now)

    def _ended(self, job_id: str, now: float) -> LocalJob | None:
        self.tick(now)
        return self.jobs.ended(job_id, now)
