"""Where an engine's own habits would show a difference between asking it and asking through us."""

import asyncio
import json

import pytest

from dispatcher.agent.backend import Busy, JobFailed, JobLost
from dispatcher.agent.generation import watchdog
from dispatcher.protocol.identity import identity, is_same_model
from tests.support import engines_driver as driver
from tests.support.engines import PAUSE, ScriptedEngine, sse, tokenize
from tests.support.engines_driver import chat, connected, relayed, run, run_until, streamed, text_of

CHAT = "/v1/chat/completions"
TOOLS = [{"type": "function", "function": {"name": "weather"}}]


def delta(finish=None, **fields):
    return {"choices": [{"index": 0, "delta": fields, "finish_reason": finish}]}


def refusal(message, status=400):
    return status, {"error": {"message": message}}


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(watchdog, "_LOOK_SECONDS", 0.02)
    monkeypatch.setattr(watchdog, "_SILENCE_WHEN_DOWN", 0.05)


@pytest.mark.parametrize(
    ("path", "payload", "ping"),
    [
        ("/completion", chat("a"), b":\n\n"),
        (CHAT, chat("a", n=2), *sse(delta(content=""))),
        ("/v1/messages", relayed("/v1/messages", stream=True), *sse({"type": "ping"})),
    ],
)
async def test_only_tokens_count_as_progress(quick, path, payload, ping):
    with ScriptedEngine() as engine:
        engine.routes[path] = lambda _: [ping, 0.02] * 1000
        async with connected(engine, timeout="300ms") as backend:
            with pytest.raises(JobLost, match="no token in time"):
                await run(backend, payload)


async def test_a_silent_stream_is_dropped_once_its_engine_is_unhealthy(quick):
    with ScriptedEngine("vllm") as engine:
        async with connected(engine) as backend:
            job = asyncio.create_task(run(backend, chat(f"abc{PAUSE}")))
            assert not (await asyncio.wait([job], timeout=0.2))[0]
            engine.status = 503
            assert not await backend.healthy() and not await backend.healthy()
            with pytest.raises(JobLost, match="went down"):
                await job


@pytest.mark.parametrize(
    ("status", "headers", "seconds"), [(429, {"Retry-After": "20"}, 20), (503, {}, None)]
)
async def test_a_busy_engine_says_how_long_to_leave_it_alone(status, headers, seconds):
    with ScriptedEngine() as engine:
        engine.routes["/completion"] = lambda _: (status, {}, headers)
        async with connected(engine) as backend:
            with pytest.raises(Busy) as busy:
                await run(backend, chat("a"))
    assert busy.value.retry_after == seconds


@pytest.mark.parametrize(
    "answer",
    [
        refusal("This model's maximum context length is 512 tokens. However, you requested 9 output tokens"),
        refusal("max_tokens=600 cannot be greater than max_model_len=max_total_tokens=512."),
        refusal("The decoder prompt (length 600) is longer than the maximum model length of 512."),
        refusal("The input (600 tokens) is longer than the model's context length (512 tokens)."),
        refusal("Input length (600 tokens) exceeds the maximum allowed length (506 tokens)."),
        refusal("input (401 tokens) is too large to process. increase the physical batch size", 500),
        (400, {"error": "the input length exceeds the context length"}),
        sse({"object": "error", "message": "exceeds the model's maximum context length", "code": 400}),
    ],
)
async def test_every_way_of_saying_too_long_is_known(answer):
    with ScriptedEngine("other") as engine:
        engine.routes[CHAT] = lambda _: answer
        async with connected(engine) as backend:
            with pytest.raises(JobFailed) as failure:
                await run(backend, chat("a"))
    assert failure.value.too_long
    assert failure.value.result["error"]["code"] == "context_length_exceeded"


