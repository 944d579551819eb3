"""The engine's own routes, other than those of chats and completions."""

import asyncio
import json

import pytest

from dispatcher.agent.backend import Counts, JobFailed, JobLost
from dispatcher.agent.engines.client import Client
from dispatcher.agent.engines.events import Splitter, data_of
from dispatcher.model_apis.request import prompt_of
from dispatcher.model_apis.routes import CHAT, COMPLETION, ROUTES
from tests.support import engines_driver as driver
from tests.support.answers import read_stream
from tests.support.engines import PAUSE, ScriptedEngine, sse
from tests.support.engines_driver import chat, connected, for_client, relayed, run, text_of, work_on
from tests.support.programs import until

RELAYED = [path for path, route in ROUTES.items() if not route.engine and route not in (CHAT, COMPLETION)]
RESPONSE_USAGE = {"input_tokens": 9, "output_tokens": 3, "input_tokens_details": {"cached_tokens": 4}}
STREAMS = {
    "/v1/responses": sse(
        {"type": "response.created", "response": {"id": "resp_1", "error": None, "usage": None}},
        {"type": "response.output_text.delta", "delta": "é"},
        {"type": "response.output_text.delta", "delta": "b"},
        {"type": "response.completed", "response": {"id": "resp_1", "usage": RESPONSE_USAGE}},
    ),
    "/v1/messages": sse(
        {
            "type": "message_start",
            "message": {"usage": {"input_tokens": 5, "cache_read_input_tokens": 4, "output_tokens": 1}},
        },
        {"type": "content_block_delta", "delta": {"text": "é"}},
        {"type": "content_block_delta", "delta": {"text": "b"}},
        {"type": "message_delta", "usage": {"output_tokens": 3}},
        {"type": "message_stop"},
    ),
}


@pytest.fixture
def engine():
    with ScriptedEngine() as engine:
        yield engine


async def counted(backend, payload):
    """The result, the log, and each count."""
    work = work_on(payload, log := [])
    return await backend.run(work), log, work.counts


@pytest.mark.parametrize("path", STREAMS)
async def test_a_streams_tokens_are_counted_as_they_come(engine, path):
    engine.routes[path] = lambda _: [
        write for event in STREAMS[path] for write in (event, b": ping\n\n", 0.01)
    ]
    async with connected(engine) as backend:
        result, log, counts = await counted(backend, payload := relayed(path, stream=True))
    answer = read_stream(path, for_client(payload, log, result))
    assert (answer.text, answer.tokens) == ("éb", (9, 3))
    assert sum(one.written for one in counts) == 3
    assert (9, 4) in [(one.prompt, one.cached) for one in counts]


@pytest.mark.parametrize("path", RELAYED)
@pytest.mark.parametrize("answer", [b'{ "novel": [1.50, "\\u00e9"] }', b'[{"index": 0}]'])
async def test_a_whole_answer_comes_back_unchanged(engine, path, answer):
    engine.routes[path] = lambda body: engine.requests.append(body) or answer
    async with connected(engine, resume="false") as backend:
        assert bytes((await counted(backend, relayed(path, model="network", novel=1)))[0]) == answer
    assert engine.requests == [{"model": "parrot", "novel": 1}]


async def test_whole_answers_are_counted_and_described_for_the_scheduler(engine):
    engine.routes["/v1/responses"] = lambda _: (200, {"usage": RESPONSE_USAGE})
    engine.routes["/v1/embeddings"] = lambda _: (200, {"usage": {"prompt_tokens": 7}})
    response = relayed("/v1/responses", input="a" * 600, max_output_tokens=5)
    embedding = relayed("/v1/embeddings", input=["a" * 600])
    async with connected(engine, resume="false") as backend:
        assert (await counted(backend, response))[2] == [Counts(3, 9, 4)]
        assert (await counted(backend, embedding))[2] == [Counts(0, 7)]
    written, read = (prompt_of(driver.request_for(payload)) for payload in (response, embedding))
    assert (written.limit, len(written.blocks), written.counted_at_end) == (5, 1, True)
    assert (read.limit, len(read.blocks)) == (1, 0) and 600 < read.size <= written.size


async def test_a_chat_that_cannot_be_resumed_is_counted_as_it_comes(engine):
    work = work_on(chat(f"abcd{PAUSE}efgh", stream=True), [])
    async with connected(engine, resume="false") as backend:
        answer = asyncio.create_task(backend.run(work))
        await until(lambda: any(one.written for one in work.counts))
        engine.paused = False
        result = await answer
    written = [one.written for one in work.counts if one.written]
    assert sum(written) == result["usage"]["completion_tokens"] > 3
    assert len(written) > 1


def part_in(field, part):
    return {field: [{"role": "user", "content": [part]}]}


