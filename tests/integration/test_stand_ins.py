"""Each check runs on a stand-in and on the real engine, so that other tests may rely on the stand-in."""

import json
import urllib.error
import urllib.request
from contextlib import ExitStack
from itertools import groupby

import pytest

from dispatcher.agent.engines.server import Server
from tests.support import reciter
from tests.support.answers import CHAT, MESSAGES, RESPONSES, ROUTES, Answer, turn
from tests.support.engines import ScriptedEngine
from tests.support.engines_driver import chat, text_of
from tests.support.engines_real import RealEngine
from tests.support.engines_tools import ToolEngine
from tests.support.model_servers import LlamaRouter, OllamaServer

CONTEXT = 512
TOO_LONG = "word " * CONTEXT
CALLS = [[name, json.dumps(arguments)] for name, arguments in reciter.CALLS]


def both(mark):
    """A fixture that is told whether to start the real engine."""
    kinds = [pytest.param(False, id="stand-in"), pytest.param(True, id="real", marks=mark)]
    return pytest.fixture(scope="module", params=kinds)


@pytest.fixture(scope="module")
def started():
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture(scope="module")
def real_llamacpp(started, tmp_path_factory):
    return started(RealEngine(tmp_path_factory.mktemp("llamacpp"), context=CONTEXT, reciter=True)).url


@both(pytest.mark.llm)
def llamacpp(request, started):
    if request.param:
        return request.getfixturevalue("real_llamacpp")
    engine = started(ScriptedEngine())
    engine.context = CONTEXT
    return engine.backend["url"]


@both(pytest.mark.llm)
def caller(request, started):
    """llama.cpp, with a model that reasons, says something and makes two calls."""
    if request.param:
        return request.getfixturevalue("real_llamacpp")
    answer = Answer(reciter.REASONING, reciter.TEXT, CALLS)
    return started(ToolEngine(lambda _: answer, context=CONTEXT)).backend["url"]


@both(pytest.mark.ollama)
def router(request, started, tmp_path_factory):
    if request.param:
        return started(LlamaRouter(tmp_path_factory.mktemp("router"), {"parrot": ""})).url
    engine = started(ScriptedEngine())
    engine.router = {"parrot": False}
    return engine.backend["url"]


@both(pytest.mark.ollama)
def ollama(request, started, tmp_path_factory):
    if not request.param:
        return started(ScriptedEngine("ollama")).backend["url"]
    folder = tmp_path_factory.mktemp("ollama")
    server = started(OllamaServer(folder, CONTEXT_LENGTH=CONTEXT))
    server.create("parrot", weights=reciter.write_reciter(folder / "reciter.gguf"))
    return server.url


def ask(url, path, body=None):
    """The status, and the answer or each event of its stream."""
    data = body and json.dumps(body | {"model": "parrot"}).encode()
    request = urllib.request.Request(url + path, data, {"Content-Type": "application/json"})
    try:
        response = urllib.request.urlopen(request)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        lines = [line.removeprefix(b"data: ") for line in response]
    return response.status, [json.loads(line) for line in lines if line.startswith(b"{")]


async def kind_and_trouble(url):
    server = Server(url)
    await server.refresh()
    found = server.kind, server.trouble
    await server.close()
    return found


def check_chat_stream(url):
    body = chat("abcdef", max_tokens=3, temperature=0, stream=True)
    _, unasked = ask(url, CHAT, body)
    assert unasked[-1]["choices"][0]["finish_reason"] == "length"
    assert not any(event.get("usage") for event in unasked)

    _, asked = ask(url, CHAT, body | {"stream_options": {"include_usage": True}})
    assert (asked[-1]["choices"], asked[-1]["usage"]["completion_tokens"]) == ([], 3)


async def test_llamacpp_is_recognised(llamacpp):
    assert await kind_and_trouble(llamacpp) == ("llamacpp", None)


def test_llamacpp_streams_its_usage_only_if_asked(llamacpp):
    check_chat_stream(llamacpp)


def test_llamacpp_counts_a_prompt_as_it_renders_it_and_each_token_as_it_comes(llamacpp):
    body = chat("abcdef", max_tokens=3, temperature=0)
    _, [rendered] = ask(llamacpp, "/apply-template", body)
    _, [split] = ask(llamacpp, "/tokenize", {"content": rendered["prompt"], "parse_special": True})
    _, events = ask(
        llamacpp, CHAT, body | {"stream": True, "return_progress": True, "timings_per_token": True}
    )
    assert events[0]["prompt_progress"]["total"] == len(split["tokens"])
    assert {event["timings"]["predicted_n"] for event in events if "timings" in event} >= {1, 2, 3}


