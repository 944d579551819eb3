"""OpenAI's chats and completions."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import msgspec

from dispatcher.model_apis.base import Reader, Writer, add_up, count, event_of
from dispatcher.model_apis.pieces import Outcome, Piece, ToolCall, joined
from dispatcher.model_apis.request import Json, Request
from dispatcher.model_apis.routes import CHAT

_REASONING = ("reasoning", "reasoning_content")
_ENDING = ("finish_reason", "stop_reason", "matched_stop")
_KNOWN_IN_CHUNK = frozenset(
    {"id", "object", "created", "model", "system_fingerprint", "service_tier", "choices", "usage"}
)
_PASSING = ("choices", "prompt_progress")  # what else a chunk says is true of the whole answer
_KNOWN_IN_DELTA = frozenset({"role", "content", "tool_calls", *_REASONING})
_KNOWN_IN_CHOICE = frozenset({"index", "delta", "text", *_ENDING})
_KNOWN_IN_CALL = frozenset({"index", "id", "type", "function"})


class ChatReader(Reader):
    def __init__(self, request: Request, added: Collection[str] = (), resumed: bool = False) -> None:
        super().__init__(request, added, resumed)
        self._expected = request.prompts
        self._finishes: dict[int, str | None] = {}  # by choice
        self._calls: list[tuple[int, str]] = []  # the index and id of each
        self._reasoning_fields: tuple[str, ...] = ()
        self._plain_sizes: tuple[int, int] | None = None  # of the last chunk and its choice, if it was plain
        self._verbatim = request.answers > 1

    def read(self, event: Json) -> Sequence[Piece]:
        choices = event.get("choices") or []
        if usage := event.get("usage"):
            count(self.outcome, usage)
        if piece := self._plain(event, choices):
            return (piece,)
        self._note_choices(choices)
        pieces = self._pieces(choices)
        extra = {name: event[name] for name in event.keys() - _KNOWN_IN_CHUNK if event[name] is not None}
        if extra or usage or not self.outcome.fields:
            self.outcome.fields |= {
                name: event[name] for name in event if event[name] and name not in _PASSING
            }
        if extra and not self.outcome.finish:  # or it goes with the stream's last chunk
            pieces = pieces or [Piece(tokens=0)]
            pieces[-1].extra = extra
        is_plain = len(pieces) == 1 and pieces[0].part
        self._plain_sizes = (len(event), len(choices[0])) if is_plain else None
        return pieces

    def _plain(self, event: Json, choices: list[Json]) -> Piece | None:
        """Nearly every chunk is like the one before, but for what it adds, and needs no closer look."""
        if len(choices) != 1 or (len(event), len(choice := choices[0])) != self._plain_sizes:
            return None
        if len(delta := choice.get("delta") or {}) != 1 or choice.get("finish_reason"):
            return None
        [(name, added)] = delta.items()
        if name == "tool_calls" and self._calls and added:
            arguments = (added[0].get("function") or {}).get("arguments")
            is_more = added == [{"index": self._calls[-1][0], "function": {"arguments": arguments}}]
            return Piece(arguments=arguments) if arguments and is_more else None
        if added and name in self._reasoning_fields:
            return Piece(reasoning=added)
        return Piece(added) if added and name == "content" else None

    def read_whole(self, answer: Json) -> None:
        self._note_choices(answer["choices"])
        count(self.outcome, answer.get("usage"))

    def _note_choices(self, choices: list[Json]) -> None:
        finishes = self._finishes
        for choice in choices:
            index, finish = choice.get("index", 0), choice.get("finish_reason")
            if not finish and index in finishes:
                continue
            finishes[index] = None if finish == "abort" else finish
            is_whole = len(finishes) >= self._expected and all(finishes.values())
            self.outcome.finish = finish if is_whole else None
            if isinstance(stop := choice.get("stop_reason") or choice.get("matched_stop"), str):
                self.outcome.stop = stop

    def _pieces(self, choices: list[Json]) -> list[Piece]:
        # Once one chunk has gone as it came, the later ones may build on its numbering.
        self._verbatim = self._verbatim or not all(map(self._is_known, choices))
        if self._verbatim:
            tokens = sum(map(_adds_output, choices))
            has_news = tokens or any(
                one.get("finish_reason") or _has_more(one, _KNOWN_IN_CHOICE) for one in choices
            )
            return [Piece(choices=choices, tokens=tokens)] if has_news else []
        pieces = [piece for choice in choices for piece in self._parts(choice)]
        for piece in pieces[1:]:
            piece.tokens = 0
        return pieces

    def _is_known(self, choice: Json) -> bool:
        delta = choice.get("delta") or {}
        if choice.get("index") or _has_more(choice, _KNOWN_IN_CHOICE) or _has_more(delta, _KNOWN_IN_DELTA):
            return False
        last = self._calls[-1] if self._calls else None
        for fragment in delta.get("tool_calls") or ():
            function, begins = fragment.get("function"), _begins_call(fragment, last)
            if _has_more(fragment, _KNOWN_IN_CALL) or not isinstance(function, dict):
                return False
            if bool(function.get("name")) != begins:  # it must begin a call, or add to the last one
                return False
            last = (fragment.get("index", 0), fragment.get("id") or "") if begins else last
        return True

    def _parts(self, choice: Json) -> Iterator[Piece]:
        delta = choice.get("delta") or {}
        if reasoning := delta.get("reasoning_content") or delta.get("reasoning"):
            piece = Piece(reasoning=reasoning)
            if not self._reasoning_fields:
                piece.reasoning_fields = self._reasoning_fields = tuple(filter(delta.get, _REASONING))
            yield piece
        if text := delta.get("content") or choice.get("text"):
            yield Piece(text)
        for fragment in delta.get("tool_calls") or ():
            function, call = fragment["function"], None
            if _begins_call(fragment, self._calls[-1] if self._calls else None):
                call = ToolCall(fragment.get("id") or "", function["name"])
                self._calls.append((fragment.get("index", 0), call.id))
            if call or function.get("arguments"):
                yield Piece(call=call, arguments=function.get("arguments") or "")


class ChatWriter(Writer):
    """A choice's finish waits for the job's end: some clients hang up on it, which would cancel the job."""

    def __init__(self, request: Request, job: str, model: Any, created: int) -> None:
        self._chat, options = request.route is CHAT, request.stream_options
        self._include_usage = bool(options.get("include_usage"))
        # vLLM's way to have the counts so far in every chunk.
        self._so_far = Outcome(0) if self._include_usage and options.get("continuous_usage_stats") else None
        self.head = {
            "id": f"{'chatcmpl' if self._chat else 'cmpl'}-{job}",
            "object": "chat.completion" if self._chat else "text_completion",
            "created": created,
            "model": model,
        }
        self._chunk_head = self.head | ({"object": "chat.completion.chunk"} if self._chat else {})
        self._begun: set[int] = set()
        self._calls = 0
        self._reasoning_fields: tuple[str, ...] = ("reasoning_content",)
        self._around_text: tuple[bytes, ...] = ()

    def name_model(self, model: str) -> None:
        self.head["model"] = self._chunk_head["model"] = model

    def events(self, piece: Piece) -> bytes:
        if so_far := self._so_far:
            so_far.prompt_tokens = so_far.prompt_tokens or piece.prompt_tokens
            so_far.output_tokens += piece.tokens
        elif piece.text and self._begun and not (piece.reasoning or piece.call or piece.extra):
            if not self._around_text:  # after the first chunk, those of text differ only in the text
                before, _, after = self._chunk(self._choices(Piece("\0"))).rpartition(b'"\\u0000"')
                self._around_text = before, after
            return msgspec.json.encode(piece.text).join(self._around_text)
        choices = self._choices(piece)
        for choice in piece.choices:
            choice["finish_reason"] = None
        return self._chunk(choices or [self._choice({})], piece.extra) if choices or piece.extra else b""

    def idle(self) -> bytes:
        return self._chunk([self._choice({})])

    def last(self, answer: Json) -> bytes:
        extra = {name: value for name, value in answer.items() if name not in ("choices", "usage")}
        chunks = [
            [self._choice({}) | {name: choice[name] for name in ("index", *_ENDING) if name in choice}]
            for choice in answer["choices"]
        ]
        if self._include_usage:
            chunks, extra = [*chunks, []], extra | {"usage": answer["usage"]}
        *earlier, final = chunks
        return b"".join([*map(self._chunk, earlier), self._chunk(final, extra), b"data: [DONE]\n\n"])

    def error(self, body: Json) -> bytes:
        return event_of(body)

    def whole(self, pieces: Sequence[Piece], outcome: Outcome) -> Json:
        by_index: dict[int, list[Json]] = {0: []}
        for piece in joined(pieces):
            for choice in self._choices(piece):
                by_index.setdefault(choice.get("index", 0), []).append(choice)
        choices = [
            {"index": index, "logprobs": None, **add_up(by_index[index])} for index in sorted(by_index)
        ]
        for choice in choices:
            choice.setdefault("finish_reason", outcome.finish)
            if outcome.stop and len(choices) == 1:
                choice.setdefault("stop_reason", outcome.stop)
            if self._chat:
                choice["message"] = _message(choice.pop("delta", {}))
            else:
                choice.setdefault("text", "")
        return {"usage": usage_of(outcome), **outcome.fields, **self.head, "choices": choices}

    def _choices(self, piece: Piece) -> list[Json]:
        if piece.choices:
            return piece.choices
        delta: Json = {"content": piece.text} if piece.text else {}
        self._reasoning_fields = piece.reasoning_fields or self._reasoning_fields
        if piece.reasoning:
            delta |= dict.fromkeys(self._reasoning_fields, piece.reasoning)
        if call := piece.call:
            function = {"name": call.name, "arguments": piece.arguments}
            delta["tool_calls"] = [
                {"index": self._calls, "id": call.id, "type": "function", "function": function}
            ]
            self._calls += 1
        elif piece.arguments:
            delta["tool_calls"] = [{"index": self._calls - 1, "function": {"arguments": piece.arguments}}]
        return [self._choice(delta)] if delta else []

    def _choice(self, delta: Json) -> Json:
        new = {"delta": delta} if self._chat else {"text": delta.get("content", "")}
        return {"index": 0, **new, "logprobs": None, "finish_reason": None}

    def _chunk(self, choices: list[Json], extra: Json | None = None) -> bytes:
        for choice in choices:
            # Clients that add deltas up need the role once for each choice, and engines vary.
            index, delta = choice.get("index", 0), choice.get("delta")
            if delta is not None:
                delta.pop("role", None)
                choice["delta"] = delta if index in self._begun else {"role": "assistant", **delta}
            self._begun.add(index)
        chunk = self._chunk_head | {"choices": choices}
        if self._include_usage:
            chunk["usage"] = self._so_far and usage_of(self._so_far)
        return event_of(chunk | extra | self._chunk_head if extra else chunk)


def usage_of(outcome: Outcome) -> Json:
    prompt, written = outcome.prompt_tokens or 0, outcome.output_tokens
    usage: Json = {"prompt_tokens": prompt, "completion_tokens": written, "total_tokens": prompt + written}
    if outcome.cached_tokens is not None:
        usage["prompt_tokens_details"] = {"cached_tokens": outcome.cached_tokens}
    return usage


def _begins_call(fragment: Json, last: tuple[int, str] | None) -> bool:
    """Some engines give every call index 0, so a new id also begins a new call."""
    return (
        last is None or fragment.get("index", 0) != last[0] or fragment.get("id") not in (None, "", last[1])
    )


def _has_more(fields: Json, known: frozenset[str]) -> bool:
    return not known.issuperset(fields) and any(fields[name] for name in fields.keys() - known)


def _adds_output(choice: Json) -> bool:
    """Some engines open a stream with the role alone, before they have read the prompt."""
    delta = choice.get("delta") or {}
    return bool(choice.get("text")) or any(value for name, value in delta.items() if name != "role")


def _message(delta: Json) -> Json:
    message = {"role": "assistant", **delta}
    if fragments := message.pop("tool_calls", None):
        message["tool_calls"] = _whole_calls(fragments)
    message["content"] = message.get("content") or ""
    return message


def _whole_calls(fragments: list[Json]) -> list[Json]:
    groups: list[list[Json]] = []
    latest: dict[int, list[Json]] = {}
    for fragment in fragments:
        index = fragment.get("index", 0)
        if index not in latest or fragment.get("id") not in (None, "", latest[index][0].get("id")):
            latest[index] = []
            groups.append(latest[index])
        latest[index].append({name: value for name, value in fragment.items() if name != "index"})
    calls = list(map(add_up, groups))
    for call in calls:
        if "function" in call:  # a call that was cut short has had no fragment of them
            call["function"].setdefault("arguments", "")
    return calls
