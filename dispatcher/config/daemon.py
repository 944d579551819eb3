"""The daemon's config file. Durations are held in seconds."""

import re
from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from dispatcher.beliefs.files import Terms
from dispatcher.config.auth import Auth
from dispatcher.config.engine import plain_name
from dispatcher.config.fields import (
    AlsoWritten,
    Count,
    Duration,
    Invalid,
    Name,
    Options,
    Secret,
    Section,
    Size,
    Whole,
    at_least,
)
from dispatcher.config.http import Http
from dispatcher.config.log import Log
from dispatcher.config.mqtt import Mqtt
from dispatcher.config.names import is_pattern, matches
from dispatcher.config.network import Engines, Network, TeamUser
from dispatcher.config.reach import is_loopback
from dispatcher.config.tree import Mapping

_NO_LIMITS = TeamUser()
_WHEN_BLANK: dict[str, Any] = {"auth": {}, "default_user": {}, "users": {}, "networks": {}, "engines": []}


class Policy(Section):
    """How jobs are ranked, and the guards against thrashing and starvation."""

    name: Name = Field(
        default="wimwf",
        description="A built-in policy or a plug-in. In a config that leaves anything to machines: priced.",
        examples=["wimwf", "priced", "tuned", "whittle", "ngm", "mwl", "mwh", "fifo", "round-robin"],
    )
    method: Literal["closed-form", "iterative"] = Field(
        default="closed-form", description="`iterative` runs the paper's own, much slower, procedures."
    )
    y_max: Count | None = Field(default=None, description="The paper's truncation of ages, in slots.")
    min_run: Duration = Field(default=0.0, description="How long a job runs before it can be preempted.")
    margin: float = Field(
        default=0.0, ge=0, description="The fraction by which a challenger must beat a running job's index."
    )
    max_wait: Annotated[Duration, at_least(0.001, "1ms")] | None = Field(
        default=None, description="A job that has had no service for this long goes first."
    )
    options: Options = Field(default={}, description="Settings that only this policy knows.")


def _check_store_url(url: SecretStr) -> SecretStr:
    if not re.match(r"sqlite:///.|postgres(ql)?://", url.get_secret_value()):
        raise ValueError(
            "must be sqlite:///relative.db, sqlite:////absolute.db or postgresql://host/database"
        )
    if url.get_secret_value().startswith("sqlite:///:memory:"):
        raise ValueError("a store in memory would lose accepted jobs; name a file, as in sqlite:///jobs.db")
    return url


class Store(Section):
    """Where jobs and results are kept."""

    url: Annotated[Secret, AfterValidator(_check_store_url)] = Field(
        default=SecretStr("sqlite:///state/dispatcher.db"),
        description="sqlite:///PATH, relative to the working directory, or postgresql://...",
    )
    retention: Annotated[Duration, at_least(0.001, "1ms")] = Field(
        default=7 * 86400.0, description="How long finished jobs are kept."
    )
    keep_prompts: bool = Field(
        default=False, description="Store the prompts and answers of the model routes too."
    )


class Jobs(Section):
    """What happens to jobs when an agent is lost or the daemon stops."""

    lease: Annotated[Duration, at_least(0.5, "500ms")] = Field(
        default=10.0, description="How long an agent may be silent before its jobs go to another."
    )
    max_attempts: Count = Field(default=5, description="A job fails once it has lost this many agents.")
    stop_grace: Duration = Field(
        default=5.0, description="On SIGTERM, how long to wait for connected OpenAI clients' answers."
    )


class Saving(Section):
    """Sessions on the disks of llama.cpp engines that have a `--slot-save-path`."""

    enabled: bool = Field(default=True, description="false saves nothing, and empties the files there are.")
    budget: Size = Field(default=20 * 10**9, description="The files of all engines together.")
    expiry: Annotated[Duration, at_least(1, "1s")] = Field(
        default=86400.0, description="How long after its save a file is emptied."
    )
    daily_writes: Size = Field(default=200 * 10**9, description="What all engines may write in 24 hours.")

    def terms(self, users: frozenset[str] = frozenset(), secret: bytes = b"") -> Terms:
        return Terms(self.budget * self.enabled, self.expiry, self.daily_writes, users, secret)


