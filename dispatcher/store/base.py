"""What the daemon needs from a store."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.query import Query as Query
from dispatcher.core.jobs.tally import Tally

# A leader that hasn't reached its store for this long must stop commanding agents. A standby
# can't be elected until at least this long after the leader's last successful `confirm` began,
# unless the leader's connection was closed.
LEADER_SECONDS = 2.0

# Usage is totalled by the hour and by the day, in UTC. The days are kept for ever.
HOUR, DAY = 3600, 86400
HOURS_KEPT = 8 * DAY
Dimension = Literal["day", "user", "key", "network", "machine"]


class StoreError(Exception):
    """The store can't be used just now. The message names the cause and holds no secret."""


class StoreUnusable(StoreError):
    """Trying again won't help: another daemon has the file, or it isn't a store that we can read."""


class Unstorable(StoreError):
    """Nothing was written, because of what one of the jobs holds. The others could be written without it."""


class Fenced(StoreError):
    """This daemon is no longer the leader."""


@dataclass(frozen=True)
class UsageQuery:
    """Sums the jobs that finished from one hour on, or from one day on if that is before `HOURS_KEPT`."""

    since: int  # Unix time
    by: Sequence[Dimension]
    user: str | None = None
    limit: int = 2**31  # the rows with the most tokens come first


class Store(ABC):
    """Every method may raise `StoreError`. None blocks the event loop."""

    has_standbys = True  # another daemon may take the lead from one that has gone silent

    @abstractmethod
    async def lead(self) -> int:
        """Wait to become the only writer, migrate, and return a new, higher epoch.

        The epoch is at least Unix time in milliseconds, so agents also accept a rebuilt store.
        """

    @abstractmethod
    async def confirm(self) -> None:
        """Check that this daemon still leads, or raise `Fenced`. Call it twice a second."""

    @abstractmethod
    async def write(self, jobs: Sequence[Job], metadata: Mapping[str, bytes | None], skew: float = 0) -> None:
        """Insert or update jobs, and set or delete metadata, in one durable transaction.

        The jobs are read before the first suspension. A finished job is never changed again, and is added
        to the totals of usage exactly once. `skew` is Unix time less the time on the jobs' clock.
        One write runs at a time. Raises `Unstorable` if the fault lies in one of the jobs.
        """

    @abstractmethod
    async def open_jobs(self) -> list[Job]:
        """Every unfinished job, oldest first. One with a damaged row comes as `failed`, to be written so."""

    @abstractmethod
    async def metadata(self) -> dict[str, bytes]:
        """The daemon's own state, by key."""

    @abstractmethod
    async def get(self, job_id: str) -> Job | None: ...

    @abstractmethod
    async def find(self, query: Query) -> list[Job]:
        """Matching jobs, without payload, output, result or history. Works without `lead`."""

    @abstractmethod
    async def usage(self, query: UsageQuery) -> list[tuple[tuple[str | int, ...], Tally]]:
        """The values of `query.by`, each with its sum. A day is the Unix time at which it began."""

    @abstractmethod
    async def prune(self, finished_before: float, limit: int) -> int:
        """Delete up to `limit` jobs that finished before a time, and say how many. Old hours go too."""

    @abstractmethod
    async def close(self) -> None:
        """Give up the lead and disconnect."""
