"""The backends against llama.cpp's real server."""

import asyncio
import json
import re

import pytest

from dispatcher.agent.backend import JobFailed
from tests.support import engines_driver as driver
from tests.support.engines_driver import chat, connected, run, run_until, streamed, text_of
from tests.support.engines_real import RealEngine
from tests.support.programs import eventually

pytestmark = pytest.mark.llm

CAPITAL = chat("What is the capital of France?", temperature=0, max_tokens=40)
BEGUN = [*CAPITAL["messages"], {"role": "assistant", "content": "The capital of France is"}]


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    with RealEngine(tmp_path_factory.mktemp("engine"), slots=2, context=256) as engine:
        yield engine


async def cut_at_every_token(backend, payload):
    log = []
    while not (log and log[-1].get("finish")):
        await run_until(backend, payload, log, len(log) + 1)
    result = await run(backend, payload, log)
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
    direct = engine.post(path, payload)
    async with connected(engine) as backend:
        result = await cut_at_every_token(backend, payload)
    assert text_of(result) == text_of(direct) != ""
    assert result["choices"][0]["finish_reason"] == direct["choices"][0]["finish_reason"]
    assert result["usage"].items() <= direct["usage"].items()


async def test_an_assistant_prefill_is_continued_and_not_resumed_past_the_end_of_its_turn(engine):
    async with connected(engine) as backend:
        result = await cut_at_every_token(backend, CAPITAL | {"messages": BEGUN})
    assert (text_of(result), result["choices"][0]["finish_reason"]) == (" Paris.", "stop")


async def test_a_job_preempted_while_its_prompt_is_read_stops_the_engine_before_the_end(tmp_path):
    long = {"prompt": list(range(1000, 1900)), "max_tokens": 1}
    with RealEngine(tmp_path) as engine:
        async with connected(engine) as backend:
            task = asyncio.create_task(run(backend, long))
            await asyncio.to_thread(eventually, lambda: "processing task" in engine.log.read_text())
            task.cancel()
            await asyncio.wait([task])
        await asyncio.to_thread(eventually, lambda: "stop processing" in engine.log.read_text(), 100)
    assert int(re.search(r"stop processing: n_tokens = (\d+)", engine.log.read_text())[1]) < 450


async def test_structured_output_runs_whole_and_is_valid(engine):
    schema = {"type": "object", "properties": {"city": {"enum": ["Paris", "Rome"]}}, "required": ["city"]}
    shape = {
        "type": "json_schema",
        "json_schema": {"name": "a", "schema": schema | {"additionalProperties": False}},
    }
    payload = CAPITAL | {"response_format": shape}
    async with connected(engine) as backend:
        assert driver.mode(backend, payload) == "atomic"
        assert json.loads(text_of(await run(backend, payload))) == {"city": "Paris"}


async def test_several_choices_and_prompts_are_all_counted(engine):
    async with connected(engine) as backend:
        once = await run(backend, CAPITAL | {"max_tokens": 3})
        twice = await run(backend, CAPITAL | {"max_tokens": 3, "n": 2, "logprobs": True})
        listed = await run(backend, {"prompt": ["one", "one two"], "max_tokens": 2, "ignore_eos": True})
    assert [len(choice["logprobs"]["content"]) for choice in twice["choices"]] == [3, 3]
    assert twice["usage"]["prompt_tokens"] == once["usage"]["prompt_tokens"]
    assert twice["usage"]["completion_tokens"] == 6
    assert listed["usage"].items() >= {"prompt_tokens": 3, "completion_tokens": 4, "total_tokens": 7}.items()


async def test_the_openai_backend_runs_on_a_server_that_it_knows_nothing_of(engine):
    payload = CAPITAL | {"max_tokens": 4}
    async with connected(engine, name="openai", engine="other") as backend:
        assert driver.mode(backend, payload) == "atomic"
        result = await run(backend, payload)
    assert text_of(result) == text_of(engine.post("/v1/chat/completions", payload)) != ""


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
