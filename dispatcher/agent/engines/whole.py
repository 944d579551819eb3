"""Answers that reach the client as the engine gave them: relayed ones, and those that came whole."""

from collections.abc import Callable
from typing import Any

import msgspec

from dispatcher.agent.backend import Counts, Work
from dispatcher.agent.engines.client import Reply
from dispatcher.agent.engines.errors import NotJson, Rejected, failure_in_answer
from dispatcher.agent.engines.model import Model
from dispatcher.model_apis import READERS
from dispatcher.model_apis.base import count
from dispatcher.model_apis.pieces import Outcome, Piece
from dispatcher.model_apis.relayed import Bytes
from dispatcher.model_apis.request import Json, Request
from dispatcher.model_apis.routes import EMBEDDING, OLLAMA_EMBED, Route
from dispatcher.protocol.messages import Ending

_WIDEST_EMBEDDING = 8192 * 25  # bytes, as JSON
_ENDINGS: dict[str | None, Ending] = {"length": "limit", "tool_calls": "tool", "function_call": "tool"}
# An answer may be megabytes of numbers, so only its outermost level is read.
_outermost = msgspec.json.Decoder(dict[str, msgspec.Raw] | list[msgspec.Raw])


async def relay(model: Model, request: Request, work: Work, progressed: Callable[[], None]) -> Any:
    if (described := await model.describe(request)) is not None:
        return described
    await _refuse_too_many_embeddings(model, request, work.output_limit)
    async with model.send(model.as_sent(request)) as reply:
        if not request.stream:
            return await read(model, reply, request, work)
        content_type = reply.content_type
        async for data in reply.chunks(work.next_report):
            progressed()
            work.emit(Piece(data=data, content_type=content_type, tokens=0))
            content_type = ""
    return {}


async def look_up(model: Model, request: Request) -> Any:
    """The answer to a request that needs no slot."""
    if (described := await model.describe(request)) is not None:
        return described
    async with model.send(model.as_sent(request)) as reply:
        return (await _answer(reply, request.route))[0]


async def read(model: Model, reply: Reply, request: Request, work: Work) -> Any:
    answer, top = await _answer(reply, request.route)
    outcome = Outcome()
    if request.route in READERS:
        reader = READERS[request.route](request)
        for one in [_decoded(top)] if isinstance(top, dict) else map(msgspec.json.decode, top):
            reader.read_whole(one)
        outcome = reader.outcome
        work.ending = ending_of(outcome, request)
    elif isinstance(top, dict):
        told = _decoded({name: top[name] for name in ("usage", "prompt_eval_count") if name in top})
        count(outcome, told.get("usage") or {"prompt_tokens": told.get("prompt_eval_count")})
    work.count(Counts(outcome.output_tokens, outcome.prompt_tokens, model.cached_in(outcome)))
    return answer


def ending_of(outcome: Outcome, request: Request) -> Ending:
    """llama.cpp calls a response complete even when the limit cut it short."""
    at_limit = request.limit is not None and outcome.output_tokens >= request.limit
    return _ENDINGS.get(outcome.finish, "limit" if at_limit else "end")


async def _answer(reply: Reply, route: Route) -> tuple[Any, dict[str, msgspec.Raw] | list[msgspec.Raw]]:
    data = await reply.read()
    if not route.always_json and "json" not in (reply.content_type or "json"):
        return Bytes(reply.content_type, data), []
    data = data.decode(errors="replace").encode()
    try:
        top = _outermost.decode(data)
    except msgspec.DecodeError:
        raise NotJson(f"the engine's answer to {route.path} is not JSON") from None
    # A response that failed is still a response, and has an id.
    if (
        isinstance(top, dict)
        and "id" not in top
        and (error := msgspec.json.decode(top.get("error", b"null")))
    ):
        raise failure_in_answer(route.path, error)
    return msgspec.Raw(data), top


def _decoded(fields: dict[str, msgspec.Raw]) -> Json:
    return {name: msgspec.json.decode(value) for name, value in fields.items()}


async def _refuse_too_many_embeddings(model: Model, request: Request, limit: int) -> None:
    """The first embedding of a large batch shows the size of all, which saves the engine from the rest."""
    texts = request.body.get("input") if request.route in (EMBEDDING, OLLAMA_EMBED) else None
    if not isinstance(texts, list) or len(texts) < 2 or isinstance(texts[0], int):  # ids are one text
        return
    if len(texts) * _WIDEST_EMBEDDING <= limit:
        return
    async with model.send(model.as_sent(request.with_fields(input=texts[:1]))) as reply:
        first = await reply.read()
    each = first.rfind(b"]") - first.find(b"[")
    if len(texts) * each > limit:
        cause = f"{len(texts)} embeddings would take about {len(texts) * each} bytes"
        advice = f"`limits.output_bytes` is {limit}: send fewer at a time"
        raise Rejected(f"{cause}, and {advice}", "output_too_large", 413)
