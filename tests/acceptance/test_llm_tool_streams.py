"""Streams with tools on each API: paused, moved, kept waiting, and ended in ways that clients can act on."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import anthropic
import pytest

from tests.support.answers import CHAT, MESSAGES, RESPONSES, ROUTES, Answer, events_in, turn
from tests.support.daemon import Agent
from tests.support.engines import PAUSE, sse
from tests.support.engines_cluster import Stream, cluster
from tests.support.engines_driver import payload_for
from tests.support.engines_tools import BREAK, GARBLE, UNPARSED, ToolEngine
from tests.support.programs import eventually

CONTEXT = 2000
KEEPALIVE = 0.1
SETTINGS = {"http": {"keepalive": KEEPALIVE, "user_header": "X-User"}}
FIRST, SECOND = '{"file": "a b"}', '{"file": "c d"}'


def script(reasoning="Let me think", text="I will look", first=FIRST):
    return f"{reasoning}|{text}|{first}|{SECOND}"


def expected(prompt):
    reasoning, text, *calls = prompt.split("|")
    written = sum(len(part.split()) for part in prompt.split("|"))
    return Answer(reasoning, text, [["read", one] for one in calls], True, (len(prompt.split()), written))


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with (
        ToolEngine(context=CONTEXT) as engine,
        cluster(tmp_path_factory.mktemp("tools"), engine, **SETTINGS) as up,
    ):
        yield up, engine


@pytest.fixture
def engine(running):
    up, engine = running
    engine.paused, engine.breaks = True, 1
    engine.requests.clear()
    up.daemon.wait_for_agents(1)
    yield engine
    eventually(lambda: not up.daemon.get("/v1/jobs?state=queued,running,preempted")["jobs"])


@pytest.fixture
def up(running, engine):
    return running[0]


def occupy(up, user="heavy"):
    """Fills the only slot, inside a call, where nobody can pause it."""
    return Stream(up.daemon, CHAT, turn(CHAT, script(first=f"{{ {PAUSE} }}")), user).until("tool_calls")


@pytest.mark.parametrize("path", ROUTES)
@pytest.mark.parametrize("part", ["reasoning", "text"])
def test_a_heavier_user_pauses_a_stream_which_then_comes_whole(up, engine, path, part):
    prompt = script(**{part: f"before 🙂 the {PAUSE} and after"})
    with Stream(up.daemon, path, turn(path, prompt)).until(" the") as slow:
        assert Stream(up.daemon, path, turn(path, "now"), "heavy").answer().text == "now"
        engine.paused = False
        assert slow.answer() == expected(prompt)
    assert slow.job()["preemptions"] == 1
    assert slow.job()["usage"]["output_tokens"] == expected(prompt).tokens[1]


@pytest.mark.parametrize("path", ROUTES)
def test_a_call_that_has_begun_ends_before_anyone_else_starts(up, engine, path):
    prompt = script(first=f'{{"file": "inside {PAUSE} it"}}')
    with (
        Stream(up.daemon, path, turn(path, prompt)).until("inside") as slow,
        Stream(up.daemon, path, turn(path, "now"), "heavy") as urgent,
    ):
        slots = up.daemon.metric("dispatcher_slots_total")
        eventually(lambda: up.daemon.metric("dispatcher_slots_total") > slots + 5)
        assert urgent.job()["state"] == "queued"
        engine.paused = False
        assert (slow.answer(), urgent.answer().text) == (expected(prompt), "now")
    assert (slow.job()["preemptions"], len(engine.requests)) == (0, 2)


@pytest.mark.parametrize("path", ROUTES)
def test_a_stream_gets_events_while_it_waits_is_read_and_is_paused(up, engine, path):
    def more_events():
        count = len(events_in(stream.data))
        while len(events_in(stream.data)) < count + 4:
            stream.read_line()

    prompt = script(reasoning=f"{PAUSE} first", text=f"before the {PAUSE} and after")
    with occupy(up) as blocker, Stream(up.daemon, path, turn(path, prompt)) as stream:
        more_events()
        assert stream.job()["state"] == "queued"
        blocker.close()
        up.daemon.wait_for_state(stream.id, "running")
        more_events()
        with occupy(up):
            more_events()
            assert stream.job()["state"] in ("queued", "preempted")
        engine.paused = False
        assert stream.answer() == expected(prompt)
    assert b"\n:" not in stream.data and b'"ping"' not in stream.data


def test_the_official_clients_helpers_put_together_a_stream_that_waited_and_was_paused(up, engine):
    prompt = script(text=f"before the {PAUSE} and after")
    headers = {"X-User": "light"}

    def body(path):
        given = turn(path, prompt, model="chat", extra_headers=headers)
        return {name: value for name, value in given.items() if name != "stream"}

    def chat():
        with up.client.chat.completions.stream(**body(CHAT)) as stream:
            whole = stream.get_final_completion()
        message = whole.choices[0].message
        assert [call.function.name for call in message.tool_calls] == ["read", "read"]
        calls = [call.function.arguments for call in message.tool_calls]
        return message.role, message.content, calls, whole.usage.prompt_tokens

    def message():
        with (
            anthropic.Anthropic(base_url=up.daemon.url, api_key="unused") as client,
            client.messages.stream(**body(MESSAGES)) as stream,
        ):
            whole = stream.get_final_message()
        _, text, *calls = whole.content
        return whole.role, text.text, [json.dumps(call.input) for call in calls], whole.usage.input_tokens

    def response():
        with up.client.responses.stream(**body(RESPONSES)) as stream:
            whole = stream.get_final_response()
        _, text, *calls = whole.output
        return text.role, whole.output_text, [call.arguments for call in calls], whole.usage.input_tokens

    for ask in (chat, message, response):
        engine.paused = True
        with ThreadPoolExecutor() as pool:
            with occupy(up):
                answer = pool.submit(ask)
                eventually(lambda: up.daemon.get("/v1/jobs?user=light&state=queued")["jobs"])
                time.sleep(4 * KEEPALIVE)
            eventually(lambda: up.daemon.get("/v1/jobs?user=light&state=running")["jobs"])
            time.sleep(2 * KEEPALIVE)
            with occupy(up):
                time.sleep(3 * KEEPALIVE)
            engine.paused = False
            whole = expected(prompt)
            assert answer.result() == ("assistant", whole.text, [FIRST, SECOND], whole.tokens[0])


@pytest.mark.parametrize("path", ROUTES)
def test_an_engine_that_breaks_off_in_the_text_costs_the_client_nothing(up, engine, path):
    prompt = script(text=f"before the {PAUSE}{BREAK} and after")
    stream = Stream(up.daemon, path, turn(path, prompt)).until(" the")
    engine.paused = False
    assert stream.answer() == expected(prompt)


@pytest.mark.parametrize(
    ("path", "kind"), [(CHAT, "server_error"), (MESSAGES, "overloaded_error"), (RESPONSES, "server_error")]
)
@pytest.mark.parametrize("mishap", [BREAK, GARBLE])
def test_a_call_that_cannot_be_finished_ends_in_an_error_worth_asking_again(up, engine, path, kind, mishap):
    prompt = script(first=f'{{"file": "inside {PAUSE}{mishap} it"}}')
    stream = Stream(up.daemon, path, turn(path, prompt)).until("inside")
    engine.paused = False
    answer = stream.answer()
    assert (answer.finished, answer.error["type"], len(answer.calls)) == (False, kind, 1)
    assert (answer.error["message"] == UNPARSED) == (mishap == GARBLE)
    assert b"function_call_arguments.done" not in stream.data  # on which a client would run it
    assert path != RESPONSES or events_in(stream.data)[-1]["type"] == "response.failed"


@pytest.mark.parametrize("path", ROUTES)
def test_an_engines_error_is_tried_twice_reaches_the_client_and_blames_no_machine(up, engine, path):
    def blamed():
        return up.daemon.log.count("agent_set_aside"), up.agents["agent-0"].log.count("job_lost")

    garbled, before = f"one two {GARBLE}", blamed()
    answer = Stream(up.daemon, path, turn(path, garbled)).answer()
    assert (answer.text, answer.error["message"]) == ("one two", UNPARSED)
    for user in ("light", "heavy") * 3:
        job = up.daemon.submit(user, "chat", payload_for(path, turn(path, garbled, stream=False)))
        assert up.daemon.job(job, wait=30)["error"] == UNPARSED
    assert len(engine.requests) == 2 * 7
    assert blamed() == before


def test_a_machine_that_fails_what_another_can_do_is_set_aside(tmp_path):
    two = {"capacity": 2, "network": {"capacity": 2}, **SETTINGS}
    with ToolEngine(slots=2) as well, ToolEngine() as sick, cluster(tmp_path, sick, **two) as up:
        sick.routes[CHAT] = lambda _: (500, {"error": {"message": "Compute error"}})
        with Agent(tmp_path, up.broker.url, "well", "chat", well.backend, slots=2):
            up.daemon.wait_for_agents(2)
            # While the one that works is busy, each request goes to the other first.
            with Stream(up.daemon, CHAT, turn(CHAT, f"busy {PAUSE}"), user="heavy").until("busy"):
                while "agent_set_aside" not in up.daemon.log:
                    assert Stream(up.daemon, CHAT, turn(CHAT, "fine")).answer().text == "fine"
                    assert len(well.requests) < 50
    assert "agent-0" in next(line for line in up.daemon.log.splitlines() if "agent_set_aside" in line)


def test_streams_move_when_their_agent_is_stopped_and_never_to_one_that_cannot_go_on(tmp_path):
    prompt = script(text=f"before the {PAUSE} and after")
    with (
        ToolEngine() as first,
        ToolEngine() as second,
        ToolEngine() as third,
        cluster(tmp_path, first, second, **SETTINGS) as up,
        Agent(tmp_path, up.broker.url, "plain", "chat", third.backend | {"resume": False}),
    ):
        for path in ROUTES:
            up.daemon.wait_for_agents(3)
            up.daemon.request("PUT", "/v1/agents/plain/drain")
            first.paused = second.paused = True
            stream = Stream(up.daemon, path, turn(path, prompt)).until(" the")
            up.daemon.request("DELETE", "/v1/agents/plain/drain")
            home = stream.job()["agent"]
            up.agents[home].stop()
            eventually(lambda stream=stream, home=home: stream.job()["agent"] != home)
            first.paused = second.paused = False
            assert stream.answer() == expected(prompt)
            up.agents[home].start()
    assert not third.requests


def test_seventy_thousand_tokens_of_reasoning_fit_the_log(up, engine, monkeypatch):
    head = {"id": "chatcmpl-" + "x" * 32, "object": "chat.completion.chunk", "system_fingerprint": "b" * 150}
    [word] = sse(head | {"choices": [{"delta": {"reasoning_content": " word"}}]})
    last = sse({"choices": [{"delta": {}, "finish_reason": "length"}]})
    monkeypatch.setitem(engine.routes, CHAT, lambda _: [*[word * 1000] * 70, *last])
    answer = Stream(up.daemon, CHAT, turn(CHAT, "Think.", 10**5)).answer()
    assert (len(answer.reasoning), answer.finished) == (350_000, True)


def test_counting_tokens_takes_no_slot_and_no_job(up, engine):
    text, light = "word " * 30_000, {"X-User": "light"}
    with occupy(up):
        counted = up.daemon.request("POST", f"{MESSAGES}/count_tokens", turn(MESSAGES, text), light)
        listed = up.daemon.request("POST", "/tokenize", {"content": text}, light)
        refused = up.daemon.request("POST", "/detokenize", {"tokens": [1]}, light)
        stranger = up.daemon.request("POST", "/tokenize", {"content": "a"}, {"X-User": "stranger"})
    assert counted.json == {"input_tokens": 30_000}
    assert len(listed.json["tokens"]) == 30_000
    assert (refused.status, stranger.status) == (404, 403)


def test_the_list_of_models_gives_the_context(up):
    [listed] = up.daemon.get("/v1/models")["data"]
    assert listed == up.daemon.get("/v1/models/chat")
    assert listed["max_model_len"] == listed["context_length"] == CONTEXT


@pytest.mark.parametrize("path", ROUTES)
def test_a_cancelled_streams_usage_is_what_it_had_written(up, path):
    with Stream(up.daemon, path, turn(path, f"{'word ' * 39}last {PAUSE}")).until("last") as stream:
        pass
    usage = up.daemon.wait_for_state(stream.id, "cancelled")["usage"]
    assert (usage["prompt_tokens"], usage["output_tokens"]) == (41, 40)


def test_the_status_waits_for_the_verdict_on_a_long_prompt_but_not_for_its_reading(tmp_path):
    fits, too_long = f"{PAUSE}{'x' * 5000} y", "word " * 200
    with (
        ToolEngine(context=100) as engine,
        cluster(tmp_path, engine, http={"keepalive": "10m", "user_header": "X-User"}) as up,
    ):
        for path in ROUTES:
            with Stream(up.daemon, path, turn(path, fits)) as being_read:
                assert being_read.status == 200
        with occupy(up):
            with Stream(up.daemon, CHAT, turn(CHAT, fits)) as waiting:
                assert waiting.status == 200
            up.daemon.wait_for_state(waiting.id, "cancelled")
            bodies = {path: turn(path, too_long) for path in ROUTES} | {
                "/v1/embeddings": {"input": ["a", too_long]}
            }
            for path, body in bodies.items():
                reply = up.daemon.request("POST", path, body, {"X-User": "light"})
                words = "prompt is too long" if path == MESSAGES else "the input exceeds the context window"
                assert (reply.status, reply.json["error"]["code"]) == (400, "context_length_exceeded")
                assert reply.json["error"]["message"].startswith(f"{words}: 200 tokens > 100 maximum")