class Limits(Section):
    """Past one of these, a request is refused."""

    body_bytes: Size = Field(default=16 * 2**20, description="One request's body.")
    nesting: Count = Field(default=100, description="Levels of JSON in a payload.")
    output_bytes: Size = Field(default=128 * 2**20, description="One job's output.")
    open_jobs: Count = Field(default=200_000, description="Jobs that have not finished.")
    open_bytes: Size = Field(default=2**30, description="The payloads of all open jobs.")
    users: Count = Field(default=100_000, description="Unlisted users' buffers that hold a job.")
    connections: Count = Field(default=10_000, description="Open HTTP connections.")
    requests_per_second: float = Field(
        default=10_000, gt=0, description="For each user, or for each client address without `auth`."
    )
    metric_users: Whole = Field(default=500, description="Buffers with Prometheus series of their own.")


def _bare_name(policy: Any) -> Any:
    return {"name": policy} if isinstance(policy, str) else policy


def _is_spelt_out(settings: dict[str, Any]) -> bool:
    """Whether a config describes its whole system, as the paper's model needs, and lists no `engines`."""
    return all(settings.get(key) for key in ("slot", "capacity", "networks")) and not settings.get("engines")


class Config(Section):
    """The daemon's settings."""

    engines: Engines = Field(
        default=[],
        description="LLM engines, each a URL or a mapping. Every model that they have becomes a network.",
        examples=[["http://127.0.0.1:11434"]],
    )
    users: dict[Name, TeamUser] = Field(
        default={}, description="Users' weights and limits, for all networks."
    )
    default_user: TeamUser | None = Field(
        default=TeamUser(), description="The settings of unlisted users. null admits none."
    )
    networks: dict[Name, Network] = Field(
        default={},
        description="Networks that need settings of their own, by name.",
        examples=[{"chat": {"capacity": 2, "default_user": {"weight": 1}}}],
    )
    slot: Annotated[Duration, at_least(0.001, "1ms")] = Field(
        default=0.1, description="The time between scheduling decisions."
    )
    capacity: Count | None = Field(
        default=None, description="Jobs in service at once, over all networks. Left out: no limit."
    )
    policy: Annotated[Policy, BeforeValidator(_bare_name), AlsoWritten({"type": "string"})] = Policy()
    auth: Auth | None = Field(default=None, description="Require API keys.")
    http: Http = Http()
    mqtt: Mqtt = Mqtt()
    store: Store = Store()
    jobs: Jobs = Jobs()
    saving: Saving = Saving()
    limits: Limits = Limits()
    log: Log = Log()

    _is_spelt_out: bool = PrivateAttr(default=False)
    # What the daemon has learned from its machines. `with_models` sets these.
    _told_names: dict[str, str] = PrivateAttr(default={})  # networks, by their engines' other names for them
    _former_names: frozenset[str] = PrivateAttr(default=frozenset())
    _lone_model: str | None = PrivateAttr(default=None)

    @model_validator(mode="before")
    @classmethod
    def _fill_blanks(cls, settings: Any) -> Any:
        if not isinstance(settings, dict):
            return settings
        blank = settings.blank if isinstance(settings, Mapping) else set()
        settings = settings | {key: empty for key, empty in _WHEN_BLANK.items() if key in blank}
        policy = _bare_name(settings.get("policy") or {})
        if isinstance(policy, dict) and "name" not in policy and not _is_spelt_out(settings):
            settings["policy"] = policy | {"name": "priced"}
        return settings

    @field_validator("default_user")
    @classmethod
    def _admits_somebody(cls, default_user: TeamUser | None, info: ValidationInfo) -> TeamUser | None:
        if default_user is None and info.data.get("users") == {}:
            raise ValueError("nobody would be admitted; list `users`, or remove this")
        return default_user

    @field_validator("networks")
    @classmethod
    def _complete_networks(cls, networks: dict[str, Network], info: ValidationInfo) -> dict[str, Network]:
        users, default_user = info.data.get("users", {}), info.data.get("default_user", TeamUser())
        networks = {name: network.under(users, default_user) for name, network in networks.items()}
        owners = {name: name for name in networks}
        for name, network in networks.items():
            if not network.users and network.default_user is None:
                raise Invalid(
                    "nobody may use this network; list `users`, or add `default_user: {weight: 1}`", name
                )
            for position, other in enumerate(network.fallback):
                if other in (name, *network.aliases):
                    raise Invalid("is this network itself; name another model", name, "fallback", position)
            for position, alias in enumerate(network.aliases):
                if alias in owners:
                    raise Invalid(
                        f"already names the network {owners[alias]!r}; remove it", name, "aliases", position
                    )
                owners[alias] = name
        return networks

    def model_post_init(self, _: Any) -> None:
        self._is_spelt_out = _is_spelt_out({key: getattr(self, key) for key in self.model_fields_set})

    @property
    def is_spelt_out(self) -> bool:
        return self._is_spelt_out

    @property
    def engine_names(self) -> set[str]:
        """The agents that the daemon runs for engines, wherever the config lists those."""
        lists = (self.engines, *(network.engines for network in self.networks.values()))
        return {engine.agent_name for engines in lists for engine in engines}

    @property
    def named_users(self) -> frozenset[str]:
        keyed = (key.user for key in (self.auth.keys if self.auth else ()))
        return frozenset().union(self.users, keyed, *(network.users for network in self.networks.values()))

    def with_models(
        self, models: dict[str, list[str]], former: Collection[str] = (), lone: str | None = None
    ) -> Self:
        """With a network for each of the machines' models, which come with their other names.

        The `lone` model answers to any name, but for those that a `former` model had.
        """
        made = {name: self.network_for_model for name in models if name not in self.networks}
        config = self.model_copy(update={"networks": self.networks | made})
        config._told_names = {alias: name for name, aliases in reversed(models.items()) for alias in aliases}
        config._former_names, config._lone_model = frozenset(map(plain_name, former)), lone
        return config

    def with_users(self, changes: dict[str, dict[str, Any]]) -> Self:
        """With these users at the top level, each with settings changed. A weight is for all networks."""
        if not changes:
            return self
        team = {name: self.limits_of(name).model_copy(update=changed) for name, changed in changes.items()}
        weights = {name: changed["weight"] for name, changed in changes.items() if "weight" in changed}
        networks = {name: network.with_users(team, weights) for name, network in self.networks.items()}
        return self.model_copy(update={"users": self.users | team, "networks": networks})

    def limits_of(self, user: str) -> TeamUser:
        return self.users.get(user) or self.default_user or _NO_LIMITS

    @property
    def network_for_model(self) -> Network:
        """The settings of a model that `networks` doesn't name."""
        return Network().under(self.users, self.default_user)

    @property
    def aliases(self) -> dict[str, str]:
        """The networks, by their other names. The config's own win over those that engines give."""
        networks = self.networks.items()
        told = {alias: name for name, network in reversed(networks) for alias in network.engines_names(name)}
        told = {
            alias: name for alias, name in (self._told_names | told).items() if alias not in self.networks
        }
        return told | {alias: name for name, network in networks for alias in network.aliases}

    def network_called(self, name: str) -> str | None:
        """The network that has this name or alias, give or take case and Ollama's usual tag."""
        if name in self.networks:
            return name
        aliases = self.aliases
        if name in aliases:
            return aliases[name]
        names = aliases | {one: one for one in self.networks}
        alike = {network for one, network in names.items() if plain_name(one) == plain_name(name)}
        return alike.pop() if len(alike) == 1 else None

    def network_named(self, model: str) -> str | None:
        """The network that a model request means. Of the patterns that match, the longest counts."""
        if network := self.network_called(model):
            return network
        patterns = {
            alias: name
            for name, network in self.networks.items()
            for alias in network.aliases
            if is_pattern(alias) and matches(alias, model)
        }
        if patterns:
            return patterns[max(patterns, key=len)]
        return None if plain_name(model) in self._former_names else self._lone_model

    @field_validator("http")
    @classmethod
    def _not_open_by_accident(cls, http: Http, info: ValidationInfo) -> Http:
        no_auth = "auth" in info.data and info.data["auth"] is None  # absent if it has errors of its own
        if no_auth and not is_loopback(http.address[0]) and not http.allow_unauthenticated:
            remedy = "add `auth` (see `dispatcher key`), or set `http.allow_unauthenticated: true`"
            raise Invalid(f"anyone who can reach this address could run and read jobs; {remedy}", "listen")
        if no_auth and "*" in http.cors_origins and not http.allow_unauthenticated:
            remedy = "list the sites, add `auth`, or set `http.allow_unauthenticated: true`"
            raise Invalid(f"any web page could run and read jobs; {remedy}", "cors_origins")
        return http
