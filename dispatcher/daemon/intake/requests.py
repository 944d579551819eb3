"""Users' requests: submitting, finding, watching and cancelling jobs."""

import asyncio
import hashlib
import heapq
import re
import secrets
from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec

from dispatcher.api.port import Submission
from dispatcher.config.fields import check_name
from dispatcher.core.jobs.job import FINISHED, Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.intake.connected import Connected
from dispatcher.daemon.loop.driver import Driver
from dispatcher.daemon.observation.metrics import Metrics
from dispatcher.store.base import Query, Store, StoreError

T = TypeVar("T")

_JOB_ID = re.compile(r"[0-9a-f]{32}")
_LONGEST_KEY = 256
_CANCEL_SECONDS = 5.0
_LONGEST_JOB_SECONDS = 1e9  # an agent may report any pace above zero


class Intake:
    def __init__(self, driver: Driver, store: Store, metrics: Metrics, connected: Connected) -> None:
        self._driver = driver
        self._core = driver.core
        self._store = store
        self._metrics = metrics
        self._connected = connected
        self._lookups: dict[str, asyncio.Event] = {}

    async def submit(self, submission: Submission) -> Job:
        _check_names(user=submission.user, network=submission.network)
        if submission.key is None:
            # Ids that rise with time keep the store's index compact.
            job_id = f"{int(self._driver.clock.now() * 1000):012x}{secrets.token_hex(10)}"
            job = self._admit(job_id, submission)
        else:
            job_id = _keyed_id(submission.user, submission.key)
            job = await self._earlier_job(job_id, submission) or self._admit(job_id, submission)
        if job.id in self._driver.unacknowledged:
            await self._driver.acceptances.wait(job.id)
        return job

    def _admit(self, job_id: str, submission: Submission) -> Job:
        now = self._driver.clock.now()
        job = Job(job_id, submission.user, submission.network, submission.payload, now, submission.source)
        if is_connected := job.lifetime == "connected":
            self._connected.admit(job.network)
        elif self._driver.journal.stalled:
            raise Refused(
                "unavailable", "the job wasn't accepted: the store isn't answering", retry_after=1.0
            )
        if submission.deadline is not None:
            job.deadline = now + submission.deadline
        job.route = submission.route
        job.prompt = prompt = submission.prompt
        if (
            prompt
            and prompt.limit
            and (network := self._core.views.network(job.network))
            and network.tokens_per_second
        ):
            job.size_limit = min(prompt.limit / network.tokens_per_second, _LONGEST_JOB_SECONDS)
        try:
            self._core.submit(job, now)
        except Refused as refusal:
            if refusal.code == "buffer_full":
                self._metrics.network(job.network).dropped.inc()
            raise
        if is_connected:
            self._connected.add(job)
            self._metrics.network(job.network).accepted.inc()
        else:
            self._driver.unacknowledged.add(job_id)
        self._driver.wake()
        return job

    async def _earlier_job(self, job_id: str, submission: Submission) -> Job | None:
        # One look-up at a time for each key, or two requests could both find nothing.
        while other := self._lookups.get(job_id):
            await other.wait()
        done = self._lookups[job_id] = asyncio.Event()
        try:
            job = await self.get(job_id)
        finally:
            del self._lookups[job_id]
            done.set()
        if job and not _is_same_request(job, submission):
            raise Refused("conflict", "that idempotency key was used for another network or payload")
        return job

    async def get(self, job_id: str) -> Job | None:
        if job := self._core.views.job(job_id) or self._driver.journal.unwritten_outcome(job_id):
            return job
        job = await _reading(self._store.get(job_id)) if _JOB_ID.fullmatch(job_id) else None
        # An open job that only the store has was refused after a write that seemed to fail.
        return job if job and job.finished else None

    async def find(self, query: Query) -> list[Job]:
        """Open jobs come from the core, since the store hears of their state only now and then."""
        _check_names(user=query.user, network=query.network)
        matching = (job for job in self._core.views.jobs(accepted_only=True) if _matches(job, query))
        jobs = {job.id: job for job in heapq.nlargest(query.limit, matching, key=_position)}
        states = [state for state in query.states or FINISHED if state in FINISHED]
        if states:
            jobs |= {job.id: job for job in self._driver.journal.unwritten_outcomes() if _matches(job, query)}
            stored = self._store.find(Query(query.user, query.network, states, query.before, query.limit))
            jobs |= {job.id: job for job in await _reading(stored)}
        return heapq.nlargest(query.limit, jobs.values(), key=_position)

    async def changed(self, job: Job, timeout: float, handle: Callable[[], bool] | None = None) -> bool:
        if job.finished:
            return True
        if self._core.views.job(job.id) is not job:
            raise Refused("unavailable", "this daemon has lost the lead; ask for the job again", 1.0)
        return await self._driver.changes.wait(job.id, timeout, handle)

    async def cancel(self, job: Job) -> None:
        self._core.cancel(job.id, self._driver.clock.now())
        self._driver.wake()
        while not job.finished:
            if not await self.changed(job, _CANCEL_SECONDS):
                raise Refused(
                    "unavailable", "the job is stopped, but the store hasn't recorded that yet", 1.0
                )

    def abandon(self, job: Job) -> None:
        self._core.cancel(job.id, self._driver.clock.now(), "the client disconnected")
        self._driver.wake()


def _check_names(**names: str | None) -> None:
    for field, name in names.items():
        try:
            if name is not None:
                check_name(name)
        except ValueError as error:
            raise Refused("invalid_request", f"`{field}`: {error}") from None


def _keyed_id(user: str, key: str) -> str:
    if not 0 < len(key) <= _LONGEST_KEY:
        raise Refused("invalid_request", f"an idempotency key has 1 to {_LONGEST_KEY} characters")
    return hashlib.sha256(f"{user}\0{key}".encode(errors="surrogatepass")).hexdigest()[:32]


def _is_same_request(job: Job, submission: Submission) -> bool:
    decode = msgspec.json.decode
    same_payload = job.payload == submission.payload or decode(job.payload) == decode(submission.payload)
    return job.network == submission.network and same_payload


def _position(job: Job) -> tuple[float, str]:
    return job.submitted_at, job.id


def _matches(job: Job, query: Query) -> bool:
    return (
        query.user in (None, job.user)
        and query.network in (None, job.network)
        and (not query.states or job.state in query.states)
        and (query.before is None or _position(job) < query.before)
    )


async def _reading(read: Awaitable[T]) -> T:
    try:
        return await read
    except StoreError as error:
        raise Refused("unavailable", str(error), retry_after=1.0) from None
