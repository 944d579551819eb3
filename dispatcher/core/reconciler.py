"""Brings the core in line with what agents report, and agents in line with what the core wants."""

from dispatcher.core.effects import AgentGone, Confirmed, Enrol, Enrolment, Output, WorkLost
from dispatcher.core.entities import Agent, Entry, Hold, Network
from dispatcher.core.lifecycle import Lifecycle
from dispatcher.core.reports import AgentId, Held, Report

_REPEAT_AFTER = 0.02  # of the lease: an order this old that has had no effect was probably lost
_ON_COURSE = 0.02  # of a slot
_MOST_MISSED_STARTS = 20


class Reconciler:
    def __init__(self, jobs: Lifecycle) -> None:
        self._jobs = jobs
        self._fleet = jobs.fleet

    def report(self, report: Report, now: float) -> None:
        agent = self._fleet.agents.get(report.agent) or self._welcome(report, now)
        if agent is None or report.seq <= agent.report_seq:
            return
        agent.report_seq = report.seq
        agent.connection = report.connection
        agent.accepting = report.accepting and not report.leaving
        if report.tokens_per_second:
            agent.network.tokens_per_second = report.tokens_per_second
        applied = report.applied if report.epoch == self._jobs.settings.epoch else 0
        self._renew(agent, applied, now)
        # Until it is in step, an earlier daemon's commands may reach it. One that is leaving obeys nobody.
        if not agent.in_step and not report.leaving:
            agent.poll = True
            self._fleet.contact(agent)
            return

        self.review(agent)
        self._compare(agent, report, applied, now)
        if report.leaving:
            self.dismiss(agent, now, left=True)
            return
        if agent.ghost:
            self._fleet.set_ghost(agent, False)
            self._settle_doubts(agent.network)
        if report.heartbeat:
            self._answer_heartbeat(agent, applied, now)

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
            for hold in agent.holds.values():
                if hold.entry:
                    self._jobs.refresh(hold.entry)

    def dismiss(self, agent: Agent, now: float, left: bool) -> None:
        """The agent has stopped all work: it said so, or its lease has ended."""
        cause = f"agent {agent.id.name} " + ("shut down" if left else "stopped answering")
        for hold in list(agent.holds.values()):
            self._lose(hold, now, cause, blame=hold.occupies and not left)
        was_ghost = agent.ghost
        self._fleet.remove(agent)
        if was_ghost:
            self._settle_doubts(agent.network)
        self._jobs.effects.append(AgentGone(agent.id, "left" if left else "lease_expired"))

    def _settle_doubts(self, network: Network) -> None:
        if network.ghosts:
            return
        for entry in self._jobs.entries.values():
            if entry.in_doubt and entry.job.network == network.name:
                entry.in_doubt = False
                if entry.hold is None and entry.outcome is None:
                    # It may have run further than the store knows, and that copy may yet turn up.
                    self._jobs.supersede(entry)
                else:
                    self._jobs.refresh(entry)

    def _welcome(self, report: Report, now: float) -> Agent | None:
        if report.leaving or report.network not in self._jobs.board.plan.system.spec.networks:
            return None
        lease = self._jobs.settings.lease
        self.enrol(Enrolment(report.agent, report.network, report.slots, lease))
        return self._fleet.add(report.agent, report.network, report.slots, now + lease)

    def _renew(self, agent: Agent, applied: int, now: float) -> None:
        lease_end = now + self._jobs.settings.lease
        if applied > agent.applied:
            agent.applied, agent.deaf_at = applied, lease_end
        # Or an agent that can speak but not hear would keep its jobs and places for ever.
        if now < agent.deaf_at:
            agent.ack, agent.expires_at = agent.report_seq, max(agent.expires_at, lease_end)

    def _compare(self, agent: Agent, report: Report, applied: int, now: float) -> None:
        listed = {held.job: held for held in report.jobs}
        for hold in list(agent.holds.values()):
            held = listed.get(hold.job_id)
            if applied < hold.run_seq:
                continue
            if held is not None and held.attempt == hold.attempt:
                self._update(hold, held, report, now)
            elif hold.seen:
                self._lose(hold, now, f"agent {agent.id.name} lost it", blame=hold.occupies)
            else:
                self._missed_start(hold, now)
        for held in listed.values():
            if held.job not in agent.holds:
                self._update(self._claim(agent, held, now), held, report, now)

    def _missed_start(self, hold: Hold, now: float) -> None:
        """Commands get lost, which is no fault of the job's, unless it is too large ever to arrive."""
        if (entry := hold.entry) and entry.outcome is None:
            entry.missed_starts += 1
            if entry.missed_starts >= _MOST_MISSED_STARTS:
                error = (
                    f"{entry.missed_starts} starts in a row reached no agent; is it too large for the broker?"
                )
                self._jobs.finish(entry, now, "failed", error=error)
        self._lose(hold, now, f"agent {hold.agent.id.name} didn't start it", blame=False)

    def _lose(self, hold: Hold, now: float, cause: str, blame: bool) -> None:
        self._fleet.forget(hold)
        entry = hold.entry
        if entry and entry.outcome is None:
            self._jobs.requeue(entry, hold, now, cause, blame)
        elif entry:
            entry.hold = None
        hold.agent.orders.pop((hold.job_id, False), None)

    def _claim(self, agent: Agent, held: Held, now: float) -> Hold:
        """A hold that we didn't know of: an earlier daemon's doing, or a leftover."""
        hold = agent.holds[held.job] = Hold(agent, held.job, held.attempt, None, "drop", now, stray=True)
        entry = self._jobs.entries.get(held.job)
        if entry is None or not _may_adopt(entry, agent, held):
            self._fleet.order(hold, "drop")
            return hold
        hold.entry, hold.want, hold.stray, hold.confirmed = entry, "run", False, True
        hold.run_seq = agent.first_seq
        entry.hold, entry.job.agent = hold, agent.id.name
        if (
            entry.job.started_at is None
        ):  # the last daemon hadn't written it yet; this is the latest it can be
            entry.job.started_at = max(entry.job.submitted_at, now - held.processed)
        if held.state == "running":
            self._jobs.note_running(entry, agent, now, "found running")
        return hold

    def _update(self, hold: Hold, held: Held, report: Report, now: float) -> None:
        runs_on = not report.heartbeat and _runs_on(hold, held, now, self._jobs.settings.slot)
        hold.seen, hold.mode = True, held.mode
        was_pausing = hold in self._fleet.pausing
        self._fleet.occupy(hold, held.state == "running")
        entry = hold.entry
        if entry is None or entry.outcome is not None:
            return
        if (not hold.confirmed and hold.want == "run") or (was_pausing and not hold.occupies):
            hold.agent.time_order(now - hold.ordered_at)
            self._jobs.effects.append(Confirmed(now - hold.ordered_at))
        hold.confirmed, entry.missed_starts = True, 0
        has_all_output = self._take_progress(entry, hold, held, now)

        if held.state == "lost":
            cause = held.error or f"agent {hold.agent.id.name} lost it"
            self._jobs.requeue(entry, hold, now, cause, blame=not report.leaving and hold.want != "keep")
            return
        if not has_all_output or (held.brief and held.state in ("completed", "failed")):
            if report.applied >= hold.rewind_seq:
                hold.rewind_seq = self._fleet.next_seq
                self._fleet.order(hold, "rewind")
        elif held.state == "completed":
            self._jobs.finish(entry, now, "completed", held.result)
        elif held.state == "failed":
            self._jobs.finish(entry, now, "failed", held.result, held.error or "the agent gave no reason")
        elif held.state == "paused" and hold.want != "keep":
            self._jobs.paused(entry, hold, now)
        if hold.want == "pause" and held.mode == "atomic":
            hold.want = "run"
            self._fleet.pausing.pop(hold, None)
        if not runs_on:  # the board already counts on it running, and most reports are about other jobs
            self._jobs.refresh(entry)

    def _take_progress(self, entry: Entry, hold: Hold, held: Held, now: float) -> bool:
        """Record time and output, and say whether the log is whole."""
        job = entry.job
        job.processed = max(job.processed, held.processed)
        hold.reported_at, hold.resume_cost = now, held.resume_cost
        if held.overhead > hold.overhead:
            self._jobs.effects.append(WorkLost(job.network, "preemption", held.overhead - hold.overhead))
            hold.overhead = held.overhead
        known = len(job.output) - held.offset
        if 0 <= known < len(held.output):
            job.output.extend(held.output[known:])
            self._jobs.effects.append(Output(job))
        return known >= 0

    def _answer_heartbeat(self, agent: Agent, applied: int, now: float) -> None:
        self._fleet.contact(agent)
        overdue = now - _REPEAT_AFTER * self._jobs.settings.lease
        for hold in agent.holds.values():
            # A start is never repeated: the copy could arrive after we gave the job to another agent.
            agent.poll |= applied < max(hold.run_seq, hold.rewind_seq)
            if hold.want == "drop":
                self._fleet.order(hold, "drop")
            elif hold.ordered_at > overdue or not hold.occupies:
                continue
            elif hold.want == "pause":
                self._fleet.order(hold, "pause")
            elif hold.entry and hold.seen:
                self._jobs.checkpoint(hold.entry)


def _runs_on(hold: Hold, held: Held, now: float, slot: float) -> bool:
    if not (
        hold.entry and held.state == "running" and hold.want == "run" and hold.occupies and hold.confirmed
    ):
        return False
    surprise = held.processed - hold.entry.job.processed - (now - hold.reported_at)
    return abs(surprise) < _ON_COURSE * slot and (hold.mode, hold.resume_cost) == (
        held.mode,
        held.resume_cost,
    )


def _may_adopt(entry: Entry, agent: Agent, held: Held) -> bool:
    job = entry.job
    if not entry.in_doubt or entry.hold or entry.outcome or job.network != agent.network.name:
        return False
    # A portable job that stopped here may have been handed on, within its attempt, and have gone further.
    return held.attempt == job.attempt and not (held.mode == "portable" and held.state in ("paused", "lost"))
