"""Anthropic's Messages API."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec

from dispatcher.model_apis.base import Reader, Writer, count, event_of, extras_in
from dispatcher.model_apis.pieces import Outcome, Piece, ToolCall, joined
from dispatcher.model_apis.request import Json, Request

_FINISHES = {"end_turn": "stop", "stop_sequence": "stop", "max_tokens": "length", "tool_use": "tool_calls"}
_STOP_REASONS = {"stop": "end_turn", "length": "max_tokens", "tool_calls": "tool_use"}
# By the type of a block: the type of its deltas, and their field.
_DELTAS = {
    "text": ("text_delta", "text"),
    "thinking": ("thinking_delta", "thinking"),
    "tool_use": ("input_json_delta", "partial_json"),
}


class MessageReader(Reader):
    def read(self, event: Json) -> Sequence[Piece]:
        match event.get("type"):
            case "content_block_delta":
                return _delta(event)
            case "content_block_start":
                return _start(event)
            case "message_start":
                self._note(event.get("message") or {})
                self.outcome.output_tokens = 0  # its figure is a placeholder
            case "message_delta":
                self._note({**extras_in(event), **(event.get("delta") or {}), "usage": event.get("usage")})
            case "message_stop":
                self.read_whole(self.outcome.fields)
                self.closed = True
        return ()

    def read_whole(self, answer: Json) -> None:
        self._note(answer)
        reason = answer.get("stop_reason") or "end_turn"
        self.outcome.finish, self.outcome.stop = _FINISHES.get(reason, reason), answer.get("stop_sequence")

    def _note(self, message: Json) -> None:
        told = {name: value for name, value in (message.get("usage") or {}).items() if value is not None}
        usage = self.outcome.fields.get("usage", {}) | told
        self.outcome.fields = self.outcome.fields | message | {"usage": usage}
        count(self.outcome, usage)


def _start(event: Json) -> Sequence[Piece]:
    match block := event.get("content_block") or {}:
        case {"type": "text" | "thinking"}:
            piece = Piece(block.get("text") or "", block.get("thinking") or "")
            return [piece] if piece.text or piece.reasoning else ()
        case {"type": "tool_use"}:
            given = msgspec.json.encode(block["input"]).decode() if block.get("input") else ""
            return [Piece(call=ToolCall(block["id"], block["name"]), arguments=given, tokens=0)]
    return [Piece(event=event, tokens=0)]


def _delta(event: Json) -> Sequence[Piece]:
    delta = event.get("delta") or {}
    if "signature" in delta:
        return [Piece(signature=delta["signature"], tokens=0)] if delta["signature"] else ()
    if "text" in delta:
        piece = Piece(delta["text"])
    elif "thinking" in delta:
        piece = Piece(reasoning=delta["thinking"])
    elif "partial_json" in delta:
        piece = Piece(arguments=delta["partial_json"])
    else:
        return [Piece(event=event)]
    piece.extra = extras_in(event)
    return (piece,) if piece.text or piece.reasoning or piece.arguments else ()


class MessageWriter(Writer):
    def __init__(self, request: Request, job: str, model: Any, created: int) -> None:
        self.head = {"id": f"msg_{job}", "type": "message", "role": "assistant", "model": model}
        self._opened = False
        self._index = -1
        self._block = ""  # the type of the block that is open

    def events(self, piece: Piece) -> bytes:
        events = b"" if self._opened else self._open(Outcome(piece.prompt_tokens, piece.cached_tokens))
        if piece.reasoning:
            events += self._within("thinking") + self._delta("thinking", piece.reasoning, piece.extra)
        if piece.signature:
            signed = {"type": "signature_delta", "signature": piece.signature}
            events += self._within("thinking") + self._event("content_block_delta", delta=signed)
        if piece.text:
            events += self._within("text") + self._delta("text", piece.text, piece.extra)
        if block := _block_begun_by(piece):
            events += self._begin(block)
        elif piece.event:
            events += event_of(piece.event | {"index": self._index})
        if piece.arguments:
            events += self._delta("tool_use", piece.arguments, piece.extra)
        return events

    def idle(self) -> bytes:
        """Not `ping`, which some clients' libraries drop before anything is timed."""
        if not self._opened:
            return self._open(Outcome())
        if self._block in _DELTAS:
            return self._delta(self._block, "", {})
        nothing = {"stop_reason": None, "stop_sequence": None}
        return event_of({"type": "message_delta", "delta": nothing, "usage": {"output_tokens": 0}})

    def last(self, answer: Json) -> bytes:
        """Its `usage` counts the prompt too, since the stream may have opened before that was known."""
        ending = {name: answer.get(name) for name in ("stop_reason", "stop_sequence")}
        delta = {"type": "message_delta", "delta": ending, "usage": answer["usage"], **extras_in(answer)}
        opening = b"" if self._opened else self._open(Outcome())
        return opening + self._end_block() + event_of(delta) + event_of({"type": "message_stop"})

    def error(self, body: Json) -> bytes:
        return event_of(body)

    def whole(self, pieces: Sequence[Piece], outcome: Outcome) -> Json:
        reason = _STOP_REASONS.get(outcome.finish or "stop", outcome.finish)
        return {
            "stop_reason": "stop_sequence" if outcome.stop and reason == "end_turn" else reason,
            "stop_sequence": outcome.stop,
            **{name: value for name, value in outcome.fields.items() if value is not None},
            **self.head,
            "content": _content(pieces),
            "usage": _usage(outcome) | outcome.fields.get("usage", {}),
        }

    def _open(self, outcome: Outcome) -> bytes:
        self._opened = True
        empty: Json = {"content": [], "stop_reason": None, "stop_sequence": None, "usage": _usage(outcome)}
        return event_of({"type": "message_start", "message": self.head | empty})

    def _within(self, kind: str) -> bytes:
        return b"" if self._block == kind else self._begin(_empty_block(kind))

    def _begin(self, block: Json) -> bytes:
        ended = self._end_block()
        self._index, self._block = self._index + 1, block["type"]
        return ended + self._event("content_block_start", content_block=block)

    def _end_block(self) -> bytes:
        return self._event("content_block_stop") if self._block else b""

    def _delta(self, block: str, added: str, extra: Json) -> bytes:
        kind, field = _DELTAS[block]
        delta = {"type": kind, field: added}
        return event_of({"type": "content_block_delta", "index": self._index, "delta": delta, **extra})

    def _event(self, kind: str, **fields: Any) -> bytes:
        return event_of({"type": kind, "index": self._index, **fields})


