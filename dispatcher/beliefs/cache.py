"""What the two shapes of cache have in common: the conversations in them, and how their room is learned."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from dispatcher.beliefs.files import File
from dispatcher.beliefs.generation import Generation
from dispatcher.beliefs.sessions import Session
from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import Hit, Pace, Restore


@dataclass(slots=True, eq=False)
class Conversation:
    """One call's prompt and answer, in a cache."""

    blocks: Sequence[int]
    tokens: float
    block_tokens: float
    session: Session | None
    since: float
    job: str = ""
    user: str = ""
    weight: float = 1.0
    own: float = 0.0  # its tokens, less any that a later prompt shares in a cache of tokens
    depth: float = 0.0  # in llama.cpp's spare memory, the most room that it has taken to keep it there
    spared: float = 0.0  # its tokens that would have been lost if we had named no slot

    # Where its engine has a disk
    error: int | None = None  # by which `tokens` may be off. None: it can't be told from others, to be saved
    file: File | None = None  # that has its first `on_disk` tokens, while that is whole
    on_disk: float = 0.0
    restored: tuple[str, Restore] | None = None  # the job for which it has just been restored, and how

    @classmethod
    def of(cls, generation: Generation, now: float) -> "Conversation":
        session, blocks = generation.session, generation.prompt.blocks
        conversation = cls(blocks, generation.context, generation.block_tokens, session, now)
        conversation.job = generation.id
        conversation.user = generation.user
        conversation.weight = generation.weight
        if session:
            session.home, session.is_waiting = conversation, False
        return conversation

    def cut(self, tokens: float) -> Sequence[int]:
        """Its call has stopped with so many tokens prefilled and decoded. Returns the blocks beyond those."""
        blocks, self.tokens = self.blocks, tokens
        self.blocks = blocks[: int(tokens / self.block_tokens + 1e-6)]
        return blocks[len(self.blocks) :]

    def common(self, blocks: Sequence[int]) -> int:
        """The leading blocks that it shares with a prompt. Each hash covers all the text before it."""
        own = self.blocks
        if not (own and blocks and own[0] == blocks[0]):
            return 0
        return bisect_left(range(min(len(own), len(blocks))), True, key=lambda at: own[at] != blocks[at])

    def in_a_slot_for(self, generation: Generation) -> float:
        """The tokens that a slot with this conversation spares the generation. Its own has its answer too."""
        if self.job and self.job == generation.id:
            return min(self.tokens, generation.context - 1)
        return generation.tokens_in(self.common(generation.prompt.blocks))

    def is_extended_by(self, blocks: Sequence[int]) -> bool:
        at = max(0, len(self.blocks) - 2)
        return at < min(len(blocks), len(self.blocks)) and blocks[at] == self.blocks[at]

    def chance(self, within: float, now: float) -> float:
        """That it is wanted within so many seconds. A session that has moved on has left nothing of worth."""
        session = self.session
        return session.chance(within, now) if session and session.home is self else 0.0


class Match(NamedTuple):
    """The longest prefix of a prompt that an engine was ever sent. Whether it is there shows the room."""

    tokens: float = 0.0
    expected: float = 0.0  # those of them that we take it to hold
    depth: float = 0.0  # the room that it needs to hold them all; 0 if that says nothing of its room
    least: float = 0.0  # those of them that it holds whatever its room
    spared: float = 0.0  # this and the next are as in the `Conversation` that has them
    since: float = math.inf
    by_likeness: bool = False  # llama.cpp is expected to pick the slot that has them, by itself


class Occupancy(NamedTuple):
    """What a cache holds that is wanted, each conversation counted by the chance of that."""

    sessions: float
    tokens: float


def hit(
    generation: Generation,
    cached: float,
    losses: Iterable[tuple[Conversation, float]],
    pace: Pace,
    now: float,
) -> Hit:
    """`losses` are the tokens that other conversations would lose."""
    evicted = soon = largest = weight = overwritten = 0.0
    for conversation, lost in losses:
        session = conversation.session
        overwritten += lost
        if session and not session.is_left_for(generation.session):
            if not (chance := conversation.chance(k.LONG_MEMORY, now)):
                continue
            evicted += lost * chance
            soon += lost * conversation.chance(generation.context * pace.prefill, now)
            largest, weight = max(largest, conversation.tokens), max(weight, session.weight)
    return Hit(
        cached,
        evicted,
        evicted_soon=soon,
        victim_tokens=largest,
        victim_weight=weight,
        overwritten=overwritten,
    )


def occupancy(conversations: Iterable[Conversation], within: float, now: float) -> Occupancy:
    """Of the most recently used ones, since those that lie deeper are seldom wanted."""
    wanted = [(one.own, one.chance(within, now)) for one in islice(conversations, 2 * k.SOME)]
    return Occupancy(sum(chance for _, chance in wanted), sum(own * chance for own, chance in wanted))


class Room:
    """The tokens that a cache holds: the size that agrees with the most of its latest hits and misses.

    A miss has many causes, such as another client or a prompt that the engine renders anew. Those strike at
    any depth, so hits at the same depth outvote them. The size that the engine told has a vote too, and of
    sizes with equal votes the largest is taken. So it takes two misses to find a cache short.
    """

    def __init__(self, told: float = math.inf) -> None:
        self.tokens = self._told = told
        self.has_missed = False  # in a way that its size explains
        # What each hit or miss has shown: that the room is at least the first, and at most the second.
        self._ranges: deque[tuple[float, float]] = deque(maxlen=k.SOME)

    def learn(self, match: Match, cached: float, is_gradual: bool) -> None:
        """A cache that `is_gradual` loses a prompt from its end, so what is left shows where it ends."""
        error = k.TOKEN_ERROR * match.tokens
        at_stake, lost = match.tokens - match.least, match.tokens - cached
        if not match.depth or at_stake <= 2 * error:
            return
        if lost <= error:
            self._ranges.append((match.depth - error * is_gradual, math.inf))
        elif not is_gradual:
            self._ranges.append((0.0, match.depth * (1 - k.TOKEN_ERROR)))
        elif lost >= at_stake - error:
            self._ranges.append((0.0, max(0.0, match.depth - at_stake)))
        else:
            self._ranges.append((match.depth - lost - error, match.depth - lost + error))
        low, high = self._ranges[-1]
        if self.tokens != self._told or not low <= self.tokens <= high:
            sizes = {self._told, *(high for _, high in self._ranges)}
            self.tokens = max(sizes, key=lambda size: (self._votes(size), size))
            if self.tokens != self._told and not (is_gradual or any(low for low, _ in self._ranges)):
                self.tokens = 0.0  # each miss shows only that it has less, and one hit would prove us wrong
        self.has_missed |= low <= self.tokens <= high < math.inf

    def _votes(self, size: float) -> float:
        return 1.5 * (size == self._told) + sum(low <= size <= high for low, high in self._ranges)
