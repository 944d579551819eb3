"""What an engine's cache of tokens probably holds, as on vLLM and SGLang. Only hashes are kept."""

import math
from bisect import bisect_left
from collections import Counter, OrderedDict
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from policies.engines.demand import Demand
from policies.engines.residents import SOON, Claims, Eviction, Match, Occupancy, Resident, Spot
from policies.engines.sessions import Session

_SLACK_SHARE = 0.15  # the tokens in a block of text are only an estimate
_GROWTH = 1.25  # a cache that holds more than we thought may well hold more still
_MOST_RESIDENTS = 4096
_MOST_COUNTED = 64  # the latest residents, for the occupancy
_COLD = Spot()  # the usual answer, which isn't worth making anew for each engine


class TokenCache:
    """So many tokens, with a shared prefix held once. The end of the least recently used prompt goes first.

    Its room is learned: each hit or miss shows whether the cache reached as deep as that prompt lay.
    """

    def __init__(self, room: float = math.inf, slack: float = 512.0) -> None:
        self.room = room
        self._has_missed = False  # until then, `room` is only what the engine said of its memory
        self._slack = slack  # engines cache in blocks of their own size, which can hide this much of a hit
        self._owners: dict[int, Resident] = {}  # by hash, the last to have used the block
        self._running: dict[Resident, None] = {}
        # Both are oldest first. What has been dropped is remembered, so that a hit can prove us wrong.
        self._kept: OrderedDict[Resident, None] = OrderedDict()
        self._dropped: OrderedDict[Resident, None] = OrderedDict()
        self._tokens = 0.0  # of the running and the kept; the oldest of those may be partly dropped

    def __len__(self) -> int:
        """The hashes that it remembers."""
        return len(self._owners)

    def residents(self) -> Iterator[Resident]:
        """The most recently used first."""
        return chain(self._running, reversed(self._kept))

    def held(self, demand: Demand) -> float:
        """The prompt's leading tokens that it probably holds."""
        blocks = demand.prompt.blocks
        if not (known := self._known(blocks)):
            return 0.0
        held, owner = known, self._owners.get
        if owner(blocks[known - 1]) in self._dropped:
            held = bisect_left(blocks, True, 0, known, key=lambda block: owner(block) in self._dropped)
        tokens = demand.tokens_in(held)
        overflow = self._tokens - self.room
        if held and overflow > 0 and (oldest := self._oldest()) and owner(blocks[held - 1]) is oldest:
            tokens = max(0.0, min(tokens, oldest.context - overflow))
        return tokens

    def spot(self, demand: Demand, claims: Claims, horizon: float, now: float) -> Spot:
        held = self.held(demand)
        new = demand.context - held
        if not demand.prompt.blocks or self._tokens + claims.tokens + new <= self.room:
            return Spot(held) if held else _COLD
        return Spot(held, Eviction.of(self.losses(new, claims.tokens, demand.session), horizon, now))

    def occupancy(self, now: float) -> Occupancy:
        wanted = [
            (resident.own, chance)
            for resident in islice(self.residents(), _MOST_COUNTED)
            if (chance := resident.chance(SOON, now))
        ]
        tokens = sum(own * chance for own, chance in wanted)
        # Where nothing has shown the room, it is taken to be twice what the cache has been given.
        room = self.room if self.room < math.inf else 2 * self._tokens
        return Occupancy(sum(chance for _, chance in wanted), tokens, min(1.0, tokens / max(room, 1.0)))

    def losses(
        self, tokens: float, claimed: float, spared: Session | None
    ) -> Iterator[tuple[Resident, float]]:
        """Who would lose how much if so many tokens came in, after those that are `claimed` already."""
        begin = self._tokens + claimed - self.room
        end = begin + tokens
        # A running call can't lose anything yet, but it will as soon as it ends.
        for resident in chain(self._kept, self._running):
            if end <= 0:
                return
            if spared is None or resident.session is not spared:
                if (lost := min(end, resident.own) - max(begin, 0.0)) > 0:
                    yield resident, lost
                begin, end = begin - resident.own, end - resident.own

    def match(self, demand: Demand) -> Match:
        blocks = demand.prompt.blocks
        if not (count := self._known(blocks)):
            return Match()
        known, held, last = demand.tokens_in(count), self.held(demand), self._owners[blocks[count - 1]]
        if last in self._running:  # it may not have been read yet, so a miss would show nothing
            return Match(known, held)
        ahead = 0.0
        for resident in chain(self.residents(), reversed(self._dropped)):
            if resident is last:
                break
            ahead += resident.own
        return Match(known, held, ahead + max(1.0, known - (last.context - last.own)))

    def enter(self, demand: Demand, spot: Spot, most_blocks: int, now: float) -> tuple[Resident, Match]:
        """A call has started."""
        match, resident = self.match(demand), Resident.of(demand)
        self.add(resident, most_blocks)
        return resident, match

    def add(self, resident: Resident, most_blocks: int) -> None:
        self._running[resident], resident.own = None, 0.0
        self._claim(resident)
        while len(self._owners) > most_blocks or len(self._kept) + len(self._dropped) > _MOST_RESIDENTS:
            if (oldest := next(chain(self._dropped, self._kept), None)) is None:
                break
            self._remove(oldest)

    def leave(self, resident: Resident, context: float) -> None:
        """A call has stopped, with so many tokens read and written."""
        if resident not in self._running:  # it began before the engine was replaced
            return
        self._disown(resident, resident.settle(context))
        del self._running[resident]
        self._kept[resident] = None
        self._claim(resident)
        if not resident.blocks:
            self._remove(resident)

    def clear(self) -> None:
        """The model has been unloaded."""
        for resident in [*self._kept, *self._dropped]:
            self._remove(resident)

    def withdraw(self, blocks: Sequence[int]) -> None:
        """Take out the conversation that this prompt extends."""
        if known := self._known(blocks):
            resident = self._owners[blocks[known - 1]]
            if resident.is_extended_by(blocks):
                self._remove(resident)

    def learn(self, match: Match, cached: float, now: float) -> None:
        """The engine turned out to hold `cached` tokens of a match."""
        slack = max(self._slack, _SLACK_SHARE * match.tokens)
        shown = match.depth - max(0.0, match.tokens - cached)
        if not match.depth:
            return
        if cached < match.held - slack:
            # A miss may have other causes, so it halves the room at most.
            self.room = min(self.room, max(shown, min(self.room, self._tokens) / 2))
            self._has_missed = True
        elif cached > match.held + slack:
            if cached < match.tokens - slack:  # the cache ended within this prompt
                self.room = max(self.room, shown)
            else:
                self.room = max(self.room, shown * _GROWTH) if self._has_missed else math.inf
        self._fit()

    def _known(self, blocks: Sequence[int]) -> int:
        owners = self._owners
        if not blocks or blocks[0] not in owners:
            return 0
        return bisect_left(blocks, True, 1, key=lambda block: block not in owners)

    def _claim(self, resident: Resident) -> None:
        """Make all its blocks its own, as the one that used them last."""
        owners = self._owners
        self._resize(resident, resident.context)
        for other, count in Counter(map(owners.get, resident.blocks)).items():
            if other and other is not resident:
                self._resize(other, max(0.0, other.own - count * other.block_tokens))
                # What is left is its last block or so, and its answer, which the new prompt holds too.
                if other not in self._running and other.is_extended_by(resident.blocks):
                    self._remove(other)
        owners.update(dict.fromkeys(resident.blocks, resident))
        self._fit()

    def _resize(self, resident: Resident, own: float) -> None:
        if resident not in self._dropped:
            self._tokens += own - resident.own
        resident.own = own

    def _remove(self, resident: Resident) -> None:
        self._resize(resident, 0.0)
        self._kept.pop(resident, None)
        self._dropped.pop(resident, None)
        self._disown(resident, resident.blocks)

    def _disown(self, resident: Resident, blocks: Sequence[int]) -> None:
        for block in blocks:
            if self._owners.get(block) is resident:
                del self._owners[block]

    def _oldest(self) -> Resident | None:
        return next(iter(self._kept), None)

    def _fit(self) -> None:
        while self._dropped and self._tokens < self.room:
            resident, _ = self._dropped.popitem()
            self._kept[resident] = None
            self._kept.move_to_end(resident, last=False)
            self._tokens += resident.own
        while (oldest := self._oldest()) and self._tokens - oldest.own >= self.room:
            del self._kept[oldest]
            self._dropped[oldest] = None
            self._tokens -= oldest.own
