"""Brings the core's jobs in line with what agents report, and agents in line with what the core wants."""

from dispatcher.core.effects import Confirmed, Output, WorkLost
from dispatcher.core.entities import Agent, Assignment, Entry, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.jobs.recovery import Recovery
from dispatcher.core.jobs.salts import screen
from dispatcher.core.machines.blame import Blame
from dispatcher.core.machines.health import HealthWatch
from dispatcher.core.machines.metering import meter
from dispatcher.core.machines.suitability import largest_contexts
from dispatcher.core.transitions import UNWANTED, Sighting
from dispatcher.protocol.messages import JobReport, Report

_REPEAT_AFTER = 0.02  # of the lease: an order this old that has had no effect was probably lost
# The ranking's row is left alone until the next heartbeat while a job's reports stay this close to it.
_ON_COURSE = 0.25  # of a slot
_SAME_COST = 0.1  # of the cost of resuming


class Reconciler:
    def __init__(self, jobs: Lifecycle) -> None:
        self._jobs = jobs
        self._fleet = jobs.fleet
        self._outbox = jobs.outbox
        self.blame = Blame(jobs, self.review)
        self.health = HealthWatch(jobs, self.review)
        self.recovery = Recovery(jobs)

    def compare(self, agent: Agent, report: Report, applied: int, now: float) -> None:
        """A report from an agent that is in step. It has applied our commands up to `applied`."""
        generating = [offer for offer in agent.offers.values() if offer.engine.runs and offer.facts]
        for offer in agent.offers.values() if report.heartbeat else generating:
            offer.engine.machine.review(now)
        for offer in generating:
            meter(self._jobs, offer, report, applied, now)
        self._compare_jobs(agent, report, applied, now)

    def review(self, *offers: Offer) -> None:
        """Bring the offers' places, and their jobs' ranks, in line with their condition."""
        for offer in offers:
            if self._fleet.review(offer):
                self.blame.stale = True
                self._fleet.measure_contexts(offer.network)
                for assignment in offer.assignments.values():
                    if assignment.entry:
                        self._jobs.refresh(assignment.entry)

    def forget(self, offer: Offer) -> None:
        """It has left its network."""
        self.health.forget(offer)
        self.blame.stale = True

    def lose(self, assignment: Assignment, now: float, cause: str, silent: bool = False) -> None:
        """The agent doesn't have the job. If it is `silent`, it may come back with it."""
        state, entry = assignment.state, assignment.entry
        may_have_run = assignment.occupies and state != "reserved"
        self._fleet.observe(assignment, "missing", now)
        if entry is None:
            pass
        elif entry.outcome:
            entry.assignment = None
        elif state == "restarting":
            self._jobs.restarted(entry, assignment, now)
        elif silent and may_have_run:
            self.blame.silent(entry, assignment, now, cause)
        else:
            self._jobs.requeue(entry, assignment, now, cause, reclaimable=silent)
        assignment.offer.agent.orders.pop((assignment.job_id, False), None)

    def answer_heartbeat(self, agent: Agent, applied: int, now: float) -> None:
        self._outbox.contact(agent)
        overdue = now - _REPEAT_AFTER * self._jobs.settings.lease
        for assignment in agent.assignments.values():
            state = assignment.state
            if state == "reserved":
                continue
            # A start is never repeated: the copy could arrive after we gave the job to another agent.
            agent.poll |= applied < max(assignment.run_seq, assignment.rewind_seq)
            if state in UNWANTED or state == "restarting":
                self._outbox.order(assignment, "drop")
            elif assignment.ordered_at > overdue:
                continue
            elif state == "pausing":
                self._outbox.order(assignment, "pause")
            elif assignment.entry and state in ("running", "loading"):
                self._jobs.checkpoint(assignment.entry)

    def _compare_jobs(self, agent: Agent, report: Report, applied: int, now: float) -> None:
        listed = {reported.job: reported for reported in report.jobs}
        for assignment in list(agent.assignments.values()):
            if applied < assignment.run_seq:
                continue
            reported, offer = listed.get(assignment.job_id), assignment.offer
            if reported and reported.attempt == assignment.attempt and reported.offer == offer.told.id:
                self._update(assignment, reported, report, now)
            else:
                # Commands get lost, and an agent forgets a job only when told to, so nobody is to blame.
                what = "lost it" if assignment.is_confirmed else "didn't start it"
                self.lose(assignment, now, f"agent {offer.name} {what}")
        for reported in listed.values():
            if reported.job not in agent.assignments and (holder := agent.offers.get(reported.offer)):
                self._update(self.recovery.claim(holder, reported, now), reported, report, now)

    def _update(self, assignment: Assignment, reported: JobReport, report: Report, now: float) -> None:
        """Act on one job's entry in a report."""
        entry, slot = assignment.entry, self._jobs.settings.slot
        if entry and not report.heartbeat and _runs_on(entry, assignment, reported, now, slot):
            self._take_progress(entry, assignment, reported, now)
            return

        before = assignment.state
        # For all we know, one that was told to resume never did.
        was_frozen = before == "frozen" or (assignment.mode != "portable" and not assignment.is_confirmed)
        has_committed = assignment.mode == "portable" != reported.mode
        assignment.mode, assignment.unpausable = reported.mode, reported.unpausable
        self._fleet.observe(assignment, _sighting(reported), now)
        # What a restarting job still sends must not reach its client.
        if entry is None or entry.outcome is not None or before == "restarting":
            return
        if before == "starting" or (before == "pausing" and not assignment.occupies):
            self._time_order(assignment, now)
        if has_committed and entry.job.output:
            # A checkpoint that is still unwritten shares the log, which is about to stop being one.
            self._jobs.checkpoint(entry)
        has_all_output = self._take_progress(entry, assignment, reported, now)

        if reported.state == "lost":
            self._lost(entry, assignment, reported, reported.blameless or report.leaving or was_frozen, now)
            return
        if not reported.more:  # or else what we lack is on its way
            lacks_outcome = reported.brief and reported.state in ("completed", "failed")
            if lacks_outcome or not has_all_output:
                self._rewind(assignment, report)
            else:
                self._take_state(entry, assignment, reported, now)
        self._jobs.refresh(entry)

    def _time_order(self, assignment: Assignment, now: float) -> None:
        seconds = now - assignment.ordered_at
        assignment.offer.agent.time_order(seconds)
        self._jobs.effects.append(Confirmed(seconds))

    def _rewind(self, assignment: Assignment, report: Report) -> None:
        """Ask for the output and outcome again, unless the agent has yet to hear that we asked."""
        if report.applied >= assignment.rewind_seq:
            assignment.rewind_seq = self._outbox.next_seq
            self._outbox.order(assignment, "rewind")

    def _take_state(self, entry: Entry, assignment: Assignment, reported: JobReport, now: float) -> None:
        """Call it only once the job's log is whole."""
        if reported.state == "completed":
            self._completed(entry, assignment, reported, now)
        elif reported.state == "failed":
            self._failed(entry, assignment, reported, now)
        elif reported.state == "paused" and assignment.state != "frozen":
            self._jobs.paused(entry, assignment, now, reported.suspended)

    def _lost(
        self, entry: Entry, assignment: Assignment, reported: JobReport, excused: bool, now: float
    ) -> None:
        cause = reported.error or f"agent {assignment.offer.name} lost it"
        if excused:
            self._jobs.requeue(entry, assignment, now, cause)
        else:
            self.blame.lost(entry, assignment, now, cause)
            self.health.failed(assignment, entry.job.user, now, admitted=True)

    def _completed(self, entry: Entry, assignment: Assignment, reported: JobReport, now: float) -> None:
        user, doubted = entry.job.user, self.blame.doubted_run(entry)
        self._jobs.finish(entry, now, "completed", bytes(reported.result))
        self.health.completed(assignment.offer, user)
        # Another machine could do what that one failed to, so the request wasn't the cause.
        if (
            doubted
            and doubted.offer is not assignment.offer
            and doubted.offer in assignment.offer.network.offers
        ):
            self.health.failed(doubted, user, now, admitted=True)

    def _failed(self, entry: Entry, assignment: Assignment, reported: JobReport, now: float) -> None:
        offer, error = assignment.offer, reported.error or "the agent gave no reason"
        if reported.too_long and self._may_fit_elsewhere(entry, offer):
            self._jobs.requeue(
                entry, assignment, now, f"it is too long for the context of agent {offer.name}"
            )
        elif reported.doubtful and not self.blame.doubted_run(entry):
            self.blame.doubt(entry, assignment, now, f"the engine of agent {offer.name} failed on it")
        else:
            self._jobs.finish(entry, now, "failed", bytes(reported.result), error)
            if not (reported.too_long or reported.blameless):
                self.health.failed(assignment, entry.job.user, now)

    def _may_fit_elsewhere(self, entry: Entry, offer: Offer) -> bool:
        """An engine has refused a job that we expected to fit, or had to let it judge."""
        if entry.generation is None or entry.job.prompt is None:
            return False
        # Some engines refuse a prompt that fits, if all of its `max_tokens` wouldn't.
        asked = max(
            entry.generation.ample_context, entry.generation.prompt_tokens + (entry.job.prompt.limit or 0)
        )
        offer.engine.refused_context = min(offer.engine.refused_context, asked - 1)
        self._fleet.measure_contexts(offer.network)
        entry.generation.outgrew = offer.engine.context
        owed = entry.generation.owed_context if entry.job.output else 0.0
        return max(largest_contexts(offer.network, entry.job.prompt)[0], owed) > offer.engine.context

    def _take_progress(self, entry: Entry, assignment: Assignment, reported: JobReport, now: float) -> bool:
        """Record time and output, and say whether the log is whole."""
        job, facts = entry.job, assignment.offer.facts
        screen(job, reported)
        if facts and job.phase in ("loading", "reading"):
            job.turn_to("writing" if reported.tokens else "reading" if facts.loaded else job.phase, now)
        job.processed = max(job.processed, reported.processed)
        assignment.reported_at, assignment.resume_cost = now, reported.resume_cost
        if reported.overhead > assignment.overhead:
            self._jobs.effects.append(
                WorkLost(job.network, "preemption", reported.overhead - assignment.overhead)
            )
            assignment.overhead = reported.overhead
        known = len(job.output) - reported.offset
        if 0 <= known < len(reported.output):
            job.output.extend(map(bytes, reported.output[known:]))
            self._jobs.effects.append(Output(job))
        return known >= 0


def _sighting(reported: JobReport) -> Sighting:
    if reported.state != "running":
        return "stopped"
    return "loading" if reported.loading else "unpausable" if reported.mode == "atomic" else "running"


def _runs_on(entry: Entry, assignment: Assignment, reported: JobReport, now: float, slot: float) -> bool:
    """Whether the only news is more output. That is true of nearly all that is reported."""
    job, cost = entry.job, assignment.resume_cost
    return (
        reported.state == "running"
        and assignment.state == "running"
        and assignment.mode == reported.mode
        and not (reported.loading or reported.more)
        and reported.offset <= len(job.output)
        and abs(reported.processed - job.processed - (now - assignment.reported_at)) < _ON_COURSE * slot
        and abs(reported.resume_cost - cost) <= _SAME_COST * cost
    )
