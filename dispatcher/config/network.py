"""A network in the daemon's config file: its users, its job sizes and its simulated machines."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, PrivateAttr, Tag, field_validator, model_validator

from dispatcher.config.engine import AttachedEngine
from dispatcher.config.fields import (
    AlsoWritten,
    Count,
    Duration,
    Invalid,
    Name,
    Section,
    Size,
    Tokens,
    Whole,
    at_least,
    blank_as_section,
)
from dispatcher.config.names import ANY_NAME

ANY_NUMBER = 10_000  # of a user's requests at once: as many as `limits.connections` lets in

_PMF_TOLERANCE = 1e-6
_LARGEST_SIZE = 10**7  # slots
_MOST_ENGINES = 1000


def _normalised(pmf: list[float] | dict[int, float]) -> list[float] | dict[int, float]:
    total = sum(pmf.values() if isinstance(pmf, dict) else pmf)
    if abs(total - 1) > _PMF_TOLERANCE * (1 + 1e-9):  # so that 3 × 0.333333 passes despite rounding
        raise ValueError(f"sums to {total:.10g}; make the chances sum to 1, within {_PMF_TOLERANCE:f}")
    if abs(total - 1) < 1e-12:
        return pmf
    return (
        {size: chance / total for size, chance in pmf.items()}
        if isinstance(pmf, dict)
        else [chance / total for chance in pmf]
    )


_Chance = Annotated[float, Field(ge=0)]
_Pmf = Annotated[
    Annotated[list[_Chance], Field(min_length=1), Tag("list")]
    | Annotated[
        dict[Annotated[int, Field(ge=1, le=_LARGEST_SIZE)], _Chance], Field(min_length=1), Tag("sizes")
    ],
    Discriminator(lambda pmf: "sizes" if isinstance(pmf, dict) else "list"),
    AfterValidator(_normalised),
]


class JobSizes(Section):
    """How many slots a job needs. Give `pmf` or `geometric`."""

    pmf: _Pmf | None = Field(
        default=None,
        description="The chances of 1 slot, 2 slots and so on, or a mapping from sizes to their chances.",
    )
    geometric: float | None = Field(
        default=None, ge=1e-9, le=1, description="The chance that a job finishes in any one slot."
    )

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.pmf is None) == (self.geometric is None):
            raise ValueError("give exactly one of `pmf` and `geometric`, or leave `service` out to learn it")
        return self

    @property
    def chances(self) -> dict[int, float]:
        """The `pmf`, by size."""
        return self.pmf if isinstance(self.pmf, dict) else dict(enumerate(self.pmf or (), 1))


class User(Section):
    """One user of one network."""

    weight: float = Field(default=1.0, gt=0, le=1e12, description="How much this user's age counts.")
    arrival: float | None = Field(
        default=None, ge=1e-12, le=1, description="The chance of a request in each slot. Left out: learned."
    )
    parallel: Count | None = Field(default=None, description="Overrides the network's `parallel`.")


class TeamUser(User):
    """One user of all networks. A limit that is left out is none."""

    at_once: Count | None = Field(default=None, description="The most requests that may be open.")
    per_minute: Count | None = Field(default=None, description="The most requests in any 60 seconds.")
    daily_tokens: Tokens | None = Field(
        default=None, description="A budget of tokens, read and written, from one midnight UTC to the next."
    )
    past_budget: Literal["refuse", "spare"] = Field(
        default="refuse", description="`spare` goes on serving, on capacity that nobody else wants."
    )

    @property
    def in_network(self) -> User:
        return User.model_construct(weight=self.weight, arrival=self.arrival, parallel=self.parallel)


class SimulatedDisk(Section):
    """A llama.cpp's --slot-save-path. The defaults were reported for a 27B model on a desktop."""

    size: Size = Field(default=10**12, description="The room on the disk. `saving.budget` applies too.")
    token_bytes: Size = Field(default=128_000, description="What a file holds for each token.")
    write_speed: Size = Field(default=900 * 10**6, description="The bytes that it saves in a second.")
    read_speed: Size = Field(default=3 * 10**9, description="The bytes that it restores in a second.")
    shared: bool = Field(default=False, description="A network's engines that have this share one folder.")


