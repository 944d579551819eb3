"""What every API's reader and writer do."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import msgspec

from dispatcher.model_apis.pieces import Outcome, Piece
from dispatcher.model_apis.request import Json, Request

# llama.cpp adds these to the events of any API, if the request has the parameter beside them.
_EXTRAS = {"timings": "timings_per_token", "prompt_progress": "return_progress"}
_SAID_ONCE = frozenset({"index", "id", "type", "role", "finish_reason", "stop_reason", "matched_stop"})


class Reader(ABC):
    """Reads one answer of an engine. Its `outcome` has a `finish` once the answer is whole."""

    def __init__(self, request: Request, added: Collection[str] = (), resumed: bool = False) -> None:
        """`added` names the parameters that the agent put in for itself. What they bring reaches no piece."""
        self.outcome = Outcome()
        self.closed = False  # no event that follows can matter
        self.cut_short = False  # as in `Piece`, which waits until the answer is known to end here
        self.tokens = 0  # that the engine has written, by its own count or else by that of its events
        self._resumed = resumed
        self._unasked = [name for name, parameter in _EXTRAS.items() if parameter in added]
        self._logged = 0  # the tokens that the pieces account for
        self._part: str | None = None  # of the last piece

    def read_all(self, events: Iterable[Json]) -> list[Piece]:
        """The events that one read of the socket brought. Nearly always they make one piece.

        An event stays a piece by itself where tokens may have gone unseen: at the start of the reasoning or
        the text, and where the engine's count jumps. A pause must account for those.
        """
        pieces: list[Piece] = []
        last: Piece | None = None  # that more may be added to
        for event in events:
            for piece in self._read_counting(event):
                part = piece.part
                is_plain = part is not None and part == self._part and not piece.lumped
                if is_plain and last and part:
                    setattr(last, part, getattr(last, part) + getattr(piece, part))
                    last.tokens += piece.tokens
                    last.ids += piece.ids
                else:
                    pieces.append(piece)
                    last, self._part = piece if is_plain else None, part
            if self.closed:
                break
        return pieces

    def _read_counting(self, event: Json) -> Sequence[Piece]:
        outcome, timings = self.outcome, event.get("timings")
        if progress := event.get("prompt_progress"):
            outcome.prompt_tokens, outcome.cached_tokens = progress["total"], progress["cache"]
        if timings or progress:
            for name in self._unasked:
                event.pop(name, None)
        pieces = self.read(event)
        # Those of the last event are sent whether or not they were asked for. While the prompt is being read,
        # some builds still give those of the slot's last request.
        if timings and not progress:
            outcome.fields["timings"] = timings
            outcome.output_tokens = max(outcome.output_tokens, timings.get("predicted_n") or 0)
        if counted := outcome.output_tokens:
            self.tokens = max(self.tokens, counted)
        else:
            for piece in pieces:
                self.tokens += piece.tokens
        for piece in pieces:
            if piece.tokens or piece.text or piece.reasoning:
                piece.counted = not self._logged and counted > 0
                piece.tokens, self._logged = self.tokens - self._logged, self.tokens
                piece.lumped = piece.tokens != 1
        return pieces

    @abstractmethod
    def read(self, event: Json) -> Sequence[Piece]:
        """The pieces in the next event of a stream. Each that adds something is taken for one token."""

    @abstractmethod
    def read_whole(self, answer: Json) -> None:
        """Learn the outcome of an answer that wasn't streamed."""


class Writer(ABC):
    """Writes one job's answer as one well-formed stream, however many engines had a part in it."""

    content_type = "text/event-stream"
    padding = b"\n"  # fills the wait for an answer that isn't streamed, since JSON may begin with it

    def __init__(self, request: Request, job: str, model: Any, created: int) -> None:
        self.head: Json = {}  # names the job and the client's model, in place of the engine's names

    def name_model(self, model: str) -> None:
        """Before anything is written."""
        self.head["model"] = model

    @abstractmethod
    def events(self, piece: Piece) -> bytes:
        """The events for the next piece of the log."""

    @abstractmethod
    def idle(self) -> bytes:
        """An event that adds nothing. Clients that time the gaps between events never see a comment."""

    @abstractmethod
    def last(self, answer: Json) -> bytes:
        """The events that end the stream of this whole answer."""

    @abstractmethod
    def error(self, body: Json) -> bytes:
        """The events that end the stream with the error in this body."""

    @abstractmethod
    def whole(self, pieces: Sequence[Piece], outcome: Outcome) -> Json:
        """The answer that these pieces make."""

    def named(self, answer: Json) -> Json:
        """A whole answer as its client gets it."""
        return answer | self.head


def event_of(data: Json) -> bytes:
    """A server-sent event, named for its `type` if it has one."""
    if "type" not in data:
        return b"data: %b\n\n" % msgspec.json.encode(data)
    name = msgspec.json.encode(data["type"])[1:-1]  # an engine's name for an event can't break its line
    return b"event: %b\ndata: %b\n\n" % (name, msgspec.json.encode(data))


def add_up(parts: Iterable[Json]) -> Json:
    """The whole that a stream's events make: their texts and lists are joined."""
    by_name: dict[str, list[Any]] = {}
    for part in parts:
        for name, value in part.items():
            if value is not None:
                by_name.setdefault(name, []).append(value)
    return {name: _sum_of(name, values) for name, values in by_name.items()}


def _sum_of(name: str, values: list[Any]) -> Any:
    if name in _SAID_ONCE:
        return next(filter(None, values), values[0])
    if isinstance(values[0], dict):
        return add_up(values)
    if isinstance(values[0], list):
        return [one for value in values for one in value]
    return "".join(values) if isinstance(values[0], str) else values[-1]


def extras_in(event: Json) -> Json:
    return {name: event[name] for name in _EXTRAS if name in event}


def count(outcome: Outcome, usage: Any) -> None:
    """Take the counts in any API's `usage`. Anthropic's leaves the cached tokens out of the input."""
    if not isinstance(usage, dict):
        return
    if (prompt := usage.get("prompt_tokens", usage.get("input_tokens"))) is not None:
        read, written = usage.get("cache_read_input_tokens"), usage.get("cache_creation_input_tokens")
        outcome.prompt_tokens = prompt + (read or 0) + (written or 0)
    details = usage.get("prompt_tokens_details") or usage.get("input_tokens_details") or {}
    if (hits := details.get("cached_tokens", usage.get("cache_read_input_tokens"))) is not None:
        outcome.cached_tokens = hits
    outcome.output_tokens = usage.get("completion_tokens") or usage.get("output_tokens") or 0
