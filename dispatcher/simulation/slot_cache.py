"""The caches of llama.cpp and Ollama, in which each slot keeps its last conversation, whatever its size.

A request reuses only the prefix that it shares with its own slot's conversation, and overwrites the rest.
`tests/integration/test_simulated_beside_real.py` holds these rules to the real engines.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from dispatcher.simulation.generation import Generation

# These are llama.cpp's own thresholds.
_SIMILAR = 0.1  # of the prompt, which a slot must share to be chosen for that
_SAVED_BELOW = 0.5  # of a slot's conversation; if less would be kept, it is saved
_LOADED_FROM = 0.25  # of a saved conversation; if less would be used, it stays saved


@dataclass(frozen=True, slots=True, eq=False)
class Conversation:
    blocks: Sequence[int] = ()
    tokens: int = 0
    request: object = None

    def shares(self, generation: Generation) -> int:
        if self.request is not None and self.request is generation.request:  # it has the answer so far too
            return min(self.tokens, generation.context - 1)
        return generation.skips(_common(self.blocks, generation.blocks))

    def begins_with(self, other: "Conversation") -> bool:
        is_prefix = 0 < len(other.blocks) == _common(self.blocks, other.blocks)
        return other is self or (is_prefix and other.tokens <= self.tokens)


EMPTY = Conversation()


def _common(ours: Sequence[int], theirs: Sequence[int]) -> int:
    return sum(takewhile(bool, map(operator.eq, ours, theirs)))


class _Slots(ABC):
    def __init__(self, slots: int) -> None:
        self._slots = slots
        self.idle = dict.fromkeys(reversed(range(slots)), EMPTY)  # least recently used first
        self._busy: dict[Generation, None] = {}

    def holds(self, generation: Generation) -> int:
        running = (Conversation(other.blocks) for other in self._busy)
        return max((one.shares(generation) for one in (*running, *self._at_rest())), default=0)

    def can_begin(self, generation: Generation) -> bool:
        return bool(self.idle)

    @abstractmethod
    def begin(self, generation: Generation) -> int: ...

    def end(self, generation: Generation, written: int) -> None:
        del self._busy[generation]
        tokens = generation.context - generation.unread + max(0, written - 1)  # its last token is never read
        self.idle[generation.taken_slot] = Conversation(
            generation.blocks[: generation.blocks_read], tokens, generation.request
        )

    def _at_rest(self) -> Iterable[Conversation]:
        return self.idle.values()

    def _most_alike(self, generation: Generation) -> int:
        return max(sorted(self.idle), key=lambda slot: self.idle[slot].shares(generation))

    def _take(self, slot: int, generation: Generation) -> Conversation:
        generation.taken_slot, self._busy[generation] = slot, None
        return self.idle.pop(slot)


class OllamaCache(_Slots):
    """A request takes the idle slot that shares the most with it, or else the first. Nothing is saved.

    So requests that come one after another all use one slot, however many there are.
    """

    def begin(self, generation: Generation) -> int:
        return self._take(self._most_alike(generation), generation).shares(generation)


class LlamaCache(_Slots):
    """Beside its slots, llama.cpp saves conversations in spare memory (`--cache-ram`), oldest out first.

    1. A request that names a slot waits for that one. Another takes the idle slot that is most like its
       prompt. If none is like it, it takes an empty one, or else the least recently used.
    2. If less than half of that slot's conversation would be kept, it is saved, and a saved one that suits
       the request better is loaded. An empty slot that was named loads nothing.
    3. The other idle slots are saved too. Where the slots share one context, they are then emptied.
    """

    def __init__(self, slots: int, saved_tokens: float, shared_context: bool) -> None:
        super().__init__(slots)
        self._size = saved_tokens
        self._shared_context = shared_context
        self._saved: list[Conversation] = []  # oldest first

    def can_begin(self, generation: Generation) -> bool:
        return bool(self.idle) if generation.slot is None else generation.slot % self._slots in self.idle

    def begin(self, generation: Generation) -> int:
        slot = self._choose(generation) if generation.slot is None else generation.slot % self._slots
        conversation = self._take(slot, generation)
        shared = conversation.shares(generation)
        if not self._size:
            return shared
        is_kept = shared > _SIMILAR * generation.context and shared >= _SAVED_BELOW * conversation.tokens
        if not is_kept and (conversation.tokens or generation.slot is None):
            self._save(conversation)
            shared = self._load(generation, conversation)
        for other in sorted(self.idle):
            self._save(self.idle[other])
            if self._shared_context:
                self.idle[other] = EMPTY
        return shared

    def _at_rest(self) -> Iterable[Conversation]:
        return (*self.idle.values(), *self._saved)

    def _choose(self, generation: Generation) -> int:
        alike = self._most_alike(generation)
        if self.idle[alike].shares(generation) > _SIMILAR * generation.context:
            return alike
        return min(self.idle, key=lambda slot: self.idle[slot].tokens > 0)

    def _save(self, conversation: Conversation) -> None:
        if 0 < conversation.tokens <= self._size and not any(
            saved.begins_with(conversation) for saved in self._saved
        ):
            self._saved = [saved for saved in self._saved if not conversation.begins_with(saved)]
            self._saved.append(conversation)
            excess = sum(saved.tokens for saved in self._saved) - self._size
            while excess > 0:
                excess -= self._saved.pop(0).tokens

    def _load(self, generation: Generation, in_slot: Conversation) -> int:
        """Returns the tokens that the request then skips."""
        best, most = None, in_slot.shares(generation)
        kept = most / in_slot.tokens if in_slot.tokens else 0.0
        for saved in self._saved:
            shared = saved.shares(generation)
            if shared > most and shared >= _LOADED_FROM * saved.tokens and shared > kept * saved.tokens:
                best, most, kept = saved, shared, shared / saved.tokens
        if best:
            self._saved.remove(best)
        return most
