"""Ollama's own `/api/chat` and `/api/generate`, whose streams are lines of JSON."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec

from dispatcher.model_apis.base import Reader, Writer, add_up
from dispatcher.model_apis.pieces import Outcome, Piece, joined
from dispatcher.model_apis.request import Json, Request
from dispatcher.model_apis.routes import OLLAMA_CHAT

_FRAME = frozenset({"model", "created_at", "done"})
_WORDS = frozenset({"role", "content", "response", "thinking"})
_CONTENT = frozenset({"message", "response", "thinking", "tool_calls", "logprobs"})


class OllamaReader(Reader):
    _has_call = False

    def read(self, event: Json) -> Sequence[Piece]:
        said = {name: value for name, value in event.items() if name not in _FRAME}
        if event.get("done"):  # the last event may hold the last words too
            self.read_whole(event)
            said, self.closed = {name: said[name] for name in said.keys() & _CONTENT}, True
        flat, tokens = _flat(said), int(not self.closed)
        self._has_call |= bool(flat.get("tool_calls"))
        if any(flat[name] for name in flat.keys() - _WORDS):
            return [Piece(event=said, tokens=tokens)]
        text, reasoning = flat.get("content") or flat.get("response") or "", flat.get("thinking") or ""
        return [Piece(text, reasoning, tokens=tokens)] if text or reasoning else ()

    def read_whole(self, answer: Json) -> None:
        outcome, reason = self.outcome, answer.get("done_reason") or "stop"
        has_call = self._has_call or _flat(answer).get("tool_calls")
        outcome.finish = "tool_calls" if has_call and reason == "stop" else reason
        outcome.prompt_tokens = answer.get("prompt_eval_count")
        outcome.cached_tokens = answer.get("prompt_eval_cached_count")
        outcome.output_tokens = answer.get("eval_count") or 0
        outcome.fields = {name: value for name, value in answer.items() if name not in _CONTENT}


def _flat(event: Json) -> Json:
    """A chat keeps in its `message` what a completion has beside the other fields."""
    return {name: value for name, value in event.items() if name != "message"} | (event.get("message") or {})


class OllamaWriter(Writer):
    content_type = "application/x-ndjson"
    padding = b" "  # Ollama's Go client reads every answer by lines, and fails on an empty one

    def __init__(self, request: Request, job: str, model: Any, created: int) -> None:
        self._chat = request.route is OLLAMA_CHAT
        self.head = {
            "model": model,
            "created_at": f"{datetime.fromtimestamp(created, UTC):%Y-%m-%dT%H:%M:%SZ}",
        }

    def events(self, piece: Piece) -> bytes:
        return _line(self.head | self._said(piece) | {"done": False})

    def idle(self) -> bytes:
        return self.events(Piece())

    def last(self, answer: Json) -> bytes:
        rest = {name: value for name, value in answer.items() if name not in _CONTENT}
        return _line(rest | self.head | self._said(Piece()))

    def error(self, body: Json) -> bytes:
        return _line(body)

    def whole(self, pieces: Sequence[Piece], outcome: Outcome) -> Json:
        said = add_up(map(self._said, [Piece(), *joined(pieces)]))
        reason = "stop" if outcome.finish == "tool_calls" else outcome.finish
        counts = {"prompt_eval_count": outcome.prompt_tokens, "eval_count": outcome.output_tokens}
        counts = {name: count for name, count in counts.items() if count}
        return outcome.fields | self.head | said | {"done": True, "done_reason": reason} | counts

    def _said(self, piece: Piece) -> Json:
        if piece.event:
            return piece.event
        thought = {"thinking": piece.reasoning} if piece.reasoning else {}
        if self._chat:
            return {"message": {"role": "assistant", "content": piece.text, **thought}}
        return {"response": piece.text, **thought}


def _line(event: Json) -> bytes:
    return msgspec.json.encode(event) + b"\n"
