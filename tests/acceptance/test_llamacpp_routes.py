"""llama.cpp's own routes through the dispatcher, beside the same requests straight to a real server."""

import json
import re
import urllib.request

import pytest

from dispatcher.model_apis.base import add_up
from tests.support import reciter
from tests.support.answers import events_in
from tests.support.daemon import Front
from tests.support.engines_driver import connected, for_client, relayed, run, run_pausing
from tests.support.engines_real import RealEngine

pytestmark = pytest.mark.llm

PASSING = {"timings", "id_slot", "model", "generation_settings", "tokens_cached"}
COMPLETION = {"prompt": reciter.OPENING, "n_predict": 14}
INFILL = {"input_prefix": "a = ", "input_suffix": "\n", "input_extra": [{"filename": "a.py", "text": "b"}]}


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    with RealEngine(tmp_path_factory.mktemp("engine"), slots=2, reciter=True) as engine:
        yield engine


@pytest.fixture(scope="module")
def front(engine, tmp_path_factory):
    with Front(tmp_path_factory.mktemp("front"), "--engine", engine.url) as front:
        front.wait_for_agents(1)
        yield front


def read(text):
    """A stream's events or the whole answers, by answer, less what differs from call to call."""
    events = re.findall(r"^data: (\{.*)$", text, re.MULTILINE)
    whole = list(map(json.loads, events)) if events else json.loads(text)
    answers = sorted(whole if isinstance(whole, list) else [whole], key=lambda one: one.get("index", 0))
    if len({one.get("index", 0) for one in answers}) == 1 and len(answers) > 1:  # events may be joined
        answers = [add_up(answers[:-1]), answers[-1]]
    return [{name: one[name] for name in one.keys() - PASSING} for one in answers]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/completion", COMPLETION),
        ("/completion", COMPLETION | {"n_predict": 0}),
        ("/completion", COMPLETION | {"stop": [" matter"], "return_tokens": True}),
        ("/completion", COMPLETION | {"n_probs": 1}),
        ("/completion", COMPLETION | {"n_cmpl": 2}),
        ("/completion", COMPLETION | {"prompt": ["a" + reciter.OPENING, "b" + reciter.OPENING]}),
        ("/infill", INFILL | {"n_predict": 5}),
        ("/infill", INFILL | {"n_predict": 5, "response_fields": ["content", "timings/predicted_n", "none"]}),
    ],
)
def test_a_client_gets_what_the_server_gives(engine, front, path, body, stream):
    body = body | {"temperature": 0, "stream": stream}
    with urllib.request.urlopen(engine.url + path, json.dumps(body).encode()) as direct:
        expected = read(direct.read().decode())
    reply = front.request("POST", path, body)
    assert read(reply.body.decode()) == expected
    usage = front.job(reply.headers["X-Request-Id"])["usage"]
    assert "response_fields" in body or (usage["prompt_tokens"] and usage["output_tokens"])


def test_its_properties_are_the_servers_and_too_long_a_prompt_is_refused(engine, front):
    with urllib.request.urlopen(engine.url + "/props") as direct:
        assert front.get("/props") == json.load(direct)
    refused = front.request("POST", "/completion", {"prompt": "a" * 5000})
    assert (refused.status, refused.json["error"]["code"]) == (400, "context_length_exceeded")


@pytest.mark.parametrize("ending", [{"n_predict": 14}, {"stop": ["check both"]}, {}])
async def test_paused_after_every_token_a_completion_is_the_same(engine, ending):
    payload, log = relayed("/completion", prompt=reciter.OPENING, temperature=0, stream=True, **ending), []
    async with connected(engine) as backend:
        whole = await run(backend, payload)
        paused = await run_pausing(backend, payload, log)
    for name in ("content", "stop_type", "stopping_word", "tokens_predicted", "tokens_evaluated"):
        assert paused[name] == whole[name]
    events = events_in(for_client(payload, log, paused))
    assert "".join(event["content"] for event in events) == whole["content"]
    assert len(events) > 10 and [event["stop"] for event in events].count(True) == 1
