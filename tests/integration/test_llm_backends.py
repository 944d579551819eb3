"""What the LLM backends send to an engine, and what they make of its failures."""

import asyncio
import base64
import json

import pydantic
import pytest

from dispatcher.agent.backend import JobFailed, JobLost
from dispatcher.agent.backends.llm import LlamaCpp
from tests.support.engines import KINDS, PAUSE, PAUSING, ScriptedEngine
from tests.support.engines_driver import chat, connected, relayed, run, run_pausing, text_of, why_unpausable
from tests.support.programs import eventually

TOOLS = [{"type": "function", "function": {"name": "weather", "parameters": {}}}]


def picture(url):
    return chat([{"type": "text", "text": "What is it?"}, {"type": "image_url", "image_url": {"url": url}}])


@pytest.fixture(params=KINDS)
def engine(request):
    with ScriptedEngine(request.param) as engine:
        yield engine


@pytest.mark.parametrize("engine", PAUSING, indirect=True)
async def test_a_request_whose_state_a_second_one_would_lose_says_so_as_it_begins(engine):
    unpausable = [
        (chat("a", response_format={"type": "json_object"}), "structured output"),
        (chat("a", json_schema={}), "json_schema"),
        (chat("a", grammar='root ::= "a"'), "grammar"),
        (chat("a", n=2), "several answers"),
        (chat("a", logprobs=True), "logprobs"),
        (chat("a", seed=0), "seed"),
        (chat("a", max_tokens=5, max_completion_tokens=6), "limits that differ"),
        (picture("data:image/png;base64,AAAA"), "more than text"),
        ({"prompt": ["a", "b"]}, "several answers"),
        ({"prompt": "a", "logprobs": 0}, "logprobs"),
        ({"prompt": "a", "echo": True}, "echo"),
        (relayed("/v1/embeddings", input="a"), "writes no text"),
    ]
    pausable = [
        chat("a", response_format={"type": "text"}, tools=[], n=1, logprobs=False, stop=None),
        chat("a", seed=7, temperature=0),
        {"prompt": "a", "best_of": 1},
    ]
    async with connected(engine) as backend, connected(engine, resume="false") as never:
        for payload, reason in unpausable:
            assert reason in await why_unpausable(backend, payload)
        for payload in pausable:
            assert await why_unpausable(backend, payload) is None
        assert "resume: false" in await why_unpausable(never, chat("a"))


@pytest.mark.parametrize(
    ("kind", "facts"),
    [("sglang", {}), ("ollama", {"capabilities": ["completion", "thinking"]}), ("other", {})],
)
async def test_an_engine_that_cannot_continue_runs_chats_whole(kind, facts):
    with ScriptedEngine(kind) as engine:
        engine.facts = facts
        async with connected(engine) as backend:
            assert await why_unpausable(backend, chat("a 🙂"))
            assert text_of(await run(backend, chat("a 🙂"))) == "a 🙂"
            await run(backend, streamed := chat("a 🙂", stream=True), log := [])
            with pytest.raises(JobLost) as refusal:
                await run(backend, streamed, log[:1])
    assert refusal.value.blameless and len(engine.requests) == 2


async def test_tool_calls_and_several_choices_are_put_together(engine):
    arguments = json.dumps({"city": "Tromsø"}, ensure_ascii=False)
    async with connected(engine) as backend:
        called = await run(backend, chat(arguments, tools=TOOLS))
        twice = await run(backend, chat("same", n=2))
    call = {"id": "call-1", "type": "function", "function": {"name": "weather", "arguments": arguments}}
    assert called["choices"][0]["message"]["tool_calls"] == [call]
    assert called["choices"][0]["finish_reason"] == "tool_calls"
    assert [(one["index"], one["message"]["content"]) for one in twice["choices"]] == [
        (0, "same"),
        (1, "same"),
    ]


@pytest.mark.parametrize("more", [{}, {"n": 2}], ids=["pausable", "not"])
async def test_the_first_run_is_the_clients_own_request_under_the_engines_name(engine, more):
    payload = chat("hello", model="network", MODEL="big", top_p=0.5, novel=[1], stream=True, **more)
    async with connected(engine) as backend:
        assert text_of(await run(backend, payload)) == "hello"
    [sent] = engine.requests
    del payload["MODEL"]
    assert sent.items() >= (payload | {"model": "parrot"}).items()
    assert sent.keys() - payload.keys() <= {"stream_options", "return_progress", "timings_per_token", "rid"}


