"""An engine that batches and caches, as a model with no clock.

Before each step it admits waiting requests in order, while it has a free slot and the next prompt fits in
`memory_tokens` with `_HEADROOM` to spare or nothing is held. An engine without slots also admits none while
`chunk` prompt tokens are unread. A step reads up to `chunk` prompt tokens, and writes a token for each
request whose prompt was read before it. The oldest prompt is read first, but on llama.cpp the one in the
lowest slot. `docs/how-to/replay.md` gives a step's length. A request's first token comes at the end of the
step that finishes its prompt.

At admission a request skips what the cache holds of its prompt. A request that is stopped leaves only what
was read in the cache. When it resumes, it reads its answer so far again, unless a slot still has that.
"""

import math
from collections import deque
from typing import Protocol

from dispatcher.config.network import SimulatedEngine
from dispatcher.simulation.generation import BLOCK_TOKENS, Generation
from dispatcher.simulation.slot_cache import LlamaCache, OllamaCache
from dispatcher.simulation.token_cache import TokenCache

__all__ = ["BLOCK_TOKENS", "Batcher", "Cache", "Generation", "empty_cache"]

_HEADROOM = 256  # tokens of memory that a request must find free beyond its prompt


class Cache(Protocol):
    def holds(self, generation: Generation) -> int:
        """The tokens of its prompt that are cached anywhere."""

    def can_begin(self, generation: Generation) -> bool:
        """False while it must wait for a slot."""

    def begin(self, generation: Generation) -> int:
        """It is admitted. Returns the tokens that it skips."""

    def end(self, generation: Generation, written: int) -> None:
        """It has finished or was stopped, after writing so many tokens."""


def empty_cache(settings: SimulatedEngine) -> Cache:
    if settings.slots and settings.slotted:
        return LlamaCache(settings.slots, settings.cache_tokens, settings.shared_context)
    if settings.slots and settings.kind == "ollama":
        return OllamaCache(settings.slots)
    return TokenCache(settings.cache_tokens)


class Batcher:
    """Call `begin_step`, let that many seconds pass, then call `end_step`."""

    def __init__(self, settings: SimulatedEngine) -> None:
        self.settings = settings
        self.writing: dict[Generation, None] = {}
        self._queue: deque[Generation] = deque()
        self._reading: deque[Generation] = deque()
        self._beginning: list[Generation] = []  # their prompts end in this step
        self._ending: dict[int, list[Generation]] = {}  # by the step that writes their last token
        self.cache = empty_cache(settings)
        self._steps = 0  # that have ended
        self._unread = 0
        self._being_read = 0  # tokens, in the step that is under way
        self._read_context = 0  # of the requests that are reading
        self._write_context = 0

    @property
    def open(self) -> int:
        return len(self._queue) + len(self._reading) + len(self.writing)

    @property
    def unread(self) -> int:
        queued = sum(waiting.context - self.cached(waiting) for waiting in self._queue)
        return self._being_read + self._unread + queued

    def cached(self, generation: Generation) -> int:
        """The tokens of its prompt that the cache holds now."""
        return self.cache.holds(generation)

    def written(self, generation: Generation) -> int:
        """Its tokens so far, less those carried."""
        if generation.first_step is None:
            return 0
        return min(self._steps - generation.first_step, max(1, generation.output - generation.carried))

    def add(self, generation: Generation) -> None:
        self._queue.append(generation)

    def remove(self, generation: Generation) -> None:
        """Its client has hung up, or it has ended."""
        if generation in self.writing:
            del self.writing[generation]
            self._write_context -= generation.context + self.written(generation)
            self.cache.end(generation, self.written(generation))
        elif generation in self._reading:
            self._reading.remove(generation)
            self._unread -= generation.unread
            self._read_context -= generation.context
            self.cache.end(generation, 0)
        elif generation in self._queue:
            self._queue.remove(generation)

    def begin_step(self) -> float:
        settings = self.settings
        if self._queue:
            self._admit()
        # A request's first token comes with the end of its prompt, at no further cost.
        room, writers, context = settings.chunk, len(self.writing), self._write_context
        while self._reading and room:
            first = self._reading[0]
            read = min(room, first.unread)
            room, first.unread, self._unread = room - read, first.unread - read, self._unread - read
            if not first.unread:
                self._begin_writing(self._reading.popleft())
        self._being_read = settings.chunk - room
        tokens = self._being_read + writers
        return settings.step + settings.per_token * tokens + settings.per_context * context

    def end_step(self) -> tuple[list[Generation], list[Generation]]:
        """The requests that wrote their first token, and those that wrote their last."""
        ending = self._ending.pop(self._steps, ())
        self._steps += 1
        self._being_read = 0
        self._write_context += len(self.writing)
        if not ending and not self._beginning:
            return [], []
        began = [generation for generation in self._beginning if generation in self.writing]
        ended = [generation for generation in ending if generation in self.writing]
        self._beginning.clear()
        for generation in ended:
            self.remove(generation)
        return began, ended

    def _admit(self) -> None:
        settings = self.settings
        most_unread = settings.chunk if isinstance(self.cache, TokenCache) else math.inf
        while self._unread < most_unread and len(self._reading) + len(self.writing) != settings.slots:
            # One that waits for a particular slot doesn't hold up the others.
            generation = next(filter(self.cache.can_begin, self._queue), None)
            if generation is None:
                return
            held = self._read_context + self._write_context
            if held and held + generation.context + _HEADROOM > settings.memory_tokens:
                return
            self._queue.remove(generation)
            self._reading.append(generation)
            generation.cached = self.cache.begin(generation)
            generation.unread = generation.context - generation.cached
            self._unread += generation.unread
            self._read_context += generation.context
            if settings.slotted:
                self._reading = deque(sorted(self._reading, key=lambda reader: reader.taken_slot))

    def _begin_writing(self, generation: Generation) -> None:
        generation.first_step = self._steps
        self.writing[generation] = None
        self._beginning.append(generation)
        self._read_context -= generation.context
        self._write_context += generation.context
        last_step = self._steps + max(0, generation.output - generation.carried - 1)
        self._ending.setdefault(last_step, []).append(generation)
