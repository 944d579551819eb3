"""A search among jobs, whether the store has them or they are still open."""

from collections.abc import Sequence
from dataclasses import dataclass

from dispatcher.core.jobs.job import Job, State


@dataclass(frozen=True)
class Query:
    """Selects jobs, newest first by `(submitted_at, id)`. With `slower_than`, by `(age, id)` instead."""

    user: str | None = None
    network: str | None = None
    states: Sequence[State] = ()  # empty: all
    before: tuple[float, str] | None = None  # in that order
    limit: int = 100
    since: float | None = None  # this and the next bound `submitted_at`
    until: float | None = None
    slower_than: float | None = None  # the store knows the ages only of finished jobs

    def place_of(self, job: Job, now: float) -> tuple[float, str]:
        if self.slower_than is None:
            return job.submitted_at, job.id
        return (now if job.finished_at is None else job.finished_at) - job.submitted_at, job.id

    def matches(self, job: Job, now: float) -> bool:
        return (
            self.user in (None, job.user)
            and self.network in (None, job.network)
            and (not self.states or job.state in self.states)
            and (self.since is None or job.submitted_at >= self.since)
            and (self.until is None or job.submitted_at < self.until)
            and (self.slower_than is None or self.place_of(job, now)[0] >= self.slower_than)
            and (self.before is None or self.place_of(job, now) < self.before)
        )
