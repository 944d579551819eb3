"""A generation that is cut anywhere, and continued from its log, gives the same bytes."""

import asyncio
from itertools import permutations

import pytest

from tests.support.engines import PAUSE, PAUSING, ScriptedEngine, tokenize
from tests.support.engines_driver import (
    Interrupted,
    chat,
    connected,
    run,
    run_until,
    streamed,
    text_of,
    work_on,
)
from tests.support.programs import eventually

AWKWARD = "  Hi 👩‍👩‍👧 \n\n\tnaïve 日本語  \r\n end \n"

CASES = {
    "emoji and whitespace": (chat(AWKWARD), AWKWARD, "stop"),
    "completion": ({"prompt": f"{AWKWARD}=>", "max_tokens": 500}, AWKWARD, "stop"),
    "limit": (chat("abcdefghijklmnopqrstuvwxyz", max_tokens=6), "abcdef", "length"),
    "limit after emoji": (chat("a🙂b🙂cdefgh", max_tokens=12), "a🙂b🙂cd", "length"),
}


@pytest.fixture(params=PAUSING)
def engine(request):
    with ScriptedEngine(request.param) as engine:
        yield engine


@pytest.mark.parametrize("case", CASES)
async def test_paused_after_each_token_or_lost_after_any_the_answer_is_the_same(engine, case):
    payload, text, finish = CASES[case]
    async with connected(engine) as backend:
        whole = await run(backend, payload)
        assert (text_of(whole), whole["choices"][0]["finish_reason"]) == (text, finish)
        paused = await Interrupted(backend, payload).to_end()
        assert paused.pauses >= len(text) - 2 and streamed(paused.log) == text
        for cut in range(len(paused.log) + 1):
            result = await run(backend, payload, log := paused.log[:cut])
            assert (result["choices"], streamed(log)) == (whole["choices"], text), cut
            assert result["usage"]["completion_tokens"] == whole["usage"]["completion_tokens"], cut
        assert paused.result["usage"]["prompt_tokens"] == whole["usage"]["prompt_tokens"]


async def test_usage_counts_the_users_prompt_and_every_token(engine):
    async with connected(engine) as backend:
        result = await run(backend, chat("🙂" * 20, max_tokens=11))
    prompt = len(tokenize("🙂" * 20 + "=>"))
    counts = {"prompt_tokens": prompt, "completion_tokens": 11, "total_tokens": prompt + 11}
    assert result["usage"].items() >= counts.items()


async def test_a_job_that_has_spent_its_limit_asks_the_engine_for_no_more(engine):
    payload = chat("abcdefghijk", max_tokens=3)
    async with connected(engine) as backend:
        await run(backend, payload, log := [])
        assert text_of(await run(backend, payload, log)) == "abc"
    assert len(engine.requests) == 1


async def test_a_pause_waits_for_the_next_token_so_none_comes_after_the_last(engine):
    async with connected(engine) as backend:
        job = await Interrupted(backend, chat("abc"), lambda log: streamed(log) == "abc").to_end()
    assert (job.pauses, text_of(job.result)) == (0, "abc")


async def test_a_job_that_has_written_nothing_is_paused_at_once(engine):
    async with connected(engine) as backend:
        running = asyncio.create_task(backend.run(work := work_on(chat(PAUSE), [])))
        await asyncio.to_thread(eventually, lambda: engine.active)
        await backend.prepare_pause(work)
        assert work.unpausable is None
        running.cancel()
        await asyncio.wait([running])


async def test_an_answer_whose_next_token_does_not_come_is_paused_all_the_same(engine):
    payload = chat(f"abc{PAUSE}d")
    async with connected(engine) as backend:
        job = Interrupted(backend, payload, lambda log: streamed(log) == "abc")
        assert not await job.once()
        engine.paused = False
        assert text_of(await run(backend, payload, job.log)) == f"abc{PAUSE}d"


@pytest.mark.parametrize(("first", "second"), list(permutations(PAUSING, 2)))
async def test_a_job_moves_between_kinds_of_engine(first, second):
    payload = chat(AWKWARD, stream=True)
    with ScriptedEngine(first) as here, ScriptedEngine(second) as there:
        async with connected(here) as one, connected(there) as other:
            await run_until(one, payload, log := [], 7)
            assert text_of(await run(other, payload, log)) == streamed(log) == AWKWARD


@pytest.mark.parametrize("kind", ["llamacpp", "vllm"])
async def test_a_job_cut_as_it_fills_the_context_ends_for_length(kind):
    payload = chat("abcdefghijklmnopqrstuvwxyz")
    with ScriptedEngine(kind) as engine:
        async with connected(engine) as backend:
            await Interrupted(backend, payload, lambda log: len(streamed(log)) == 5, log := []).once()
            engine.context = log[0]["prompt_tokens"] + 5
            result = await run(backend, payload, log)
    assert (result["choices"][0]["finish_reason"], result["usage"]["completion_tokens"]) == ("length", 5)
