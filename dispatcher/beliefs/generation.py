"""What is known of one generation, from its arrival to its end."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dispatcher.beliefs.accounts import Accounts, Wager
from dispatcher.beliefs.prompt import Prompt
from dispatcher.beliefs.sessions import Session
from dispatcher.plan import constants as k
from dispatcher.plan.plan import Decision
from dispatcher.plan.snapshot import Hit

_MOST_TEMPLATE_TOKENS = 2**16  # that an engine adds to a prompt, for its template and for media


class Lookup(NamedTuple):
    """What it would find in one engine's cache, and how fresh that is."""

    hits: Sequence[Hit]
    version: int
    at: float


@dataclass(slots=True)
class Hold:
    """A wait for room in the caches of some engines."""

    accounts: Sequence[Accounts]  # of those engines
    booked_until: float
    counts: bool = False  # an engine could have begun it, so its wait since is the hold's doing
    cost: float = 0.0


@dataclass(slots=True, eq=False)
class Generation:
    id: str
    prompt: Prompt
    user: str = ""
    weight: float = 1.0
    born: float = 0.0
    names_slot: bool = True  # its route lets us name its slot
    session: Session | None = None  # None if its prompt is too short to be known again

    # Its size, in tokens
    prompt_tokens: float = 0.0
    counted: bool = False  # `prompt_tokens` is an engine's count, not an estimate
    written: int = 0
    carried: int = 0  # those that it had written when it last started
    learned: int = 0  # `Lengths` knows that it got this far
    left: float = 1.0  # that it is expected to write yet
    fresh: float = 1.0  # what `left` was before its first token
    uncut: float = 1.0  # what `fresh` would be without a limit
    review_at: int = 0  # when `written` gets here, those are out of date
    uncached: float = 0.0  # to prefill, on the engine that caches the most of it
    lookups: dict[Hashable, Lookup] = field(default_factory=dict)  # by engine
    redo: float = 0.0  # the seconds of work that a pause would lose

    # The engines that it fits
    outgrew: float = 0.0  # the largest context that has refused it
    model: str = ""  # that began its answer
    owed_context: float = 0.0  # the largest that it could have had when its answer began

    # What the plan has done with it
    decision: Decision | None = None  # the latest
    starts_between: tuple[float, float] | None = None  # the earliest and latest times that were expected
    delay: float = 0.0  # the seconds by which bets have put it off
    promised: bool = False  # another has been paused for it, or the disk has done its part
    left_engine: Hashable | None = None  # it has been paused to move from this one
    moves: int = 0
    transfers: int = 0  # that it has waited for since its last token
    restoring_on: Hashable | None = None  # the engine that is restoring a file for it
    hold: Hold | None = None
    wagers: list[Wager] = field(default_factory=list)

    @property
    def context(self) -> float:
        return self.prompt_tokens + self.written

    @property
    def least_context(self) -> float:
        """With less than this, it can't start."""
        return max(self.context, self.outgrew) + 1

    @property
    def ample_context(self) -> float:
        """With this, it can be expected to end without being cut short."""
        prompt = self.prompt_tokens * (1 if self.counted else 1 + k.TOKEN_ERROR)
        return max(prompt + self.written + self.ample_output, self.least_context)

    @property
    def ample_output(self) -> float:
        """The tokens yet to write that it is unlikely to pass. Coding agents' limits say little."""
        limit = self.prompt.limit
        return min(2 * max(self.left, self.uncut), math.inf if limit is None else limit - self.written)

    @property
    def block_tokens(self) -> float:
        return self.prompt_tokens * self.prompt.block_size / self.prompt.size

    def could_have(self, prompt_tokens: int) -> bool:
        return prompt_tokens <= self.prompt.size + _MOST_TEMPLATE_TOKENS

    def tokens_in(self, blocks: int) -> float:
        """The tokens in so many leading blocks of its prompt. An engine always prefills the last token."""
        return min(blocks * self.block_tokens, self.prompt_tokens, self.context - 1)
