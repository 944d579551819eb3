"""A client that reads slowly, or not at all, costs the daemon a fixed amount of memory."""

import asyncio
import json
from types import SimpleNamespace

import pytest
from aiohttp import ClientPayloadError, web
from aiohttp.test_utils import TestClient, TestServer

from dispatcher.api.llm import delivery
from dispatcher.api.llm.shapes import GenerationShapes
from dispatcher.api.port import DAEMON
from dispatcher.core.jobs.job import Job
from tests.support import engines_driver as driver
from tests.support.engines_driver import chat

PIECES, TEXT = 8000, "x" * 4000  # 32 MB, far more than the sockets hold


@pytest.fixture
async def served():
    job = Job("job", "ada", "chat", b"{}", 0.0, state="completed", result=b'{"choices": [{"index": 0}]}')
    job.output = [json.dumps({"text": TEXT}).encode()] * PIECES
    transports = []

    async def handler(request):
        transports.append(request.transport)
        try:
            return await delivery.deliver_stream(
                request, job, GenerationShapes(job, driver.request_for(chat("a")), "chat", 0)
            )
        except ConnectionError:
            return web.Response()

    app = web.Application()
    app[DAEMON] = SimpleNamespace(
        config=SimpleNamespace(http=SimpleNamespace(keepalive=10)), may_be_too_long=lambda _: False
    )
    app.router.add_get("/", handler)
    async with TestClient(TestServer(app)) as client:
        yield await client.get("/"), transports[0]


async def test_a_slow_reader_gets_everything_from_a_small_buffer(served):
    response, transport = served
    while not transport.get_write_buffer_size():
        await asyncio.sleep(0.01)
    chunks = most = 0
    async for line in response.content:
        chunks += line.startswith(b"data: {")
        most = max(most, transport.get_write_buffer_size())
    assert chunks == PIECES + 1  # and one for the finish
    assert 0 < most < 2**18


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(delivery, "_STALL_SECONDS", 0.2)


async def test_a_reader_that_has_stopped_is_dropped(impatient, served):
    response, transport = served
    while not transport.is_closing():
        await asyncio.sleep(0.01)
    with pytest.raises(ClientPayloadError):
        await response.read()