@pytest.mark.parametrize("kind", ["llamacpp", "vllm"])
async def test_a_waiting_prompt_is_judged_by_the_engines_count(kind):
    with ScriptedEngine(kind) as engine:
        context = len(tokenize("a" * 50 + "=>")) + 1
        engine.facts = {
            "default_generation_settings": {"n_ctx": context},
            "data": [{"id": "parrot", "max_model_len": context}],
        }
        async with connected(engine) as backend:
            await driver.check(backend, chat("a" * 50))
            for payload in (chat("a" * 51), relayed("/v1/responses", input="a" * 51)):
                with pytest.raises(JobFailed, match=f"{context} tokens, and 1") as failure:
                    await driver.check(backend, payload)
                assert failure.value.too_long
        assert not engine.requests


@pytest.mark.parametrize(
    "change", [{"model_path": "/m/other.gguf"}, {"model_path": "/m/v2.gguf", "model_alias": "parrot.gguf"}]
)
async def test_one_answer_never_mixes_two_models(change, caplog):
    seen, unseen = [], []
    with ScriptedEngine() as engine:
        async with connected(engine) as backend:
            await run_until(backend, chat("abcdefgh", stream=True), seen, 2)
            await run_until(backend, chat("abcdefgh"), unseen, 2)
            engine.facts = change
            with pytest.raises(JobFailed, match=r"'parrot\.gguf' began this answer"):
                await run(backend, chat("abcdefgh", stream=True), seen)
            assert caplog.records[-1].model == backend.engine.model != "parrot.gguf"
            await run_until(backend, chat("abcdefgh"), unseen, 3)
            assert engine.requests[-1]["prompt"] == "abcdefgh=>"  # it began again
            assert text_of(await run(backend, chat("abcdefgh"), unseen)) == "abcdefgh"


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (("Qwen3.gguf", "/a/Qwen3.gguf"), ("org/qwen3", ""), True),
        (("chat", "/a/qwen3.gguf"), ("qwen3.gguf", "C:\\b\\qwen3.gguf"), True),
        (("chat", "/a/qwen3.gguf"), ("chat", "/a/llama.gguf"), False),
        (("qwen3", "/model"), ("llama", "/model"), False),
    ],
)
def test_a_model_is_known_by_its_name_and_its_weights(one, other, same):
    assert is_same_model(identity(*one), identity(*other)) == same


async def test_a_vllm_with_no_chat_route_is_healthy_and_says_what_it_lacks():
    with ScriptedEngine("vllm") as engine:
        engine.routes = dict.fromkeys([CHAT, "/v1/completions"], lambda _: (404, {"detail": "Not Found"}))
        async with connected(engine) as backend:
            with pytest.raises(JobFailed, match="Not Found"):
                await run(backend, chat("a"))


async def test_a_whole_answer_keeps_the_engines_details_and_a_cut_call_its_arguments():
    counts = {"prompt_tokens": 2, "completion_tokens": 1, "prompt_tokens_details": {"cached_tokens": 1}}
    call = {"index": 0, "id": "c", "function": {"name": "weather"}}
    last = {"choices": [], "usage": counts, "timings": {"n": 1}}
    with ScriptedEngine("vllm") as engine:
        async with connected(engine) as backend:
            engine.routes[CHAT] = lambda _: sse(
                delta(reasoning="hm"), delta("length", tool_calls=[call]), last
            )
            result = await run(backend, chat("a", tools=TOOLS))
    message = result["choices"][0]["message"]
    assert message["tool_calls"][0]["function"] == {"name": "weather", "arguments": ""}
    assert message["reasoning"] == message["reasoning_content"] == "hm"
    assert (result["usage"], result["timings"]) == (counts, {"n": 1})


@pytest.mark.parametrize("asked", [{"use_beam_search": True}, {"prompt_logprobs": 0}])
async def test_what_cannot_be_streamed_is_asked_for_whole(asked):
    whole = {"choices": [{"message": {"content": "a"}}], "usage": {"completion_tokens": 1}}
    with ScriptedEngine("vllm") as engine:
        async with connected(engine) as backend:
            engine.routes[CHAT] = lambda body: (
                refusal("Streaming can't") if "stream" in body else (200, whole)
            )
            assert json.loads(bytes(await run(backend, chat("a", **asked)))) == whole


