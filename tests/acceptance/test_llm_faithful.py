"""The same requests, sent to a real engine directly and through the dispatcher, get the same answers."""

import json
import re
import urllib.error
import urllib.request

import pytest

from tests.support.answers import MESSAGES, RESPONSES, ROUTES, read_stream, read_whole, turn
from tests.support.engines_cluster import cluster
from tests.support.engines_driver import chat
from tests.support.engines_real import RealEngine, RealVllm
from tests.support.programs import eventually

pytestmark = pytest.mark.timeout(1200)

CONTEXT = 512
CHAT, COMPLETION = "/v1/chat/completions", "/v1/completions"
ASK = chat("Name three colours.", max_tokens=6)
THINK = ASK | {"chat_template_kwargs": {"enable_thinking": True}}
COUNT = {"prompt": "1, 2, 3,", "max_tokens": 12}
PAINT = {"type": "function", "function": {"name": "paint"}}
TOOLS = [{"type": "function", "function": {"name": "paint", "parameters": {"type": "object"}}}]
STORY = "Write a long story about a lighthouse keeper."
TOO_LONG = "word " * CONTEXT

GENERATIONS = {
    "chat": (CHAT, ASK),
    "completion": (COMPLETION, COUNT),
    "stop": (COMPLETION, COUNT | {"stop": ["5, 6"]}),
    "stop before min_tokens": (COMPLETION, COUNT | {"min_tokens": 6, "stop": [","]}),
    "no limit": (CHAT, chat("Name three colours.")),
    "reasoning": (CHAT, THINK),
    "reasoning, not resumable": (CHAT, THINK | {"seed": 1, "logprobs": True}),
    "reasoning hidden": (CHAT, THINK | {"include_reasoning": False}),
    "tool_choice with no tools": (CHAT, ASK | {"tool_choice": "required"}),
    "too long": (CHAT, chat(TOO_LONG, max_tokens=6)),
    "response": ("/v1/responses", {"input": "Name three colours.", "max_output_tokens": 6}),
    "response too long": ("/v1/responses", {"input": TOO_LONG, "max_output_tokens": 6}),
    "message": ("/v1/messages", ASK),
}
WHOLE = {
    "prompt_logprobs": (COMPLETION, COUNT | {"prompt_logprobs": 1, "max_tokens": 2}),
    "beam search": (COMPLETION, COUNT | {"use_beam_search": True, "max_tokens": 2}),
    "count": ("/v1/messages/count_tokens", chat("Name three colours.")),
    "tokenize": ("/tokenize", {"content": "naïve 🙂", "prompt": "naïve 🙂"}),
    "detokenize": ("/detokenize", {"tokens": [1000, 1001]}),
    "embeddings": ("/v1/embeddings", {"input": ["red", "green"]}),
    "rerank": ("/v1/rerank", {"query": "red", "documents": ["green"]}),
}
# These differ between any two requests, or follow from how a stream is cut into chunks.
INCIDENTAL = {
    "id",
    "item_id",
    "call_id",
    "created",
    "created_at",
    "completed_at",
    "model",
    "timings",
    "logprob",
}
SAID = ("content", "text", "reasoning", "reasoning_content")


