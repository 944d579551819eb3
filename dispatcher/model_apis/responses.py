"""OpenAI's Responses API."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from dispatcher.model_apis.base import Reader, Writer, count, event_of, extras_in
from dispatcher.model_apis.pieces import Outcome, Piece, ToolCall, joined
from dispatcher.model_apis.request import Json, Request

_ADDED, _DONE = "response.output_item.added", "response.output_item.done"


class _Words(NamedTuple):
    """How the API speaks of one type of item."""

    prefix: str  # of its id
    content: str  # as in the names of its events, and the type of its part


_ITEMS = {
    "reasoning": _Words("rs", "reasoning_text"),
    "message": _Words("msg", "output_text"),
    "function_call": _Words("fc", "function_call_arguments"),
}
_ITEM_OF_DELTA = {f"response.{words.content}.delta": kind for kind, words in _ITEMS.items()}
# The writer makes these from the deltas.
_IMPLIED = frozenset(
    {
        "response.content_part.added",
        "response.content_part.done",
        *(f"response.{words.content}.done" for words in _ITEMS.values()),
    }
)


class ResponseReader(Reader):
    """An item that holds more than text, reasoning or a call's arguments goes on as the engine wrote it."""

    def __init__(self, request: Request, added: Collection[str] = (), resumed: bool = False) -> None:
        super().__init__(request, added, resumed)
        self._held: list[Json] = []  # the events that opened an item, until it shows what it holds
        self._item: Json = {}  # the last that was added
        self._verbatim = False  # for that item
        self._streamed = False  # it has had a delta
        # An engine that goes on from a pause may end with the whole text, of which it streamed nothing.
        self._has_output, self._has_call = resumed, False

    def read(self, event: Json) -> Sequence[Piece]:
        kind = str(event.get("type"))
        if kind in _ITEM_OF_DELTA and not self._verbatim:
            extra = extras_in(event) | ({"logprobs": event["logprobs"]} if event.get("logprobs") else {})
            return self._content(_ITEM_OF_DELTA[kind], event.get("delta") or "", extra)
        if kind == _ADDED:
            return self._add(event)
        if kind == _DONE:
            return self._finish(event)
        if isinstance(event.get("response"), dict):
            return self._read_response(kind, event)
        if kind.startswith("response.") and (self._verbatim or kind not in _IMPLIED):
            return self._as_written(event)
        if self._held and kind in _IMPLIED:
            self._held.append(event)
        return ()

    def read_whole(self, answer: Json) -> None:
        count(self.outcome, answer.get("usage"))
        self._has_call |= any(_is_call(item) for item in answer.get("output") or ())
        cut = answer.get("status") == "incomplete"
        self.outcome.finish = "length" if cut else "tool_calls" if self._has_call else "stop"

    def _read_response(self, kind: str, event: Json) -> Sequence[Piece]:
        response = event["response"]
        if kind == "response.failed":
            self.outcome.error = response.get("error") or "the response failed"
        if kind not in ("response.completed", "response.incomplete"):
            return [Piece(extra=extra, tokens=0)] if (extra := extras_in(event)) else ()
        pieces: list[Piece] = []
        for item in () if self._has_output else response.get("output") or ():
            pieces += [
                *self._add({"type": _ADDED, "item": item}),
                *self._finish({"type": _DONE, "item": item}),
            ]
        self.read_whole(response)
        self.outcome.fields, self.closed = response | extras_in(event), True
        # Both llama.cpp and vLLM call the event `completed` even when the response isn't.
        self.cut_short = kind == "response.incomplete"
        return pieces

    def _add(self, event: Json) -> Sequence[Piece]:
        self._item, self._held, self._verbatim, self._streamed = event["item"], [event], False, False
        self._has_call |= _is_call(self._item)
        if self._item["type"] == "function_call":
            call = ToolCall(self._item["call_id"], self._item["name"], self._item.get("namespace"))
            self._held, self._has_output = [], True
            return [Piece(call=call, item=self._item.get("id") or "", tokens=0)]
        return () if self._item["type"] in _ITEMS else self._as_written()

    def _content(self, kind: str, added: str, extra: Json) -> Sequence[Piece]:
        if not added:
            return ()
        # After a pause the engine begins an item anew, which for the client goes on.
        is_new = self._held and not self._resumed
        piece = Piece(extra=extra, item=self._item.get("id") or "" if is_new else "")
        if kind == "message":
            piece.text = added
        elif kind == "reasoning":
            piece.reasoning = added
        else:
            piece.arguments = added
        self._held, self._streamed, self._has_output = [], True, True
        return [piece]

    def _finish(self, event: Json) -> Sequence[Piece]:
        item = event["item"]
        if item.get("id") != self._item.get("id"):  # llama.cpp ends every item after the last
            return ()
        if self._verbatim or _holds_more(item):
            return self._as_written(event)
        if self._streamed or (self._resumed and not _is_call(item)):
            return ()
        whole = item.get("arguments") or "".join(part["text"] for part in item.get("content") or ())
        return self._content(item["type"], whole, {})

    def _as_written(self, *events: Json) -> Sequence[Piece]:
        """Only an item that has had no delta yet is the engine's from start to end."""
        self._verbatim |= bool(self._held)
        events, self._held, self._has_output = (*self._held, *events), [], True
        return [Piece(event=event, tokens=int(event["type"].endswith(".delta"))) for event in events]


