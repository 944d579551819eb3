"""An answer that its engine parses, from that engine's events to its client's, on each API."""

import pytest

from dispatcher.agent.backend import JobFailed, JobLost
from tests.support.answers import CHAT, MESSAGES, RESPONSES, ROUTES, events_in, read_stream, read_whole, turn
from tests.support.engines import sse
from tests.support.engines_driver import (
    connected,
    for_client,
    payload_for,
    run,
    run_pausing,
    run_until,
    why_unpausable,
    work_on,
)
from tests.support.engines_tools import ToolEngine

REASONING, TEXT, CALLS = "Is  it 🙂\n so?", " Yes,\n\n it is", ['{"file": "a"}', '{"file": "b c"}']
SCRIPT = "|".join([REASONING, TEXT, *CALLS])
WORDS = 7  # before the calls


@pytest.fixture
def engine():
    with ToolEngine(slots=2) as engine:
        yield engine


@pytest.mark.parametrize("path", ROUTES)
@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize("slot", [None, 1])
async def test_paused_after_every_token_an_answer_is_whole_and_calls_each_tool_once(
    engine, path, stream, slot
):
    payload, log = payload_for(path, turn(path, SCRIPT, stream=stream)), []
    async with connected(engine) as backend:
        result = await run_pausing(backend, payload, log, slot=slot)
    answer = read_stream(path, for_client(payload, log, result)) if stream else read_whole(path, result)
    assert (answer.reasoning, answer.text, answer.calls) == (
        REASONING,
        TEXT,
        [["read", one] for one in CALLS],
    )
    assert (answer.finished, answer.tokens) == (True, (len(SCRIPT.split()), WORDS + 5))
    assert len(engine.requests) == WORDS  # no pause comes after the last word
    assert {body.get("id_slot") for body in engine.requests} == {None if path == MESSAGES else slot}
    assert set(engine.paths) == {path}


@pytest.mark.parametrize("path", ROUTES)
async def test_an_answer_paused_at_its_limit_asks_for_no_more(engine, path):
    payload, log = payload_for(path, turn(path, SCRIPT, 3)), []
    async with connected(engine) as backend:
        await run(backend, payload, log)  # its agent was lost before it could report the end
        work = work_on(payload, log)
        result = await backend.run(work)
    assert read_stream(path, for_client(payload, log, result)).tokens == (len(SCRIPT.split()), 3)
    assert (len(engine.requests), work.ending) == (1, "limit")


@pytest.mark.parametrize("path", ROUTES)
async def test_a_job_turns_atomic_before_its_call_is_logged_and_is_never_continued_from_there(engine, path):
    payload, log, committed = payload_for(path, turn(path, SCRIPT)), [], []
    work = work_on(payload, log)
    work.commit = lambda reason: committed.append(len(log))
    async with connected(engine) as backend:
        await backend.run(work)
        [before_call] = committed
        assert "call" in log[before_call] and not any("call" in piece for piece in log[:before_call])
        with pytest.raises(JobLost, match="a tool call has begun") as refusal:
            await run(backend, payload, log[: before_call + 1])
    assert refusal.value.blameless and len(engine.requests) == 1


def forced(path):
    return {"tool_choice": {"type": "any"} if path == MESSAGES else "required"}


def structured(path):
    shape = {"type": "json_schema", "schema": {}}
    return {CHAT: {"response_format": shape}, MESSAGES: {"output_config": {"format": shape}}}.get(
        path, {"text": {"format": shape}}
    )


def ending_in(path, **message):
    return {"input" if path == RESPONSES else "messages": [{"role": "user", "content": "a"}, message]}


def begun(path):
    return ending_in(path, role="assistant", content="I")


def with_picture(path):
    return ending_in(path, role="user", content=[{"type": "image", "image_url": "data:"}])


@pytest.mark.parametrize("path", ROUTES)
@pytest.mark.parametrize("change", [forced, structured, begun, with_picture])
async def test_what_no_engine_could_continue_is_atomic_from_the_start(engine, path, change):
    async with connected(engine) as backend:
        assert not await why_unpausable(backend, payload_for(path, turn(path, "a")))
        assert await why_unpausable(backend, payload_for(path, turn(path, "a") | change(path)))


async def test_a_llamacpp_that_would_stream_a_message_back_is_not_asked_to_continue_one(engine):
    engine.facts["build_info"] = "b8000-abc"
    async with connected(engine) as backend:
        assert "older than" in await why_unpausable(backend, turn(CHAT, "a"))


async def test_where_only_text_can_be_continued_a_job_turns_atomic_as_it_begins_to_reason(engine):
    engine.reasons = lambda chat: False
    async with connected(engine) as backend:
        for script, runs in (("one two three", 3), ("hm hm|one two three", 1)):
            engine.requests.clear()
            result = await run_pausing(backend, turn(CHAT, script), [])
            assert (read_whole(CHAT, result).text, len(engine.requests)) == ("one two three", runs)


async def test_an_engine_that_refuses_only_the_continuation_does_not_fail_the_request(engine):
    payload, log = turn(CHAT, SCRIPT), []
    async with connected(engine) as backend:
        await run_until(backend, payload, log, 2)
        engine.routes[CHAT] = lambda _: (400, {"error": {"message": "no prefill here"}})
        with pytest.raises(JobLost, match="refused the rest"):
            await run(backend, payload, log)


async def passed_on(engine, path, events):
    engine.routes[path] = lambda _: sse(*events)
    payload, log = payload_for(path, turn(path, "a")), []
    async with connected(engine) as backend:
        result = await run(backend, payload, log)
    return events_in(for_client(payload, log, result)), result


