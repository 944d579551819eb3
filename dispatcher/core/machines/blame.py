"""Whose fault it is when a machine goes down under a job, and where the job runs next. It does no I/O.

A loss spends an attempt only if the job had the machine to itself. A job that has been lost twice is a
suspect, and runs in ever smaller company until it fails alone or outlasts the suspicion. An agent that
comes back was only cut off, and its silence is struck from the record.
"""

import math
from collections.abc import Callable

from dispatcher.core.effects import AgentId
from dispatcher.core.entities import Assignment, Entry, Loss, Offer, Suspicion
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.suitability import suits
from dispatcher.protocol.messages import Report

_LOSSES_OF_A_SUSPECT = 2
_NARROWING = 4  # each further loss divides a suspect's company by this
_MOST_EXCUSED = 8  # machines; or a job that breaks engines could tour a large fleet
_PATIENCE = 3  # leases, for a silent agent to come back before a job fails because of it


class Blame:
    def __init__(self, jobs: Lifecycle, review_offer: Callable[[Offer], None]) -> None:
        self._jobs = jobs
        self._review_offer = review_offer
        self._records: dict[Entry, Suspicion] = {}
        self._doubted: dict[Entry, Assignment] = {}
        self._limited: dict[Offer, float] = {}
        self._offline_at = -math.inf
        self.stale = False  # `confine` is due

    def lost(self, entry: Entry, assignment: Assignment, now: float, cause: str) -> None:
        """The agent says that its machine lost the job."""
        health, record = assignment.offer.health, self._record(entry)
        was_well = health.proven and (not health.failures or assignment.ordered_at <= health.since)
        # A machine that has finished nothing, or was already failing, is the likelier culprit.
        if was_well or len(record.tried) >= _MOST_EXCUSED or not self._has_untried(entry, assignment.offer):
            self._note(entry, assignment, now - assignment.ordered_at, silent=False)
        record.tried.add(assignment.offer.name)
        self._requeue(entry, assignment, now, cause, reclaimable=False)

    def doubt(self, entry: Entry, assignment: Assignment, now: float, cause: str) -> None:
        """A healthy engine failed on the job. One more try, elsewhere if possible, shows who is at fault."""
        record = self._record(entry)
        self._doubted[entry] = assignment
        if self._has_untried(entry, assignment.offer):
            record.is_suspect = self.stale = True  # which keeps it for another machine, even a busy one
        record.tried.add(assignment.offer.name)
        self._jobs.requeue(entry, assignment, now, cause)

    def doubted_run(self, entry: Entry) -> Assignment | None:
        return self._doubted.get(entry)

    def silent(self, entry: Entry, assignment: Assignment, now: float, cause: str) -> None:
        """The agent's lease has ended while it ran the job. It may be dead, or it may have frozen it."""
        offer, lease = assignment.offer, self._jobs.settings.lease
        if self._offline_at >= offer.agent.expires_at - lease:  # we couldn't have heard it
            self._jobs.requeue(entry, assignment, now, cause, reclaimable=True)
            return
        record = self._record(entry)
        # It ran until its next heartbeat was due.
        ran = max(0.0, assignment.reported_at - assignment.ordered_at) + lease / 5
        self._note(entry, assignment, ran, silent=True)
        record.tried.add(offer.name)
        restarted = any(one.name == offer.name and one is not offer for one in offer.network.offers)
        if self._is_spent(entry) and not restarted:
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
                elif entry.job.id not in at_fault:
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
            elif record.is_suspect and run and run.state == "running":
                outlasted = 2 * record.longest + self._jobs.settings.lease / 2
                record.is_suspect = run.reported_at - run.ordered_at < outlasted
        self.confine()

    def confine(self) -> None:
        """Give each suspect a machine, and limit that machine's places."""
        self.stale, limits, ranking = False, dict[Offer, float](), self._jobs.ranking
        ranking.suspects.clear()
        for entry, record in sorted(self._open_records(), key=lambda pair: pair[0].assignment is None):
            offer = self._machine_for(entry, record, limits) if record.is_suspect else None
            if offer:
                ranking.suspects.append(entry)
                _limit_company(offer, record, limits)
            if offer is not record.confined_to:
                record.confined_to = offer
                self._jobs.refresh(entry)
        for offer in self._limited | limits:
            offer.limit = limits.get(offer, math.inf)
            if offer.limit != self._limited.get(offer) and offer in self._jobs.fleet.offers:
                self._review_offer(offer)
        self._limited = limits

    def _machine_for(self, entry: Entry, record: Suspicion, limits: dict[Offer, float]) -> Offer | None:
        if entry.assignment or entry.held_until or entry.row < 0:
            return entry.assignment.offer if entry.assignment else None
        used = self._jobs.fleet.places.used
        model = entry.generation.model if entry.generation and entry.job.output else None
        return min(
            self._candidates(entry),
            key=lambda offer: (
                bool(model) and offer.model != model,
                offer.health.set_aside,
                offer.name in record.tried,
                offer.health.failures > 0,
                _work_at_stake(offer),
                0 if offer in limits else used[offer.group],  # the jobs that would have to make way
                offer not in limits,
                offer is not record.confined_to,
            ),
            default=None,
        )

    def _candidates(self, entry: Entry) -> list[Offer]:
        network = self._jobs.fleet.networks[entry.job.network]
        return [offer for offer in network.offers if offer.pooled and suits(offer, entry)]

    def _has_untried(self, entry: Entry, besides: Offer) -> bool:
        tried = self._record(entry).tried | {besides.name}
        return any(not (one.name in tried or one.health.set_aside) for one in self._candidates(entry))

    def _note(self, entry: Entry, assignment: Assignment, ran: float, silent: bool) -> None:
        offer, record = assignment.offer, self._record(entry)
        # A second loss on one machine proves nothing new while there is another to try.
        repeats = offer.name in record.tried and self._has_untried(entry, offer)
        was_alone = assignment.ran_alone(on_machine=silent)
        loss = Loss(offer.agent.id, offer.name, silent, charged=was_alone and not repeats)
        entry.job.failures += loss.charged
        record.losses.append(loss)
        record.longest = max(record.longest, ran)
        if len(record.losses) >= _LOSSES_OF_A_SUSPECT:
            company = 1 if was_alone else min(record.company, offer.most_used)
            record.company, record.is_suspect, self.stale = max(1, company // _NARROWING), True, True

    def _pardon(self, entry: Entry, record: Suspicion, loss: Loss) -> None:
        record.losses.remove(loss)
        record.tried.discard(loss.offer)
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


def _limit_company(offer: Offer, record: Suspicion, limits: dict[Offer, float]) -> None:
    """A suspect that has only ever lost its engine leaves the machine's other engines alone.

    One whose agent went silent may have brought the whole machine down, so the others take no jobs. If two
    such suspects are on different engines, the later waits for its turn.
    """
    needs_machine = record.company < math.inf and any(loss.silent for loss in record.losses)
    has_turn = limits.get(offer) != 0
    for one in offer.machine:
        if one.engine_key == offer.engine_key:
            limits[one] = min(limits.get(one, math.inf), record.company)
        elif needs_machine and has_turn:
            limits[one] = 0


def _work_at_stake(offer: Offer) -> float:
    """The seconds of work that exist only on this machine, and would go down with it."""
    tied = (one.entry for one in offer.assignments.values() if one.mode != "portable")
    return sum(entry.job.processed for entry in tied if entry and not entry.confined_to)
