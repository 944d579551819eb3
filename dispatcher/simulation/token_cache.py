"""A cache of so many tokens, like vLLM's and SGLang's. A prefix that prompts share is held once.

A running request's blocks count toward the size and can't be evicted. When it ends they become the most
recently used, last block first, so that the end of a prompt is evicted before its beginning.
"""

from collections import OrderedDict
from itertools import takewhile

from dispatcher.simulation.generation import Generation


class TokenCache:
    def __init__(self, size: float) -> None:
        self._size = size
        self._held = 0  # tokens
        self._tokens: dict[int, int] = {}  # of every block that is held
        self._users: dict[int, int] = {}  # of each block that running requests use
        self._unused: OrderedDict[int, None] = OrderedDict()  # least recently used first

    def holds(self, generation: Generation) -> int:
        return generation.skips(len(list(takewhile(self._tokens.__contains__, generation.blocks))))

    def can_begin(self, generation: Generation) -> bool:
        return True

    def begin(self, generation: Generation) -> int:
        cached = self.holds(generation)
        for block in generation.blocks:
            if block not in self._tokens:
                self._tokens[block] = generation.block_tokens
                self._held += generation.block_tokens
            self._unused.pop(block, None)
            self._users[block] = self._users.get(block, 0) + 1
        self._evict()
        return cached

    def end(self, generation: Generation, written: int) -> None:
        read = generation.blocks_read
        for position, block in reversed(list(enumerate(generation.blocks))):
            if others := self._users.pop(block) - 1:
                self._users[block] = others
            elif position < read:
                self._unused[block] = None
            else:
                self._held -= self._tokens.pop(block)
        self._evict()

    def _evict(self) -> None:
        while self._held > self._size and self._unused:
            block, _ = self._unused.popitem(last=False)
            self._held -= self._tokens.pop(block)