class SimulatedEngine(Section):
    """LLM engines that batch and cache. The defaults are a rough estimate for an 8B model on one A100."""

    count: Count = Field(default=1, le=_MOST_ENGINES, description="How many such engines there are.")
    kind: Literal["llamacpp", "ollama", "vllm"] | None = Field(
        default=None,
        description="Whose caching it follows, with that engine's defaults, telling only what that one "
        "tells. Left out: llama.cpp's if `slotted`, or else vLLM's while telling its slots and cache hits.",
    )
    step: Annotated[Duration, Field(le=60), at_least(0.0001, "0.1ms")] = Field(
        default=0.011, description="The time that every step takes."
    )
    per_token: Duration = Field(
        default=0.0001, le=60, description="Added to a step for each token that it reads or writes."
    )
    per_context: Duration = Field(
        default=0.00000008, le=1, description="Added for each token of context of the requests that write."
    )
    memory_tokens: Count = Field(default=450_000, description="The context of all running requests.")
    cache_tokens: Whole = Field(
        default=450_000,
        description="The size of the prefix cache. If `slotted`, what it saves beside the slots.",
    )
    slots: Count | None = Field(default=None, description="The most requests that it runs at once.")
    slotted: bool = Field(
        default=False, description="Each of its `slots` caches one conversation, as in llama.cpp."
    )
    shared_context: bool = Field(
        default=False,
        description="Its slots share one context, so each start empties the idle ones. "
        "That is llama.cpp's default, and so that of `kind: llamacpp` unless `slots` is given.",
    )
    disk: SimulatedDisk | None = Field(default=None, description="In replay, it can save sessions.")
    machine: Name | None = Field(
        default=None,
        description="In replay, engines of several networks that name one machine are its models. "
        "It has one loaded at a time. With a `count`, there are so many such machines.",
    )
    load: Duration = Field(
        default=0.0, le=3600, description="The time that the machine takes to load this model."
    )
    chunk: Count = Field(default=2048, description="The most prompt tokens that one step reads.")
    restarts: list[Duration] = Field(
        default=[],
        description="In replay, when it is restarted, which breaks off its answers and empties its cache.",
    )
    downtime: Duration = Field(default=10.0, le=86_400, description="The time that a restart takes.")
    outside_users: list[Name] = Field(
        default=[],
        description="In replay, these users send their requests straight to it, past any policy or router. "
        "They are left out of the figures.",
    )

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_its_kind(cls, settings: Any) -> Any:
        settings = blank_as_section(settings, "disk")
        kind = settings.get("kind") if isinstance(settings, dict) else None
        if kind == "llamacpp":
            return {"slotted": True, "slots": 4, "shared_context": "slots" not in settings} | settings
        return {"slots": 1, "chunk": 512} | settings if kind == "ollama" else settings

    @model_validator(mode="after")
    def _settings_suit_its_kind(self) -> Self:
        if self.kind and self.slotted != (self.kind == "llamacpp"):
            raise ValueError(f"`slotted` contradicts `kind: {self.kind}`; leave it out")
        if (self.slotted or self.kind == "ollama") and self.slots is None:
            raise ValueError("an engine with slots needs `slots`, as in {slotted: true, slots: 4}")
        if self.disk and not self.slotted:
            raise ValueError("only llama.cpp saves sessions on a `disk`; add `kind: llamacpp`")
        if self.shared_context and not self.slotted:
            raise ValueError("only llama.cpp has a `shared_context`; add `kind: llamacpp`")
        return self


class Simulate(Section):
    """Simulated machines, which the daemon starts and connects over MQTT. Give `machines` or `engines`."""

    machines: int | None = Field(
        default=None, ge=1, le=10_000, description="Each runs one job at a time.", examples=[2]
    )
    engines: list[SimulatedEngine] | None = Field(
        default=None,
        min_length=1,
        max_length=_MOST_ENGINES,
        description="Each runs many generations at once.",
    )

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.machines is None) == (self.engines is None):
            raise ValueError("give exactly one of `machines` and `engines`, as in {machines: 2}")
        if len(self.each_engine) > _MOST_ENGINES:
            raise ValueError(f"has {len(self.each_engine):,} engines; simulate at most {_MOST_ENGINES:,}")
        return self

    @property
    def each_engine(self) -> list[SimulatedEngine]:
        return [engine for engine in self.engines or () for _ in range(engine.count)]


