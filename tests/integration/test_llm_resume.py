"""A generation that is cut anywhere, and continued from its log, gives the same bytes."""

import pytest

from tests.support import engines_driver as driver
from tests.support.engines import KINDS, ScriptedEngine, tokenize
from tests.support.engines_driver import chat, connected, run, run_until, streamed, text_of

AWKWARD = "  Hi 👩‍👩‍👧 \n\n\tnaïve 日本語  \r\n end \n"
THOUGHT = "<think>\nIs 1 </thin 2? 🤔\n</think>\n\n No. "

CASES = {
    "emoji and whitespace": (chat(AWKWARD), AWKWARD, "stop"),
    "completion": ({"prompt": f"{AWKWARD}=>", "max_tokens": 500}, AWKWARD, "stop"),
    "echo": ({"prompt": ["a 🙂 b=>"], "echo": True}, "a 🙂 b=>a 🙂 b", "stop"),
    "stop string": (chat("one EN two ENEND three", stop=["END", "never"]), "one EN two EN", "stop"),
    "stop of emoji": (chat("a 🙂🙃 b 🙂🙂 c", stop="🙂🙂"), "a 🙂🙃 b ", "stop"),
    "stop at the start": (chat("\n\nrest", stop="\n\n"), "", "stop"),
    "half a stop at the end": (chat("it is the EN", stop="END"), "it is the EN", "stop"),
    "limit": (chat("abcdefghijklmnopqrstuvwxyz", max_tokens=6), "abcdefghijk", "length"),
    "limit inside a stop": (
        chat("abcdefghijklmn", max_completion_tokens=6, stop="klm"),
        "abcdefghijk",
        "length",
    ),
    "limit of zero": (chat("abc", max_tokens=0), "", "length"),
}


@pytest.fixture(params=KINDS)
def engine(request):
    with ScriptedEngine(request.param) as engine:
        yield engine


@pytest.mark.parametrize("case", CASES)
async def test_every_prefix_of_the_log_resumes_to_the_same_answer(engine, case):
    payload, text, finish = CASES[case]
    async with connected(engine) as backend:
        assert driver.mode(backend, payload) == "portable"
        whole_log = []
        whole = await run(backend, payload, whole_log)
        assert (text_of(whole), whole["choices"][0]["finish_reason"]) == (text, finish)
        assert whole["usage"]["prompt_tokens"] > 0

        for cut in range(len(whole_log) + 1):
            log = whole_log[:cut]
            result = await run(backend, payload, log)
            assert result["choices"] == whole["choices"], cut
            assert streamed(log) == text, cut
            if engine.kind != "ollama":  # it counts only at the end of a request
                assert result["usage"] == whole["usage"], cut


async def test_a_job_preempted_after_each_token_gives_the_same_bytes(engine):
    payload, log = chat(AWKWARD + "STOP more", stop="STOP"), []
    async with connected(engine) as backend:
        while not (log and log[-1].get("finish")):
            await run_until(backend, payload, log, len(log) + 1)
        result = await run(backend, payload, log)
    assert text_of(result) == streamed(log) == AWKWARD
    assert len(engine.requests) == len(log) > 10


async def test_usage_counts_the_users_prompt_and_every_token(engine):
    async with connected(engine) as backend:
        result = await run(backend, chat("🙂" * 20, max_tokens=11))
    prompt = len(tokenize("🙂" * 20 + "=>"))
    counts = {"prompt_tokens": prompt, "completion_tokens": 11, "total_tokens": prompt + 11}
    assert result["usage"].items() >= counts.items()


async def test_a_spent_or_finished_job_asks_the_engine_for_no_more_tokens(engine):
    async with connected(engine) as backend:
        for payload in (chat("abcdef"), chat("abcdefghijk", max_tokens=3)):
            log = []
            await run(backend, payload, log)
            engine.requests.clear()
            await run(backend, payload, log)
            assert not engine.requests
        await run(backend, payload, [piece | {"finish": None} for piece in log[:3]])
    assert not engine.requests


@pytest.mark.parametrize("kind", ["llamacpp", "vllm"])
@pytest.mark.parametrize(
    "payload",
    [chat(THOUGHT), chat(THOUGHT.removeprefix("<think>\n"), chat_template_kwargs={"think": True})],
    ids=["opened by the model", "opened by the template"],
)
async def test_reasoning_stays_apart_from_the_answer_across_cuts(kind, payload):
    expected = {"role": "assistant", "reasoning_content": "Is 1 </thin 2? 🤔\n", "content": "No. "}
    if kind == "vllm":
        expected["reasoning"] = expected["reasoning_content"]
    with ScriptedEngine(kind) as engine:
        async with connected(engine) as backend:
            whole_log = []
            await run(backend, payload, whole_log)
            for cut in range(len(whole_log) + 1):
                log = whole_log[:cut]
                assert (await run(backend, payload, log))["choices"][0]["message"] == expected
                assert streamed(log, "reasoning") == expected["reasoning_content"]


@pytest.mark.parametrize("second", KINDS)
async def test_a_job_moves_between_kinds_of_engine(second):
    log = []
    with ScriptedEngine("sglang") as here, ScriptedEngine(second) as there:
        async with connected(here) as first, connected(there) as other:
            await run_until(first, chat(AWKWARD), log, 7)
            assert text_of(await run(other, chat(AWKWARD), log)) == AWKWARD


async def test_vllm_resumes_when_a_chunks_ids_end_inside_a_character():
    half_an_emoji = int.from_bytes(b"\1" + "🙂".encode()[:2])
    log = [{"text": "a", "ids": [256 + ord("a"), half_an_emoji], "tokens": 2, "prompt_tokens": 9}]
    with ScriptedEngine("vllm") as engine:
        async with connected(engine) as backend:
            assert text_of(await run(backend, chat("a🙂b"), log)) == "a🙂b"


@pytest.mark.parametrize("kind", ["llamacpp", "vllm"])
async def test_a_job_cut_as_it_fills_the_context_ends_for_length(kind):
    payload, log = chat("abcdefghijklmnopqrstuvwxyz"), []
    with ScriptedEngine(kind) as engine:
        async with connected(engine) as backend:
            await run_until(backend, payload, log, 5)
            engine.context = log[0]["prompt_tokens"] + 5
            result = await run(backend, payload, log)
    assert (result["choices"][0]["finish_reason"], result["usage"]["completion_tokens"]) == ("length", 5)
