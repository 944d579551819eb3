"""The backends against llama.cpp's real server."""

import asyncio
import json
import re
from types import SimpleNamespace

import pytest

from dispatcher.agent.backend import JobFailed
from tests.support.answers import CHAT
from tests.support.engines_driver import (
    Interrupted,
    chat,
    connected,
    run,
    run_pausing,
    streamed,
    text_of,
    why_unpausable,
)
from tests.support.engines_real import RealEngine
from tests.support.model_servers import LlamaRouter
from tests.support.programs import eventually

pytestmark = pytest.mark.llm

CAPITAL = chat("What is the capital of France?", temperature=0, max_tokens=40)
BEGUN = [*CAPITAL["messages"], {"role": "assistant", "content": "The capital of France is"}]


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    with RealEngine(tmp_path_factory.mktemp("engine"), slots=2, context=256) as engine:
        yield engine


async def cut_at_every_token(backend, payload):
    result = await run_pausing(backend, payload, log := [])
    assert streamed(log) == text_of(result)
    return result


@pytest.mark.parametrize(
    ("path", "payload"),
    [
        ("/v1/chat/completions", CAPITAL | {"max_tokens": 10}),
        ("/v1/completions", {"prompt": "1, 2, 3, 4,", "temperature": 0, "max_tokens": 20, "stop": "6, 7"}),
        ("/v1/completions", {"prompt": "😀🦩" * 5, "temperature": 0, "max_tokens": 12}),
    ],
    ids=["limit", "stop string", "characters of several tokens"],
)
async def test_cut_at_every_token_it_answers_as_the_engine_itself_does(engine, path, payload):
    direct = engine.call(path, payload)
    async with connected(engine) as backend:
        result = await cut_at_every_token(backend, payload)
    assert text_of(result) == text_of(direct) != ""
    assert result["choices"][0]["finish_reason"] == direct["choices"][0]["finish_reason"]
    assert result["usage"]["total_tokens"] == direct["usage"]["total_tokens"]


async def test_an_answer_that_its_client_began_is_the_engines_own(engine):
    payload = CAPITAL | {"messages": BEGUN}
    async with connected(engine) as backend:
        assert text_of(await run_pausing(backend, payload, [])) == text_of(engine.call(CHAT, payload)) != ""


async def test_the_operators_limit_holds_across_pauses(tmp_path):
    with LlamaRouter(tmp_path, {"small": "n-predict = 7"}) as router:
        engine = SimpleNamespace(backend={"name": "llamacpp", "url": router.url, "model": "small"})
        async with connected(engine) as backend:
            job = await Interrupted(backend, chat("Tell a long story.", temperature=0)).to_end()
    assert job.pauses and job.result["usage"]["completion_tokens"] == 7


async def test_a_job_preempted_while_its_prompt_is_read_stops_the_engine_before_the_end(tmp_path):
    long = {"prompt": list(range(1000, 1900)), "max_tokens": 1, "stream": True}
    with RealEngine(tmp_path) as engine:
        async with connected(engine) as backend:
            task = asyncio.create_task(run(backend, long))
            await asyncio.to_thread(eventually, lambda: engine.log.read_text().count("processing task") > 1)
            task.cancel()
            await asyncio.wait([task])
        await asyncio.to_thread(eventually, lambda: engine.log.read_text().count("stop processing") > 1, 100)
    assert int(re.findall(r"stop processing: n_tokens = (\d+)", engine.log.read_text())[-1]) < 450


async def test_structured_output_runs_whole_and_is_valid(engine):
    schema = {"type": "object", "properties": {"city": {"enum": ["Paris", "Rome"]}}, "required": ["city"]}
    shape = {
        "type": "json_schema",
        "json_schema": {"name": "a", "schema": schema | {"additionalProperties": False}},
    }
    payload = CAPITAL | {"response_format": shape}
    async with connected(engine) as backend:
        assert await why_unpausable(backend, payload)
        assert json.loads(text_of(await run(backend, payload))) == {"city": "Paris"}


async def test_the_openai_backend_runs_on_a_server_that_it_knows_nothing_of(engine):
    payload = CAPITAL | {"max_tokens": 4}
    async with connected(engine, name="openai", engine="other") as backend:
        assert await why_unpausable(backend, payload)
        result = await run(backend, payload)
    assert text_of(result) == text_of(engine.call("/v1/chat/completions", payload)) != ""


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (chat("word " * 400), "exceeds the available context"),
        (chat("a", temperature="hot"), "temperature"),
        (chat([{"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}]), "image input"),
        ({"prompt": [999_999]}, "invalid tokens"),
    ],
)
async def test_a_request_that_the_engine_refuses_fails_with_its_reason(engine, payload, cause):
    async with connected(engine) as backend:
        with pytest.raises(JobFailed, match=cause):
            await run(backend, payload)