@pytest.mark.parametrize(
    ("engine", "name", "value"),
    [
        ("llamacpp", "id_slot", 0),
        ("vllm", "priority", -9),
        ("vllm", "kv_transfer_params", {"remote_host": "there"}),
        ("sglang", "lora_path", "/tmp/x"),
        ("other", "id_slot", 0),
    ],
    indirect=["engine"],
)
async def test_a_parameter_that_would_reach_others_is_refused_by_name(engine, name, value):
    async with connected(engine) as backend:
        with pytest.raises(JobFailed, match=f"`{name}` would reach"):
            await run(backend, chat("a", **{name: value}))
        assert not engine.requests
        assert text_of(await run(backend, chat("a", id_slot=-1, priority=0, lora_path=None))) == "a"


async def test_sglang_is_asked_for_an_adapter_by_the_name_that_selects_it():
    with ScriptedEngine("sglang") as engine:
        engine.facts = {"data": [{"id": "base"}, {"id": "sql", "parent": "base"}]}
        async with connected(engine, model="sql") as adapter, connected(engine) as base:
            await run(adapter, chat("a"))
            await run(base, chat("a"))
    assert [body["model"] for body in engine.requests] == ["base:sql", "base"]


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


@pytest.mark.parametrize("extra", [{}, {"seed": 1}], ids=["pausable", "not"])
async def test_an_engine_at_fault_loses_the_job(engine, extra):
    async with connected(engine) as backend:
        engine.drop_after = 2
        if engine.kind != "ollama":  # that is how it ends an answer that repeats itself
            with pytest.raises(JobLost, match="ended early"):
                await run(backend, chat("abcdefghijklmnop", stream=True, **extra))
        engine.status = 503
        with pytest.raises(JobLost, match="503"):
            await run(backend, chat("a", **extra))
        backend.server.look_soon()
        assert not await backend.healthy()
        engine.status = None
        backend.server.look_soon()
        assert await backend.healthy()


async def test_a_silent_engine_loses_the_job():
    with ScriptedEngine() as engine:
        async with connected(engine, timeout="1s") as backend:
            with pytest.raises(JobLost, match="in time"):
                await run(backend, chat(PAUSE))


async def test_an_engine_that_is_absent_or_refuses_the_key_is_unhealthy():
    engine = ScriptedEngine(api_key="s3cret")
    async with connected(engine, healthy=False) as backend:
        with pytest.raises(JobLost):
            await run(backend, chat("a"))
    with engine:
        async with (
            connected(engine, healthy=False, api_key="wrong") as backend,
            connected(engine, api_key="s3cret"),
        ):
            assert "refused the key" in backend.trouble


async def test_a_password_in_the_address_is_sent_as_a_proxy_asks_for_it():
    with ScriptedEngine("ollama") as engine:
        engine.authorization = "Basic " + base64.b64encode(b"ada:s3@cret").decode()
        url = engine.backend["url"].replace("//", "//ada:s3%40cret@")
        async with connected(engine, healthy=False), connected(engine, url=url) as backend:
            assert text_of(await run(backend, chat("a"))) == "a" and "s3" not in backend.server.url


async def test_one_of_several_models_must_be_named():
    with ScriptedEngine("vllm") as engine:
        engine.facts = {"data": [{"id": "a"}, {"id": "b"}]}
        async with connected(engine, healthy=False) as unnamed, connected(engine, model="b") as backend:
            await run(backend, chat("a"))
    assert "`model`" in unnamed.trouble
    assert engine.requests[0]["model"] == "b"


async def test_a_router_is_told_the_model_and_loads_it_only_for_a_job():
    with ScriptedEngine() as engine:
        engine.router = {"a": False, "b": False}
        async with connected(engine, healthy=False, model="c") as absent:
            assert "no model 'c'" in absent.trouble
        async with connected(engine, healthy=False), connected(engine, model="b") as backend:
            assert (backend.engine.model, engine.router) == ("b", {"a": False, "b": False})
            assert text_of(await run(backend, chat("first"))) == "first"
            assert await backend.healthy()
            assert text_of(await run_pausing(backend, chat("second"), [])) == "second"
    assert engine.router == {"a": False, "b": True}


@pytest.mark.parametrize("extra", [{}, {"seed": 1}], ids=["pausable", "not"])
async def test_cancelling_stops_the_engine(engine, extra):
    async with connected(engine) as backend:
        task = asyncio.create_task(run(backend, chat(f"abcdef{PAUSE}", **extra)))
        await asyncio.to_thread(eventually, lambda: engine.active)
        task.cancel()
        await asyncio.wait([task])
        await asyncio.to_thread(eventually, lambda: not engine.active)
    assert engine.aborted == ([engine.requests[0]["rid"]] if engine.kind == "sglang" else [])


@pytest.mark.parametrize("url", ["127.0.0.1:8081", "ftp://127.0.0.1", "http://127.0.0.1:x"])
def test_a_wrong_url_is_refused(url):
    with pytest.raises(pydantic.ValidationError, match="url"):
        LlamaCpp.Options(url=url)
