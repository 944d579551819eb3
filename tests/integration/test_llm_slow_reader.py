"""A client that reads slowly, or not at all, costs the daemon a fixed amount of memory."""

import asyncio
import json
from types import SimpleNamespace

import pytest
from aiohttp import ClientPayloadError, ClientSession, web

from dispatcher.api import server
from dispatcher.api.llm import delivery
from dispatcher.api.llm.shapes import GenerationShapes
from dispatcher.api.port import DAEMON
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import Job
from tests.support import engines_driver as driver
from tests.support.engines_driver import chat

PIECES, TEXT = 8000, "x" * 4000  # 32 MB, far more than the sockets hold


@pytest.fixture(params=["stream"])
async def served(request, monkeypatch):
    result = json.dumps({"choices": [{"index": 0, "message": {"content": TEXT * PIECES}}]}).encode()
    job = Job("job", "ada", "chat", b"{}", 0.0, state="completed", result=result)
    job.output = [json.dumps({"text": TEXT}).encode()] * PIECES
    deliver = delivery.deliver_stream if request.param == "stream" else delivery.deliver_whole
    transports = []

    async def handler(request):
        transports.append(request.transport)
        return await deliver(
            request, job, GenerationShapes(job, driver.request_for(chat("a")), lambda: "chat", 0)
        )

    config = Config(
        slot=1,
        capacity=1,
        networks={"chat": {"capacity": 1, "default_user": {}}},
        http={"listen": "127.0.0.1:0"},
    )
    app = web.Application()
    app[DAEMON] = SimpleNamespace(config=config, certificate=None, may_be_too_long=lambda _: False)
    app.router.add_get("/", handler)
    monkeypatch.setattr(server, "build_app", lambda *_: app)
    async with server.Server(app[DAEMON]) as api, ClientSession() as client:
        await api.listen([])
        async with client.get(api.url) as response:
            yield response, transports[0]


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
    monkeypatch.setattr(server, "_STALL_SECONDS", 0.2)


@pytest.mark.parametrize("served", ["stream", "whole"], indirect=True)
async def test_a_reader_that_has_stopped_is_dropped(impatient, served):
    response, transport = served
    while not transport.is_closing():
        await asyncio.sleep(0.01)
    with pytest.raises(ClientPayloadError):
        await response.read()
