"""Where an engine's own habits would show a difference between asking it and asking through us."""

import asyncio

import pytest

from dispatcher.agent.backend import Busy, JobFailed, JobLost
from dispatcher.agent.engines import watchdog
from tests.support import engines_driver as driver
from tests.support.answers import CHAT
from tests.support.engines import PAUSE, ScriptedEngine, sse, tokenize
from tests.support.engines_driver import chat, connected, relayed, run, run_pausing, run_until, text_of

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
        (CHAT, chat("a"), b":\n\n"),
        (CHAT, chat("a", n=2, stream=True), *sse(delta(content=""))),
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
            for _ in range(2):
                await backend.server.refresh(afresh=True)
            with pytest.raises(JobLost, match="went down"):
                await job


@pytest.mark.parametrize(
    ("status", "headers", "seconds"), [(429, {"Retry-After": "20"}, 20), (503, {}, None)]
)
async def test_a_busy_engine_says_how_long_to_leave_it_alone(status, headers, seconds):
    with ScriptedEngine() as engine:
        engine.routes[CHAT] = lambda _: (status, {}, headers)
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
        engine.context = context = len(tokenize("a" * 50 + "=>")) + 1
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
            result = await run(backend, chat("a", tools=TOOLS, stream=True))
    message = result["choices"][0]["message"]
    assert message["tool_calls"][0]["function"] == {"name": "weather", "arguments": ""}
    assert message["reasoning"] == "hm" and "reasoning_content" not in message
    assert (result["usage"], result["timings"]) == (counts, {"n": 1})


@pytest.mark.parametrize("asked", [{"use_beam_search": True}, {"prompt_logprobs": 0}])
async def test_what_cannot_be_streamed_is_asked_for_whole(asked):
    whole = {"choices": [{"message": {"content": "a"}}], "usage": {"completion_tokens": 1}}
    with ScriptedEngine("vllm") as engine:
        async with connected(engine) as backend:
            engine.routes[CHAT] = lambda body: (
                refusal("Streaming can't") if "stream" in body else (200, whole)
            )
            assert await run(backend, chat("a", **asked)) == whole


async def test_vllms_own_limit_holds_across_a_pause():
    with ScriptedEngine("vllm") as engine:
        engine.routes[CHAT] = lambda body: (
            refusal(f"min_tokens must be <= max_tokens={body.get('max_tokens', 6)}")
            if "min_tokens" in body
            else None
        )
        async with connected(engine) as backend:
            await run_until(backend, chat("a" * 99), log := [], 4)
            assert (await run(backend, chat("a" * 99), log))["usage"]["completion_tokens"] == 6


@pytest.mark.parametrize(
    ("labels", "memory"),
    [([""], 1600), (['kv_cache_size_tokens="500000",'], 500_000), (['engine="0",', 'engine="1",'], 3200)],
    ids=["its blocks", "the total that it names", "parallel engines"],
)
async def test_vllms_memory_is_read_from_its_metrics(labels, memory):
    lines = [f'vllm:cache_config_info{{block_size="16",{one}num_gpu_blocks="100"}} 1.0\n' for one in labels]
    with ScriptedEngine("vllm") as engine:
        engine.routes["/metrics"] = lambda _: "".join(lines).encode()
        async with connected(engine) as backend:
            assert backend.engine.memory == memory


async def test_a_question_of_our_own_that_ollama_refuses_fails_no_request():
    with ScriptedEngine("ollama") as engine:
        engine.routes[CHAT] = lambda body: (
            refusal("roles must alternate", 500) if "_debug_render_only" in body else None
        )
        async with connected(engine) as backend:
            assert text_of(await run_pausing(backend, chat("abc"), [])) == "abc"
    assert len(engine.requests) == 1


async def test_our_questions_to_ollama_carry_the_requests_own_settings_so_that_nothing_is_loaded_again():
    settings, sent = {"shift": False, "keep_alive": "1h"}, []
    with ScriptedEngine("ollama") as engine:
        engine.routes = dict.fromkeys(["/api/chat", "/api/generate"], sent.append)
        async with connected(engine) as backend:
            payload = relayed("/api/chat", **chat("aé c"), **settings, options={"num_batch": 8})
            assert (await run_pausing(backend, payload, []))["message"]["content"] == "aé c"
    assert len(sent) > len(engine.requests) > 3
    assert all(body.items() >= settings.items() and body["options"]["num_batch"] == 8 for body in sent)


@pytest.mark.parametrize("ending", [[], [{"error": "prediction aborted, token repeat limit reached"}]])
async def test_ollama_breaking_off_a_repeating_model_gives_the_answer_so_far(ending):
    with ScriptedEngine("ollama") as engine:
        engine.routes[CHAT] = lambda body: (
            sse(*[delta(content="ha")] * 31, *ending) if body.get("stream") else None
        )
        async with connected(engine) as backend:
            result = await run(backend, chat("a"))
    assert (text_of(result), result["choices"][0]["finish_reason"]) == ("ha" * 31, "length")


@pytest.mark.parametrize(("tokenizer", "sent"), [("lfm2", "a=>"), ("qwen2", "<|startoftext|>a=>")])
async def test_ollama_gets_one_start_token_when_it_goes_on(tokenizer, sent):
    facts = {"pre": tokenizer, "bos_token_id": 1, "tokens": ["<pad>", "<|startoftext|>"]}
    with ScriptedEngine("ollama") as engine:
        engine.facts = {"model_info": {f"tokenizer.ggml.{name}": value for name, value in facts.items()}}
        async with connected(engine) as backend:
            await run_until(backend, chat("<|startoftext|>a"), log := [], 1)
            await run(backend, chat("<|startoftext|>a"), log)
    assert engine.requests[-1]["prompt"] == sent + "<"
