"""What the scheduler is told of a generation, and the slot that it may choose for one."""

import pytest

from dispatcher.agent.backend import Counts
from tests.support.engines import ScriptedEngine, sse
from tests.support.engines_driver import chat, connected, relayed, text_of, work_on

TOOLS = [{"type": "function", "function": {"name": "read"}}]
CALL = {"type": "function_call", "call_id": "c", "name": "read", "arguments": "{}"}


@pytest.fixture
def engine():
    with ScriptedEngine() as engine:
        yield engine


async def finished(engine, payload, slot=None):
    work = work_on(payload, [])
    work.slot = slot
    async with connected(engine) as backend:
        work.result = await backend.run(work)
    return work


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(
    ("payload", "ending"),
    [
        (chat("abcdef"), "end"),
        (chat("abcdef", max_tokens=2), "limit"),
        (chat("{}", tools=TOOLS), "tool"),
        ({"prompt": "abcdef=>", "max_tokens": 2}, "limit"),
    ],
)
async def test_a_chat_or_a_completion_says_how_it_ended(engine, payload, ending, stream):
    assert (await finished(engine, payload | {"stream": stream})).ending == ending


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(
    ("reason", "ending"),
    [("end_turn", "end"), ("stop_sequence", "end"), ("max_tokens", "limit"), ("tool_use", "tool")],
)
async def test_a_message_says_how_it_ended(engine, reason, ending, stream):
    events = sse({"type": "message_delta", "delta": {"stop_reason": reason}}, {"type": "message_stop"})
    engine.routes["/v1/messages"] = lambda body: events if body["stream"] else (200, {"stop_reason": reason})
    assert (await finished(engine, relayed("/v1/messages", stream=stream))).ending == ending


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(
    ("response", "ending"),
    [
        ({"status": "completed", "output": []}, "end"),
        ({"status": "completed", "output": [CALL]}, "tool"),
        ({"status": "incomplete"}, "limit"),
        ({"status": "completed", "usage": {"output_tokens": 5}}, "limit"),
    ],
)
async def test_a_response_says_how_it_ended(engine, response, ending, stream):
    events = sse({"type": f"response.{response['status']}", "response": response})
    engine.routes["/v1/responses"] = lambda body: events if body["stream"] else (200, response)
    payload = relayed("/v1/responses", stream=stream, max_output_tokens=5)
    assert (await finished(engine, payload)).ending == ending


@pytest.mark.parametrize("more", [{}, {"tools": TOOLS}])
@pytest.mark.parametrize(("slot", "named"), [(1, 1), (None, None), (2, None)])
async def test_llamacpp_runs_in_the_daemons_slot(engine, more, slot, named):
    engine.facts["total_slots"] = 2
    await finished(engine, chat("{}", **more), slot)
    assert [body.get("id_slot") for body in engine.requests] == [named]


async def test_only_llamacpp_has_slots_to_choose_from(engine):
    with ScriptedEngine("vllm") as other:
        await finished(other, chat("a"), slot=0)
        async with connected(engine) as slotted, connected(other) as unslotted:
            assert (slotted.engine.slotted, unslotted.engine.slotted) == (True, False)
    assert "id_slot" not in other.requests[-1]


async def test_a_slot_that_the_engine_refuses_is_done_without(engine):
    refusal = 400, {"error": {"message": "Invalid slot ID"}}
    engine.routes["/v1/chat/completions"] = lambda body: refusal if "id_slot" in body else None
    assert text_of((await finished(engine, chat("abc"), slot=3)).result) == "abc"


async def test_the_prompt_is_counted_before_the_first_token(engine):
    work = work_on(chat("a", tools=TOOLS), [])
    engine.routes["/v1/chat/completions"] = lambda _: [
        *sse({"choices": [], "prompt_progress": {"total": 90, "cache": 60, "processed": 60}}),
        lambda: work.counts,
        *sse({"choices": [{"delta": {"content": "a"}, "finish_reason": "stop"}]}),
    ]
    async with connected(engine) as backend:
        await backend.run(work)
    assert work.counts[0] == Counts(0, 90, 60)
