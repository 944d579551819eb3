"""Asks an engine for an answer, or for the rest of one, and reads that as steps."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any
from urllib.parse import urlencode

import msgspec

from dispatcher.agent.backend import JobLost
from dispatcher.agent.dialects.dialect import Dialect
from dispatcher.agent.generation.conversion import Asked
from dispatcher.agent.generation.engine import CannotContinue, Rejected, error_in
from dispatcher.agent.generation.transcript import Step, Transcript
from dispatcher.config.engine import plain_name
from dispatcher.protocol.apis import READERS
from dispatcher.protocol.apis.base import count
from dispatcher.protocol.generation import LLAMA_CPP, PROPS, Kind, Request
from dispatcher.protocol.pieces import Outcome, Piece


def steps_of(dialect: Dialect, request: Request, transcript: Transcript) -> AsyncGenerator[Step, None]:
    """Closing the generator stops the engine."""
    if transcript.is_spent:
        return _only(Step(finish="length"))
    if not transcript.parsed:
        return dialect.steps(request, transcript)
    if transcript.resumable or request.stream:
        return _read_stream(dialect, request, transcript)
    return _read_unstreamed(dialect, request, transcript)


async def _only(step: Step) -> AsyncGenerator[Step, None]:
    yield step


async def _read_unstreamed(
    dialect: Dialect, request: Request, transcript: Transcript
) -> AsyncGenerator[Step, None]:
    """A chat is asked for as a stream all the same, so that its tokens can be counted as they come."""
    if not request.whole:
        try:
            async with aclosing(_read_stream(dialect, request, transcript)) as steps:
                async for step in steps:
                    yield step
            return
        except Rejected as refusal:
            if transcript.pieces or "stream" not in str(refusal).lower():
                raise  # or else it was we who asked for what the engine can't do
    yield await read_whole(dialect, request)


async def _read_stream(
    dialect: Dialect, request: Request, transcript: Transcript
) -> AsyncGenerator[Step, None]:
    asked = await dialect.continued(request, transcript) if transcript.resumed else dialect.first(request)
    if transcript.is_spent:  # by the engine's count
        yield Step(finish="length")
        return
    reader = READERS[asked.request.kind](asked.request)
    outcome, carried, counted = reader.outcome, transcript.tokens, 0
    wants_progress = request.body.get("return_progress")
    try:
        async with aclosing(dialect.events(asked.request)) as events:
            async for event in events:
                step = Step()
                if progress := event.get("prompt_progress"):
                    outcome.prompt_tokens, outcome.cached_tokens = progress["total"], progress["cache"]
                    step.uncached = progress["total"] - progress["cache"]
                if not progress or wants_progress:
                    step.pieces = reader.read(event)
                if outcome.error:
                    raise error_in(asked.request.kind.path, outcome.error)
                for piece in step.pieces:
                    if piece.choices and request.kind.relayed:
                        raise JobLost("the engine's chat has something that the client's API can't express")
                    step.tokens += piece.tokens
                    _fit(piece, asked, dialect, transcript)
                step.tokens = max(step.tokens, outcome.output_tokens - counted)
                counted += step.tokens
                step.prompt_tokens = outcome.prompt_tokens and outcome.prompt_tokens - carried
                step.cached = outcome.cached_tokens
                yield step
                if reader.closed:
                    break
    except Rejected as refusal:
        if transcript.resumed and not (refusal.too_long or counted):  # it took the request the first time
            raise CannotContinue from None
        raise
    if asked.request.chat and not request.chat:
        outcome.fields = {}  # they are in a chat's words
    yield Step(finish=outcome.finish, outcome=outcome)


def _fit(piece: Piece, asked: Asked, dialect: Dialect, transcript: Transcript) -> None:
    """Make the piece part of the answer that the client asked for."""
    if piece.reasoning and not dialect.continues_reasoning:
        transcript.commit()
    if piece.call and piece.call.name in asked.grouped:
        piece.call.namespace, piece.call.name = asked.grouped[piece.call.name]
    if piece.item and transcript.resumed and not piece.call:
        piece.item = ""  # the engine has begun an item anew, which for the client goes on


async def read_whole(dialect: Dialect, request: Request) -> Step:
    path = request.kind.path
    if request.kind.method == "GET":
        return Step(finish="stop", outcome=Outcome(), whole=await _description(dialect, request.kind))
    data = (await dialect.read(request)).decode(errors="replace").encode()
    try:
        # An answer may be megabytes of numbers, so only its outermost level is read.
        answer = msgspec.json.decode(data, type=dict[str, msgspec.Raw] | list[msgspec.Raw])
    except msgspec.DecodeError:
        raise JobLost(f"the engine's answer to {path} is not JSON") from None
    fields = answer if isinstance(answer, dict) else {}
    error, usage = (msgspec.json.decode(fields.get(name, b"null")) for name in ("error", "usage"))
    if error and "id" not in fields:  # a response that failed is still a response
        raise error_in(path, error)
    outcome, whole = Outcome(), msgspec.Raw(data)
    if request.kind in READERS and (fields or request.kind.engine == LLAMA_CPP):
        reader = READERS[request.kind](request)
        for one in [_decoded(fields)] if fields else msgspec.json.decode(data):
            reader.read_whole(one)
        outcome = reader.outcome
    elif request.kind.runs_model:
        count(
            outcome, usage or {"prompt_tokens": msgspec.json.decode(fields.get("prompt_eval_count", b"null"))}
        )
    return Step(
        tokens=outcome.output_tokens,
        finish=outcome.finish or "stop",
        prompt_tokens=outcome.prompt_tokens,
        cached=outcome.cached_tokens,
        outcome=outcome,
        whole=whole,
    )


async def _description(dialect: Dialect, kind: Kind) -> dict[str, Any]:
    """What the engine says of itself and of this agent's model, but of no other. It loads no model."""
    if kind is PROPS:
        return await dialect.engine.call(
            f"{kind.path}?{urlencode({'model': dialect.model, 'autoload': 'false'})}"
        )
    answer = await dialect.engine.call(kind.path)
    if "models" in answer:
        ours = plain_name(dialect.model)
        answer["models"] = [one for one in answer["models"] or () if plain_name(one["name"]) == ours]
    return answer


def _decoded(fields: dict[str, msgspec.Raw]) -> dict[str, Any]:
    return {name: msgspec.json.decode(value) for name, value in fields.items()}
