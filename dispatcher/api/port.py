"""All that the API knows of the daemon."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple, Protocol

from aiohttp import web
from msgspec import Meta, Struct

from dispatcher.api.tls import Certificate
from dispatcher.beliefs.prompt import Prompt
from dispatcher.config.auth import Key, Role
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import Job, Source
from dispatcher.core.jobs.query import Query
from dispatcher.core.jobs.refusal import Code, Refused
from dispatcher.model_apis.routes import Route
from dispatcher.protocol.joining import Admission
from dispatcher.protocol.packets import Stream


@dataclass(slots=True)
class Submission:
    user: str
    network: str
    payload: bytes  # JSON
    source: Source = "http"
    key: str | None = None  # repeating it returns the first job
    deadline: float | None = None  # seconds from now
    prompt: Prompt | None = None  # of a generation
    route: str = ""  # this and the next two are as in `Job`
    api_key: str = ""
    salt: str = ""
    # Networks that may answer instead. The caller empties the list once its client has been told the model.
    fallbacks: list[str] = field(default_factory=list)


class NewKey(Struct, forbid_unknown_fields=True):
    label: str = ""
    expires_in: Annotated[float, Meta(gt=0, le=100 * 365 * 86400)] | None = None
    names_users: bool = False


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


class Users(Protocol):
    """Methods raise `Refused`. `settings` are fields of `TeamUser`, and a key is given once it is durable."""

    def listed(self) -> list[dict[str, Any]]: ...

    def described(self, name: str) -> dict[str, Any]: ...

    async def add(
        self, name: str, role: Role | None, settings: dict[str, Any], key: NewKey | None
    ) -> str | None: ...

    async def change(self, name: str, role: Role | None, settings: dict[str, Any]) -> None: ...

    async def remove(self, name: str) -> None: ...

    async def add_key(self, name: str, key: NewKey) -> str: ...

    async def revoke(self, key_id: str) -> str: ...


class Daemon(Protocol):
    """Methods raise `dispatcher.core.jobs.refusal.Refused`."""

    @property
    def config(self) -> Config: ...

    @property
    def certificate(self) -> Certificate | None:
        """What it serves, if it speaks TLS itself."""

    @property
    def machines(self) -> Machines: ...

    def users(self) -> AbstractContextManager[Users]:
        """A restart waits for the block to end."""

    def stored_key(self, hashed: str) -> Key | None:
        """One that the config doesn't have."""

    def note_use(self, key_id: str) -> None: ...

    def salt_for(self, holder: str | None, user: str) -> str:
        """For a job of `user` that comes with a key of `holder`. Empty if there are no keys."""

    async def usage(self, since: float | None, by: Sequence[str], user: str | None) -> dict[str, Any]: ...

    @property
    def ready(self) -> bool:
        """Whether this daemon leads and can take jobs."""

    def check_present(self) -> None:
        """Raises `Moved` during and after a restart, as do the methods that need the lead."""

    async def submit(self, submission: Submission) -> Job:
        """Return once the job is durable. The object is live: it changes as the job goes on."""

    async def get(self, job_id: str) -> Job | None: ...

    async def find(self, query: Query) -> list[tuple[float, Job]]:
        """Each with its place in the query's order."""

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

    def stand_in(self, network: str, fallbacks: Sequence[str]) -> str:
        """The network itself, unless it has no healthy machine and one of the others has."""

    def metrics(self) -> bytes: ...

    def count_refusal(self, code: Code) -> None: ...

    async def reload(self) -> None: ...

    def restart(self) -> Awaitable[dict[str, Any]]:
        """It is done once a new process serves in this one's place."""

    async def drain(self, agent: str, draining: bool) -> dict[str, Any]: ...


DAEMON: web.AppKey[Daemon] = web.AppKey("daemon")