async def test_blocks_that_we_have_no_words_for_reach_the_client_in_their_place(engine):
    def block(index, head, *deltas):
        yield {"type": "content_block_start", "index": index, "content_block": head}
        yield from ({"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas)
        yield {"type": "content_block_stop", "index": index}

    search = {"type": "server_tool_use", "id": "s", "name": "search", "input": {}}
    content = [
        *block(
            0,
            {"type": "thinking", "thinking": "", "signature": ""},
            {"type": "thinking_delta", "thinking": "hm"},
            {"type": "signature_delta", "signature": "signed"},
        ),
        *block(1, search, {"type": "input_json_delta", "partial_json": '{"q": 1}'}),
        *block(
            2,
            {"type": "text", "text": ""},
            {"type": "text_delta", "text": "so"},
            {"type": "citations_delta", "citation": {"n": 1}},
        ),
    ]
    ending = {"type": "message_delta", "delta": {"stop_reason": "refusal"}, "usage": {"output_tokens": 4}}
    events, result = await passed_on(engine, MESSAGES, [*content, ending, {"type": "message_stop"}])
    assert events[1:-2] == content
    assert result["stop_reason"] == events[-2]["delta"]["stop_reason"] == "refusal"
    assert result["content"] == [
        {"type": "thinking", "thinking": "hm", "signature": "signed"},
        search | {"input": {"q": 1}},
        {"type": "text", "text": "so", "citations": [{"n": 1}]},
    ]


async def test_items_that_we_have_no_words_for_reach_the_client_in_their_place(engine):
    def item(index, head, delta, whole):
        yield {"type": "response.output_item.added", "output_index": index, "item": head}
        yield {"type": f"response.{delta}.delta", "output_index": index, "item_id": head["id"], "delta": "x"}
        yield {"type": "response.output_item.done", "output_index": index, "item": head | whole}

    content = [
        *item(0, {"id": "r", "type": "reasoning"}, "reasoning_summary_text", {"summary": [{"text": "x"}]}),
        *item(1, {"id": "c", "type": "custom_tool_call"}, "custom_tool_call_input", {"input": "x"}),
    ]
    ending = {"type": "response.incomplete", "response": {"id": "own", "status": "incomplete", "top_p": 0.5}}
    events, result = await passed_on(engine, RESPONSES, [*content, ending])
    assert [event.pop("sequence_number") for event in events] == list(range(9))
    assert events[2:-1] == content
    assert (events[-1]["type"], events[-1]["response"]["top_p"]) == ("response.incomplete", 0.5)
    assert result["output"] == events[-1]["response"]["output"] == [content[2]["item"], content[5]["item"]]


async def test_a_response_whose_engine_sends_no_deltas_is_streamed_all_the_same(engine):
    said = {"id": "m", "type": "message", "content": [{"type": "output_text", "text": "so"}]}
    call = {"id": "f", "type": "function_call", "call_id": "c", "name": "read", "arguments": "{}"}
    engine.routes[RESPONSES] = lambda _: sse(
        {"type": "response.completed", "response": {"output": [said, call]}}
    )
    payload, log = payload_for(RESPONSES, turn(RESPONSES, "a")), []
    async with connected(engine) as backend:
        result = await run(backend, payload, log)
    answer = read_stream(RESPONSES, for_client(payload, log, result))
    assert (answer.text, answer.calls) == ("so", [["read", "{}"]])


async def test_chunks_that_we_have_no_words_for_reach_the_client(engine):
    def calling(index, **function):
        named = {"id": f"c{index}"} if "name" in function else {}
        return {"choices": [{"delta": {"tool_calls": [{"index": index, **named, "function": function}]}}]}

    chunks = [
        {"choices": [{"delta": {"role": "assistant"}}], "prompt_token_ids": [1]},
        *(calling(index, name="read", arguments="{") for index in (0, 1)),
        *(calling(index, arguments="}") for index in (0, 1)),
        {"choices": [{"delta": {"refusal": "no"}, "finish_reason": "tool_calls"}]},
    ]
    events, result = await passed_on(engine, CHAT, chunks)
    assert events[0]["prompt_token_ids"] == [1]
    assert events[5]["choices"][0]["delta"] == {"refusal": "no"}
    finishes = [choice.get("finish_reason") for event in events for choice in event["choices"]]
    assert finishes == [*[None] * 6, "tool_calls"]
    assert read_whole(CHAT, result).calls == [["read", "{}"], ["read", "{}"]]


@pytest.mark.parametrize(
    ("path", "error"),
    [
        (CHAT, *sse({"error": {"message": "garbled"}})),
        (MESSAGES, b'event: error\ndata: {"message": "garbled"}\n\n'),
        (RESPONSES, *sse({"type": "error", "message": "garbled"})),
        (RESPONSES, *sse({"type": "response.failed", "response": {"error": {"message": "garbled"}}})),
    ],
)
async def test_an_error_is_the_requests_while_its_engine_stays_healthy(engine, path, error):
    def fail(_):
        engine.status = status
        return [error]

    engine.routes[path], payload = fail, payload_for(path, turn(path, "a"))
    async with connected(engine) as backend:
        status = None
        with pytest.raises(JobFailed, match="garbled") as failure:
            await run(backend, payload)
        assert failure.value.doubtful and failure.value.blameless
        status = 500
        with pytest.raises(JobLost):
            await run(backend, payload)
