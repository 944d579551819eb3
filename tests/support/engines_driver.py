"""Runs jobs on an LLM backend directly, as an agent would."""

import asyncio
import json
from contextlib import asynccontextmanager, suppress
from functools import partial

import msgspec

from dispatcher.agent.backend import Work
from dispatcher.agent.backends.openai import OpenAI
from dispatcher.agent.dialects.llamacpp import LlamaCpp
from dispatcher.api.llm.shapes import GenerationShapes
from dispatcher.core.jobs.job import Job
from dispatcher.protocol.generation import BadRequest, parse_request, routed


@asynccontextmanager
async def connected(engine, /, healthy=True, **options):
    settings = engine.backend | options
    kind = LlamaCpp if settings.pop("name") == "llamacpp" else OpenAI
    backend = kind(kind.Options.model_validate(settings), 1)
    try:
        assert await backend.healthy() == healthy
        yield backend
    finally:
        await backend.close()


def chat(text, **parameters):
    return {"messages": [{"role": "user", "content": text}], **parameters}


def work_on(payload, log, job="job"):
    """A job that resumes from `log`, and appends to it."""
    route, body = _split(payload)
    emit = lambda piece: log.append(json.loads(json.dumps(piece)))  # noqa: E731
    return Work(job, "ada", body, 0.0, list(log), 2**24, emit, route=route)


def _split(payload):
    route, body = routed(json.dumps(payload).encode())
    return route, json.loads(body)


def request_for(payload):
    return parse_request(*_split(payload))


def mode(backend, payload):
    with suppress(BadRequest):
        return "portable" if backend._way(request_for(payload)) else "atomic"
    return "atomic"


async def check(backend, payload):
    await backend.check(*_split(payload))


def relayed(route, **body):
    return {"route": route, "body": body}


def payload_for(path, body):
    return body if path == "/v1/chat/completions" else relayed(path, **body)


def for_client(payload, log, result):
    """The stream that the daemon makes of a job's log and result."""
    job = Job("job", "ada", "chat", b"", 0.0, state="completed", result=msgspec.json.encode(result))
    shapes = GenerationShapes(job, request_for(payload), "chat", 0)
    return b"".join(shapes.events(msgspec.json.encode(piece)) for piece in log) + shapes.last_events()


async def run_pausing(backend, payload, log, pauses=lambda log: True, slot=None):
    """Pause the job after each piece that `pauses` picks, as long as it can be. Returns the result."""
    while True:
        work, committed = work_on(payload, log), []
        append = work.emit

        def emit(piece, append=append, committed=committed):
            append(piece)
            if not committed and pauses(log):
                raise asyncio.CancelledError

        work.emit, work.commit, work.slot = emit, partial(committed.append, True), slot
        with suppress(asyncio.CancelledError):
            return await backend.run(work)


async def run(backend, payload, log=None):
    return await backend.run(work_on(payload, [] if log is None else log))


async def run_until(backend, payload, log, pieces, job="job"):
    """Preempt the job once its log has this many pieces. Returns its `Work`."""
    work = work_on(payload, log, job)
    append = work.emit

    def emit(piece):
        append(piece)
        if len(log) >= pieces:
            raise asyncio.CancelledError  # at once, where a real cancellation could come a few pieces late

    work.emit = emit
    try:
        await backend.run(work)
    except asyncio.CancelledError:
        return work
    raise AssertionError(f"the job ended with fewer than {pieces} pieces")


def text_of(result):
    choice = result["choices"][0]
    return choice["message"]["content"] if "message" in choice else choice["text"]


def streamed(log, field="text"):
    return "".join(piece.get(field, "") for piece in log)