def _empty_block(kind: str) -> Json:
    return {"type": kind, kind: ""} | ({"signature": ""} if kind == "thinking" else {})


def _block_begun_by(piece: Piece) -> Json | None:
    if piece.call:
        return {"type": "tool_use", "id": piece.call.id, "name": piece.call.name, "input": {}}
    block: Json | None = piece.event.get("content_block")
    return block


def _content(pieces: Sequence[Piece]) -> list[Json]:
    blocks: list[Json] = []
    inputs: dict[int, str] = {}  # by the block's position

    def within(kind: str) -> Json:
        if not blocks or blocks[-1]["type"] != kind:
            blocks.append(_empty_block(kind))
        return blocks[-1]

    for piece in joined(pieces):
        if piece.reasoning:
            within("thinking")["thinking"] += piece.reasoning
        if piece.signature:
            within("thinking")["signature"] = piece.signature
        if piece.text:
            within("text")["text"] += piece.text
        if block := _block_begun_by(piece):
            blocks.append(dict(block))
        elif citation := piece.event.get("delta", {}).get("citation"):
            within("text").setdefault("citations", []).append(citation)
        if piece.arguments:
            inputs[len(blocks) - 1] = inputs.get(len(blocks) - 1, "") + piece.arguments
    for position, arguments in inputs.items():
        with suppress(msgspec.DecodeError):  # the limit cut it short, and engines then leave it empty too
            blocks[position]["input"] = msgspec.json.decode(arguments)
    return blocks


def _usage(outcome: Outcome) -> Json:
    cached = outcome.cached_tokens
    usage = {
        "input_tokens": (outcome.prompt_tokens or 0) - (cached or 0),
        "output_tokens": outcome.output_tokens,
    }
    return usage if cached is None else usage | {"cache_read_input_tokens": cached}