def naming(url):
    image = {"type": "image", "source": {"type": "url", "url": url}}
    return [
        relayed("/v1/responses", **part_in("input", {"type": "input_image", "image_url": url})),
        relayed("/v1/responses", **part_in("input", {"type": "input_file", "file_url": url})),
        relayed("/v1/responses", input=[{"type": "function_call_output", "output": [{"image_url": url}]}]),
        relayed("/v1/responses", tools=[{"type": "mcp", "server_url": url}]),
        relayed("/v1/messages", **part_in("messages", image)),
        relayed("/v1/messages", **part_in("messages", {"type": "tool_result", "content": [image]})),
        relayed("/v1/messages/count_tokens", system=[image]),
        relayed("/v1/embeddings", **part_in("messages", {"image_url": {"url": url}})),
        relayed("/v1/embeddings", input=[{"image": url}]),
        relayed("/v1/rerank", documents={"content": [{"image_url": {"url": url}}]}),
        relayed("/tokenize", **part_in("messages", {"role": "user", "video_url": {"url": url}})),
    ]


async def test_no_route_makes_the_engine_open_an_address(engine):
    engine.routes = dict.fromkeys(RELAYED, lambda body: engine.requests.append(body) or b"{}")
    url = engine.backend["url"] + "/cat.png"
    mere_text = [
        relayed("/v1/messages", **part_in("messages", {"type": "tool_use", "input": {"url": url}})),
        relayed(
            "/v1/messages",
            **part_in("messages", {"type": "document", "source": {"type": "text", "data": "to: you"}}),
        ),
        relayed("/v1/responses", **part_in("input", {"text": url, "annotations": [{"url": url}]})),
        relayed("/v1/embeddings", input=[url]),
    ]
    async with connected(engine, resume="false") as backend:
        for payload in naming(url):
            with pytest.raises(JobFailed, match="must begin with data:"):
                await run(backend, payload)
        assert not engine.requests
        for payload in (allowed := naming("data:image/png;base64,AAAA") + mere_text):
            await run(backend, payload)
    assert len(engine.requests) == len(allowed)


@pytest.mark.parametrize(
    ("answer", "status"),
    [
        ((404, {"detail": "Not Found"}), 404),
        ((501, {"error": {"message": "start it with --embeddings"}}), 501),
        ((500, {"error": {"message": "image input is not supported"}}), 400),
        ((200, {"error": {"code": 400, "message": "no"}}), 400),
    ],
)
async def test_what_the_engine_cannot_do_is_not_tried_again(engine, answer, status):
    engine.routes["/v1/embeddings"] = lambda _: answer
    async with connected(engine) as backend:
        with pytest.raises(JobFailed) as failure:
            await run(backend, relayed("/v1/embeddings", input="a"))
    assert failure.value.result["status"] == status


@pytest.mark.parametrize("ending", [[], [b'event: content_block_delta\ndata: {"ty']])
async def test_a_stream_that_breaks_off_is_lost_and_leaves_no_half_event(engine, ending):
    engine.routes["/v1/messages"] = lambda _: [*STREAMS["/v1/messages"][:2], 0.01, *ending]
    log = []
    async with connected(engine) as backend:
        with pytest.raises(JobLost):
            await run(backend, relayed("/v1/messages", stream=True), log)
    assert driver.streamed(log) == "é"


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
def test_events_read_the_same_wherever_the_stream_is_split(line_end):
    stream = b'\xef\xbb\xbf: hi\n\nevent: a\ndata: {"a":\n: x\ndata: 1}\n\n\ndata:{"b": 2}\n\ndata: {"c": 3}'
    stream = stream.replace(b"\n", line_end)
    for cut in range(len(stream)):
        splitter = Splitter()
        events = splitter.feed(stream[:cut]) + splitter.feed(stream[cut:]) + splitter.end()
        assert [json.loads(data_of(event)) for event in events] == [{"a": 1}, {"b": 2}, {"c": 3}], cut
    splitter = Splitter()
    events = [event for byte in stream for event in splitter.feed(bytes([byte]))] + splitter.end()
    assert [json.loads(data_of(event)) for event in events] == [{"a": 1}, {"b": 2}, {"c": 3}]


async def test_a_backlog_is_handed_on_whole_but_a_little_at_a_time(engine):
    sent = [{"number": f"{number:0200d}"} for number in range(5000)]
    engine.routes["/v1/completions"] = lambda _: [b"".join(sse(*sent))]
    client = Client(engine.backend["url"], None)
    async with client.open("/v1/completions", {}) as reply:
        batches = [batch async for batch in reply.events(lambda: None)]
    await client.close()
    assert [event for batch in batches for event in batch] == sent
    assert max(map(len, batches)) < 200


async def test_a_chat_may_have_data_of_several_lines_and_no_last_line_break(engine):
    engine.routes["/v1/chat/completions"] = lambda _: [
        b'data: {"choices": [{"delta":\ndata: {"content": "a"}}]}\n\n',
        b'data: {"choices": [{"delta": {"content": "b"}, "finish_reason": "stop"}]}',
    ]
    async with connected(engine, resume="false") as backend:
        assert text_of(await run(backend, chat("x", stream=True))) == "ab"


async def test_a_connection_is_kept_and_one_that_the_engine_closed_costs_no_job(engine):
    answers = [b"{}", b"{}", "hang up", b"{}"]
    engine.routes["/tokenize"] = lambda _: answers.pop(0)
    async with connected(engine) as backend:
        engine.peers.clear()
        for _ in range(3):
            await run(backend, relayed("/tokenize", content="a"))
    first, second, closed, again = engine.peers
    assert first == second == closed != again
