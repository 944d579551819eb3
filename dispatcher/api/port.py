"""All that the API knows of the daemon."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from aiohttp import web

from dispatcher.api.tls import Certificate
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import Job, Source, State
from dispatcher.core.jobs.refusal import Code, Refused
from dispatcher.model_apis.routes import Route
from dispatcher.protocol.joining import Admission
from dispatcher.protocol.packets import Stream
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


class Moved(Refused):
    """A restart has begun. Nothing has been done for the request, which should go to `url`."""

    def __init__(self, url: Awaitable[str]) -> None:
        super().__init__("unavailable", "the daemon is restarting", retry_after=1.0)
        self.url = url


class Machines(Protocol):
    """Methods raise `Refused`. An `address` is the caller's, by which wrong secrets are counted."""

    def listed(self) -> list[dict[str, Any]]: ...

    async def invite(self, name: str, models: tuple[str, ...], expires_at: float) -> str:
        """Give the token, once its hash is durable."""

    async def remove(self, name: str) -> None: ...

    def secret_with_id(self, wanted: str, address: str) -> str:
        """The hash of a credential, or of a token that can still be used."""

    async def admit(self, token: str, address: str) -> Admission: ...

    async def serve(self, stream: Stream, address: str) -> None:
        """Speak MQTT with a machine until its connection ends."""


class Daemon(Protocol):
    """Methods raise `dispatcher.core.jobs.refusal.Refused`."""

    @property
    def config(self) -> Config: ...

    @property
    def certificate(self) -> Certificate | None:
        """What it serves, if it speaks TLS itself."""

    @property
    def machines(self) -> Machines: ...

    @property
    def ready(self) -> bool:
        """Whether this daemon leads and can take jobs."""

    def check_present(self) -> None:
        """Raises `Moved` during and after a restart, as do the methods that need the lead."""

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

    async def look_up(self, network: str, route: Route, payload: bytes) -> LookedUp | None:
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

    def restart(self) -> Awaitable[dict[str, Any]]:
        """It is done once a new process serves in this one's place."""

    async def drain(self, agent: str, draining: bool) -> dict[str, Any]: ...


DAEMON: web.AppKey[Daemon] = web.AppKey("daemon")
