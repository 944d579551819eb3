"""llama.cpp's own `/completion` and `/infill`."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from dispatcher.model_apis.base import Reader, Writer, add_up, event_of, extras_in
from dispatcher.model_apis.pieces import Outcome, Piece
from dispatcher.model_apis.request import Json, Request

_CONTENT = ("content", "tokens", "completion_probabilities")


class LlamaCppReader(Reader):
    """Several answers to one request, or more than the text of one, go on as the engine wrote them."""

    def __init__(self, request: Request, added: Collection[str] = (), resumed: bool = False) -> None:
        super().__init__(request, added, resumed)
        self._expected = request.answers
        self._ended: list[Json] = []  # the last event of each answer
        self._verbatim = self._expected > 1 or any(map(request.body.get, ("n_probs", "return_tokens")))

    def read(self, event: Json) -> Sequence[Piece]:
        if event.get("stop", True):  # `response_fields` may leave it out of the last event
            self.read_whole(event)
            return () if self.closed else [Piece(event=event, tokens=0)]
        if event.get("tokens_predicted") == 0:  # the prompt is being read
            return [Piece(extra=extra, tokens=0)] if (extra := extras_in(event)) else ()
        if self._verbatim:
            return [Piece(event=event)]
        self.outcome.prompt_tokens = event.get("tokens_evaluated")
        self.outcome.output_tokens = event.get("tokens_predicted") or 0
        if not event["content"]:  # it ends the turn or may begin a stop string, so it is no checkpoint
            return ()
        return [Piece(event["content"], ids=tuple(event.get("tokens") or ()), extra=extras_in(event))]

    def read_whole(self, answer: Json) -> None:
        """Called for each of the answers."""
        outcome, ended = self.outcome, self._ended
        ended.append(answer)
        # `response_fields` may leave these out too.
        outcome.prompt_tokens = (
            sum(one.get("tokens_evaluated") or 0 for one in ended) or outcome.prompt_tokens
        )
        outcome.output_tokens = (
            sum(one.get("tokens_predicted") or 0 for one in ended) or outcome.output_tokens
        )
        if len(ended) >= self._expected:
            outcome.cached_tokens = (answer.get("timings") or {}).get("cache_n", outcome.cached_tokens)
            outcome.finish = "length" if answer.get("stop_type") == "limit" else "stop"
            outcome.stop, outcome.fields, self.closed = answer.get("stopping_word") or None, answer, True


class LlamaCppWriter(Writer):
    def __init__(self, request: Request, job: str, model: Any, created: int) -> None:
        self.head = {"model": model}
        self._several = request.answers > 1
        self._picks_fields = bool(request.body.get("response_fields"))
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
        emptied: Json = {
            name: nothing for name, nothing in (("content", ""), ("tokens", [])) if name in final
        }
        return event_of(self.named(rest | emptied))

    def error(self, body: Json) -> bytes:
        return event_of(body)

    def whole(self, pieces: Sequence[Piece], outcome: Outcome) -> Any:
        """Several answers make a list, in the order in which they ended."""
        if self._picks_fields:
            return outcome.fields
        parts: dict[int, list[Json]] = defaultdict(list)
        for piece in pieces:
            event = piece.event or {"content": piece.text}
            parts[event.get("index", 0)].append({name: event[name] for name in _CONTENT if name in event})
        final = outcome.fields if self._several else self._final(outcome)
        ends = [*(piece.event for piece in pieces if piece.event.get("stop")), final]
        answers = [end | add_up(parts[end.get("index", 0)]) for end in ends]
        return answers if self._several else answers[0]

    def named(self, answer: Any) -> Any:
        """An answer with `response_fields` has only those."""
        if isinstance(answer, list):
            return list(map(self.named, answer))
        return super().named(answer) if "model" in answer else answer

    def _final(self, outcome: Outcome) -> Json:
        """After a pause the engine's last event tells only of the last stretch."""
        return outcome.fields | {
            **self.head,
            "index": 0,
            "content": "",
            "tokens": [],
            "stop": True,
            "stop_type": "limit" if outcome.finish == "length" else "word" if outcome.stop else "eos",
            "stopping_word": outcome.stop or "",
            "tokens_predicted": outcome.output_tokens,
            "tokens_evaluated": outcome.prompt_tokens or 0,
        }
