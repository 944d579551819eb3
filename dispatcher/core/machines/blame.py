"""Whose fault it is when a machine goes down under a job, and where the job runs next. It does no I/O.

A loss spends an attempt only if the job had the machine to itself. A job that has been lost twice is a
suspect, and runs in ever smaller company until it fails alone or outlasts the suspicion. An agent that
comes back was only cut off, and its silence is struck from the record.
"""

import math
from collections.abc import Callable

from dispatcher.core.effects import AgentId
from dispatcher.core.entities import Agent, Assignment, Entry, Loss, Suspicion
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.protocol.messages import Report

_LOSSES_OF_A_SUSPECT = 2
_NARROWING = 4  # each further loss divides a suspect's company by this
_MOST_EXCUSED = 8  # machines; or a job that breaks engines could tour a large fleet
_PATIENCE = 3  # leases, for a silent agent to come back before a job fails because of it


class Blame:
    def __init__(self, jobs: Lifecycle, review_agent: Callable[[Agent], None]) -> None:
        self._jobs = jobs
        self._review_agent = review_agent
        self._records: dict[Entry, Suspicion] = {}
        self._doubted: dict[Entry, Assignment] = {}
        self._limited: dict[Agent, float] = {}
        self._offline_at = -math.inf
        self.stale = False  # `confine` is due

    def lost(self, entry: Entry, assignment: Assignment, now: float, cause: str) -> None:
        """The agent says that its machine lost the job."""
        health, record = assignment.agent.health, self._record(entry)
        was_well = health.proven and (not health.failures or assignment.ordered_at <= health.since)
        # A machine that has finished nothing, or was already failing, is the likelier culprit.
        if was_well or len(record.tried) >= _MOST_EXCUSED or not self._has_untried(entry, assignment.agent):
            self._note(entry, assignment, now - assignment.ordered_at, silent=False)
        record.tried.add(assignment.agent.id.name)
        self._requeue(entry, assignment, now, cause, reclaimable=False)

    def doubt(self, entry: Entry, assignment: Assignment, now: float, cause: str) -> None:
        """A healthy engine failed on the job. One more try, elsewhere if possible, shows who is at fault."""
        record = self._record(entry)
        self._doubted[entry] = assignment
        if self._has_untried(entry, assignment.agent):
            record.is_suspect = self.stale = True  # which keeps it for another machine, even a busy one
        record.tried.add(assignment.agent.id.name)
        self._jobs.requeue(entry, assignment, now, cause)

    def doubted_run(self, entry: Entry) -> Assignment | None:
        return self._doubted.get(entry)

    def silent(self, entry: Entry, assignment: Assignment, now: float, cause: str) -> None:
        """The agent's lease has ended while it ran the job. It may be dead, or it may have frozen it."""
        agent, lease = assignment.agent, self._jobs.settings.lease
        if self._offline_at >= agent.expires_at - lease:  # we couldn't have heard it
            self._jobs.requeue(entry, assignment, now, cause, reclaimable=True)
            return
        record = self._record(entry)
        ran = (
            max(0.0, assignment.reported_at - assignment.ordered_at) + lease / 5
        )  # until a heartbeat was due
        self._note(entry, assignment, ran, silent=True)
        record.tried.add(agent.id.name)
        restarted = any(one.id.name == agent.id.name and one is not agent for one in agent.network.agents)
        if self._is_spent(entry) and agent.revision > 1 and not restarted:
            record.verdict = cause
            self._jobs.hold(entry, now + _PATIENCE * lease)
        self._requeue(entry, assignment, now, cause, reclaimable=True)

    def joined(self, agent_id: AgentId, report: Report, now: float) -> None:
        """An agent is new to us: it is back from a silence, or it has been started again."""
        at_fault = {held.job for held in report.jobs if held.state == "lost" and not held.blameless}
        for entry, record in self._open_records():
            for loss in [loss for loss in record.losses if loss.silent and loss.agent.name == agent_id.name]:
                if loss.agent != agent_id:
                    if record.verdict and loss is record.losses[-1]:
                        self._give_up(entry, record.verdict, now)
                elif entry.job.id not in at_fault or report.revision == 1:
                    self._pardon(entry, record, loss)

    def offline(self, now: float) -> None:
        """The daemon has no broker, which it may have taken a while to notice."""
        self._offline_at = now
        for entry, record in self._open_records():
            if record.verdict:
                self._pardon(entry, record, record.losses[-1])

    def review(self, now: float) -> None:
        for entry, record in self._open_records():
            run = entry.assignment
            if record.verdict and now >= entry.held_until:
                self._give_up(entry, record.verdict, now)
            elif record.is_suspect and run and run.is_running:
                outlasted = 2 * record.longest + self._jobs.settings.lease / 2
                record.is_suspect = run.reported_at - run.ordered_at < outlasted
        self.confine()

    def confine(self) -> None:
        """Give each suspect a machine, and limit that machine's places."""
        self.stale, limits, ranking = False, dict[Agent, float](), self._jobs.ranking
        ranking.suspects.clear()
        for entry, record in sorted(self._open_records(), key=lambda pair: pair[0].assignment is None):
            agent = self._machine_for(entry, record, limits) if record.is_suspect else None
            if agent:
                ranking.suspects.append(entry)
                for one in agent.sharing or [agent]:
                    limits[one] = min(limits.get(one, math.inf), record.company)
            if agent is not record.confined_to:
                record.confined_to = agent
                self._jobs.refresh(entry)
        for agent in self._limited | limits:
            agent.limit = limits.get(agent, math.inf)
            if agent.limit != self._limited.get(agent) and agent in agent.network.agents:
                self._review_agent(agent)
        self._limited = limits

    def _machine_for(self, entry: Entry, record: Suspicion, limits: dict[Agent, float]) -> Agent | None:
        if entry.assignment or entry.held_until or entry.row < 0:
            return entry.assignment.agent if entry.assignment else None
        used = self._jobs.fleet.places.used
        model = entry.demand.model if entry.demand and entry.job.output else None
        return min(
            self._candidates(entry),
            key=lambda agent: (
                bool(model) and agent.model != model,
                agent.health.set_aside,
                agent.id.name in record.tried,
                agent.health.failures > 0,
                _work_at_stake(agent),
                0 if agent in limits else used[agent.group],  # the jobs that would have to make way
                agent not in limits,
                agent is not record.confined_to,
            ),
            default=None,
        )

    def _candidates(self, entry: Entry) -> list[Agent]:
        network = self._jobs.fleet.networks[entry.job.network]
        return [agent for agent in network.agents if agent.pooled and agent.suits(entry)]

    def _has_untried(self, entry: Entry, besides: Agent) -> bool:
        tried = self._record(entry).tried | {besides.id.name}
        return any(not (one.id.name in tried or one.health.set_aside) for one in self._candidates(entry))

    def _note(self, entry: Entry, assignment: Assignment, ran: float, silent: bool) -> None:
        agent, record = assignment.agent, self._record(entry)
        # A second loss on one machine proves nothing new while there is another to try.
        repeats = agent.id.name in record.tried and self._has_untried(entry, agent)
        loss = Loss(agent.id, silent, charged=assignment.ran_alone and not repeats)
        entry.job.failures += loss.charged
        record.losses.append(loss)
        record.longest = max(record.longest, ran)
        if len(record.losses) >= _LOSSES_OF_A_SUSPECT:
            company = 1 if assignment.ran_alone else min(record.company, agent.most_used)
            record.company, record.is_suspect, self.stale = max(1, company // _NARROWING), True, True

    def _pardon(self, entry: Entry, record: Suspicion, loss: Loss) -> None:
        record.losses.remove(loss)
        record.tried.discard(loss.agent.name)
        record.is_suspect &= len(record.losses) >= _LOSSES_OF_A_SUSPECT
        entry.job.failures -= loss.charged
        self.stale = True
        if record.verdict and not self._is_spent(entry):
            record.verdict = None
            self._jobs.release_hold(entry)
        if loss.charged:
            self._jobs.checkpoint(entry)

    def _requeue(
        self, entry: Entry, assignment: Assignment, now: float, cause: str, reclaimable: bool
    ) -> None:
        record = self._record(entry)
        self.stale |= record.is_suspect
        if self._is_spent(entry) and not record.verdict:
            self._jobs.release(assignment)
            self._give_up(entry, cause, now)
        else:
            self._jobs.requeue(entry, assignment, now, cause, reclaimable)

    def _is_spent(self, entry: Entry) -> bool:
        losses = self._record(entry).losses
        return bool(losses and losses[-1].charged) and entry.job.failures >= self._jobs.settings.max_attempts

    def _give_up(self, entry: Entry, cause: str, now: float) -> None:
        self._jobs.finish(entry, now, "failed", error=f"gave up after {entry.job.failures} attempts: {cause}")

    def _record(self, entry: Entry) -> Suspicion:
        if entry.suspicion is None:
            entry.suspicion = self._records[entry] = Suspicion()
        return entry.suspicion

    def _open_records(self) -> list[tuple[Entry, Suspicion]]:
        self._records = {entry: record for entry, record in self._records.items() if entry.outcome is None}
        self._doubted = {entry: run for entry, run in self._doubted.items() if entry.outcome is None}
        return list(self._records.items())


def _work_at_stake(agent: Agent) -> float:
    """The seconds of work that exist only on this machine, and would go down with it."""
    tied = (one.entry for one in agent.assignments.values() if one.mode != "portable")
    return sum(entry.job.processed for entry in tied if entry and not entry.confined_to)
