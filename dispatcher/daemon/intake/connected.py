"""Waiting requests that no machine will serve fall back or end: keep-alives would hold their clients."""

import asyncio
from collections.abc import Callable, Sequence

import msgspec

from dispatcher.api.port import LookedUp
from dispatcher.config.daemon import Config
from dispatcher.core.effects import OfferId
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.loop.driver import Driver
from dispatcher.model_apis.request import TOO_LONG, failure_result
from dispatcher.model_apis.routes import Route
from dispatcher.protocol.messages import NULL

_LOOK_SECONDS = 0.25
_REFUSAL_SECONDS = 1.0  # an engine refuses too long a prompt before it reads any of it
_RETURN_SECONDS = 3.0  # in which a new daemon's machines report, and their silence is no reason to fall back


class Connected:
    def __init__(self, driver: Driver, config: Callable[[], Config]) -> None:
        self._driver = driver
        self._views = driver.core.views
        self._config = config
        self._jobs: dict[Job, float] = {}  # with the last time that some machine could have served each
        self._unchecked: dict[Job, None] = {}  # their prompts may be too long
        self._in_question: set[Job] = set()  # an agent is being asked about them, or soon will be
        self._served_at: dict[str, float] = {}  # by network, the last time that it had a healthy machine
        self._contexts: dict[str, int] = {}  # by network, the largest that was last told
        self._fallbacks: dict[Job, list[str]] = {}
        self._began_at = driver.clock.now()

    def stand_in(self, network: str, fallbacks: Sequence[str]) -> str:
        is_unheard = self._driver.clock.now() < self._began_at + _RETURN_SECONDS and not any(
            one.network == network and one.state != "offline" for one in self._views.members()
        )
        return network if is_unheard else next(filter(self._views.serves, (network, *fallbacks)), network)

    def admit(self, network: str) -> None:
        now = self._driver.clock.now()
        if self._overdue(self._served_at.get(network, now), now) and not self._views.serves(network):
            raise Refused("unavailable", self._outage(network), retry_after=1.0)

    def add(self, job: Job, fallbacks: list[str] | None = None) -> None:
        if fallbacks:
            self._fallbacks[job] = fallbacks
        self._jobs[job] = job.submitted_at
        self._unchecked[job] = None

    def may_be_too_long(self, job: Job) -> bool:
        if job.started_at is None:
            undecided = job in self._unchecked or job in self._in_question
        else:
            undecided = self._driver.clock.now() - job.started_at < _REFUSAL_SECONDS
        return undecided and self._is_long(job)

    def context(self, network: str) -> int | None:
        """Clients ask once, as they start, so the figure outlasts an engine's restart."""
        largest = self._views.largest_engine(network)
        return (largest[1] if largest else self._contexts.get(network)) or None

    async def look_up(self, network: str, route: Route, payload: bytes) -> LookedUp | None:
        offer = self._views.any_engine(network, route.engine)
        reply = await self._driver.questions.ask(offer, "look_up", route.path, payload) if offer else None
        return LookedUp(bytes(reply.result), reply.refused) if reply and reply.result != NULL else None

    def _is_long(self, job: Job) -> bool:
        """No token is shorter than a byte."""
        prompt, largest = job.prompt, self._views.largest_engine(job.network)
        return bool(prompt and largest and prompt.size + (prompt.limit or 0) >= largest[1])

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            while True:
                now = self._driver.clock.now()
                self._fall_back(now)
                self._end_unserved(now)
                for job, offer in self._doubtful(now).items():
                    group.create_task(self._check(job, offer))
                await asyncio.sleep(_LOOK_SECONDS)

    def _fall_back(self, now: float) -> None:
        """An answer that has begun stays with its model."""
        for job, fallbacks in list(self._fallbacks.items()):
            if job.finished or not fallbacks or job not in self._jobs:
                del self._fallbacks[job]
            elif job.state == "running" or job.output:
                continue
            elif (other := self.stand_in(job.network, fallbacks)) != job.network:
                self._driver.core.move(job.id, other, now)
                self._driver.wake()

    def _end_unserved(self, now: float) -> None:
        self._served_at = {
            name: now if self._views.serves(name) else self._served_at.get(name, now)
            for name in self._config().networks
        }
        for job, served_at in list(self._jobs.items()):
            self._note_outage(job, now)
            if job.finished or self._views.job(job.id) is not job:
                del self._jobs[job]
            elif job.state == "running":
                self._jobs[job] = now
            elif self._overdue(self._served_at.get(job.network, now), now):
                self._fail(job, 503, "unavailable", self._outage(job.network))
            elif self._views.serves(job.network, job):
                self._jobs[job] = now
            elif self._overdue(served_at, now):
                self._fail(job, 503, "unavailable", self._lack(job))

    def _note_outage(self, job: Job, now: float) -> None:
        if job.finished or job.state == "running":
            return
        if self._served_at.get(job.network) != now:
            job.turn_to("no_machine", now)
        elif job.phase == "no_machine":
            job.turn_to("queue", now)

    def _lack(self, job: Job) -> str:
        """What a job needs that none of its network's healthy machines has."""
        if job.prompt and job.prompt.machine:
            cause = f"machine {job.prompt.machine}, which has the earlier response, is out of service"
            return f"{cause}; send the whole conversation as `input`"
        if not self._views.serves(job.network):
            return self._outage(job.network)
        needs = "a larger context"
        if job.prompt and job.prompt.engine:
            needs += f", or an engine of the kind {job.prompt.engine!r}"
        return f"no healthy agent of {job.network!r} can serve this request: it needs {needs}"

    def _overdue(self, served_at: float, now: float) -> bool:
        return now - served_at >= self._config().http.no_machine_timeout

    def _outage(self, network: str) -> str:
        seconds = self._config().http.no_machine_timeout
        return f"{network!r} has had no healthy machine for {seconds:g} s; its agents' logs give the reason"

    def _doubtful(self, now: float) -> dict[Job, OfferId]:
        """The jobs to ask about, and whom. One that starts at once needs no question."""
        doubtful: dict[Job, OfferId] = {}
        engines = {name: self._views.largest_engine(name) for name in self._config().networks}
        self._contexts = {
            name: largest[1] if largest else self._contexts.get(name, 0) for name, largest in engines.items()
        }
        for job in list(self._unchecked):
            largest = engines.get(job.network)
            if job not in self._jobs or job.started_at is not None:
                del self._unchecked[job]
            elif largest and now - job.submitted_at >= _LOOK_SECONDS:
                del self._unchecked[job]
                if self._is_long(job):
                    self._in_question.add(job)
                    doubtful[job] = largest[0]
        return doubtful

    async def _check(self, job: Job, offer: OfferId) -> None:
        """A job that gets no reply is judged when it starts."""

        def waits() -> bool:
            return job.started_at is None and not job.finished

        reply = await self._driver.questions.ask(offer, "check", job.route, job.payload, waits)
        self._in_question.discard(job)
        if reply and reply.too_long and waits():
            self._fail(job, 400, TOO_LONG, reply.too_long[:2000])

    def _fail(self, job: Job, status: int, code: str, message: str) -> None:
        result = msgspec.json.encode(failure_result(status, code, message))
        self._driver.core.fail(job.id, self._driver.clock.now(), message, result)
        self._driver.wake()
