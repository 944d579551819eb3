"""A generation: rebuilt from its log, and extended with what the engine writes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from dispatcher.agent.backend import Counts, Work
from dispatcher.agent.generation.engine import CannotContinue, Rejected
from dispatcher.agent.generation.filters import ReasoningFilter, StopFilter
from dispatcher.protocol.generation import Request
from dispatcher.protocol.identity import is_same_model
from dispatcher.protocol.messages import Ending
from dispatcher.protocol.pieces import OUTLAST_A_PAUSE, Outcome, Piece

_ENDINGS: dict[str | None, Ending] = {"length": "limit", "tool_calls": "tool", "function_call": "tool"}


class Step(msgspec.Struct):
    """One event from an engine. With no tokens and no finish, it only tells of the prompt."""

    text: str = ""  # as the model wrote it
    tokens: int = 0
    ids: Sequence[int] = ()
    finish: str | None = None
    pieces: Sequence[Piece] = ()  # in place of `text`, where the engine has parsed that
    extra: dict[str, Any] = {}  # as in `Piece`, for `text`
    prompt_tokens: int | None = None  # of the user's prompt, without what we appended to it
    uncached: int | None = None  # the tokens that the engine must read before it can write
    cached: int | None = None  # those that it didn't have to read
    thinking: bool = False  # the prompt has opened the model's reasoning
    outcome: Outcome | None = None  # with the finish: what else the engine said of this run
    whole: Any = None  # the answer itself, if the engine was asked for that


class Habits(NamedTuple):
    """How an engine would treat one request on its own route."""

    model: str
    limit: int | None
    # The fields in which it gives a `<think>` block, if any. None: the block stays in the answer.
    reasoning_fields: tuple[str, ...] | None


class Transcript:
    """Counts the tokens, keeps the log, and knows whether the answer could go on from where it stands."""

    def __init__(self, request: Request, work: Work, habits: Habits, parsed: bool, resumable: bool) -> None:
        """`parsed` is for an answer that has yet to begin: one that has, goes on as it began."""
        self._work = work
        self._limit = habits.limit
        self._seen = request.stream
        self.resumable = resumable
        self.pieces = _answer_so_far(work.output, habits.model, request.stream)
        self.parsed = self.pieces[0].parsed if self.pieces else parsed
        self.tokens = sum(piece.tokens for piece in self.pieces)
        self.resumed = self.tokens > 0
        self.prompt_tokens = sum(piece.prompt_tokens for piece in self.pieces)
        self.finish = self.pieces[-1].finish if self.pieces else None
        self.whole: Any = None
        self.room: int | None = None  # in the context, if the engine refuses a limit that goes past that
        self._cached = next((one.cached_tokens for one in self.pieces if one.cached_tokens is not None), None)
        self._run = Outcome()
        self._missed = 0  # tokens of earlier runs that the daemon hasn't been told of
        self._logged = self.tokens  # those that the pieces account for
        self._ids: list[int] = []  # of the others
        # What the next piece must tell, by its field.
        self._news: dict[str, Any] = {} if self.pieces else {"model": habits.model, "parsed": self.parsed}
        self._parting = _Parting(request, habits, self.pieces)

    @property
    def written(self) -> str:
        """All that the model has written, including what the client hasn't been shown."""
        return "".join(piece.written for piece in self.pieces)

    @property
    def shown(self) -> tuple[str, str]:
        """The reasoning and the text."""
        return "".join(one.reasoning for one in self.pieces), "".join(one.text for one in self.pieces)

    @property
    def remaining(self) -> int | None:
        return None if self._limit is None else self._limit - self.tokens

    @property
    def is_spent(self) -> bool:
        return self.resumed and self._limit is not None and self.tokens >= self._limit

    @property
    def can_retry(self) -> bool:
        """Whether another try could go on from here, or begin again unnoticed."""
        return self.resumable or not (self._seen and self.pieces)

    @property
    def ending(self) -> Ending:
        """llama.cpp calls a response complete even when the limit cut it short."""
        at_limit = self.parsed and self._limit is not None and self.tokens >= self._limit
        return _ENDINGS.get(self.finish, "limit" if at_limit else "end")

    def recount(self, tokens: int) -> None:
        """The engine's own count of the answer so far. Its stream may have had fewer events than tokens."""
        self._missed = max(0, tokens - self.tokens)
        self.tokens += self._missed

    def commit(self) -> None:
        """What comes next can't be continued, so the job must run to its end."""
        if self.resumable:
            self.resumable = False
            self._work.commit()

    def add(self, step: Step) -> None:
        if self._limit == 0 and not self.parsed and (step.tokens or step.finish):
            # The engine was asked for one token, to have the prompt counted.
            step = Step(finish="length", prompt_tokens=step.prompt_tokens)
        self._note_prompt(step)
        self.tokens += step.tokens
        missed = self._missed if step.tokens else 0  # sooner, they would say that the prompt has been read
        self._missed -= missed
        self._work.count(Counts(step.tokens + missed, self.prompt_tokens or None, step.cached))
        for piece in step.pieces:
            self._append(piece)
        if step.outcome:
            self._run, self.whole = step.outcome, step.whole
        if self.parsed:
            self.finish = step.finish
            return
        # Tokens with no text are never a checkpoint: they are half a character, or the end of the
        # turn, and a model that is resumed after the end of its turn invents another.
        self._ids += step.ids
        if step.text or step.finish:
            piece = self._parting.piece_for(step)
            self.finish = piece.finish
            self._append(piece)

    def outcome(self) -> Outcome:
        """Of the whole answer. What the engine said is true of that only if it wrote all of it."""
        run = self._run
        if self.parsed and not self.resumed:
            return msgspec.structs.replace(run, output_tokens=run.output_tokens or self.tokens)
        fields = {name: value for name, value in run.fields.items() if name in OUTLAST_A_PAUSE}
        # A resumed job finds its own answer in the cache too.
        cached = None if self._cached is None else min(self._cached, self.prompt_tokens)
        return Outcome(self.prompt_tokens, cached, self.tokens, self.finish, run.stop, fields=fields)

    def _note_prompt(self, step: Step) -> None:
        if step.thinking and not self.resumed:
            self._news["thinking"] = True
            self._parting.open_reasoning()
        if step.prompt_tokens and not self.prompt_tokens:
            self._news["prompt_tokens"] = self.prompt_tokens = step.prompt_tokens
        if step.cached is not None and self._cached is None:
            self._news["cached_tokens"] = self._cached = step.cached

    def _append(self, piece: Piece) -> None:
        piece.tokens, self._logged = self.tokens - self._logged, self.tokens
        if self._ids:
            piece.ids, self._ids = self._ids if len(self._ids) == piece.tokens else [], []
        while self._news:
            setattr(piece, *self._news.popitem())
        if not piece.is_checkpoint:
            self.commit()
        # With nothing in its log, a job that can't be resumed starts over unnoticed.
        if self.resumable or self._seen:
            self._work.emit(msgspec.to_builtins(piece))
        self.pieces.append(piece)


