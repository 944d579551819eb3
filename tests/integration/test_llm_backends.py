"""What the LLM backends send to an engine, and what they make of its failures."""

import asyncio
import json

import pydantic
import pytest

from dispatcher.agent.backend import JobFailed, JobLost
from dispatcher.agent.dialects.llamacpp import LlamaCpp
from tests.support import engines_driver as driver
from tests.support.engines import KINDS, PAUSE, ScriptedEngine
from tests.support.engines_driver import chat, connected, run, text_of
from tests.support.programs import eventually

TOOLS = [{"type": "function", "function": {"name": "weather", "parameters": {}}}]


def picture(url):
    return chat([{"type": "text", "text": "What is it?"}, {"type": "image_url", "image_url": {"url": url}}])


@pytest.fixture(params=KINDS)
def engine(request):
    with ScriptedEngine(request.param) as engine:
        yield engine


async def test_requests_that_cannot_be_resumed_validly_are_atomic(engine):
    atomic = [
        chat("a", response_format={"type": "json_object"}),
        chat("a", json_schema={}),
        chat("a", grammar='root ::= "a"'),
        chat("a", tools=TOOLS),
        chat("a", n=2),
        chat("a", logprobs=True),
        chat("a", seed=0),
        picture("data:image/png;base64,AAAA"),
        {"prompt": ["a", "b"]},
        {"prompt": "a", "logprobs": 0},
        {"prompt": [1, 2], "echo": True},
        "not a request",
    ]
    portable = [
        chat("a", response_format={"type": "text"}, tools=[], n=1, logprobs=False, stop=None),
        chat("a", seed=7, temperature=0),
        {"prompt": ["a"], "best_of": 1},
    ]
    async with connected(engine) as backend, connected(engine, resume="false") as never:
        assert [payload for payload in atomic if driver.mode(backend, payload) != "atomic"] == []
        assert [payload for payload in portable if driver.mode(backend, payload) != "portable"] == []
        assert driver.mode(never, chat("a")) == "atomic"


@pytest.mark.parametrize(
    ("kind", "facts"),
    [
        ("llamacpp", {"chat_template": "<|start|>assistant<|channel|>analysis"}),
        ("sglang", {"reasoning_parser": "qwen3"}),
        ("ollama", {"capabilities": ["completion", "thinking"]}),
        ("other", {}),
    ],
)
async def test_an_engine_that_cannot_continue_runs_chats_whole(kind, facts):
    with ScriptedEngine(kind) as engine:
        engine.facts = facts
        async with connected(engine) as backend:
            assert driver.mode(backend, chat("a 🙂")) == "atomic"
            assert text_of(await run(backend, chat("a 🙂"))) == "a 🙂"
            with pytest.raises(JobLost, match="can't continue"):
                await run(backend, chat("a 🙂"), [{"text": "a"}])


async def test_tool_calls_and_several_choices_are_put_together(engine):
    arguments = json.dumps({"city": "Tromsø"}, ensure_ascii=False)
    async with connected(engine) as backend:
        called = await run(backend, chat(arguments, tools=TOOLS))
        twice = await run(backend, chat("same", n=2))
    call = {"id": "call-1", "type": "function", "function": {"name": "weather", "arguments": arguments}}
    assert called["choices"][0]["message"] == {"role": "assistant", "content": None, "tool_calls": [call]}
    assert called["choices"][0]["finish_reason"] == "tool_calls"
    assert [(one["index"], one["message"]["content"]) for one in twice["choices"]] == [
        (0, "same"),
        (1, "same"),
    ]


@pytest.mark.parametrize("atomic", [{}, {"n": 2}], ids=["portable", "atomic"])
async def test_unknown_parameters_pass_but_not_those_that_reach_into_the_engine(engine, atomic):
    reserved = {"id_slot": 3, "lora_path": "/tmp/x", "priority": -9, "response_fields": ["x"], "MODEL": "big"}
    payload = chat("hello", model="network", top_p=0.5, novel=[1], stream=False, **reserved, **atomic)
    async with connected(engine) as backend:
        result = await run(backend, payload)
    [sent] = engine.requests
    assert (text_of(result), result["model"]) == ("hello", "network")
    assert not sent.keys() & reserved.keys()
    assert sent.get("model") != "network"
    if "options" in sent:  # Ollama's own route, given what its OpenAI route would have read
        assert sent["options"]["top_p"] == 0.5
    else:
        assert (sent["top_p"], sent["novel"]) == (0.5, [1])


