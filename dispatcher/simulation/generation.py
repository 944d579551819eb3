"""A request as a simulated engine sees it."""

from collections.abc import Sequence
from dataclasses import dataclass

BLOCK_TOKENS = 512


@dataclass(slots=True, eq=False)
class Generation:
    """One request to one engine. A resumed answer is a new request, which reads what was `carried` too."""

    prompt: int
    output: int  # the whole answer's length
    blocks: Sequence[int] = ()
    block_tokens: int = BLOCK_TOKENS
    carried: int = 0
    slot: int | None = None  # the slot that it asks for, from 0; only a slotted engine heeds it
    request: object = None  # the same for all the stretches of one answer
    taken_slot: int = 0  # the one that it got
    cached: int = 0
    unread: int = 0
    first_step: int | None = None  # the step that wrote its first token

    @property
    def context(self) -> int:
        return self.prompt + self.carried

    @property
    def blocks_read(self) -> int:
        """If it stops while reading, only these stay cached. Otherwise a restart would read for free."""
        if not self.unread:
            return len(self.blocks)
        # The last cached block may be a part of one, or lack the one token that is always read.
        found = -(-self.cached // self.block_tokens)
        return max(found, (self.context - self.unread) // self.block_tokens)

    def skips(self, blocks: int) -> int:
        """The tokens that so many cached blocks spare it. It always reads at least one."""
        return max(0, min(blocks * self.block_tokens, self.prompt, self.context - 1))
