"""Users' requests: submitting, finding, watching and cancelling jobs."""

import asyncio
import hashlib
import heapq
import re
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TypeVar

import msgspec

from dispatcher.api.port import Submission
from dispatcher.api.views import checked_name
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import FINISHED, Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.intake.connected import Connected
from dispatcher.daemon.loop.driver import Driver
from dispatcher.daemon.observation.metrics import Metrics
from dispatcher.daemon.users.quotas import Quotas
from dispatcher.store.base import Query, Store, StoreError

T = TypeVar("T")

_JOB_ID = re.compile(r"[0-9a-f]{32}")
_LONGEST_KEY = 256
_CANCEL_SECONDS = 5.0
_LONGEST_JOB_SECONDS = 1e9  # an agent may report any pace above zero


class Intake:
    def __init__(
        self,
        driver: Driver,
        store: Store,
        metrics: Metrics,
        connected: Connected,
        quotas: Quotas,
        config: Callable[[], Config],
    ) -> None:
        self._driver = driver
        self._core = driver.core
        self._store = store
        self._metrics = metrics
        self._connected = connected
        self._quotas = quotas
        self._config = config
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
        self._quotas.check(job.user, self._config(), self._core.views)
        if is_connected := job.lifetime == "connected":
            self._connected.admit(job.network)
        elif self._driver.journal.stalled:
            raise Refused(
                "unavailable", "the job wasn't accepted: the store isn't answering", retry_after=1.0
            )
        if submission.deadline is not None:
            job.deadline = now + submission.deadline
        job.route, job.key, job.salt = submission.route, submission.api_key, submission.salt
        job.own_cached = 0 if job.salt else None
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
        self._quotas.add(job, self._config())
        if is_connected:
            self._connected.add(job, submission.fallbacks)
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
        if job := self._core.views.job(job_id):
            return job
        self._driver.catch_up()
        if job := self._driver.journal.unwritten_outcome(job_id):
            return job
        job = await reading(self._store.get(job_id)) if _JOB_ID.fullmatch(job_id) else None
        # An open job that only the store has was refused after a write that seemed to fail.
        return job if job and job.finished else None

    async def find(self, query: Query) -> list[tuple[float, Job]]:
        """Open jobs come from the core, since the store hears of their state only now and then."""
        _check_names(user=query.user, network=query.network)
        self._driver.catch_up()
        now = self._driver.clock.now()
        place_of = partial(query.place_of, now=now)
        unstored = chain(self._core.views.jobs(accepted_only=True), self._driver.journal.unwritten_outcomes())
        matching = (job for job in unstored if query.matches(job, now))
        jobs = {job.id: job for job in heapq.nlargest(query.limit, matching, key=place_of)}
        if states := [state for state in query.states or FINISHED if state in FINISHED]:
            jobs |= {job.id: job for job in await reading(self._store.find(replace(query, states=states)))}
        return [(place_of(job)[0], job) for job in heapq.nlargest(query.limit, jobs.values(), key=place_of)]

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
        if name is not None:
            checked_name(field, name)


def _keyed_id(user: str, key: str) -> str:
    if not 0 < len(key) <= _LONGEST_KEY:
        raise Refused("invalid_request", f"an idempotency key has 1 to {_LONGEST_KEY} characters")
    return hashlib.sha256(f"{user}\0{key}".encode(errors="surrogatepass")).hexdigest()[:32]


def _is_same_request(job: Job, submission: Submission) -> bool:
    decode = msgspec.json.decode
    same_payload = job.payload == submission.payload or decode(job.payload) == decode(submission.payload)
    return job.network == submission.network and same_payload


async def reading(read: Awaitable[T]) -> T:
    try:
        return await read
    except StoreError as error:
        raise Refused("unavailable", str(error), retry_after=1.0) from None
