"""What the daemon needs from a store."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dispatcher.core.jobs.job import Job, State

# A leader that hasn't reached its store for this long must stop commanding agents. A standby
# can't be elected until at least this long after the leader's last successful `confirm` began,
# unless the leader's connection was closed.
LEADER_SECONDS = 2.0


class StoreError(Exception):
    """The store can't be used just now. The message names the cause and holds no secret."""


class StoreUnusable(StoreError):
    """Trying again won't help: another daemon has the file, or it isn't a store that we can read."""


class Unstorable(StoreError):
    """Nothing was written, because of what one of the jobs holds. The others could be written without it."""


class Fenced(StoreError):
    """This daemon is no longer the leader."""


@dataclass(frozen=True)
class Query:
    """Selects jobs, newest first by `(submitted_at, id)`."""

    user: str | None = None
    network: str | None = None
    states: Sequence[State] = ()  # empty: all
    before: tuple[float, str] | None = None
    limit: int = 100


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
    async def write(self, jobs: Sequence[Job], metadata: Mapping[str, bytes | None]) -> None:
        """Insert or update jobs, and set or delete metadata, in one durable transaction.

        The jobs are read before the first suspension. A finished job is never changed again.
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
    async def prune(self, finished_before: float, limit: int) -> int:
        """Delete up to `limit` jobs that finished before a time, and say how many."""

    @abstractmethod
    async def close(self) -> None:
        """Give up the lead and disconnect."""
