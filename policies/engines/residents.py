"""What lies in an engine's cache, and what a call would find there and push out, whatever its shape."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from policies.engines.demand import Demand
from policies.engines.sessions import Session

SOON = 120.0  # seconds; a session that returns within this counts toward a cache's occupancy


@dataclass(slots=True, eq=False)
class Resident:
    """One call's prompt and answer, in a cache."""

    blocks: Sequence[int]
    context: float  # its tokens
    block_tokens: float
    session: Session | None
    own: float = 0.0  # its tokens that no later prompt has used

    @classmethod
    def of(cls, demand: Demand) -> "Resident":
        resident = cls(demand.prompt.blocks, demand.context, demand.block_tokens, demand.session)
        if demand.session:
            demand.session.home = resident
        return resident

    def settle(self, context: float) -> Sequence[int]:
        """Its call has stopped with so many tokens read and written. Returns the blocks left unread."""
        blocks, self.context = self.blocks, context
        self.blocks = blocks[: int(context / self.block_tokens + 1e-6)]
        return blocks[len(self.blocks) :]

    def is_extended_by(self, blocks: Sequence[int]) -> bool:
        at = max(0, len(self.blocks) - 2)
        return at < min(len(blocks), len(self.blocks)) and blocks[at] == self.blocks[at]

    def chance(self, horizon: float, now: float) -> float:
        """That it is wanted within the horizon. A session that has moved on has left nothing of worth."""
        session = self.session
        return session.chance(horizon, now) if session and session.home is self else 0.0


class Match(NamedTuple):
    """The longest prefix of a prompt that an engine was ever sent, as it stood when the prompt was."""

    tokens: float = 0.0
    held: float = 0.0  # those of them that we took it to hold yet
    depth: float = 0.0  # the room that it needs to hold them all
    slot: int | None = None  # the one that held them, if it was a slot
    by_name: bool = False  # both this prompt and that one were sent to the slot by its number


class Eviction(NamedTuple):
    """What a call would push out of a cache."""

    tokens: float = 0.0  # each counted by the chance that it is wanted soon
    largest: float = 0.0  # the context of the largest resident that loses some
    weight: float = 0.0  # the weight of the heaviest

    @classmethod
    def of(cls, losses: Iterable[tuple[Resident, float]], horizon: float, now: float) -> "Eviction":
        tokens = largest = weight = 0.0
        for resident, lost in losses:
            if resident.session and (chance := resident.chance(horizon, now)):
                tokens += lost * chance
                largest, weight = max(largest, resident.context), max(weight, resident.session.weight)
        return cls(tokens, largest, weight)


class Spot(NamedTuple):
    """Where a call would lie in a cache."""

    held: float = 0.0  # the leading tokens of its prompt that the engine probably holds
    eviction: Eviction = Eviction()
    slot: int | None = None
    named: bool = False  # the engine is told the slot; otherwise that is only where we expect it to go


@dataclass(slots=True)
class Claims:
    """The room that earlier calls of one plan have taken, or are waiting for."""

    tokens: float = 0.0
    slots: set[int] = field(default_factory=set)
    stopping: Resident | None = None  # a running call's, whose slot is taken to be free


class Occupancy(NamedTuple):
    """What a cache holds that is wanted, each resident counted by the chance of that."""

    sessions: float
    tokens: float
    share: float  # of its room
