"""Answers with reasoning and tool calls, cut at every token, on real engines that parse them."""

import math

import pytest

from dispatcher.agent.backend import JobFailed
from tests.support import reciter
from tests.support.answers import CHAT, MESSAGES, RESPONSES, ROUTES, SCHEMA, read_stream, read_whole, turn
from tests.support.engines_driver import (
    Interrupted,
    connected,
    for_client,
    payload_for,
    run,
    run_pausing,
)
from tests.support.engines_real import RealEngine, RealVllm
from tests.support.recitals import Verdict, compare, request

pytestmark = pytest.mark.timeout(1200)

VLLM = pytest.param("vllm", marks=pytest.mark.vllm)
LLAMACPP = pytest.param("llamacpp", marks=pytest.mark.llm)
only_llamacpp = pytest.mark.parametrize("engine", [LLAMACPP], indirect=True)


@pytest.fixture(scope="module", params=[LLAMACPP, VLLM])
def engine(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "vllm":
        started = RealVllm(folder, 8192, reciter=True)
    else:
        started = RealEngine(folder, 2, 8192, reciter=True, flags=["--similarity=0.1"])
    with started as engine:
        yield engine


def own_answer(engine, path, body):
    unstreamed = {name: body[name] for name in body if name not in ("stream", "stream_options")}
    return trimmed(read_whole(path, engine.call(path, unstreamed | {"model": "model"})))


def trimmed(answer):
    """An engine's whole answers and its streams differ in the spaces around their parts."""
    answer.reasoning, answer.text = answer.reasoning.strip(), answer.text.strip()
    return answer


async def streamed(backend, path, body, pauses, slot=None):
    payload, log = payload_for(path, body), []
    result = await run_pausing(backend, payload, log, pauses, slot)
    return read_stream(path, for_client(payload, log, result))


@pytest.mark.parametrize("path", ROUTES)
@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(("tools", "limit"), [(True, 200), (False, 200), (True, 5), (True, 14)])
@pytest.mark.parametrize("engine", [VLLM], indirect=True)
async def test_on_vllm_too_an_answer_paused_at_any_token_is_the_engines_own(
    engine, path, stream, tools, limit
):
    async with connected(engine) as backend:
        await backend.server.find(None).meeting()
        body = request(path, tools, stream, limit)
        await compare(engine, backend, path, body, verdict := Verdict(), cached_within=math.inf)
    assert not verdict.wrong and bool(verdict.paused_in) == stream, verdict


def history(path):
    """A later turn, with most of what coding agents send."""
    if path == MESSAGES:
        call = {"type": "tool_use", "id": "c", "name": "read", "input": {"file": "é.py"}}
        thought = {"type": "thinking", "thinking": "Hm.", "signature": "s"}
        result = {"type": "tool_result", "tool_use_id": "c", "content": [{"type": "text", "text": "x = 1"}]}
        return {
            "system": [{"type": "text", "text": "Be brief.", "cache_control": {"type": "ephemeral"}}],
            "thinking": {"type": "enabled", "budget_tokens": 1024},
            "max_tokens": 2000,
            "metadata": {"user_id": "u"},
            "messages": [
                {
                    "role": "user",
                    "content": [{"type": "text", "text": "Fix"}, {"type": "text", "text": "it."}],
                },
                {"role": "assistant", "content": [thought, {"type": "text", "text": "Looking."}, call]},
                {"role": "user", "content": [result]},
            ],
        }
    said = {"type": "output_text", "text": "Looking.", "annotations": []}
    function = {
        "type": "function",
        "name": "read",
        "description": "Reads",
        "strict": False,
        "parameters": SCHEMA,
    }
    return {
        "instructions": "Be brief.",
        "reasoning": {"summary": "auto"},
        "include": ["reasoning.encrypted_content"],
        "tools": [
            function,
            {
                "type": "namespace",
                "name": "goals",
                "description": "Goals",
                "tools": [function | {"name": "get"}],
            },
            {"type": "web_search"},
        ],
        "input": [
            {
                "type": "message",
                "role": "developer",
                "content": [{"type": "input_text", "text": "Take care."}],
            },
            {"type": "message", "role": "user", "content": [{"type": "input_text", "text": "Fix it."}]},
            {
                "type": "reasoning",
                "id": "r",
                "summary": [],
                "content": [{"type": "reasoning_text", "text": "Hm."}],
            },
            {"type": "message", "id": "m", "role": "assistant", "status": "completed", "content": [said]},
            {"type": "function_call", "call_id": "c", "name": "read", "arguments": '{"file": "a.py"}'},
            {"type": "function_call_output", "call_id": "c", "output": "x = 1"},
        ],
    }


@pytest.mark.parametrize("path", [MESSAGES, RESPONSES])
async def test_a_history_is_resumed_with_the_prompt_that_it_began_with(engine, path):
    """If not, the engine would have to read it all again."""
    body = turn(path, "", temperature=0) | history(path)
    async with connected(engine) as backend:
        job = await Interrupted(backend, payload_for(path, body), lambda log: len(log) < 4, slot=1).to_end()
    assert job.pauses and trimmed(read_stream(path, job.stream)) == own_answer(engine, path, body)
    assert max(job.unread[1:] or job.unread, default=0) < 64  # vLLM caches whole blocks


@only_llamacpp
async def test_llamacpp_runs_a_chat_or_a_response_in_the_slot_that_the_daemon_names(engine):
    async with connected(engine) as backend:
        for path in (CHAT, RESPONSES):
            for slot in (1, 1, 0, 0):
                answer = await streamed(
                    backend, path, turn(path, "Go.", temperature=0), lambda log: False, slot
                )
                launches = [line for line in engine.log.read_text().splitlines() if "launch_slot_" in line]
                assert f"id  {slot} |" in launches[-1] and answer.finished, path


@pytest.mark.parametrize("path", [CHAT, RESPONSES])
@pytest.mark.parametrize("tools", [True, False])
@only_llamacpp
async def test_llamacpps_timings_and_progress_come_through_when_it_would_send_them(engine, path, tools):
    async def sent(**more):
        body = {
            name: value for name, value in turn(path, "Go.", 6, **more).items() if tools or name != "tools"
        }
        payload, log = payload_for(path, body), []
        result = await run(backend, payload, log)
        stream = for_client(payload, log, result)
        assert read_stream(path, stream).finished
        return stream.count(b'"timings"'), stream.count(b'"prompt_progress"')

    async with connected(engine) as backend:
        assert await sent() == (1, 0)
        timings, progress = await sent(timings_per_token=True, return_progress=True)
    assert timings > 5 and progress >= 1


@only_llamacpp
@pytest.mark.parametrize("path", [CHAT, RESPONSES])
async def test_a_history_with_a_call_that_was_cut_off_is_the_requests_fault(engine, path):
    function = {"name": "read", "arguments": '{"file": "src/ma'}
    history = {
        CHAT: [
            {"role": "assistant", "tool_calls": [{"id": "c", "type": "function", "function": function}]},
            {"role": "tool", "tool_call_id": "c", "content": "bad call"},
        ],
        RESPONSES: [
            {"type": "function_call", "call_id": "c", **function},
            {"type": "function_call_output", "call_id": "c", "output": "bad call"},
        ],
    }
    body = turn(path, "Fix the test.")
    body["messages" if path == CHAT else "input"] += history[path]
    async with connected(engine) as backend:
        with pytest.raises(JobFailed, match="Failed to parse tool call arguments") as failure:
            await run(backend, payload_for(path, body))
    assert (failure.value.result["status"], failure.value.blameless, failure.value.doubtful) == (
        400,
        True,
        False,
    )


@pytest.mark.parametrize("engine", [VLLM], indirect=True)
async def test_vllm_is_paused_only_while_it_would_still_take_the_budget_for_thinking(engine):
    body = turn(MESSAGES, "Hi", 1028, temperature=0, thinking={"type": "enabled", "budget_tokens": 1024})
    async with connected(engine) as backend:
        job = await Interrupted(backend, payload_for(MESSAGES, body)).to_end()
    assert job.pauses and "budget for thinking" in job.work.unpausable
    assert trimmed(read_stream(MESSAGES, job.stream)) == own_answer(engine, MESSAGES, body)


@only_llamacpp
@pytest.mark.parametrize("slot", [None, 1])
async def test_a_budget_for_thinking_holds_across_pauses(engine, slot):
    body = turn(MESSAGES, "Fix the test.", temperature=0, thinking={"type": "enabled", "budget_tokens": 4})
    async with connected(engine) as backend:
        cut = trimmed(await streamed(backend, MESSAGES, body, lambda log: True, slot))
    direct = own_answer(engine, MESSAGES, body)
    assert cut.reasoning == direct.reasoning != reciter.REASONING
