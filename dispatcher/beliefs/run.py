"""One generation on one engine, from its start until it stops."""

from dataclasses import dataclass

from dispatcher.beliefs.cache import Conversation, Match
from dispatcher.beliefs.generation import Generation
from dispatcher.plan.snapshot import Restore


@dataclass(slots=True, eq=False)
class Run:
    generation: Generation
    started_at: float
    conversation: Conversation
    match: Match
    uncached: float  # the tokens that it is taken to prefill
    seen_before: float  # its tokens that some engine has prefilled already, for its session or before a pause
    plain_cached: float | None = None  # where we named its slot: what the engine's own choice would have held
    slot: int | None = None  # once it is known
    restored: Restore | None = None  # that put its prompt in its slot
    loads: bool = False  # it waits for its model
    passed: tuple[int, float] | None = None  # when one ahead of it first ended: how many were ahead, and when
    alone: bool = False  # no other has run beside it, for all we know
    is_unseen: bool = False  # its answer comes in one piece, so nobody knows when it did its work
    written: int = 0
    has_ended: bool = False  # by itself
    prompt_told: bool = False
    cache_told: bool = False
    cache_known: bool = False  # from the engine's count, or from the timing

    @property
    def prompt(self) -> float:
        """The tokens that the engine was sent."""
        return self.generation.prompt_tokens + self.generation.carried

    @property
    def recount(self) -> float:
        """The true tokens in one of `match`'s, which were counted before the engine told the prompt's."""
        return self.generation.block_tokens / self.conversation.block_tokens
