"""A generation's size in tokens, and what a network has learned about such sizes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from policies.engines.lengths import Lengths
from policies.engines.sessions import Session

_RATIO_PROMPTS = 100  # about so many of the latest prompts give the tokens in a byte
_LEAST_RATIO = 0.05
_MOST_TEMPLATE_TOKENS = 2**16  # that an engine adds to a prompt, for its template and for media
_ESTIMATE_MARGIN = 1.15  # on a prompt's tokens, until an engine has counted them


class Prompt(Protocol):
    """All that is known of a request: sizes in bytes, and hashes that each cover all the text before them."""

    @property
    def size(self) -> int: ...
    @property
    def blocks(self) -> Sequence[int]: ...
    @property
    def block_size(self) -> int: ...
    @property
    def limit(self) -> int | None: ...
    @property
    def counted_at_end(self) -> bool: ...


@dataclass(slots=True, eq=False)
class Demand:
    prompt: Prompt
    session: Session | None = None  # None if its prompt is too short to be known again
    prompt_tokens: float = 0.0
    counted: bool = False  # `prompt_tokens` is an engine's count, not an estimate
    kind: int = 0
    written: int = 0
    learned: int = 0  # `Lengths` knows that it got this far
    left: float = 1.0  # the tokens that it is expected to write yet
    fresh: float = 1.0  # what `left` was before its first token
    uncut: float = 1.0  # what `fresh` would be without a limit
    review_at: int = 0  # when `written` gets here, the expectations are out of date
    uncached: float = 0.0  # the tokens that it has to read, on the engine that knows most of it
    outgrew: float = 0.0  # the largest context that has refused it
    model: str = ""  # that began its answer
    owed_context: float = 0.0  # the largest that it could have had when its answer began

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
        prompt = self.prompt_tokens * (1 if self.counted else _ESTIMATE_MARGIN)
        return max(prompt + self.written + self.ample_answer, self.least_context)

    @property
    def ample_answer(self) -> float:
        """The tokens yet to write that it is unlikely to pass. Coding agents' limits say little."""
        limit = self.prompt.limit
        return min(2 * max(self.left, self.uncut), math.inf if limit is None else limit - self.written)

    @property
    def begins_session(self) -> bool:
        """If so, what a cache holds of its prompt is no conversation, but a prefix that many share."""
        session = self.session
        return session is not None and session.calls == 1 and not (session.is_branch or self.written)

    @property
    def block_tokens(self) -> float:
        return self.prompt_tokens * self.prompt.block_size / self.prompt.size

    def could_have(self, prompt_tokens: int) -> bool:
        return prompt_tokens <= self.prompt.size + _MOST_TEMPLATE_TOKENS

    def tokens_in(self, blocks: int) -> float:
        """The tokens in so many leading blocks of its prompt. An engine always reads the last token."""
        share = min(1.0, blocks * self.prompt.block_size / self.prompt.size)
        return min(share * self.prompt_tokens, self.context - 1)


class Sizes:
    """One network's tokens in a byte, and its answers' lengths."""

    def __init__(self, bytes_per_token: float) -> None:
        self._lengths = Lengths()
        self._assumed_ratio = self._ratio = 1 / bytes_per_token
        self._prompts = 0

    def estimate(self, demand: Demand) -> None:
        if not demand.counted:
            demand.prompt_tokens = max(1.0, demand.prompt.size * self._ratio)
        if not demand.learned:
            demand.kind = Lengths.kind(demand.prompt.size * self._assumed_ratio)
        left, limit = self._lengths.left, demand.prompt.limit
        demand.left = left(demand.kind, demand.written, limit)
        if not demand.written:
            demand.fresh = demand.left
            demand.uncut = demand.left if limit is None else left(demand.kind, 0)
        demand.review_at = demand.written + math.ceil(max(2.0, demand.left / 4))

    def count_prompt(self, demand: Demand, tokens: int) -> None:
        """The mean moves by a small factor at most, so that one wild count does no harm."""
        demand.prompt_tokens, demand.counted, ratio = max(1.0, tokens), True, tokens / demand.prompt.size
        self._prompts = min(self._prompts + 1, _RATIO_PROMPTS)
        ratio = max(ratio, _LEAST_RATIO)
        self._ratio += (min(max(ratio, self._ratio / 2), 2 * self._ratio) - self._ratio) / (self._prompts + 1)

    def learn(self, demand: Demand, completed: bool = False) -> None:
        """Note how far it has come. Open answers count too, or the short ones would be all we knew."""
        limit = demand.prompt.limit
        ended = completed and (limit is None or demand.written < limit)
        if ended or demand.written > demand.learned:
            self._lengths.observe(demand.kind, min(demand.learned, demand.written), demand.written, ended)
            demand.learned = demand.written