def _distinct_engines(engines: list[AttachedEngine]) -> list[AttachedEngine]:
    addresses = [engine.address for engine in engines]
    for position, address in enumerate(addresses):
        if addresses.index(address) != position:
            raise Invalid(f"is the same as engines[{addresses.index(address)}]; remove it", position)
    return engines


Engines = Annotated[
    list[Annotated[AttachedEngine, AlsoWritten({"type": "string"})]], AfterValidator(_distinct_engines)
]


class Network(Section):
    """Machines that do one kind of work, and the users who may send it."""

    capacity: Count | None = Field(
        default=None,
        description="Jobs in service at once in this network. Left out: what its machines can run.",
    )
    aliases: list[Name] = Field(
        default=[], description='Other names for it. On the model routes, "*" in one stands for any text.'
    )
    agents: list[Name] | None = Field(
        default=None, description="The agents that may serve it, besides the daemon's own. Left out: any."
    )
    service: JobSizes | None = Field(default=None, description="Job sizes. Left out: learned.")
    engines: Engines = Field(
        default=[], description="LLM engines that serve this network, whatever they call their model."
    )
    simulate: Simulate | None = Field(default=None, description="Run simulated machines.")
    users: dict[Name, User] = Field(default={}, description="Users, by name. Left out: the top level's.")
    default_user: User | None = Field(default=None, description="Admits unlisted users with these settings.")
    parallel: Count = Field(
        default=1, description="How many of each user's jobs compete at once. With no `capacity`: all."
    )
    backlog: Whole = Field(
        default=0, description="Requests that may queue behind a user's buffers. Further ones are refused."
    )
    resume_cost: Duration = Field(default=0.0, description="Service lost each time a job is resumed.")
    fallback: list[Name] = Field(
        default=[], description="Other models that answer its model requests while it has no healthy machine."
    )

    _has_own_users: bool = PrivateAttr(default=False)

    @model_validator(mode="before")
    @classmethod
    def _bare_default_user(cls, settings: Any) -> Any:
        return blank_as_section(settings, "default_user")

    @field_validator("users", mode="before")
    @classmethod
    def _bare_users(cls, users: Any) -> Any:
        return {} if users is None else users

    def engines_names(self, name: str) -> list[str]:
        """What else its engines answer to, where it is called `name`."""
        short = [name.removesuffix(":latest")] if self.engines else []
        return short + [alias for engine in self.engines for alias in engine.aliases if alias != ANY_NAME]

    def under(self, team: dict[str, TeamUser], default_user: TeamUser | None) -> Self:
        """With what it leaves to the top level, which has these users, and to its machines.

        A network that lists `users` and no `default_user` is closed to all others, the top level's included.
        """
        users = {name: user.in_network for name, user in team.items()}
        own = {
            name: users.get(name, user).model_copy(update=user.model_dump(exclude_unset=True))
            for name, user in self.users.items()
        }
        if has_own_users := not self.model_fields_set.isdisjoint(("users", "default_user")):
            filled: dict[str, Any] = {"users": users | own if self.default_user else own}
        else:
            filled = {"users": users, "default_user": default_user and default_user.in_network}
        if self.capacity is None and "parallel" not in self.model_fields_set:
            filled["parallel"] = ANY_NUMBER
        network = self.model_copy(update=filled)
        network._has_own_users = has_own_users
        return network

    def with_users(self, team: Mapping[str, TeamUser], weights: Mapping[str, float]) -> Self:
        """After `under`: more users of the top level, and weights that win over its own."""
        users = self.users | (
            {} if self._has_own_users else {name: one.in_network for name, one in team.items()}
        )
        for name, weight in weights.items():
            if user := users.get(name, self.default_user):
                users[name] = user.model_copy(update={"weight": weight})
        return self.model_copy(update={"users": users})

    def admits(self, user: str | None) -> bool:
        return user in self.users or self.default_user is not None