def _is_call(item: Json) -> bool:
    return str(item.get("type")).endswith("_call")


def _holds_more(item: Json) -> bool:
    parts = item.get("content") or ()
    notes = any(part.get("annotations") or part.get("logprobs") or "text" not in part for part in parts)
    return notes or any(item.get(name) for name in ("summary", "encrypted_content", "phase"))


class ResponseWriter(Writer):
    def __init__(self, request: Request, job: str, model: Any, created: int) -> None:
        self.head = {"id": f"resp_{job}", "object": "response", "created_at": created, "model": model}
        if earlier := request.body.get("previous_response_id"):
            self.head["previous_response_id"] = earlier
        self._job = job
        self._sequence = 0
        self._ending = "response.completed"
        self._output: list[Json] = []  # the items that are done
        self._item: Json = {}  # the one that is open
        self._is_ours = False  # we write its events, and the engine doesn't
        self._content: list[str] = []  # its deltas
        self._place: Json = {}  # how events name it

    def events(self, piece: Piece) -> bytes:
        events = b"" if self._sequence else self._open()
        if piece.reasoning:
            events += self._within("reasoning", piece) + self._delta(piece.reasoning, piece.extra)
        if piece.text:
            events += self._within("message", piece) + self._delta(piece.text, piece.extra)
        if call := piece.call:
            named = {"call_id": call.id, "name": call.name, "arguments": ""}
            grouped = {"namespace": call.namespace} if call.namespace else {}
            events += self._begin("function_call", piece.item, named | grouped)
        if piece.arguments:
            events += self._delta(piece.arguments, piece.extra)
        if piece.event:
            events += self._pass_on(piece.event)
        elif piece.extra and not (piece.reasoning or piece.text or piece.arguments):
            events += self._snapshot("response.in_progress", **piece.extra)
        if piece.cut_short:
            self._ending = "response.incomplete"
        return events

    def idle(self) -> bytes:
        return self._snapshot("response.in_progress") if self._sequence else self._open()

    def last(self, answer: Json) -> bytes:
        events, extra = (b"" if self._sequence else self._open()) + self._end_item(), extras_in(answer)
        response = {name: value for name, value in answer.items() if name not in extra}
        response |= self.head | {"output": self._output}
        return events + self._event(self._ending, response=response, **extra)

    def error(self, body: Json) -> bytes:
        """OpenAI's client raises only on an `error` field, and Codex reads only `response.failed`."""
        error = body["error"]
        flat = {name: error[name] for name in ("code", "message", "param")}
        events = (b"" if self._sequence else self._open()) + self._event("error", **flat, error=error)
        failed = {"status": "failed", "error": {"code": error["code"], "message": error["message"]}}
        return events + self._event("response.failed", response=self.head | {"output": self._output} | failed)

    def whole(self, pieces: Sequence[Piece], outcome: Outcome) -> Json:
        for piece in joined(pieces):
            self.events(piece)
        prompt, written = outcome.prompt_tokens or 0, outcome.output_tokens
        usage = {
            "input_tokens": prompt,
            "input_tokens_details": {"cached_tokens": outcome.cached_tokens or 0},
            "output_tokens": written,
            "total_tokens": prompt + written,
        }
        cut = {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
        status = cut if outcome.finish == "length" else {"status": "completed"}
        output = [*self._output, self._whole_item()] if self._item else self._output
        # The id stays the engine's, by which the daemon can ask that engine to go on from this response.
        fields = {name: value for name, value in outcome.fields.items() if name != "usage" or value}
        return {**self.head, **status, "usage": usage, **fields, "output": output}

    def _open(self) -> bytes:
        return self._snapshot("response.created") + self._snapshot("response.in_progress")

    def _snapshot(self, kind: str, **extra: Any) -> bytes:
        return self._event(kind, response=self.head | {"status": "in_progress", "output": []}, **extra)

    def _within(self, kind: str, piece: Piece) -> bytes:
        if self._is_ours and self._item.get("type") == kind and not piece.item:
            return b""
        fields: Json = {"role": "assistant"} if kind == "message" else {"summary": []}
        events = self._begin(kind, piece.item, fields | {"content": []})
        self._place["content_index"] = 0
        return events + self._event("response.content_part.added", **self._place, part=self._part())

    def _begin(self, kind: str, name: str, fields: Json) -> bytes:
        events = self._end_item()
        name = name or f"{_ITEMS[kind].prefix}_{self._job}_{len(self._output)}"
        self._item, self._is_ours = {"id": name, "type": kind, "status": "in_progress", **fields}, True
        self._content, self._place = [], {"item_id": name, "output_index": len(self._output)}
        return events + self._event(_ADDED, output_index=len(self._output), item=self._item)

    def _delta(self, added: str, extra: Json) -> bytes:
        self._content.append(added)
        kind = self._item["type"]
        fields = {"logprobs": [], **extra} if kind == "message" else extra
        return self._event(f"response.{_ITEMS[kind].content}.delta", **self._place, delta=added, **fields)

    def _end_item(self, final: Json | None = None) -> bytes:
        """`final` is the engine's own account of the item."""
        if not self._item:
            return b""
        item, events = final or self._whole_item(), b""
        if self._is_ours and item["type"] == "function_call":
            done = {"name": item["name"], "arguments": item["arguments"]}
            events = self._event("response.function_call_arguments.done", **self._place, **done)
        elif self._is_ours:
            part = self._part()
            done = {name: part[name] for name in ("text", "logprobs") if name in part}
            events = self._event(f"response.{part['type']}.done", **self._place, **done)
            events += self._event("response.content_part.done", **self._place, part=part)
        events += self._event(_DONE, output_index=len(self._output), item=item)
        self._output.append(item)
        self._item = {}
        return events

    def _whole_item(self) -> Json:
        if not self._is_ours:
            return self._item
        is_call = self._item["type"] == "function_call"
        content: Json = {"arguments": "".join(self._content)} if is_call else {"content": [self._part()]}
        return self._item | content | {"status": "completed"}

    def _part(self) -> Json:
        part = {"type": _ITEMS[self._item["type"]].content, "text": "".join(self._content)}
        return part | {"annotations": [], "logprobs": []} if self._item["type"] == "message" else part

    def _pass_on(self, event: Json) -> bytes:
        if event["type"] == _DONE:
            # An engine that went on from a pause knows only its own share of the content.
            is_other = self._is_ours and event["item"].get("id") != self._item.get("id")
            return self._end_item(None if is_other else event["item"])
        events = b""
        if event["type"] == _ADDED:
            events = self._end_item()
            self._item, self._is_ours = event["item"], False
        fields = event | {"output_index": len(self._output)}
        return events + self._event(event["type"], **fields)

    def _event(self, kind: str, /, **fields: Any) -> bytes:
        self._sequence += 1
        return event_of({"type": kind, **fields, "sequence_number": self._sequence - 1})
