"""The simulated engine in real time, behind the OpenAI routes."""

import asyncio
import contextlib
import random
import re
import socket
import time
import zlib
from collections.abc import AsyncIterator, Sequence
from typing import Any

import msgspec
from aiohttp import web

from dispatcher.beliefs.prompt import BLOCK_BYTES, BYTES_PER_TOKEN, Prompt
from dispatcher.config.network import SimulatedEngine
from dispatcher.model_apis.measure import measure
from dispatcher.model_apis.request import BadRequest, Request, parse_request
from dispatcher.model_apis.routes import CHAT
from dispatcher.simulation.engine import BLOCK_TOKENS, Batcher, Generation

MODEL = "simulated"

_WORDS = ("this", "is", "a", "simulated", "answer", "in", "which", "each", "word", "is", "one", "token.")
_ASKED_LENGTH = re.compile(rb"\bin (\d{1,5}) words\b")
_HASHES_PER_BLOCK = BLOCK_TOKENS * BYTES_PER_TOKEN // BLOCK_BYTES
_CATCH_UP_SECONDS = 0.25  # after a longer stall of this process, the missed steps aren't made up


def answer(first: int, end: int) -> str:
    """These tokens of every answer."""
    return "".join(f"{' ' if at else ''}{_WORDS[at % len(_WORDS)]}" for at in range(first, end))


def cache_blocks(prompt: Prompt) -> Sequence[int]:
    """The prompt in the engine's own, larger, blocks."""
    return prompt.blocks[_HASHES_PER_BLOCK - 1 :: _HASHES_PER_BLOCK]


@contextlib.asynccontextmanager
async def serve(settings: SimulatedEngine, port: int = 0) -> AsyncIterator[str]:
    """Serve on loopback, and yield the URL."""
    server = _Server(settings)
    app = web.Application(client_max_size=2**30)
    app.add_routes([web.get(path, server.describe) for path in ("/health", "/v1/models")])
    app.add_routes([web.post(path, server.generate) for path in ("/v1/chat/completions", "/v1/completions")])
    runner = web.AppRunner(app, handler_cancellation=True, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    stepping = asyncio.create_task(server.take_steps(), name="simulated-engine")
    try:
        listener = socket.create_server(("127.0.0.1", port))
        await web.SockSite(runner, listener).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
    finally:
        stepping.cancel()
        await runner.cleanup()


class _Server:
    def __init__(self, settings: SimulatedEngine) -> None:
        self._batcher = Batcher(settings)
        self._arrived = asyncio.Event()
        self._wrote: dict[Generation, asyncio.Event] = {}

    async def take_steps(self) -> None:
        batcher = self._batcher
        while True:
            await self._arrived.wait()
            due = time.monotonic()
            while batcher.open:
                due = max(due, time.monotonic() - _CATCH_UP_SECONDS) + batcher.begin_step()
                await asyncio.sleep(due - time.monotonic())
                for generation in batcher.writing:
                    self._wrote[generation].set()
                batcher.end_step()
            self._arrived.clear()

    async def describe(self, _: web.Request) -> web.Response:
        return web.json_response({"object": "list", "data": [{"id": MODEL, "object": "model"}]})

    async def generate(self, http: web.Request) -> web.StreamResponse:
        try:
            request = parse_request(http.path, msgspec.json.decode(await http.read()))
            if request.answers > 1:
                raise BadRequest("a simulated engine writes one answer for each request")
        except (BadRequest, msgspec.DecodeError) as error:
            return web.json_response({"error": {"message": str(error)}}, status=400)
        generation, finish = _plan(request)
        self._wrote[generation] = asyncio.Event()
        self._batcher.add(generation)
        self._arrived.set()
        try:
            if request.stream:
                return await self._stream(http, request, generation, finish)
            text = "".join([token async for token in self._tokens(generation)])
            return web.json_response(_shape(request, text, finish) | {"usage": _usage(generation)})
        finally:
            self._batcher.remove(generation)
            del self._wrote[generation]

    async def _stream(
        self, http: web.Request, request: Request, generation: Generation, finish: str
    ) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        with contextlib.suppress(ConnectionError):
            await response.prepare(http)
            async for token in self._tokens(generation):
                await response.write(_frame(_shape(request, token, None)))
            last = _shape(request, "", finish)
            counts = _frame(last | {"choices": [], "usage": _usage(generation)})
            has_counts = bool(request.stream_options.get("include_usage"))
            await response.write(_frame(last) + counts * has_counts + b"data: [DONE]\n\n")
        return response

    async def _tokens(self, generation: Generation) -> AsyncIterator[str]:
        wrote, sent = self._wrote[generation], generation.carried
        while sent < generation.output:
            await wrote.wait()
            wrote.clear()
            while sent < generation.carried + self._batcher.written(generation):
                yield answer(sent, sent + 1)
                sent += 1


def _plan(request: Request) -> tuple[Generation, str]:
    """An answer is as long as its prompt asks ("in 50 words"), or else has a length drawn from the prompt."""
    body, carried = request.body, 0
    if request.route is CHAT and body.get("continue_final_message") and len(body["messages"]) > 1:
        carried = len(str(body["messages"][-1].get("content")).split())
        body = body | {"messages": body["messages"][:-1]}
    question = msgspec.json.encode(body["messages"][-1] if request.route is CHAT else body.get("prompt"))
    asked = _ASKED_LENGTH.findall(question)
    length = int(asked[-1]) if asked else random.Random(zlib.crc32(question)).randint(20, 120)
    output = length if request.limit is None else min(length, carried + request.limit)
    prompt = measure(body)
    blocks = cache_blocks(prompt)
    generation = Generation(prompt.size // BYTES_PER_TOKEN, max(output, carried), blocks, carried=carried)
    return generation, "length" if output < length else "stop"


def _shape(request: Request, text: str, finish: str | None) -> dict[str, Any]:
    message = {"delta" if request.stream else "message": {"role": "assistant", "content": text}}
    choice = {"index": 0, **(message if request.route is CHAT else {"text": text}), "finish_reason": finish}
    kind = "chat.completion" + ".chunk" * request.stream if request.route is CHAT else "text_completion"
    return {"id": MODEL, "object": kind, "created": 0, "model": MODEL, "choices": [choice]}


def _usage(generation: Generation) -> dict[str, Any]:
    written = generation.output - generation.carried
    return {
        "prompt_tokens": generation.context,
        "completion_tokens": written,
        "total_tokens": generation.context + written,
        "prompt_tokens_details": {"cached_tokens": generation.cached},
    }


def _frame(event: dict[str, Any]) -> bytes:
    return b"data: %s\n\n" % msgspec.json.encode(event)
