"""A generation's log: rebuilt from what the daemon sent, and extended with what the engine writes."""

from collections.abc import Sequence
from typing import Any

import msgspec

from dispatcher.agent.backend import Work
from dispatcher.agent.engines.errors import Unfaithful
from dispatcher.agent.engines.model import Model
from dispatcher.model_apis.pieces import OUTLAST_A_PAUSE, Outcome, Piece


class Transcript:
    def __init__(self, work: Work, model: Model, streamed: bool) -> None:
        self._work = work
        self._model = model
        self._streamed = streamed
        self.pausable = True
        self._begin(_last_answer(work.output))

    def _begin(self, pieces: list[Piece]) -> None:
        self.resumed = self.has_words = any(map(_is_shown, pieces))
        self.pieces = pieces = pieces if self.resumed else []
        self.carried = sum(piece.tokens for piece in pieces)  # by the engine's count, once that is known
        self.prompt_tokens = sum(piece.prompt_tokens for piece in pieces)
        self._cached = next((one.cached_tokens for one in pieces if one.cached_tokens is not None), None)

    @property
    def can_begin_again(self) -> bool:
        """Whether its client has seen nothing of it."""
        return not (self._streamed and self.has_words)

    def begin_again(self) -> None:
        self._begin([])

    def commit(self, reason: str) -> None:
        """The answer must run to its end from here."""
        if self.pausable:
            self.pausable = False
            self._work.commit(reason)

    def add(self, pieces: Sequence[Piece], run: Outcome) -> None:
        """`run` is what the engine has told so far, of the request that it was last sent."""
        for piece in pieces:
            if not self.pieces:
                piece.model, piece.weights = self._model.model, self._model.weights
            if run.prompt_tokens and not self.prompt_tokens:
                piece.prompt_tokens = self.prompt_tokens = max(run.prompt_tokens - self.carried, 1)
            if run.cached_tokens is not None and self._cached is None:
                piece.cached_tokens = self._cached = run.cached_tokens
            if not piece.is_checkpoint:
                self.commit("a tool call has begun" if piece.call else "the engine wrote more than text")
            # With nothing in its log, a job that can't be resumed starts over unnoticed.
            if self.pausable or self._streamed:
                self._work.emit(piece)
            self.pieces.append(piece)
            self.has_words = self.has_words or _is_shown(piece)

    def outcome(self, run: Outcome, tokens: int) -> Outcome:
        """Of the whole answer. What the engine said is true of that only if it wrote all of it."""
        tokens = run.output_tokens or tokens  # one token can make two events, so the engine's count is better
        if not self.resumed:
            return msgspec.structs.replace(run, output_tokens=tokens)
        fields = {name: value for name, value in run.fields.items() if name in OUTLAST_A_PAUSE}
        prompt = self.prompt_tokens or max((run.prompt_tokens or 0) - self.carried, 0)
        # A resumed job finds its own answer in the cache too.
        cached = run.cached_tokens if self._cached is None else self._cached
        cached = None if cached is None else min(cached, prompt)
        return Outcome(prompt, cached, self.carried + tokens, run.finish, run.stop, fields=fields)


def _is_shown(piece: Piece) -> bool:
    """Others only tell how far the prompt has been read."""
    return bool(piece.text or piece.reasoning or not piece.is_checkpoint)


def _last_answer(log: Sequence[Any]) -> list[Piece]:
    try:
        pieces = msgspec.convert(list(log), list[Piece])
    except msgspec.ValidationError:
        raise Unfaithful("its log is not a model's") from None
    return pieces[max((at for at, piece in enumerate(pieces) if piece.model), default=0) :]