async def test_vllm_applies_the_models_own_limit_and_hides_reasoning_on_request():
    with ScriptedEngine("vllm") as engine:
        engine.routes[CHAT] = lambda body: refusal(
            f"min_tokens must be <= max_tokens={body.get('max_tokens', 6)}"
        )
        async with connected(engine) as backend:
            log = []
            await run_until(backend, chat("a" * 99), log, 4)
            assert (await run(backend, chat("a" * 99), log))["usage"]["completion_tokens"] == 6
            log = []
            result = await run(
                backend, chat("<think>hm</think>b", include_reasoning=False, max_tokens=50), log
            )
    assert result["choices"][0]["message"] == {"role": "assistant", "content": "b"}
    assert streamed(log, "reasoning") == ""


async def test_what_only_the_chat_route_understands_goes_there():
    with_tools = {"messages": [{"role": "system", "content": "a", "tools": TOOLS}, *chat("b")["messages"]]}
    with ScriptedEngine("sglang") as engine:
        async with connected(engine) as backend:
            for payload in (with_tools, chat("a", tool_choice="required"), chat("a", min_tokens=6, stop=",")):
                assert driver.mode(backend, payload) == "atomic"
                await run(backend, payload)
                assert engine.requests[-1].items() >= payload.items()


async def test_sglang_refusing_a_late_cut_ends_the_answer_for_length():
    with ScriptedEngine("sglang") as engine:
        async with connected(engine) as backend:
            log = []
            await run_until(backend, chat("abcdefghijk"), log, 3)
            engine.routes[CHAT] = lambda _: refusal(
                "Input length (9) exceeds the maximum allowed length (8 tokens)"
            )
            result = await run(backend, chat("abcdefghijk"), log)
    assert (text_of(result), result["choices"][0]["finish_reason"]) == (streamed(log), "length")


async def test_ollama_is_asked_once_for_an_answer_once_it_is_known_to_render():
    with ScriptedEngine("ollama") as engine:
        async with connected(engine) as backend:
            assert text_of(await run(backend, chat("first"))) == "first"
            asked = len(engine.peers)
            assert text_of(await run(backend, chat("second"))) == "second"
    assert len(engine.peers) == asked + 1


@pytest.mark.parametrize("ending", [[], [{"error": "prediction aborted, token repeat limit reached"}]])
@pytest.mark.parametrize("extra", [{}, {"tools": TOOLS}], ids=["portable", "atomic"])
async def test_ollama_breaking_off_a_repeating_model_gives_the_answer_so_far(ending, extra):
    lines = [
        json.dumps(event).encode() + b"\n" for event in [{"response": "ha", "done": False}] * 31 + ending
    ]
    with ScriptedEngine("ollama") as engine:
        engine.routes["/api/generate"] = lambda _: lines
        engine.routes[CHAT] = lambda body: (
            sse(*[delta(content="ha")] * 31, *ending) if body.get("stream") else None
        )
        async with connected(engine) as backend:
            result = await run(backend, chat("a", **extra))
    assert (text_of(result), result["choices"][0]["finish_reason"]) == ("ha" * 31, "length")


@pytest.mark.parametrize(("tokenizer", "sent"), [("lfm2", "a=>"), ("qwen2", "<|startoftext|>a=>")])
async def test_ollama_gets_one_start_token_and_answers_an_empty_prompt_itself(tokenizer, sent):
    facts = {"pre": tokenizer, "bos_token_id": 1, "tokens": ["<pad>", "<|startoftext|>"]}
    with ScriptedEngine("ollama") as engine:
        engine.facts = {"model_info": {f"tokenizer.ggml.{name}": value for name, value in facts.items()}}
        async with connected(engine) as backend:
            await run(backend, chat("<|startoftext|>a"))
            assert driver.mode(backend, {"prompt": ""}) == "atomic"
    assert engine.requests[0]["prompt"] == sent
