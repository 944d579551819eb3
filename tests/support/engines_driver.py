"""Runs jobs on an LLM backend directly, as an agent would."""

import asyncio
import json
from contextlib import asynccontextmanager
from unittest.mock import patch

import msgspec

from dispatcher.agent.backend import Work
from dispatcher.agent.backends.llm import LlamaCpp, OpenAI
from dispatcher.agent.engines.client import Reply
from dispatcher.api.llm.shapes import GenerationShapes
from dispatcher.core.jobs.job import Job
from dispatcher.model_apis.request import parse_request, routed


@asynccontextmanager
async def connected(engine, /, healthy=True, **options):
    settings = engine.backend | options
    kind = LlamaCpp if settings.pop("name") == "llamacpp" else OpenAI
    backend = kind(kind.Options.model_validate(settings), 1)
    try:
        assert await backend.healthy() == healthy, backend.trouble
        yield backend
    finally:
        await backend.close()


def chat(text, **parameters):
    return {"messages": [{"role": "user", "content": text}], **parameters}


def relayed(route, **body):
    return {"route": route, "body": body}


def payload_for(path, body):
    return relayed(path, **body)


def _split(payload):
    route, body = routed(json.dumps(payload).encode())
    return route, json.loads(body)


def request_for(payload):
    return parse_request(*_split(payload))


def work_on(payload, log, job="job"):
    """A job that resumes from `log`, and appends to it. It notes its `counts`, and why it is `unpausable`."""
    route, body = _split(payload)
    work = Work(job, "ada", body, 0.0, list(log), 2**24, lambda piece: log.append(plain(piece)), route=route)
    work.counts, work.unpausable = [], None
    work.count = work.counts.append
    work.commit = lambda reason="": setattr(work, "unpausable", reason)
    return work


def plain(value):
    return json.loads(msgspec.json.encode(value))


async def run(backend, payload, log=None):
    return plain(await backend.run(work_on(payload, [] if log is None else log)))


async def check(backend, payload):
    await backend.check(*_split(payload))


async def why_unpausable(backend, payload):
    """What the backend says as the job begins, which is then left."""
    work = work_on(payload, [])

    @asynccontextmanager
    async def leave(*_):
        raise asyncio.CancelledError
        yield

    with patch.object(type(backend.server.find(backend.options.model)), "send", leave):
        await asyncio.wait([asyncio.create_task(backend.run(work))])
    return work.unpausable


def for_client(payload, log, result):
    """The stream that the daemon makes of a job's log and result."""
    job = Job("job", "ada", "chat", b"", 0.0, state="completed", result=msgspec.json.encode(result))
    shapes = GenerationShapes(job, request_for(payload), lambda: "chat", 0)
    return b"".join(shapes.events(msgspec.json.encode(piece)) for piece in log) + shapes.last_events()


class Interrupted:
    """A job for which a pause is asked whenever `wanted(log)`, and which then goes on from its log.

    The engine's events come one at a time, as a large model's would, however fast this one is.
    """

    def __init__(self, backend, payload, wanted=lambda log: True, log=None, slot=None):
        self._backend, self.payload, self._wanted, self._slot = backend, payload, wanted, slot
        self.log = [] if log is None else log
        self.pauses = 0
        self.unread = []  # for each run, the tokens that the engine didn't find in its cache, if it said

    async def to_end(self):
        while not await self.once():
            pass
        return self

    async def once(self):
        """Until the job is paused or has ended, which gives True."""
        backend, real_events, asked = self._backend, Reply.events, []
        work = self.work = work_on(self.payload, self.log)
        work.slot = self._slot

        async def pause():
            await backend.prepare_pause(work)
            if work.unpausable is None:
                running.cancel()

        async def one_at_a_time(reply, next_report):
            async for events in real_events(reply, next_report):
                for event in events:
                    self._note_cache(event)
                    yield [event]
                    is_new = len(self.log) > len(work.output) and work.unpausable is None
                    if is_new and not asked and self._wanted(self.log):
                        asked.append(asyncio.create_task(pause()))
                        await asyncio.sleep(0)

        with patch.object(Reply, "events", one_at_a_time):
            await asyncio.wait([running := asyncio.create_task(backend.run(work))])
        for task in asked:
            task.cancel()
        self.pauses += running.cancelled()
        self.result = None if running.cancelled() else plain(running.result())
        return not running.cancelled()

    @property
    def stream(self):
        return for_client(self.payload, self.log, self.result)

    def _note_cache(self, event):
        if (progress := event.get("prompt_progress")) and progress["processed"] == progress["total"]:
            self.unread.append(progress["total"] - progress["cache"])
        # llama.cpp tells it at a message's start, and vLLM only at the end.
        elif "cache_read_input_tokens" in (usage := event.get("message", event).get("usage") or {}):
            self.unread.append(usage["input_tokens"])


async def run_pausing(backend, payload, log, wanted=lambda log: True, slot=None):
    return (await Interrupted(backend, payload, wanted, log, slot).to_end()).result


async def run_until(backend, payload, log, pieces):
    """Pause the job once its log has this many pieces."""
    assert not await Interrupted(backend, payload, lambda log: len(log) >= pieces, log).once(), "it ended"


def text_of(result):
    choice = result["choices"][0]
    return choice["message"]["content"] if "message" in choice else choice["text"]


def streamed(log, field="text"):
    return "".join(piece.get(field, "") for piece in log)