def test_llamacpp_refuses_too_long_a_prompt_and_a_bad_parameter(llamacpp):
    status, [refusal] = ask(llamacpp, CHAT, chat(TOO_LONG))
    assert (status, refusal["error"]["type"]) == (400, "exceed_context_size_error")
    status, [refusal] = ask(llamacpp, CHAT, chat("a", temperature="hot"))
    assert status == 400 and "temperature" in refusal["error"]["message"]


def test_llamacpp_streams_reasoning_text_and_calls_in_a_chat(caller):
    _, events = ask(caller, CHAT, turn(CHAT, "Go.", temperature=0))
    choices = [choice for event in events for choice in event["choices"]]
    kinds = [kind for kind, _ in groupby(list(choice["delta"]) for choice in choices)]
    assert kinds == [["role", "content"], ["reasoning_content"], ["content"], ["tool_calls"], []]
    assert choices[-1]["finish_reason"] == "tool_calls"


@pytest.mark.parametrize(
    ("path", "begins", "ends"),
    [
        (MESSAGES, "content_block_start", "content_block_stop"),
        (RESPONSES, "response.output_item.added", "response.output_item.done"),
    ],
    ids=["messages", "responses"],
)
def test_llamacpp_ends_all_parts_after_the_last_and_numbers_no_event(caller, path, begins, ends):
    _, events = ask(caller, path, turn(path, "Go.", temperature=0))
    assert [event["type"] for event in events if event["type"] in (begins, ends)] == [begins] * 4 + [ends] * 4
    assert not any("sequence_number" in event for event in events)


def test_llamacpp_continues_a_last_assistant_message_and_does_not_repeat_it(caller):
    body = turn(CHAT, "Go.", temperature=0)
    body["messages"].append(
        {"role": "assistant", "reasoning_content": reciter.REASONING, "content": "Let me"}
    )
    _, events = ask(caller, CHAT, body)
    deltas = [choice["delta"] for event in events for choice in event["choices"]]
    assert "".join(delta.get("content") or "" for delta in deltas).split() == ["check", "both:"]
    assert not any("reasoning_content" in delta for delta in deltas)


@pytest.mark.parametrize("path", ROUTES)
def test_llamacpp_refuses_too_long_a_prompt_alike_on_every_route(caller, path):
    status, [refusal] = ask(caller, path, turn(path, TOO_LONG))
    assert (status, refusal["error"]["type"]) == (400, "exceed_context_size_error")


def test_a_router_loads_a_model_only_for_a_request_that_allows_it(router):
    assert ask(router, "/props")[1][0]["role"] == "router"
    for query, cause in [
        ("other", "model 'other' not found"),
        ("parrot&autoload=false", "model is not loaded"),
    ]:
        status, [refusal] = ask(router, f"/props?model={query}")
        assert (status, refusal["error"]["message"]) == (400, cause)

    assert text_of(ask(router, CHAT, chat("Hello", max_tokens=2, temperature=0))[1][0])
    assert ask(router, "/props?model=parrot&autoload=false")[0] == 200


async def test_ollama_is_recognised(ollama):
    assert await kind_and_trouble(ollama) == ("ollama", None)


def test_ollama_streams_its_usage_only_if_asked(ollama):
    check_chat_stream(ollama)


@pytest.mark.parametrize(
    ("path", "body"), [("/api/chat", chat("abcdef")), ("/api/generate", {"prompt": "abcdef=>"})]
)
def test_ollama_streams_on_its_own_routes_unasked_and_counts_only_at_the_end(ollama, path, body):
    _, events = ask(ollama, path, body | {"options": {"num_predict": 3, "temperature": 0}})
    assert [(event["done"], event.get("eval_count")) for event in events] == [(False, None)] * 3 + [(True, 3)]
    assert events[-1]["done_reason"] == "length" and events[-1]["prompt_eval_count"] > 0


@pytest.mark.parametrize("path", [CHAT, "/api/chat"])
def test_ollama_shows_the_prompt_that_it_would_read(ollama, path):
    _, [answer] = ask(ollama, path, chat("abcdef", _debug_render_only=True))
    assert "abcdef" in answer["_debug_info"]["rendered_template"]


def test_ollama_takes_the_blame_for_a_bad_parameter_only_on_its_own_routes(ollama):
    status, [refusal] = ask(ollama, CHAT, chat("a", temperature="hot"))
    assert status == 400 and "temperature" in refusal["error"]["message"]
    status, [refusal] = ask(ollama, "/api/chat", chat("a", options={"temperature": "hot"}))
    assert status == 500 and "temperature" in refusal["error"]
