"""What a cache of tokens probably holds, as on vLLM and SGLang."""

import math
from bisect import bisect_left
from collections import Counter, OrderedDict
from collections.abc import Iterator, Sequence
from itertools import chain

from dispatcher.beliefs.cache import Conversation, Match, Room, hit
from dispatcher.beliefs.generation import Generation
from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import Hit, Pace


class TokenCache:
    """So many tokens, with a shared prefix held once. The least recently used prompt's end goes first."""

    slots = None

    def __init__(self, told: float = math.inf) -> None:
        self.room = Room(told)
        self._owners: dict[int, Conversation] = {}  # by hash, the last to have used the block
        self._running: dict[Conversation, None] = {}
        # Both are oldest first. What has been evicted is remembered, so that a hit can prove us wrong.
        self._kept: OrderedDict[Conversation, None] = OrderedDict()
        self._evicted: OrderedDict[Conversation, None] = OrderedDict()
        self._tokens = 0.0  # of the running and the kept; the oldest of those may be partly evicted

    def __len__(self) -> int:
        """The hashes that it remembers."""
        return len(self._owners)

    def conversations(self) -> Iterator[Conversation]:
        """The most recently used first."""
        return chain(self._running, reversed(self._kept))

    def cached(self, generation: Generation) -> float:
        """The prompt's leading tokens that it probably holds."""
        blocks, owner = generation.prompt.blocks, self._owners.get
        if not (held := self._known(blocks)):
            return 0.0
        if owner(blocks[held - 1]) in self._evicted:
            held = bisect_left(blocks, True, 0, held, key=lambda block: owner(block) in self._evicted)
        tokens, overflow = generation.tokens_in(held), self._tokens - self.room.tokens
        if held and overflow > 0 and (oldest := self._oldest()) and owner(blocks[held - 1]) is oldest:
            tokens = max(0.0, min(tokens, oldest.tokens - overflow))
        return tokens

    def hits(self, generation: Generation, pace: Pace, now: float) -> list[Hit]:
        cached, blocks = self.cached(generation), generation.prompt.blocks
        if not blocks:
            return [Hit()]
        found = hit(generation, cached, self._losses(generation, generation.context - cached), pace, now)
        if cached:
            shared = max((one.common(blocks) for one in self._running), default=0)
            found = found._replace(shared=generation.tokens_in(shared))
        return [found]

    def would_keep(self, conversation: Conversation) -> bool:
        """Whether a running call's context would outlast a pause for another."""
        return sum(one.own for one in self._running) + conversation.tokens <= self.room.tokens

    def enter(
        self, generation: Generation, slot: int | None, most_blocks: int, now: float
    ) -> tuple[Conversation, Match]:
        """A call has started. So many hashes may be remembered."""
        match, conversation = self._match(generation), Conversation.of(generation, now)
        self._running[conversation] = None
        self._claim(conversation)
        while len(self._owners) > most_blocks or len(self._kept) + len(self._evicted) > k.FEW * k.MANY:
            if (oldest := next(chain(self._evicted, self._kept), None)) is None:
                break
            self._remove(oldest)
        return conversation, match

    def leave(self, conversation: Conversation, tokens: float) -> None:
        """A call has stopped, with so many tokens prefilled and decoded."""
        if conversation not in self._running:  # it began before the engine was replaced
            return
        self._disown(conversation, conversation.cut(tokens))
        del self._running[conversation]
        self._kept[conversation] = None
        self._claim(conversation)
        if not conversation.blocks:
            self._remove(conversation)

    def clear(self) -> None:
        """The engine has restarted, or has unloaded its model."""
        for conversation in [*self._kept, *self._evicted]:
            self._remove(conversation)

    def learn(self, match: Match, cached: float) -> None:
        self.room.learn(match, cached, is_gradual=True)
        self._fit()

    def _losses(self, generation: Generation, tokens: float) -> Iterator[tuple[Conversation, float]]:
        """Who would lose how much if so many tokens came in."""
        begin = self._tokens - self.room.tokens
        end = begin + tokens
        # A running call can't lose anything yet, but it will as soon as it ends.
        for other in chain(self._kept, self._running):
            if end <= 0:
                return
            if other.session is not generation.session:
                if (lost := min(end, other.own) - max(begin, 0.0)) > 0:
                    yield other, lost
                begin, end = begin - other.own, end - other.own

    def _match(self, generation: Generation) -> Match:
        blocks = generation.prompt.blocks
        if not (count := self._known(blocks)):
            return Match()
        known, last = generation.tokens_in(count), self._owners[blocks[count - 1]]
        if last in self._running:  # it may not have been prefilled yet, so a miss would show nothing
            return Match(known, known)
        ahead = 0.0
        for other in chain(self.conversations(), reversed(self._evicted)):
            if other is last:
                break
            ahead += other.own
        newer = min(known, last.tokens - last.own)  # later prompts have used its beginning
        return Match(known, self.cached(generation), ahead + max(1.0, known - newer), newer, since=last.since)

    def _known(self, blocks: Sequence[int]) -> int:
        owners = self._owners
        if not blocks or blocks[0] not in owners:
            return 0
        return bisect_left(blocks, True, 1, key=lambda block: block not in owners)

    def _claim(self, conversation: Conversation) -> None:
        """Make all its blocks its own, as the one that used them last."""
        owners = self._owners
        self._resize(conversation, conversation.tokens)
        for other, count in Counter(map(owners.get, conversation.blocks)).items():
            if other and other is not conversation:
                self._resize(other, max(0.0, other.own - count * other.block_tokens))
                # What is left is its last block or so, and its answer, which the new prompt holds too.
                if other not in self._running and other.is_extended_by(conversation.blocks):
                    self._remove(other)
        owners.update(dict.fromkeys(conversation.blocks, conversation))
        self._fit()

    def _resize(self, conversation: Conversation, own: float) -> None:
        if conversation not in self._evicted:
            self._tokens += own - conversation.own
        conversation.own = own

    def _remove(self, conversation: Conversation) -> None:
        self._resize(conversation, 0.0)
        self._kept.pop(conversation, None)
        self._evicted.pop(conversation, None)
        self._disown(conversation, conversation.blocks)

    def _disown(self, conversation: Conversation, blocks: Sequence[int]) -> None:
        for block in blocks:
            if self._owners.get(block) is conversation:
                del self._owners[block]

    def _oldest(self) -> Conversation | None:
        return next(iter(self._kept), None)

    def _fit(self) -> None:
        """Move the line between the kept and the evicted to where the room ends."""
        while self._evicted and self._tokens < self.room.tokens:
            conversation, _ = self._evicted.popitem()
            self._kept[conversation] = None
            self._kept.move_to_end(conversation, last=False)
            self._tokens += conversation.own
        while (oldest := self._oldest()) and self._tokens - oldest.own >= self.room.tokens:
            del self._kept[oldest]
            self._evicted[oldest] = None
            self._tokens -= oldest.own