async def test_media_addresses_are_refused_unless_the_operator_allows_the_web():
    with ScriptedEngine() as engine:
        own_url = engine.backend["url"] + "/cat.png"
        async with connected(engine) as closed, connected(engine, media_urls="true") as opened:
            for backend, url in [(closed, own_url), (opened, "file://cat.png"), (opened, "cat.png")]:
                with pytest.raises(JobFailed, match="must begin with data:"):
                    await run(backend, picture(url))
            assert not engine.requests
            await run(opened, picture(own_url))
            await run(closed, picture("data:image/png;base64,AAAA"))
            assert len(engine.requests) == 2


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (chat("a", temperature="hot"), "temperature must be a number"),
        ({"text": "a"}, "`messages` or `prompt`"),
    ],
)
async def test_a_bad_request_fails_the_job_with_the_cause(engine, payload, cause):
    async with connected(engine) as backend:
        with pytest.raises(JobFailed, match=cause) as failure:
            await run(backend, payload)
    assert failure.value.result["error"]["type"] == "invalid_request_error"


@pytest.mark.parametrize("extra", [{}, {"tools": TOOLS}], ids=["portable", "atomic"])
async def test_an_engine_at_fault_loses_the_job(engine, extra):
    async with connected(engine) as backend:
        engine.drop_after = 2
        with pytest.raises(JobLost, match="ended early"):
            await run(backend, chat("abcdefghijklmnop", **extra))
        engine.status = 503
        with pytest.raises(JobLost, match="503"):
            await run(backend, chat("a", **extra))
        assert not await backend.healthy()
        engine.status = None
        assert await backend.healthy()


async def test_a_silent_engine_loses_the_job():
    with ScriptedEngine() as engine:
        async with connected(engine, timeout="1s") as backend:
            with pytest.raises(JobLost, match="in time"):
                await run(backend, chat(PAUSE))


async def test_an_engine_that_is_absent_or_refuses_the_key_is_unhealthy(caplog):
    engine = ScriptedEngine(api_key="s3cret")
    async with connected(engine, healthy=False) as backend:
        with pytest.raises(JobLost):
            await run(backend, chat("a"))
    with engine:
        async with connected(engine, healthy=False, api_key="wrong"), connected(engine, api_key="s3cret"):
            assert "api_key" in caplog.records[-1].reason


async def test_one_of_several_models_must_be_named(caplog):
    with ScriptedEngine("vllm") as engine:
        engine.facts = {"data": [{"id": "a"}, {"id": "b"}]}
        async with connected(engine, healthy=False), connected(engine, model="b") as backend:
            await run(backend, chat("a"))
    assert "`model`" in caplog.records[-1].reason
    assert engine.requests[0]["model"] == "b"


async def test_a_router_is_told_the_model_and_loads_it_only_for_a_job(caplog):
    with ScriptedEngine() as engine:
        engine.router = {"a": False, "b": False}
        async with connected(engine, healthy=False, model="c"):
            assert "no model 'c'" in caplog.records[-1].reason
        async with connected(engine, healthy=False), connected(engine, model="b") as backend:
            assert (backend.engine.model, engine.router) == ("b", {"a": False, "b": False})
            assert text_of(await run(backend, chat("first"))) == "first"
            assert await backend.healthy()
            assert text_of(await run(backend, chat("second"), [{"text": "se"}])) == "second"
    assert engine.router == {"a": False, "b": True}


@pytest.mark.parametrize("extra", [{}, {"tools": TOOLS}], ids=["portable", "atomic"])
async def test_cancelling_stops_the_engine(engine, extra):
    async with connected(engine) as backend:
        task = asyncio.create_task(run(backend, chat(f"abcdef{PAUSE}", **extra)))
        await asyncio.to_thread(eventually, lambda: engine.active)
        task.cancel()
        await asyncio.wait([task])
        await asyncio.to_thread(eventually, lambda: not engine.active)
    assert engine.aborted == ([engine.requests[0]["rid"]] if engine.kind == "sglang" else [])


@pytest.mark.parametrize(
    "url", ["127.0.0.1:8081", "ftp://127.0.0.1", "http://127.0.0.1:x", "http://a:b@127.0.0.1"]
)
def test_a_wrong_url_is_refused(url):
    with pytest.raises(pydantic.ValidationError, match="url"):
        LlamaCpp.Options(url=url)
