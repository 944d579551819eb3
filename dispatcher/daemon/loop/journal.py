"""Group commit: whatever gathers during one write goes into the next."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection
from typing import NamedTuple

from dispatcher.core.jobs.job import Job
from dispatcher.daemon.observation.metrics import Metrics
from dispatcher.store.base import Fenced, Store, StoreError, Unstorable
from dispatcher.store.redaction import without_text

log = logging.getLogger(__name__)

RETRY_SECONDS = 0.2
_STALL_SECONDS = 10.0
_MOST_UNWRITTEN = 20_000  # records; beyond that, those of connected requests are left out


class Batch(NamedTuple):
    jobs: dict[str, Job]
    metadata: dict[str, bytes | None]
    callbacks: list[Callable[[], None]]


class Journal:
    """A failed write is tried again, less the records that `on_failure` has `forget` called for.

    A record that the store can never take goes to `on_unstorable` instead, and holds up no other.
    """

    def __init__(
        self,
        store: Store,
        metrics: Metrics,
        on_stored: Callable[[Collection[Job]], None],
        on_failure: Callable[[str], None],
        on_unstorable: Callable[[Job, str], None],
    ) -> None:
        self._store = store
        self._metrics = metrics
        self._on_stored = on_stored
        self._on_failure = on_failure
        self._on_unstorable = on_unstorable
        self._jobs: dict[str, Job] = {}
        self._taken: dict[str, Job] = {}  # those of the batch that is being written
        self._metadata: dict[str, bytes | None] = {}
        self._callbacks: list[Callable[[], None]] = []
        self._work = asyncio.Event()
        self._writing_since: float | None = None
        self.failing = ""  # why, if the last write did
        self.skew: Callable[[], float] = lambda: 0.0  # as in `Store.write`
        self.keeps_prompts = False  # and answers, of the model routes

    @property
    def stalled(self) -> bool:
        return self._writing_since is not None and time.monotonic() - self._writing_since > _STALL_SECONDS

    def save(self, record: Job) -> None:
        if record.lifetime == "durable":
            self._jobs[record.id] = record
            self._work.set()
        elif record.id in self._jobs or len(self._jobs) < _MOST_UNWRITTEN:
            # Nobody waits for it, so it goes with the next write, which keeps the store's thread out of
            # the way of a first token. Requests go on while the store fails, so their text mustn't pile up.
            is_kept = self.keeps_prompts and not (self.failing or self.stalled)
            self._jobs[record.id] = record if is_kept else without_text(record)

    def tend(self) -> None:
        """Call it several times a second."""
        if self._jobs:
            self._work.set()

    def unwritten_outcome(self, job_id: str) -> Job | None:
        """A connected request leaves the core as soon as it ends, and the store may not have it yet."""
        job = self._jobs.get(job_id) or self._taken.get(job_id)
        return job if job and job.finished and job.lifetime == "connected" else None

    def unwritten_outcomes(self) -> list[Job]:
        return list(filter(None, map(self.unwritten_outcome, self._taken | self._jobs)))

    def forget(self, job_id: str) -> None:
        self._jobs.pop(job_id, None)

    def save_metadata(self, key: str, value: bytes | None, then: Callable[[], None] | None = None) -> None:
        self._metadata[key] = value
        if then:
            self._callbacks.append(then)
        self._work.set()

    async def flush(self, timeout: float) -> bool:
        """Wait until all that was handed over so far is durable, and say whether it is."""
        done = asyncio.Event()
        self._callbacks.append(done.set)
        self._work.set()
        try:
            await asyncio.wait_for(done.wait(), timeout)
        except TimeoutError:
            return False
        return True

    def take(self) -> Batch | None:
        """What has gathered. `committed` or `failed` must follow before the next is taken."""
        if not self._work.is_set():
            return None
        self._work.clear()
        batch = Batch(self._jobs, self._metadata, self._callbacks)
        self._taken, self._jobs, self._metadata, self._callbacks = self._jobs, {}, {}, []
        return batch

    def committed(self, batch: Batch) -> None:
        self._taken = {}
        self._on_stored(batch.jobs.values())
        for callback in batch.callbacks:
            callback()

    def failed(self, batch: Batch, reason: str) -> None:
        self._jobs, self._metadata = batch.jobs | self._jobs, batch.metadata | self._metadata
        self._callbacks[:0], self._taken = batch.callbacks, {}
        self._work.set()
        self._on_failure(reason)

    async def run(self) -> None:
        while True:
            while (batch := self.take()) is None:
                await self._work.wait()
            try:
                await self._write(batch.jobs, batch.metadata)
            except Fenced:
                raise
            except StoreError as error:
                self.failed(batch, str(error))
                await asyncio.sleep(RETRY_SECONDS)
            else:
                self.committed(batch)
            del batch  # it may hold large results, and the next wait can be long

    async def _write(self, jobs: dict[str, Job], metadata: dict[str, bytes | None]) -> None:
        if not jobs and not metadata:
            return
        began = self._writing_since = time.monotonic()
        try:
            try:
                await self._store.write(list(jobs.values()), metadata, self.skew())
            except Unstorable:
                # The jobs go first: a later daemon must know what an agent left before it forgets the agent.
                await self._sift(list(jobs.values()), jobs)
                await self._store.write([], metadata)
        except StoreError as error:
            self._metrics.store_errors.inc()
            if not self.failing:
                log.error("store_write_failed", extra={"reason": str(error)})
            self.failing = str(error)
            raise
        finally:
            self._writing_since = None
        self._metrics.commit.observe(time.monotonic() - began)
        if self.failing:
            log.info("store_recovered")
        self.failing = ""

    async def _sift(self, records: list[Job], batch: dict[str, Job]) -> None:
        """Write them in ever smaller halves, and take those that fail alone out of the batch."""
        try:
            await self._store.write(records, {}, self.skew())
        except Unstorable as error:
            if len(records) == 1:
                self._on_unstorable(batch.pop(records[0].id), str(error))
            elif records:
                await self._sift(records[: len(records) // 2], batch)
                await self._sift(records[len(records) // 2 :], batch)
