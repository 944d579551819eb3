"""Passes a request to the engine's own route, and the engine's bytes back."""

import re
from collections.abc import Callable
from contextlib import aclosing
from typing import Any

import msgspec

from dispatcher.agent.backend import Counts, JobLost
from dispatcher.agent.llm.engine import Engine, decode, error_in
from dispatcher.agent.llm.events import data_of
from dispatcher.protocol.messages import Ending

# The Responses API and Anthropic's name each event at its start, so a token needn't be parsed.
_ADDS_TOKEN = re.compile(rb'(event: ?|data: ?\{"type": ?")(response\.[\w.]+\.delta|content_block_delta)\b')
_LAST = ("response.completed", "response.incomplete", "response.failed", "message_stop")
_TELL_ENDING = ("stop_reason", "status", "output")


class Tally:
    """Until the engine's `usage` says better, each event that adds something is taken for one token."""

    def __init__(self, count: Callable[[Counts], None]) -> None:
        self._count = count
        self._written = 0
        self._told: tuple[int | None, int | None] = None, None
        self._ending: Ending = "end"

    def read(self, progress: dict[str, int]) -> None:
        """llama.cpp's `prompt_progress`."""
        self.add(
            0,
            {
                "prompt_tokens": progress["total"],
                "prompt_tokens_details": {"cached_tokens": progress["cache"]},
            },
        )

    def note(self, answer: dict[str, Any]) -> None:
        """A message or a response, or an event that ends one."""
        items = answer.get("output") or ()
        if answer.get("stop_reason") == "max_tokens" or answer.get("status") == "incomplete":
            self._ending = "limit"
        elif answer.get("stop_reason") == "tool_use" or any(one["type"].endswith("_call") for one in items):
            self._ending = "tool"

    def ending(self, limit: int | None) -> Ending:
        """llama.cpp calls a response complete even when the limit cut it short."""
        return "limit" if self._ending == "end" and limit and self._written >= limit else self._ending

    def add(self, tokens: int, usage: Any = None) -> None:
        told, prompt, cached = _counts(usage) if isinstance(usage, dict) else Counts()
        new = max(tokens, told - self._written)
        self._written += new
        if new or (prompt, cached) not in ((None, None), self._told):
            self._told = prompt, cached
            self._count(Counts(new, prompt, cached))


async def relay_whole(engine: Engine, path: str, body: dict[str, Any], tally: Tally) -> msgspec.Raw:
    data = (await engine.read(path, body)).decode(errors="replace").encode()
    try:
        # An answer may be megabytes of numbers, so only its outermost level is read.
        answer = msgspec.json.decode(data, type=dict[str, msgspec.Raw] | list[msgspec.Raw])
    except msgspec.DecodeError:
        raise JobLost(f"the engine's answer to {path} is not JSON") from None
    if isinstance(answer, dict):
        error, usage = (msgspec.json.decode(answer.get(name, b"null")) for name in ("error", "usage"))
        if error and "id" not in answer:  # a response that failed is still a response
            raise error_in(path, error)
        tally.add(0, usage)
        tally.note({name: msgspec.json.decode(answer[name]) for name in _TELL_ENDING if name in answer})
    return msgspec.Raw(data)


async def relay_stream(
    engine: Engine, path: str, body: dict[str, Any], tally: Tally, emit: Callable[[str], None]
) -> dict[str, str]:
    """The opening events wait for the first token: until then the job can start over unnoticed.

    The last are the result. A client hangs up when it sees them, and by then the job must be complete.
    """
    held: list[bytes] = []
    begun = False
    async with aclosing(engine.events(path, body)) as batches:
        async for events in batches:
            tokens = 0
            for position, event in enumerate(events):
                if _ADDS_TOKEN.match(event):
                    tokens += 1
                elif (data := data_of(event)).startswith(b"{"):
                    fields = decode(path, data)
                    if event.startswith(b"event: error"):
                        raise error_in(path, fields)
                    kind = str(fields.get("type"))
                    tokens += kind.endswith((".delta", "content_block_delta"))
                    inner = fields.get("response") or fields.get("message") or fields
                    usage = inner.get("usage")
                    if kind == "message_start" and usage:  # its `output_tokens` is a placeholder
                        usage = usage | {"output_tokens": 0}
                    begun |= tokens > 0
                    tally.add(tokens, usage)
                    tally.note(fields["delta"] if kind == "message_delta" and "delta" in fields else inner)
                    tokens = 0
                    if kind in _LAST:
                        if held:
                            emit(_text(held))
                        return {"last_events": _text(events[position:])}
                held.append(event)
            tally.add(tokens)
            if begun := begun or tokens > 0:
                emit(_text(held))
                held.clear()
    raise JobLost("the engine's stream ended early")


def _text(events: list[bytes]) -> str:
    return b"\n\n".join([*events, b""]).decode(errors="replace")


def _counts(usage: dict[str, Any]) -> Counts:
    """Each API has its own names. Anthropic's leaves the cached tokens out of the input."""
    details = usage.get("prompt_tokens_details") or usage.get("input_tokens_details") or {}
    prompt = usage.get("prompt_tokens", usage.get("input_tokens"))
    if prompt is not None:
        prompt += sum(usage.get(f"cache_{use}_input_tokens") or 0 for use in ("read", "creation"))
    cached = details.get("cached_tokens", usage.get("cache_read_input_tokens"))
    return Counts(usage.get("completion_tokens") or usage.get("output_tokens") or 0, prompt, cached)