class _Parting:
    """Makes pieces of a model's own text. Engines match stop strings and tags one request at a time."""

    def __init__(self, request: Request, habits: Habits, pieces: list[Piece]) -> None:
        written = "".join(piece.written for piece in pieces)
        self._fields = habits.reasoning_fields
        self._named_fields = False
        self._echo = request.body.get("prompt") if request.body.get("echo") and not written else ""
        self._stops = StopFilter(request.stops)
        self._reasoning = ReasoningFilter("answer" if self._fields is None else "unknown")
        if pieces and pieces[0].thinking:
            self.open_reasoning()
        self._filter(written, last=False)  # puts back what the filters were holding

    def open_reasoning(self) -> None:
        if self._fields is not None:
            self._reasoning = ReasoningFilter("thinking")

    def piece_for(self, step: Step) -> Piece:
        reasoning, text = self._filter(step.text, last=step.finish is not None)
        piece = Piece(text, finish="stop" if self._stops.stopped else step.finish, extra=step.extra)
        if self._echo:
            piece.text, self._echo = self._echo + text, ""
        if reasoning and self._fields:
            piece.reasoning = reasoning
            if not self._named_fields:
                piece.reasoning_fields, self._named_fields = self._fields, True
        if piece.text != step.text:
            piece.raw = step.text
        return piece

    def _filter(self, text: str, last: bool) -> tuple[str, str]:
        text = self._stops.feed(text, last)
        return self._reasoning.feed(text, last or self._stops.stopped)


def _answer_so_far(log: Sequence[Any], model: str, seen: bool) -> list[Piece]:
    """One answer never mixes two models. It begins again if its client has seen none of it."""
    try:
        pieces = msgspec.convert(list(log), list[Piece])
    except msgspec.ValidationError:
        raise CannotContinue from None
    pieces = pieces[max((at for at, piece in enumerate(pieces) if piece.model), default=0) :]
    if not pieces or not pieces[0].model or is_same_model(pieces[0].model, model):
        return pieces
    if seen:
        message = f"the model {pieces[0].model!r} began this answer, but the engine now serves {model!r}"
        raise Rejected(message, "model_changed", 502)
    return []
