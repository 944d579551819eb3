"""Brings the core in line with what agents report, and agents in line with what the core wants."""

from dispatcher.core.effects import AgentGone, AgentId, Confirmed, Enrol, Enrolment, Output, WorkLost
from dispatcher.core.entities import Agent, Assignment, Entry
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.jobs.recovery import Recovery
from dispatcher.core.machines.blame import Blame
from dispatcher.core.machines.health import HealthWatch
from dispatcher.core.machines.metering import meter
from dispatcher.core.machines.stalls import relieve
from dispatcher.protocol.messages import JobReport, Report

_REPEAT_AFTER = 0.02  # of the lease: an order this old that has had no effect was probably lost
# The ranking's row is left alone until the next heartbeat while a job's reports stay this close to it.
_ON_COURSE = 0.25  # of a slot
_SAME_COST = 0.1  # of the cost of resuming
_MOST_MISSED_STARTS = 20
_LEASE_ENDED = "its agent's lease ended"  # how the stock agent of revision 1 says `blameless`


class Reconciler:
    def __init__(self, jobs: Lifecycle) -> None:
        self._jobs = jobs
        self._fleet = jobs.fleet
        self.blame = Blame(jobs, self.review)
        self.health = HealthWatch(jobs, self.review)
        self.recovery = Recovery(jobs)

    def report(self, agent_id: AgentId, report: Report, now: float) -> None:
        agent = self._fleet.agents.get(agent_id) or self._welcome(agent_id, report, now)
        if agent is None or report.seq <= agent.report_seq or report.network != agent.network.name:
            return
        agent.report_seq = report.seq
        agent.connection, agent.revision = report.connection, report.revision
        agent.accepting = report.accepting and not report.leaving
        self._note_engine(agent, report, now)
        epoch = self._jobs.settings.epoch
        applied = report.applied if report.epoch == epoch else 0
        self._renew(agent, applied, now)
        # Until it is in step, an earlier daemon's commands may reach it. One that is leaving obeys nobody.
        # If it obeys a later daemon, its jobs and the places that they free are no longer ours to use.
        if (not agent.in_step and not report.leaving) or report.epoch > epoch:
            agent.poll = True
            self._fleet.contact(agent)
            return

        self.review(agent)
        if agent.engine.runs and agent.engine.facts:
            meter(self._jobs, agent, report, applied, now)
        self._compare(agent, report, applied, now)
        if report.leaving:
            self.dismiss(agent, now, left=True)
            return
        if report.engine and report.engine.busy:
            relieve(self._jobs, agent, now)
        if agent.ghost:
            self._fleet.set_ghost(agent, False)
            self.recovery.settle_doubts(agent.network)
        if report.heartbeat:
            self._answer_heartbeat(agent, applied, now)

    def _note_engine(self, agent: Agent, report: Report, now: float) -> None:
        engine = agent.engine
        if report.tokens_per_second:
            agent.network.tokens_per_second = report.tokens_per_second
            engine.tell_pace(report.tokens_per_second)
        if report.engine and report.engine != engine.facts:
            engine.describe(report.engine)
            agent.continues, agent.busy = report.engine.continues, report.engine.busy
            self._jobs.review_engines(agent.network)
        elif report.tokens_per_second and not agent.network.generates:
            self._jobs.review_engines(agent.network)
        engine.host.review(now)

    def enrol(self, enrolment: Enrolment) -> None:
        self._fleet.enrolling[enrolment.agent] += 1
        self._jobs.effects.append(Enrol(enrolment))

    def enrolled(self, agent_id: AgentId) -> None:
        enrolling = self._fleet.enrolling
        enrolling[agent_id] -= 1
        # If it was forgotten and came back meanwhile, only its last enrolment outlasts the forgetting.
        if enrolling[agent_id] > 0:
            return
        del enrolling[agent_id]
        if agent := self._fleet.agents.get(agent_id):
            agent.enrolled = True
            self.review(agent)

    def review(self, agent: Agent) -> None:
        if self._fleet.review(agent):
            self.blame.stale = True
            self._jobs.review_engines(agent.network)
            for assignment in agent.assignments.values():
                if assignment.entry:
                    self._jobs.refresh(assignment.entry)

    def dismiss(self, agent: Agent, now: float, left: bool) -> None:
        """The agent has stopped all work: it said so, or its lease has ended."""
        cause = f"agent {agent.id.name} " + ("shut down" if left else "stopped answering")
        for assignment in list(agent.assignments.values()):
            self._lose(assignment, now, cause, silent=not left)
        was_ghost = agent.ghost
        self._fleet.remove(agent)
        self.health.forget(agent)
        self.blame.stale = True
        self._jobs.review_engines(agent.network)
        if was_ghost:
            self.recovery.settle_doubts(agent.network)
        self._jobs.effects.append(AgentGone(agent.id, "left" if left else "lease_expired"))

    def _welcome(self, agent_id: AgentId, report: Report, now: float) -> Agent | None:
        if report.leaving or report.network not in self._jobs.ranking.plan.system.spec.networks:
            return None
        lease = self._jobs.settings.lease
        enrolment = Enrolment(agent_id, report.network, report.slots, lease, report.machine)
        self.enrol(enrolment)
        self.blame.joined(agent_id, report, now)
        if report.epoch:
            self.recovery.expect_others(now)
        return self._fleet.add(enrolment, now, lease)

    def _renew(self, agent: Agent, applied: int, now: float) -> None:
        lease_end = now + self._jobs.settings.lease
        if applied > agent.applied:
            agent.applied, agent.deaf_at = applied, lease_end
        # Or an agent that can speak but not hear would keep its jobs and places for ever.
        if now < agent.deaf_at:
            agent.ack, agent.expires_at = agent.report_seq, max(agent.expires_at, lease_end)

    def _compare(self, agent: Agent, report: Report, applied: int, now: float) -> None:
        listed = {reported.job: reported for reported in report.jobs}
        for assignment in list(agent.assignments.values()):
            reported = listed.get(assignment.job_id)
            if applied < assignment.run_seq:
                continue
            if reported is not None and reported.attempt == assignment.attempt:
                self._update(assignment, reported, report, now)
            elif assignment.seen:
                cause, entry = f"agent {agent.id.name} lost it", assignment.entry
                # A later revision forgets a job only when some daemon has told it to.
                if entry and not entry.outcome and assignment.is_running and agent.revision == 1:
                    self._reported_lost(entry, assignment, cause, False, now)
                self._lose(assignment, now, cause)
            else:
                self._missed_start(assignment, now)
        for reported in listed.values():
            if reported.job not in agent.assignments:
                self._update(self.recovery.claim(agent, reported, now), reported, report, now)

    def _missed_start(self, assignment: Assignment, now: float) -> None:
        """Commands get lost, which is no fault of the job's, unless it is too large ever to arrive whole."""
        if (entry := assignment.entry) and entry.outcome is None and assignment.agent.revision == 1:
            entry.missed_starts += 1
            if entry.missed_starts >= _MOST_MISSED_STARTS:
                error = (
                    f"{entry.missed_starts} starts in a row reached no agent; is it too large for the broker?"
                )
                self._jobs.finish(entry, now, "failed", error=error)
        self._lose(assignment, now, f"agent {assignment.agent.id.name} didn't start it")

    def _lose(self, assignment: Assignment, now: float, cause: str, silent: bool = False) -> None:
        occupied = assignment.occupies
        self._fleet.forget(assignment, now)
        entry = assignment.entry
        if entry and entry.outcome is None and assignment.restarting:
            self._jobs.restarted(entry, assignment, now)
        elif entry and entry.outcome is None and silent and occupied and not assignment.awaits_store:
            self.blame.silent(entry, assignment, now, cause)
        elif entry and entry.outcome is None:
            self._jobs.requeue(entry, assignment, now, cause, reclaimable=silent)
        elif entry:
            entry.assignment = None
        assignment.agent.orders.pop((assignment.job_id, False), None)

    def _reported_lost(
        self, entry: Entry, assignment: Assignment, cause: str, excused: bool, now: float
    ) -> None:
        if excused or assignment.want == "keep" or cause == _LEASE_ENDED:
            self._jobs.requeue(entry, assignment, now, cause)
        else:
            self.blame.lost(entry, assignment, now, cause)
            self.health.failed(assignment, entry.job.user, now, admitted=True)

    def _update(self, assignment: Assignment, reported: JobReport, report: Report, now: float) -> None:
        """Act on one job's entry in a report."""
        entry, slot = assignment.entry, self._jobs.settings.slot
        if entry and not report.heartbeat and _runs_on(entry, assignment, reported, now, slot):
            self._take_progress(entry, assignment, reported, now)
            return

        was_frozen = assignment.seen and not assignment.confirmed  # for all we know, it never resumed
        has_obeyed = self._has_obeyed(assignment, reported)
        assignment.seen, assignment.mode, assignment.loading = True, reported.mode, reported.loading
        self._fleet.occupy(assignment, reported.state == "running", now)
        # What a restarting job still sends must not reach its client.
        if entry is None or entry.outcome is not None or assignment.restarting:
            return
        if has_obeyed:
            self._time_order(assignment, now)
        assignment.confirmed, entry.missed_starts = True, 0
        has_all_output = self._take_progress(entry, assignment, reported, now)

        if reported.state == "lost":
            cause = reported.error or f"agent {assignment.agent.id.name} lost it"
            is_excused = reported.blameless or report.leaving or was_frozen
            self._reported_lost(entry, assignment, cause, is_excused, now)
            return
        if not reported.more:  # or else what we lack is on its way
            lacks_outcome = reported.brief and reported.state in ("completed", "failed")
            if lacks_outcome or not has_all_output:
                self._rewind(assignment, report)
            else:
                self._take_state(entry, assignment, reported, now)
        if assignment.want == "pause" and (reported.mode == "atomic" or reported.loading):
            self._call_off_pause(assignment)
        self._jobs.refresh(entry)

    def _has_obeyed(self, assignment: Assignment, reported: JobReport) -> bool:
        """Whether this report is the first to show the effect of our last start, resume or pause."""
        has_started = assignment.want == "run" and not assignment.confirmed
        has_stopped = assignment in self._fleet.pausing and reported.state != "running"
        return has_started or has_stopped

    def _time_order(self, assignment: Assignment, now: float) -> None:
        seconds = now - assignment.ordered_at
        assignment.agent.time_order(seconds)
        self._jobs.effects.append(Confirmed(seconds))

    def _rewind(self, assignment: Assignment, report: Report) -> None:
        """Ask for the output and outcome again, unless the agent has yet to hear that we asked."""
        if report.applied >= assignment.rewind_seq:
            assignment.rewind_seq = self._fleet.next_seq
            self._fleet.order(assignment, "rewind")

    def _call_off_pause(self, assignment: Assignment) -> None:
        assignment.want = "run"
        self._fleet.pausing.pop(assignment, None)

    def _take_state(self, entry: Entry, assignment: Assignment, reported: JobReport, now: float) -> None:
        """Call it only once the job's log is whole."""
        if reported.state == "completed":
            self._completed(entry, assignment, reported, now)
        elif reported.state == "failed":
            self._failed(entry, assignment, reported, now)
        elif reported.state == "paused" and assignment.want != "keep":
            self._jobs.paused(entry, assignment, now, reported.suspended)

    def _completed(self, entry: Entry, assignment: Assignment, reported: JobReport, now: float) -> None:
        user, doubted = entry.job.user, self.blame.doubted_run(entry)
        self._jobs.finish(entry, now, "completed", bytes(reported.result))
        self.health.completed(assignment.agent, user)
        # Another machine could do what that one failed to, so the request wasn't the cause.
        if (
            doubted
            and doubted.agent is not assignment.agent
            and doubted.agent in doubted.agent.network.agents
        ):
            self.health.failed(doubted, user, now, admitted=True)

    def _failed(self, entry: Entry, assignment: Assignment, reported: JobReport, now: float) -> None:
        agent, error = assignment.agent, reported.error or "the agent gave no reason"
        if reported.too_long and self._may_fit_elsewhere(entry, agent):
            self._jobs.requeue(
                entry, assignment, now, f"it is too long for the context of agent {agent.id.name}"
            )
        elif reported.doubtful and not self.blame.doubted_run(entry):
            self.blame.doubt(entry, assignment, now, f"the engine of agent {agent.id.name} failed on it")
        else:
            self._jobs.finish(entry, now, "failed", bytes(reported.result), error)
            if not (reported.too_long or reported.blameless):
                self.health.failed(assignment, entry.job.user, now)

    def _may_fit_elsewhere(self, entry: Entry, agent: Agent) -> bool:
        """An engine has refused a job that we expected to fit, or had to let it judge."""
        if entry.demand is None or entry.job.prompt is None:
            return False
        agent.engine.refused_context = min(agent.engine.refused_context, entry.demand.ample_context - 1)
        self._jobs.review_engines(agent.network)
        entry.demand.outgrew = agent.engine.context
        owed = entry.demand.owed_context if entry.job.output else 0.0
        return max(agent.network.largest_contexts(entry.job.prompt)[0], owed) > agent.engine.context

    def _take_progress(self, entry: Entry, assignment: Assignment, reported: JobReport, now: float) -> bool:
        """Record time and output, and say whether the log is whole."""
        job = entry.job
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

    def _answer_heartbeat(self, agent: Agent, applied: int, now: float) -> None:
        self._fleet.contact(agent)
        overdue = now - _REPEAT_AFTER * self._jobs.settings.lease
        for assignment in agent.assignments.values():
            if assignment.awaits_store:
                continue
            # A start is never repeated: the copy could arrive after we gave the job to another agent.
            agent.poll |= applied < max(assignment.run_seq, assignment.rewind_seq)
            if assignment.want == "drop" or assignment.restarting:
                self._fleet.order(assignment, "drop")
            elif assignment.ordered_at > overdue or not assignment.occupies:
                continue
            elif assignment.want == "pause":
                self._fleet.order(assignment, "pause")
            elif assignment.entry and assignment.seen:
                self._jobs.checkpoint(assignment.entry)


def _runs_on(entry: Entry, assignment: Assignment, reported: JobReport, now: float, slot: float) -> bool:
    """Whether the only news is more output. That is true of nearly all that is reported."""
    job, cost = entry.job, assignment.resume_cost
    return (
        reported.state == "running"
        and assignment.want == "run"
        and assignment.occupies
        and assignment.confirmed
        and assignment.seen
        and assignment.mode == reported.mode
        and not (assignment.loading or reported.loading or reported.more)
        and reported.offset <= len(job.output)
        and abs(reported.processed - job.processed - (now - assignment.reported_at)) < _ON_COURSE * slot
        and abs(reported.resume_cost - cost) <= _SAME_COST * cost
    )
