"""The daemon's config file."""

from pathlib import Path
from typing import Any, Literal

from pydantic import SecretStr

from dispatcher.config.fields import Duration, Name, Secret, Section
from dispatcher.config.log import Log
from dispatcher.config.mqtt import Mqtt


class Policy(Section):
    name: str = "wimwf"
    method: Literal["closed-form", "iterative"] = "closed-form"
    y_max: int | None = None
    min_run: Duration = 0.0
    margin: float = 0.0
    max_wait: Duration | None = None
    options: dict[str, Any] = {}


class Service(Section):
    pmf: list[float] | None = None
    geometric: float | None = None


class User(Section):
    weight: float = 1.0
    arrival: float | None = None


class Simulate(Section):
    machines: int


class Network(Section):
    capacity: int
    service: Service | None = None
    simulate: Simulate | None = None
    users: dict[Name, User] = {}
    default_user: User | None = None
    backlog: int = 0
    resume_cost: Duration = 0.0


class Tls(Section):
    cert: Path
    key: Path


class Http(Section):
    listen: str = "127.0.0.1:8080"
    tls: Tls | None = None
    allow_unauthenticated: bool = False
    keepalive: Duration = 10.0  # between signs of life on a silent stream

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)


class Key(Section):
    user: Name
    hash: str  # "sha256:" and the hex digest of the key
    role: Literal["user", "monitor", "operator"] = "user"


class Auth(Section):
    keys: list[Key] = []


class Store(Section):
    url: Secret = SecretStr("sqlite:///state/dispatcher.db")
    retention: Duration = 7 * 86400.0


class Jobs(Section):
    lease: Duration = 10.0
    max_attempts: int = 5


class Limits(Section):
    body_bytes: int = 16 * 2**20
    nesting: int = 100
    output_bytes: int = 16 * 2**20
    open_jobs: int = 200_000
    open_bytes: int = 2**30  # the payloads of all open jobs
    users: int = 100_000  # buffers of unlisted users that hold a job
    connections: int = 10_000
    requests_per_second: float = 10_000  # for each key, or each client address with auth off
    metric_users: int = 500  # buffers with series of their own


class Config(Section):
    slot: Duration
    capacity: int
    networks: dict[Name, Network]
    policy: Policy = Policy()
    http: Http = Http()
    auth: Auth | None = None
    mqtt: Mqtt = Mqtt()
    store: Store = Store()
    jobs: Jobs = Jobs()
    limits: Limits = Limits()
    log: Log = Log()
