"""What an engine holds that keeps one conversation in each slot, as llama.cpp does.

Left to itself, llama.cpp gives a prompt the most similar idle slot, or else the least recently used, whose
conversation it first saves in spare memory (`--cache-ram`). Told a slot's number, it neither saves nor loads.
And where its slots share one context, as they do by default, it moves every idle conversation to the spare
memory, so that a slot which is named is always empty.

It says none of this. So we leave the choice to it, which is never worse than the engine alone, and name slots
only where misses have shown that its own choice loses sessions.
"""

import math

from policies.engines.demand import Demand
from policies.engines.prefixes import common_blocks
from policies.engines.residents import SOON, Claims, Eviction, Match, Occupancy, Resident, Spot
from policies.engines.token_cache import TokenCache

_SIMILAR = 0.1  # of a prompt: llama.cpp's default `--slot-prompt-similarity`
_USEFUL_SPARE = 2.0  # conversations; with less, it is worth giving up for the choice of slots
_MISSES_BY_NAME = 2  # in a row, which show that idle slots are emptied
_FIRST_RETRY = 300.0  # seconds until the spare memory is tried again; then twice as long each time


class SlotCache:
    def __init__(self, slots: int) -> None:
        self.spare = TokenCache(slack=0.0)
        self._slots: list[Resident | None] = [None] * slots
        # Least recently used first. Of slots that have never been used, llama.cpp takes the last.
        self._idle = dict.fromkeys(reversed(range(slots)))
        self._named: set[int] = set()  # their conversations were put there by name
        self._finds_conversations = True  # it sends a prompt to the slot that holds its beginning
        self._misses_by_name = 0
        self._retry_at, self._retry_after = math.inf, _FIRST_RETRY
        self._most_blocks = 0

    @property
    def slots(self) -> int:
        return len(self._slots)

    @property
    def _keeps_idle_slots(self) -> bool:
        return self._misses_by_name < _MISSES_BY_NAME

    @property
    def names_all(self) -> bool:
        """Whether we choose every slot, having found too little spare memory to be of use."""
        if self.spare.room == math.inf or not self._keeps_idle_slots:
            return False
        largest = max((resident.context for resident in self._slots if resident), default=0.0)
        return self.spare.room < _USEFUL_SPARE * largest

    def held(self, demand: Demand) -> float:
        """The prompt's leading tokens that it probably holds."""
        in_slot = max(self._shared(demand, slot) for slot in range(self.slots))
        return in_slot if self.names_all else max(in_slot, self.spare.held(demand))

    def spot(self, demand: Demand, claims: Claims, horizon: float, now: float) -> Spot:
        free = [slot for slot in self._idle if slot not in claims.slots]
        if claims.stopping and claims.stopping in self._slots:
            free.append(self._slots.index(claims.stopping))
        free = free or list(range(self.slots))
        shared = {slot: self._shared(demand, slot) for slot in free}

        def overwriting(slot: int, named: bool) -> Spot:
            victim = self._slots[slot]
            is_others = victim and (demand.session is None or victim.session is not demand.session)
            losses = [(victim, victim.context - shared[slot])] if victim and is_others else []
            return Spot(shared[slot], Eviction.of(losses, horizon, now), slot, named)

        if self.names_all:
            spots = (overwriting(slot, named=True) for slot in free)
            return min(spots, key=lambda spot: spot.eviction.tokens - spot.held)
        similar, oldest = max(free, key=shared.__getitem__), free[0]
        resident = self._slots[similar]
        if resident and resident.is_extended_by(demand.prompt.blocks):
            return overwriting(similar, named=not self._finds_conversations)
        is_drawn = self._finds_conversations and shared[similar] > _SIMILAR * demand.context
        if is_drawn and self._slots[oldest] is None and self._keeps_idle_slots:
            # A shared system prompt would draw it into another session's slot, beside an empty one.
            return overwriting(oldest, named=True)
        slot = similar if is_drawn else oldest
        eviction = self._saving(self._slots[slot], demand, claims, horizon, now)
        return Spot(max(self.spare.held(demand), shared[slot]), eviction, slot)

    def occupancy(self, now: float) -> Occupancy:
        wanted = [(one.context, one.chance(SOON, now)) for one in self._slots if one]
        in_slots = sum(chance for _, chance in wanted)
        spare = Occupancy(0.0, 0.0, 0.0) if self.names_all else self.spare.occupancy(now)
        tokens = sum(context * chance for context, chance in wanted) + spare.tokens
        return Occupancy(in_slots + spare.sessions, tokens, max(in_slots / self.slots, spare.share))

    def enter(self, demand: Demand, spot: Spot, most_blocks: int, now: float) -> tuple[Resident, Match]:
        """A call has started."""
        assert spot.slot is not None
        slot, resident, self._most_blocks = spot.slot, Resident.of(demand), most_blocks
        shared, before = self._shared(demand, slot), self._slots[slot]
        match = Match(shared, shared, slot=slot, by_name=spot.named and slot in self._named)
        if not (before and before.is_extended_by(resident.blocks)):
            match = Match(shared, shared) if spot.named else self.spare.match(demand)
            if before and not spot.named and slot in self._idle:
                self._save(before)
        self.spare.withdraw(resident.blocks)
        self._slots[slot] = resident
        self._idle.pop(slot, None)
        (self._named.add if spot.named else self._named.discard)(slot)
        if now >= self._retry_at:
            self.spare.room, self._retry_at, self._retry_after = math.inf, math.inf, 2 * self._retry_after
        return resident, match

    def leave(self, resident: Resident, context: float) -> None:
        """A call has stopped, with so many tokens read and written."""
        resident.settle(context)
        if resident in self._slots:
            slot = self._slots.index(resident)
            self._idle[slot] = None
            if not self._keeps_idle_slots:
                self._slots[slot] = None
                self._save(resident)

    def clear(self) -> None:
        """The model has been unloaded."""
        self.spare.clear()
        for slot in self._idle:
            self._slots[slot] = None

    def learn(self, match: Match, cached: float, now: float) -> None:
        """The engine turned out to hold `cached` tokens of a match."""
        missed = cached < match.held / 2
        if match.slot is None:
            self.spare.learn(match, cached, now)
            if missed and match.depth:
                self._retry_at = now + self._retry_after
        elif match.by_name and self._keeps_idle_slots:
            self._misses_by_name = self._misses_by_name + 1 if missed else 0
        elif missed:
            self._finds_conversations = False

    def _shared(self, demand: Demand, slot: int) -> float:
        resident = self._slots[slot]
        return demand.tokens_in(common_blocks(demand.prompt.blocks, resident.blocks)) if resident else 0.0

    def _saving(
        self, victim: Resident | None, demand: Demand, claims: Claims, horizon: float, now: float
    ) -> Eviction:
        """What the spare memory loses when it takes a slot's conversation in."""
        if victim is None:
            return (
                self.spare.spot(demand, claims, horizon, now).eviction
                if not self._keeps_idle_slots
                else Eviction()
            )
        if victim.context > self.spare.room:
            return Eviction.of([(victim, victim.context)], horizon, now)
        return Eviction.of(self.spare.losses(victim.context, claims.tokens, demand.session), horizon, now)

    def _save(self, resident: Resident) -> None:
        self.spare.add(resident, self._most_blocks)
        self.spare.leave(resident, resident.context)
