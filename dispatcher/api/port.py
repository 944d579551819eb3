"""All that the API knows of the daemon."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from aiohttp import web

from dispatcher.api.tls import Certificate
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import Job, Source, State
from dispatcher.core.jobs.refusal import Code
from dispatcher.protocol.generation import Kind
from dispatcher.protocol.prompt import Prompt


@dataclass(slots=True)
class Submission:
    user: str
    network: str
    payload: bytes  # JSON
    source: Source = "http"
    key: str | None = None  # repeating it returns the first job
    deadline: float | None = None  # seconds from now
    prompt: Prompt | None = None  # of a generation
    route: str = ""  # as in `Job`


class LookedUp(NamedTuple):
    result: bytes  # JSON
    refused: bool  # the result is that of a failed job


class Daemon(Protocol):
    """Methods raise `dispatcher.core.jobs.refusal.Refused`."""

    @property
    def config(self) -> Config: ...

    @property
    def certificate(self) -> Certificate | None:
        """What it serves, if it speaks TLS itself."""

    @property
    def ready(self) -> bool:
        """Whether this daemon leads and can take jobs."""

    async def submit(self, submission: Submission) -> Job:
        """Return once the job is durable. The object is live: it changes as the job goes on."""

    async def get(self, job_id: str) -> Job | None: ...

    async def find(
        self,
        user: str | None,
        network: str | None,
        states: Sequence[State],
        before: tuple[float, str] | None,
        limit: int,
    ) -> list[Job]: ...

    async def cancel(self, job: Job) -> None:
        """Return once the job has a durable outcome, which may be an earlier one."""

    def abandon(self, job: Job) -> None:
        """Cancel without waiting, as when its client has gone."""

    async def changed(self, job: Job, timeout: float, handle: Callable[[], bool] | None = None) -> bool:
        """Wait until the job has more output or has finished. False on timeout.

        `handle` is called at each change, which is cheaper than waking. If it returns True, the wait goes on.
        """

    def may_be_too_long(self, job: Job) -> bool:
        """Whether an engine may yet refuse its prompt for its length, within a moment."""

    async def look_up(self, network: str, kind: Kind, payload: bytes) -> LookedUp | None:
        """Have an agent answer a request that needs no slot. None if it must be submitted as a job."""

    def may_speak(self, network: str, engine: str) -> bool:
        """False if the network's engines are known, and none is of this kind. "" stands for any."""

    def context(self, network: str) -> int | None:
        """The most tokens that one request may have there, if an engine has told."""

    def age(self, job: Job) -> float:
        """Seconds from submission until now, or until it finished."""

    def unix_time(self, moment: float) -> float:
        """Convert one of a job's times."""

    def explain(self, job: Job) -> dict[str, Any]: ...

    def status(self, user: str | None) -> dict[str, Any]:
        """What the status page shows: everything, or what one user may see."""

    def metrics(self) -> bytes: ...

    def count_refusal(self, code: Code) -> None: ...

    async def reload(self) -> None: ...

    async def drain(self, agent: str, draining: bool) -> dict[str, Any]: ...


DAEMON: web.AppKey[Daemon] = web.AppKey("daemon")
