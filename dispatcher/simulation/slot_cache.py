"""A cache like llama.cpp's: each slot keeps its last conversation, whatever its size.

A request reuses only the prefix that it shares with its own slot's conversation. If it names a slot, it
waits for that one and overwrites it. Otherwise it takes the idle slot that is most like its prompt, or else
the least recently used. A conversation that would then be mostly lost is first saved, as `--cache-ram` does,
and a saved one that suits the request better is loaded.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from dispatcher.simulation.generation import Generation

# These are llama.cpp's own thresholds.
_SIMILAR = 0.1  # of the prompt, which a slot must share to be chosen for that
_SAVED_BELOW = 0.5  # of a slot's conversation; if less would be kept, it is saved
_LOADED_FROM = 0.25  # of a saved conversation; if less would be used, it stays saved


@dataclass(frozen=True, slots=True, eq=False)
class _Conversation:
    blocks: Sequence[int] = ()
    tokens: int = 0

    def shares(self, generation: Generation) -> int:
        common = takewhile(bool, map(operator.eq, self.blocks, generation.blocks))
        return generation.skips(sum(common))


class SlotCache:
    def __init__(self, slots: int, saved_tokens: float) -> None:
        self._slots = slots
        self._size = saved_tokens
        # A slot that has never been used is in neither of these.
        self._idle: dict[int, _Conversation] = {}  # least recently used first
        self._busy: dict[Generation, int] = {}
        self._saved: list[_Conversation] = []  # oldest first

    def holds(self, generation: Generation) -> int:
        running = (_Conversation(other.blocks) for other in self._busy)
        everything = (*running, *self._idle.values(), *self._saved)
        return max((conversation.shares(generation) for conversation in everything), default=0)

    def can_begin(self, generation: Generation) -> bool:
        if generation.slot is None:
            return len(self._busy) < self._slots
        return generation.slot % self._slots not in self._busy.values()

    def begin(self, generation: Generation) -> int:
        slot = self._choose(generation) if generation.slot is None else generation.slot % self._slots
        self._busy[generation] = slot
        conversation = self._idle.pop(slot, _Conversation())
        shared = conversation.shares(generation)
        if generation.slot is not None or shared >= _SAVED_BELOW * conversation.tokens > 0:
            return shared
        self._save(conversation)
        return self._load(generation, shared)

    def end(self, generation: Generation, written: int) -> None:
        tokens = generation.context - generation.unread + written
        slot = self._busy.pop(generation)
        self._idle[slot] = _Conversation(generation.blocks[: generation.blocks_read], tokens)

    def _choose(self, generation: Generation) -> int:
        shared = {slot: self._idle[slot].shares(generation) for slot in sorted(self._idle)}
        if max(shared.values(), default=0) > _SIMILAR * generation.context:
            return max(shared, key=shared.__getitem__)
        used = {*self._idle, *self._busy.values()}
        if len(used) < self._slots:
            return next(slot for slot in range(self._slots) if slot not in used)
        return next(iter(self._idle))

    def _save(self, conversation: _Conversation) -> None:
        if 0 < conversation.tokens <= self._size:
            self._saved.append(conversation)
            excess = sum(saved.tokens for saved in self._saved) - self._size
            while excess > 0:
                excess -= self._saved.pop(0).tokens

    def _load(self, generation: Generation, to_beat: int) -> int:
        """Returns the tokens that the request then skips."""
        better = {
            saved: shared
            for saved in self._saved
            if (shared := saved.shares(generation)) > to_beat and shared >= _LOADED_FROM * saved.tokens
        }
        if not better:
            return to_beat
        best = max(better, key=better.__getitem__)
        self._saved.remove(best)
        return better[best]
