"""Taking back work from agents that were out of touch, with this daemon or with an earlier one."""

from collections.abc import Iterable

from dispatcher.core.entities import Assignment, Entry, Network, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle, record
from dispatcher.core.machines.metering import adopt
from dispatcher.protocol.messages import JobReport

_LONGEST_HOLD = 3.0  # agents try to reconnect at least once a second


class Recovery:
    def __init__(self, jobs: Lifecycle) -> None:
        self._jobs = jobs
        self._fleet = jobs.fleet
        self._hold_ends = 0.0

    def recovered(self, entry: Entry, now: float) -> None:
        """A job from the store. It may have run further than that knows."""
        job = entry.job
        entry.stored_attempt = job.attempt
        entry.in_doubt = self._fleet.networks[job.network].ghost_slots > 0
        was_in_doubt = bool(job.history) and job.history[-1][1] in ("recovered", "requeued")
        entry.reclaimable = entry.in_doubt or was_in_doubt
        record(job, now, "recovered")
        self._jobs.refresh(entry)

    def settle_doubts(self, networks: Iterable[Network]) -> None:
        """Call it when one of an earlier daemon's agents has reported, or has been given up."""
        settled = {network.name for network in networks if not network.ghost_slots}
        for entry in self._jobs.entries.values() if settled else ():
            if entry.in_doubt and entry.job.network in settled:
                entry.in_doubt = False
                if entry.outcome is None:
                    # Its history then tells a later daemon that a copy may yet turn up.
                    self._jobs.checkpoint(entry)
                    self._jobs.refresh(entry)

    def expect_others(self, now: float) -> None:
        """One agent is back from a silence. Any that shared its outage get a moment to bring their work."""
        if now < self._hold_ends:
            return
        self._hold_ends = now + min(self._jobs.settings.lease / 2, _LONGEST_HOLD)
        present = {None, *(offer.name for offer in self._fleet.offers if offer.agent.in_step)}
        for entry in self._jobs.ranking.entries:
            if entry.reclaimable and entry.job.agent not in present:
                self._jobs.hold(entry, self._hold_ends)

    def claim(self, offer: Offer, reported: JobReport, now: float) -> Assignment:
        """A job that we didn't know the agent to have: work to take back, or a leftover."""
        entry = self._jobs.entries.get(reported.job)
        if entry is None or not _may_adopt(entry, offer, reported):
            leftover = Assignment(offer, reported.job, reported.attempt, None, "leftover", now)
            self._fleet.assign(leftover)
            self._jobs.outbox.order(leftover, "drop")
            return leftover
        job = entry.job
        assignment = entry.assignment = Assignment(offer, job.id, job.attempt, entry, "new", now)
        assignment.run_seq, job.agent = offer.agent.first_seq, offer.name
        self._fleet.assign(assignment)
        entry.reclaimable, entry.in_doubt, entry.at_stake = False, False, 0.0
        self._jobs.release_hold(entry)
        if job.started_at is None:  # the last daemon hadn't written it yet; this is the latest it can be
            job.started_at = max(job.submitted_at, now - reported.processed)
        adopt(entry, offer, reported)
        if reported.state == "running":
            offer.found += offer.ghost > 0 and not (reported.suspended or reported.blameless)
            self._jobs.note_running(entry, offer, now, "found running")
            if run := offer.engine.runs.get(reported.job):
                offer.engine.adopt(run, reported.tokens, now)
        return assignment


def _may_adopt(entry: Entry, offer: Offer, reported: JobReport) -> bool:
    job = entry.job
    if not entry.reclaimable or entry.outcome or job.network != offer.network.name:
        return False
    # A portable job that we paused may have been handed on, within its attempt, and have gone further.
    handed_on = (
        reported.mode == "portable" and reported.state in ("paused", "lost") and not reported.suspended
    )
    return reported.attempt == job.attempt and not handed_on
