"""What an engine probably holds that keeps one conversation in each slot, as llama.cpp and Ollama do.

To foresee which slot a request will take, we follow their rules. On llama.cpp, its agent then finds out.

- Ollama gives a prompt the idle slot that is most like it, and overwrites that.
- So does llama.cpp, if the two share a tenth of the prompt. Otherwise it takes an empty slot, or the least
  recently used. If that loses over half of the slot's conversation, it first saves the conversation in its
  spare memory (`--cache-ram`), and looks there for a better one.
- Where llama.cpp's slots share one context, each start also moves the idle conversations to the spare memory.
  A slot that we named would then always be empty, so we name none.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from dispatcher.beliefs.cache import Conversation, Match, Room, hit
from dispatcher.beliefs.generation import Generation
from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import Hit, Pace, Restore

# These are llama.cpp's own thresholds.
_SIMILAR, _SAVED_BELOW, _LOADED_FROM = 0.1, 0.5, 0.25
_DEFAULT_SLOTS = 4  # it has so many, and they share one context, unless `-np` is given


class _Way(NamedTuple):
    """What the engine would do with a prompt."""

    slot: int
    in_slot: float  # the tokens that the prompt shares with the slot's conversation
    saves: bool = False  # that conversation goes to the spare memory
    found: Conversation | None = None  # the best one that was ever put there, even if evicted since
    found_tokens: float = 0.0


class Use(NamedTuple):
    """One way to run a prompt, and what that does to the other conversations."""

    slot: int
    is_named: bool
    cached: float
    losses: Sequence[tuple[Conversation, float]]  # who would lose how many tokens
    # Those that must leave their slots, and so can be saved now or never. True: it goes to the spare memory.
    displaced: Sequence[tuple[int, Conversation, bool]]


class SlotCache:
    def __init__(self, slots: int, is_llamacpp: bool, context: float = math.inf) -> None:
        self.slots = slots
        self._context = context
        self.room = Room(math.inf if is_llamacpp else 0.0)  # of the spare memory
        self._is_llamacpp = is_llamacpp
        self._shares_context = is_llamacpp and slots == _DEFAULT_SLOTS
        self._not_found = 0  # conversations in a row that lay in an idle slot, and that it didn't use
        self._is_foreseeable = True  # it has always taken the slot that we expected
        # The least recently used is first. llama.cpp fills its unused slots from the last.
        self.idle: dict[int, Conversation | None] = dict.fromkeys(reversed(range(slots)))
        self._running: dict[Conversation, int] = {}
        self._before: dict[int, Conversation | None] = {}  # what each slot held until its last start
        # The newest is first. The evicted are remembered too, so that a hit can prove us wrong.
        self._saved: list[Conversation] = []

    def __len__(self) -> int:
        """The hashes that it remembers."""
        return sum(
            len(one.blocks) for one in (*self._running, *filter(None, self.idle.values()), *self._saved)
        )

    def conversations(self) -> Iterator[Conversation]:
        """The most recently used first."""
        saved = (one for one in self._saved if one.depth <= self.room.tokens)
        return chain(self._running, filter(None, reversed(self.idle.values())), saved)

    def cached(self, generation: Generation) -> float:
        """The prompt's leading tokens that it would probably find."""
        return self._cached(self._way(generation, None))

    def cached_in_slot(self, generation: Generation) -> float:
        """Those of them that don't depend on the spare memory."""
        return self._way(generation, None).in_slot

    def wanted_in_memory(self) -> float:
        """The tokens in the spare memory, or evicted from it, that are still some session's latest."""
        return sum(one.tokens for one in self._saved if one.session and one.session.home is one)

    def hits(
        self, generation: Generation, pace: Pace, now: float, price: Callable[[Use], Hit] | None = None
    ) -> list[Hit]:
        """The engine's own way, and then the slot that we could name to spare a session, if there is one."""

        def plainly(use: Use) -> Hit:
            found = hit(generation, use.cached, use.losses, pace, now)
            return found._replace(slot=use.slot) if use.is_named else found

        way, price = self._way(generation, None), price or plainly
        own = price(self._use(generation, way, is_named=False))
        can_name = self._is_llamacpp and not self._shares_context and generation.names_slot
        if not (can_name and (own.evicted or not self._finds_slots)):
            return [own]
        # An older llama.cpp neither saves nor loads for a slot that is named.
        ways = (_Way(slot, self._in_slot(generation, slot)) for slot in self.idle if slot != way.slot)
        named = [price(self._use(generation, one, is_named=True)) for one in ways]
        return [own, *sorted(named, key=lambda one: one.evicted - one.cached)[:1]]

    def own_use(self, generation: Generation) -> Use:
        return self._use(generation, self._way(generation, None), is_named=False)

    def uses_by_restore(self, generation: Generation, tokens: float, cached: float) -> Iterator[Use]:
        """For each slot that could take a file of so many tokens, of which the prompt shares `cached`."""
        held = sum(one.tokens for one in (*self._running, *filter(None, self.idle.values())))
        for slot in self.idle or self._running.values():
            there = self._in(slot)
            if not self._shares_context or held - (there.tokens if there else 0) + tokens < self._context:
                yield self._use(generation, _Way(slot, 0.0), is_named=True)._replace(
                    cached=cached, is_named=False
                )

    def restored_for(self, generation: Generation) -> Restore | None:
        """What has put its prompt in a slot that now waits for it."""
        for slot, one in self.idle.items():
            if one and one.restored and one.restored[0] == generation.id:
                return one.restored[1]._replace(slot=slot)
        return None

    def put(self, slot: int, conversation: Conversation | None) -> None:
        """An idle slot has been overwritten."""
        if slot in self.idle:
            self.idle[slot] = conversation

    def took(self, conversation: Conversation, slot: int) -> None:
        """A running call has turned out to be in this slot."""
        believed = self._running.get(conversation)
        if believed is None or believed == slot or slot >= self.slots:
            return
        self._is_foreseeable, self._running[conversation] = False, slot
        if slot not in self.idle:  # another call is taken to be there, and so is probably in ours
            other = next(
                one for one, taken in self._running.items() if taken == slot and one is not conversation
            )
            self._running[other] = believed
            return
        if displaced := self.idle.pop(slot):
            self._save(displaced)
        if self._occupant(believed) is None:
            before = None if self._shares_context else self._before.get(believed)
            self.idle = {believed: before} | self.idle
            self._saved = [one for one in self._saved if one is not before]

    def would_keep(self, conversation: Conversation) -> bool:
        """Whether a running call's context would outlast a pause for another."""
        return conversation.tokens <= self.room.tokens

    def enter(
        self, generation: Generation, slot: int | None, most_blocks: int, now: float
    ) -> tuple[Conversation, Match]:
        """A call has started, in the slot that we named, if any. So many hashes may be remembered."""
        way, conversation = self._way(generation, slot), Conversation.of(generation, now)
        if slot is not None:
            for other, lost in self._losses(generation, self._way(generation, None)):
                other.spared = lost
        self._before[way.slot] = self.idle.pop(way.slot, None)
        before = self._before[way.slot] or self._occupant(way.slot)
        cached, source = self._cached(way), way.found or before
        depth = way.found.depth if way.found else 0.0
        spared = source.spared if source and source.session is generation.session else 0.0
        since = source.since if source else math.inf
        match = Match(
            max(way.in_slot, way.found_tokens),
            cached,
            depth,
            way.in_slot,
            spared,
            since,
            slot is None and not way.saves,
        )
        if way.saves and before and before not in self._running:
            self._save(before)
        if way.found in self._saved:
            self._saved.remove(way.found)
        if self._shares_context:
            for idle in filter(None, self.idle.values()):
                self._save(idle)
            self.idle = dict.fromkeys(self.idle)
        self._running[conversation], conversation.own = way.slot, conversation.tokens
        while self._saved and (len(self._saved) > 2 * k.SOME or len(self) > most_blocks):
            self._saved.pop()
        return conversation, match

    def leave(self, conversation: Conversation, tokens: float) -> None:
        """A call has stopped, with so many tokens prefilled and decoded."""
        conversation.cut(tokens)
        conversation.own = tokens
        slot = self._running.pop(conversation, None)
        if slot is not None and self._occupant(slot) is None:
            self.idle[slot] = conversation

    def widen(self, slots: int) -> None:
        """Ollama has run so many requests at once, and so has at least as many slots."""
        if not self._is_llamacpp and slots > self.slots:
            self.idle |= dict.fromkeys(range(self.slots, slots))
            self.slots = slots

    def clear(self) -> None:
        """The engine has restarted, or has unloaded its model."""
        self.idle, self._saved = dict.fromkeys(sorted(self.idle, reverse=True)), []
        self._before.clear()

    def learn(self, match: Match, cached: float) -> None:
        self.room.learn(match, cached, is_gradual=False)
        if match.by_likeness and match.expected:
            self._not_found = self._not_found + 1 if cached < match.expected / 2 else 0

    @property
    def _finds_slots(self) -> bool:
        """Not with `--slot-prompt-similarity 0`."""
        return self._not_found < k.SURPRISE

    def _way(self, generation: Generation, named: int | None) -> _Way:
        if named is None and (restored := self.restored_for(generation)):
            named = restored.slot
        if named is not None:
            return _Way(named, self._in_slot(generation, named))
        # While all are busy, it will get whichever comes free.
        slots = self.idle or self._running.values()
        shared = {slot: self._in_slot(generation, slot) for slot in sorted(slots)}
        slot = max(shared, key=shared.__getitem__)
        if not self._is_llamacpp:
            return _Way(slot, shared[slot])
        if shared[slot] <= _SIMILAR * generation.context or not self._finds_slots:
            slot = min(slots, key=lambda one: self.idle.get(one) is not None)
        elif (there := self._in(slot)) and shared[slot] >= _SAVED_BELOW * there.tokens:
            return _Way(slot, shared[slot])
        way = _Way(slot, shared[slot], True)
        for saved in self._saved:
            tokens = saved.in_a_slot_for(generation)
            if tokens > max(way.in_slot, way.found_tokens, _LOADED_FROM * saved.tokens):
                way = way._replace(found=saved, found_tokens=tokens)
        return way

    def _cached(self, way: _Way) -> float:
        return way.found_tokens if way.found and way.found.depth <= self.room.tokens else way.in_slot

    def _use(self, generation: Generation, way: _Way, is_named: bool) -> Use:
        slots = {way.slot: way.saves}
        # The prompts of different users share no hash, and short ones have none, but the engine may find them
        # alike.
        is_unsure = not (self._is_foreseeable or is_named or way.in_slot > _SAVED_BELOW * generation.context)
        if self._shares_context or is_unsure:
            slots = dict.fromkeys(self.idle, True) | slots
        displaced = [
            (slot, one, is_kept)
            for slot, is_kept in slots.items()
            if (one := self._in(slot)) and one.job != generation.id
            if one.session is None or one.session is not generation.session
        ]
        return Use(way.slot, is_named, self._cached(way), list(self._losses(generation, way)), displaced)

    def _losses(self, generation: Generation, way: _Way) -> Iterator[tuple[Conversation, float]]:
        """Who would lose how much."""
        there, room = self._in(way.slot), self.room.tokens
        moved = [one for slot, one in self.idle.items() if one and slot != way.slot and self._shares_context]
        if there and way.saves:
            moved.append(there)
        elif there and there.session is not generation.session:
            yield there, there.tokens - way.in_slot
        added = sum(one.tokens for one in moved if one.tokens <= room)
        yield from ((one, one.tokens) for one in moved if one.tokens > room)
        for saved in self._saved if room < math.inf else ():
            added += saved.tokens * (saved.depth <= room)
            if saved.depth <= room < added and saved.session is not generation.session:
                yield saved, saved.tokens

    def _in(self, slot: int) -> Conversation | None:
        return self.idle.get(slot) or self._occupant(slot)

    def _occupant(self, slot: int) -> Conversation | None:
        """The last call that is in this slot, or queued for it."""
        return next((one for one, taken in reversed(self._running.items()) if taken == slot), None)

    def _in_slot(self, generation: Generation, slot: int) -> float:
        there = self._in(slot)
        return there.in_a_slot_for(generation) if there else 0.0

    def _save(self, conversation: Conversation) -> None:
        self._saved.insert(0, conversation)
        depth = 0.0
        for saved in self._saved:
            # What has been evicted takes no room, but would have needed this much.
            saved.depth = max(saved.depth, depth + saved.tokens)
            depth += saved.tokens
