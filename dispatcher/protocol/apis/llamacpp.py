"""llama.cpp's own `/completion` and `/infill`."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import Any

from dispatcher.protocol.apis.base import Json, Reader, Writer, add_up, event_of, extras_in
from dispatcher.protocol.generation import Request, answer_count
from dispatcher.protocol.pieces import Outcome, Piece

_CONTENT = ("content", "tokens", "completion_probabilities")


class LlamaCppReader(Reader):
    """Several answers to one request, or more than the text of one, go on as the engine wrote them."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._expected = answer_count(request)
        self._ended: list[Json] = []  # the last event of each answer
        self._verbatim = self._expected > 1 or any(map(request.body.get, ("n_probs", "return_tokens")))

    def read(self, event: Json) -> Sequence[Piece]:
        if event.get("stop"):
            self.read_whole(event)
            return () if self.closed else [Piece(event=event, tokens=0)]
        if event.get("prompt_progress"):
            return [Piece(extra=extras_in(event), tokens=0)]
        if self._verbatim:
            return [Piece(event=event)]
        self.outcome.prompt_tokens = event.get("tokens_evaluated")
        self.outcome.output_tokens = event.get("tokens_predicted") or 0
        if not event["content"]:  # it ends the turn or may begin a stop string, so it is no checkpoint
            return ()
        return [Piece(event["content"], ids=event.get("tokens") or [], extra=extras_in(event))]

    def read_whole(self, answer: Json) -> None:
        """Called for each of the answers."""
        outcome, ended = self.outcome, self._ended
        ended.append(answer)
        outcome.prompt_tokens = sum(one.get("tokens_evaluated") or 0 for one in ended)
        outcome.output_tokens = sum(one.get("tokens_predicted") or 0 for one in ended)
        if len(ended) >= self._expected:
            outcome.cached_tokens = (answer.get("timings") or {}).get("cache_n")
            outcome.finish = "length" if answer.get("stop_type") == "limit" else "stop"
            outcome.stop, outcome.fields, self.closed = answer.get("stopping_word") or None, answer, True


class LlamaCppWriter(Writer):
    def __init__(self, request: Request, job: str, model: Any, created: int) -> None:
        self.head = {"model": model}
        self._several = answer_count(request) > 1
        self._wanted = request.body.get("response_fields")
        self._prompt_tokens = self._written = 0

    def events(self, piece: Piece) -> bytes:
        if piece.event:
            return event_of(self.named(piece.event) if piece.event.get("stop") else piece.event)
        self._prompt_tokens += piece.prompt_tokens
        self._written += piece.tokens
        counts = {"tokens_predicted": self._written, "tokens_evaluated": self._prompt_tokens}
        said = {"index": 0, "content": piece.text, "tokens": piece.ids, "stop": False, "id_slot": -1}
        return event_of(said | counts | piece.extra)

    def idle(self) -> bytes:
        return self.events(Piece(tokens=0))

    def last(self, answer: Any) -> bytes:
        final = answer[-1] if isinstance(answer, list) else answer
        rest = {name: value for name, value in final.items() if name not in _CONTENT}
        return event_of(self.named(rest | {"content": "", "tokens": []}))

    def error(self, body: Json) -> bytes:
        return event_of(body)

    def whole(self, pieces: Sequence[Piece], outcome: Outcome) -> Any:
        """Several answers make a list, in the order in which they ended."""
        parts: dict[int, list[Json]] = defaultdict(list)
        for piece in pieces:
            event = piece.event or {"content": piece.text}
            parts[event.get("index", 0)].append({name: event[name] for name in _CONTENT if name in event})
        final = outcome.fields if self._several else self._final(outcome)
        ends = [*(piece.event for piece in pieces if piece.event.get("stop")), final]
        answers = [end | add_up(parts[end.get("index", 0)]) for end in ends]
        return answers if self._several else answers[0]

    def named(self, answer: Any) -> Any:
        """The engine isn't given `response_fields`, since the agent needs the counts that they leave out."""
        if isinstance(answer, list):
            return list(map(self.named, answer))
        answer = super().named(answer)
        if not (self._wanted and isinstance(self._wanted, list)):
            return answer
        chosen = {}
        for path in map(str, self._wanted):
            with suppress(LookupError, TypeError):
                chosen[path] = reduce(getitem, path.split("/"), answer)
        return chosen

    def _final(self, outcome: Outcome) -> Json:
        """After a pause the engine's last event tells only of the last stretch."""
        return outcome.fields | {
            "index": 0,
            "content": "",
            "tokens": [],
            "stop": True,
            "stop_type": "limit" if outcome.finish == "length" else "word" if outcome.stop else "eos",
            "stopping_word": outcome.stop or "",
            "tokens_predicted": outcome.output_tokens,
            "tokens_evaluated": outcome.prompt_tokens or 0,
        }
