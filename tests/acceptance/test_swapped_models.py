"""Real Ollamas, and llama-server as a router, behind `dispatcher --engine` with nothing set."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.support.answers import CHAT
from tests.support.daemon import Front
from tests.support.engines_cluster import Stream
from tests.support.engines_driver import chat, text_of
from tests.support.model_servers import LlamaRouter, OllamaServer, small_model
from tests.support.programs import eventually

pytestmark = pytest.mark.ollama

STORY = "Write a very long story about a lighthouse keeper and her three cats."
TOOLS = [{"type": "function", "function": {"name": "read", "parameters": {"type": "object"}}}]


@pytest.fixture
def started():
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def ollama(started, tmp_path):
    def start(*models, weights=None, **settings):
        server = started(OllamaServer(tmp_path, **settings))
        for number, model in enumerate(models):  # models that are alike would share one copy in memory
            server.create(model, f"PARAMETER num_batch {512 - number}", weights=weights)
        return server

    return start


@pytest.fixture
def front_of(started, tmp_path):
    def start(*servers, agents=None):
        front = started(Front(tmp_path, *(word for server in servers for word in ("--engine", server.url))))
        front.wait_for_agents(agents or len(servers))
        return front

    return start


def asking(model, text="Name three rivers.", limit=4, **more):
    return chat(text, model=model, max_tokens=limit, temperature=0, **more)


def answer(front, body, path=CHAT):
    reply = front.request("POST", path, body)
    assert reply.status == 200, reply
    return reply.json


def story(front, model, limit, **more):
    """A stream that has had its first words."""
    stream = Stream(front, CHAT, asking(model, STORY, limit, stream=True, **more))
    eventually(lambda: stream.read_line() or stream.data.count(b'"content"') > 4, interval=0)
    return stream


def writer_of(stream, servers):
    return next(server for server in servers if str(server.port) in stream.job()["agent"])


@pytest.mark.parametrize("kind", ["ollama", "router"])
def test_each_model_is_listed_once_and_answers_as_the_engine_does(kind, ollama, started, front_of, tmp_path):
    if kind == "ollama":
        server, other_name = ollama("first", "second"), "SECOND:latest"
    else:
        server, other_name = started(LlamaRouter(tmp_path, {"first": "", "second": "alias = b"})), "b"
    front = front_of(server, agents=2)
    listed = [model["id"].removesuffix(":latest") for model in front.get("/v1/models")["data"]]
    assert sorted(listed) == ["first", "second"] and server.loaded() == []

    server.call(CHAT, body := asking(other_name))  # a warm cache rounds differently from a cold one
    direct, ours = server.call(CHAT, body), answer(front, body)
    assert text_of(ours) == text_of(direct)
    assert ours["usage"]["total_tokens"] == direct["usage"]["total_tokens"]
    assert Stream(front, CHAT, body | {"stream": True}).answer().text == text_of(direct)
    message = answer(front, body, "/v1/messages")
    assert message["content"][0]["text"] == server.call("/v1/messages", body)["content"][0]["text"]
    assert server.loaded() == ["second"]


def test_a_request_goes_where_its_model_is_loaded(ollama, front_of):
    servers = [ollama("first", "second", MAX_LOADED_MODELS=1) for _ in range(2)]
    for server, model in zip(servers, ["second", "first"], strict=True):
        server.call(CHAT, asking(model))
    front = front_of(*servers, agents=4)
    for model in ["first", "second"] * 3:
        answer(front, asking(model))
        assert [server.loaded() for server in servers] == [["second"], ["first"]]


def test_a_router_that_loads_nothing_by_itself_gets_only_the_model_that_it_has(started, front_of, tmp_path):
    empty, ready = (started(LlamaRouter(tmp_path, {"tiny": ""}, "--no-models-autoload")) for _ in range(2))
    ready.call("/models/load", {"model": "tiny"})
    eventually(ready.loaded)
    front = front_of(empty, ready, agents=1)
    with ThreadPoolExecutor() as pool:
        assert all(pool.map(lambda _: text_of(answer(front, asking("tiny", limit=2))), range(3)))
    assert empty.loaded() == []


def test_a_swap_waits_for_the_running_answer_that_it_would_break(started, front_of, tmp_path):
    router = started(LlamaRouter(tmp_path, {"first": "", "second": ""}, "--models-max", 1))
    front = front_of(router, agents=2)
    running = story(front, "first", 24, tools=TOOLS, logit_bias={"2": -100})
    assert text_of(answer(front, asking("second")))
    whole = running.answer()
    assert whole.finished and not whole.error


def test_a_prompt_goes_to_a_context_that_holds_it_or_is_refused(ollama, front_of):
    front = front_of(ollama("tiny", CONTEXT_LENGTH=128), ollama("tiny", CONTEXT_LENGTH=512))
    with ThreadPoolExecutor() as pool:
        answers = pool.map(
            lambda word: answer(front, asking("tiny", f"{word} " * 200)), ["sun", "sea", "sky"]
        )
        assert all(one["usage"]["prompt_tokens"] > 200 for one in answers)
    for path in (CHAT, "/v1/messages", "/api/chat"):
        assert front.request("POST", path, asking("tiny", "sun " * 600, stream=False)).status == 400
    cut = asking("tiny", "sun " * 600, stream=False, truncate=True, options={"num_predict": 1})
    assert answer(front, cut, "/api/chat")["prompt_eval_count"] <= 512


def test_an_answer_that_moves_is_not_ended_early_by_a_smaller_context(ollama, front_of):
    large, small = ollama("tiny", CONTEXT_LENGTH=512), ollama("tiny", CONTEXT_LENGTH=128)
    for server in (large, small):
        server.call(CHAT, asking("tiny"))
    stream = Stream(front_of(large, small), CHAT, asking("tiny", "sun " * 150 + STORY, 200, stream=True))
    stream.until('"content"')
    large.kill()
    assert stream.answer().error


@pytest.mark.parametrize("same", [True, False])
def test_an_answer_goes_on_only_with_the_same_weights(same, ollama, front_of, tmp_path):
    weights = bytearray(small_model().read_bytes())
    weights[-2] ^= 0 if same else 0x40
    (copy := tmp_path / "copy.gguf").write_bytes(weights)
    servers = [ollama("tiny"), ollama("tiny", weights=copy)]
    front = front_of(*servers, agents=1 + same)
    assert sum(one["state"] == "refused" for one in front.get("/v1/status")["agents"]) == (not same)
    stream = story(front, "tiny", 100)
    writer_of(stream, servers).kill()
    whole = stream.answer()
    assert (whole.finished, whole.error is None) == (same, same)


def test_a_chat_that_meets_its_stop_string_ends_while_another_waits(ollama, front_of):
    front = front_of(ollama("tiny"))
    text = text_of(answer(front, asking("tiny", STORY, 60)))
    stopping = story(front, "tiny", 60, stop=text[-25:], stream_options={"include_usage": True})
    with Stream(front, CHAT, asking("tiny", "Count from 1 to 900: 1, 2, 3,", 900, stream=True)) as behind:
        assert stopping.answer().text == text[:-25]
        assert behind.job()["state"] != "completed"