@pytest.fixture(
    scope="module",
    params=[pytest.param("llamacpp", marks=pytest.mark.llm), pytest.param("vllm", marks=pytest.mark.vllm)],
)
def both(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    engine = (
        RealVllm(folder, CONTEXT)
        if request.param == "vllm"
        else RealEngine(folder, 1, CONTEXT, embeddings=True)
    )
    with engine, cluster(folder, engine, network={"aliases": ["model"]}, http={"keepalive": "10m"}) as up:
        yield engine, up


def send(url, path, body, user="light"):
    data = json.dumps({"model": "model", "temperature": 0, "user": user, **body}).encode()
    try:
        return urllib.request.urlopen(
            urllib.request.Request(url + path, data, {"Content-Type": "application/json"})
        )
    except urllib.error.HTTPError as error:
        return error


def events_in(lines):
    return [
        json.loads(text)
        for line in lines
        if (text := line.removeprefix(b"data: ")).startswith((b"{", b"[")) and not text.startswith(b"[DONE]")
    ]


def essence(value):
    if isinstance(value, dict):
        return {name: essence(inner) for name, inner in value.items() if name not in INCIDENTAL}
    return [essence(inner) for inner in value] if isinstance(value, list) else value


def generation(events):
    """What a chat's or a completion's client makes of its chunks, or of its one answer."""
    choices = [choice for event in events for choice in event["choices"]]
    parts = [choice.get("message") or choice.get("delta") or choice for choice in choices]
    content, text, reasoning, older_name = ("".join(part.get(name) or "" for part in parts) for name in SAID)
    calls = [call["function"] for part in parts for call in part.get("tool_calls") or ()]
    usage = events[-1]["usage"]
    return {
        "text": content + text,
        "reasoning": reasoning or older_name,
        "has reasoning under vLLM's name": bool(reasoning),
        "calls": ["".join(call.get(name) or "" for call in calls) for name in ("name", "arguments")],
        "finish": [choice["finish_reason"] for choice in choices if choice.get("finish_reason")],
        "prompt_logprobs": essence([one for choice in choices if (one := choice.get("prompt_logprobs"))]),
        "tokens": (usage["prompt_tokens"], usage["completion_tokens"]),
        "cached": (usage.get("prompt_tokens_details") or {}).get("cached_tokens"),
    }


def message(path, events):
    """What a client of Anthropic's API or the Responses API makes of a stream, or of its one answer."""
    if path == RESPONSES:
        whole = events[-1].get("response", events[-1])
        said = read_whole(path, whole)
        deltas = "".join(
            event["delta"] for event in events if event.get("type") == "response.output_text.delta"
        )
        assert len(events) == 1 or deltas == said.text
        return said, whole["status"], whole.get("incomplete_details"), whole["usage"]
    if len(events) == 1:
        return read_whole(path, events[0]), events[0]["stop_reason"], events[0]["usage"]
    deltas = [event["delta"] for event in events if "delta" in event]
    text = "".join(delta.get("text", "") for delta in deltas)
    return text, deltas[-1]["stop_reason"], events[0]["message"]["usage"] | events[-2]["usage"]


def outcome(url, path, body):
    with send(url, path, body) as response:
        events = events_in(response)
    if response.status != 200:
        return response.status
    if path in (MESSAGES, RESPONSES):
        return message(path, events)
    return generation(events) if path in (CHAT, COMPLETION) else essence(events)


def streaming(path, body):
    return (
        body
        | {"stream": True}
        | ({"stream_options": {"include_usage": True}} if path in (CHAT, COMPLETION) else {})
    )


@pytest.mark.parametrize("case", [*GENERATIONS, *WHOLE])
def test_an_answer_is_the_engines_own(both, case):
    engine, up = both
    path, body = (GENERATIONS | WHOLE)[case]
    if case == "no limit" and engine.kind == "llamacpp":
        body = body | {"stop": "e"}  # only vLLM's copy of the model has a limit of its own
    outcome(engine.url, path, body)  # a cold cache rounds differently, so every run finds it warm
    for asked in (body, streaming(path, body)) if case in GENERATIONS else (body,):
        assert outcome(up.daemon.url, path, asked) == outcome(engine.url, path, asked)


@pytest.mark.parametrize(
    ("path", "body", "vllm_pauses"),
    [
        (CHAT, ASK, True),
        (COMPLETION, COUNT, True),
        (CHAT, THINK, False),  # it takes the text for reasoning, for which this template has no marks
        (COMPLETION, COUNT | {"stop": "12, 13"}, False),
    ],
)
def test_a_preempted_answer_is_the_engines_own(both, path, body, vllm_pauses):
    engine, up = both
    body = streaming(path, body | {"max_tokens": 40, "ignore_eos": True})
    outcome(engine.url, path, body | {"max_tokens": 1})
    with send(up.daemon.url, path, body) as response:
        first = response.readline()
        with send(up.daemon.url, COMPLETION, {"prompt": "Hello", "max_tokens": 1}, "heavy") as urgent:
            assert urgent.status == 200
        through = generation(events_in([first, *response]))
    was_paused = up.daemon.job(response.headers["X-Request-Id"])["preemptions"] >= 1
    assert was_paused == (vllm_pauses or engine.kind != "vllm")
    assert through | {"cached": 0} == outcome(engine.url, path, body) | {"cached": 0}


@pytest.mark.parametrize("path", ROUTES)
def test_a_preempted_answer_with_tools_is_the_engines_own(both, path):
    engine, up = both
    body, whole = turn(path, STORY, 60), turn(path, STORY, 60, stream=False)
    outcome(engine.url, path, turn(path, STORY, 1, stream=False))
    with send(up.daemon.url, path, body) as response:
        first = response.readline()
        with send(up.daemon.url, COMPLETION, {"prompt": "Hello", "max_tokens": 1}, "heavy") as urgent:
            assert urgent.status == 200
        through = read_stream(path, first + response.read())
    assert up.daemon.job(response.headers["X-Request-Id"])["preemptions"] >= 1
    with send(engine.url, path, whole) as direct:
        assert through == read_whole(path, json.load(direct))


@pytest.mark.parametrize("limit", [22, 40])
def test_a_forced_tool_call_is_the_engines_own_even_if_cut_short(both, limit):
    """vLLM parses such a call in a stream, but not in a whole answer."""
    engine, up = both
    body = ASK | {"tools": TOOLS, "tool_choice": PAINT, "max_tokens": limit, "stop": ["."]}
    outcome(engine.url, CHAT, body | {"max_tokens": 1})
    for asked in (body, streaming(CHAT, body)):
        assert (through := outcome(up.daemon.url, CHAT, asked)) == outcome(engine.url, CHAT, asked)
    assert engine.kind != "vllm" or through["calls"][0] == "paint"


@pytest.mark.parametrize("path", [CHAT, "/v1/messages", "/v1/responses"])
def test_too_long_is_said_alike_whether_or_not_the_request_had_to_wait(both, path):
    def code():
        called = {"type": "function_call", "call_id": "c", "name": "paint", "arguments": "{}"}
        told = {"type": "function_call_output", "call_id": "c", "output": TOO_LONG}
        body = (
            {"input": [*ASK["messages"], called, told]} if path == RESPONSES else chat(TOO_LONG, max_tokens=6)
        )
        with send(up.daemon.url, path, body) as response:
            error = json.load(response)["error"]
        assert re.search(rf": \d+ tokens > {CONTEXT} maximum", error["message"])
        assert error["message"].startswith("prompt is too long") == (path == MESSAGES)
        return response.status, error["code"]

    engine, up = both
    assert code() == (400, "context_length_exceeded")
    endless = COUNT | {"max_tokens": 400, "ignore_eos": True, "stream": True, "seed": 1, "temperature": 1}
    with send(up.daemon.url, COMPLETION, endless, "heavy") as blocker:
        blocker.readline()
        assert code() == (400, "context_length_exceeded")
        assert outcome(up.daemon.url, *WHOLE["count"]) == outcome(engine.url, *WHOLE["count"])
        assert up.daemon.job(blocker.headers["X-Request-Id"])["state"] == "running"
    up.daemon.wait_for_state(blocker.headers["X-Request-Id"], "cancelled")


def test_an_earlier_response_is_continued_if_the_engine_keeps_it(both):
    def second_turn(url):
        with send(url, "/v1/responses", {"input": "I am Ada.", "max_output_tokens": 2}) as first:
            body = {
                "input": "Who am I?",
                "max_output_tokens": 2,
                "previous_response_id": json.load(first)["id"],
            }
        with send(url, "/v1/responses", body) as second:
            return second.status, json.load(second).get("usage", {}).get("input_tokens")

    engine, up = both
    through = second_turn(up.daemon.url)
    assert through == second_turn(engine.url)
    assert through[0] == (200 if engine.kind == "vllm" else 400)


def test_last_of_all_an_engine_that_is_told_to_stop_gives_its_job_back(both):
    """vLLM stops writing, and waits for us to hang up."""
    engine, up = both
    with send(
        up.daemon.url, COMPLETION, COUNT | {"max_tokens": 400, "ignore_eos": True, "stream": True}
    ) as stream:
        stream.readline()
        engine.process.terminate()
        job = up.daemon.wait_for_state(stream.headers["X-Request-Id"], "preempted")
    assert job["attempt"] == 2
    eventually(lambda: engine.process.poll() is not None, 60)
