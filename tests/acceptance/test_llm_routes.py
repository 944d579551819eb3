"""The model routes as people deploy them: keys, names, browsers, and engines that are busy or gone."""

import json
from concurrent.futures import ThreadPoolExecutor

import anthropic
import openai
import pytest

from dispatcher.config.keys import hash_key
from tests.support.answers import CHAT
from tests.support.engines import PAUSE, ScriptedEngine, sse
from tests.support.engines_cluster import client_for, cluster, job_of, read
from tests.support.engines_driver import chat, relayed
from tests.support.programs import eventually

SITE = "https://chat.example.com"
CONTEXT = 100_000
KEYS = {"root": {"role": "operator"}, "ada": {}, "bob": {}, "front": {"names_users": True}}


def responder(name):
    """The Responses API of an engine that keeps its answers."""
    kept = []

    def respond(body):
        if body.get("previous_response_id") not in (None, *kept):
            return 404, {"error": {"message": "asked on the wrong machine"}}
        kept.append(f"resp_{name}_{len(kept)}")
        response = {"id": kept[-1], "output": [], "metadata": {"engine": name}}
        return (
            sse({"type": "response.completed", "response": response})
            if body.get("stream")
            else (200, response)
        )

    return respond


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    settings = {
        "auth": {"keys": [{"user": user, "hash": hash_key(user), **more} for user, more in KEYS.items()]},
        "http": {"cors_origins": [SITE], "user_header": "X-User", "no_machine_timeout": "2s"},
        "network": {"default_user": {}, "aliases": ["gpt-4o"]},
    }
    with ScriptedEngine() as first, ScriptedEngine() as second:
        for engine in (first, second):
            engine.facts = {"default_generation_settings": {"n_ctx": CONTEXT}}
        with cluster(tmp_path_factory.mktemp("routes"), first, second, key="root", **settings) as up:
            yield up, (first, second)


@pytest.fixture
def engines(running):
    for number, engine in enumerate(running[1]):
        engine.routes, engine.status, engine.paused = {"/v1/responses": responder(number)}, None, True
    daemon = running[0].daemon
    for other in running[0].agents:  # each completes a job, which clears the failures of earlier tests
        daemon.request("PUT", f"/v1/agents/{other}/drain")
        assert daemon.job(daemon.submit("root", "chat", chat("a")), wait=30)["state"] == "completed"
        daemon.request("DELETE", f"/v1/agents/{other}/drain")
    daemon.wait_for_agents(2)
    return running[1]


@pytest.fixture
def up(running, engines):
    return running[0]


def serve(engines, path, answer):
    for engine in engines:
        engine.routes[path] = answer


def user_of(up, key, headers=None, **fields):
    reply = up.daemon.request("POST", CHAT, chat("a", model="chat", **fields), headers, key=key)
    return up.daemon.job(reply.headers["X-Request-Id"])["user"]


def test_only_a_key_that_may_name_its_users_does(up):
    assert user_of(up, "front", user="cy") == "cy"
    assert user_of(up, "front", {"X-User": "di"}, user="cy") == "di"
    assert user_of(up, "front") == "front"
    assert user_of(up, "ada", {"X-User": "di"}, user="cy") == "ada"
    assert user_of(up, "dummy", {"X-Api-Key": "bob"}) == user_of(up, "", {"X-Api-Key": "bob"}) == "bob"


def test_an_alias_or_no_name_reaches_the_network_with_or_without_v1(up, engines):
    serve(engines, "/v1/rerank", lambda _: b'{"results": [ ]}')
    with openai.OpenAI(base_url=up.daemon.url, api_key="ada") as bare:
        assert [model.id for model in bare.models.list()] == ["chat", "gpt-4o"]
        answer = bare.chat.completions.create(model="gpt-4o", **chat("hi"))
    assert (answer.model, up.daemon.job(answer._request_id)["network"]) == ("gpt-4o", "chat")
    assert up.daemon.job(up.daemon.submit("ada", "gpt-4o", chat("a")), wait=30)["network"] == "chat"
    assert up.daemon.request("POST", "/rerank", {"query": "a"}).body == b'{"results": [ ]}'
    assert up.daemon.get("/health", key="")["status"] == "ok"


def test_only_listed_sites_may_call_from_a_browser(up):
    asking = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "x-api-key"}
    preflight = up.daemon.request("OPTIONS", CHAT, headers={"Origin": SITE, **asking}, key="")
    assert (preflight.status, preflight.headers["Access-Control-Allow-Headers"]) == (204, "x-api-key")
    stream = up.daemon.request("POST", CHAT, chat("a", stream=True), {"Origin": SITE})
    refusal = up.daemon.request("POST", CHAT, {}, {"Origin": SITE}, key="wrong")
    assert {reply.headers["Access-Control-Allow-Origin"] for reply in (preflight, stream, refusal)} == {SITE}
    other = up.daemon.request("OPTIONS", CHAT, headers={"Origin": f"{SITE}.test", **asking}, key="")
    assert other.status == 401 and "Access-Control-Allow-Origin" not in other.headers


def test_errors_take_the_shape_of_the_api_that_was_called(up, engines):
    def ask(key="ada", **fields):
        with anthropic.Anthropic(base_url=up.daemon.url, api_key=key, max_retries=0) as client:
            return list(
                client.messages.create(**{"model": "chat", **chat("a"), **fields}, max_tokens=1, stream=True)
            )

    with pytest.raises(anthropic.AuthenticationError) as refusal:
        ask("wrong")
    assert (refusal.value.body["type"], refusal.value.body["error"]["type"]) == (
        "error",
        "authentication_error",
    )
    with pytest.raises(anthropic.NotFoundError, match="not_found_error"):
        ask(model="claude")
    serve(engines, "/v1/messages", lambda _: (400, {"error": {"message": "not like that"}}))
    with pytest.raises(anthropic.BadRequestError, match="not like that"):
        ask()

    with client_for(up.daemon.url, "wrong") as stranger, pytest.raises(openai.AuthenticationError):
        stranger.chat.completions.create(model="chat", user="ada", **chat("a"))

    late = {"error": {"code": 400, "message": "too late"}}
    for path, first in (
        ("/v1/messages", {"type": "content_block_delta", "delta": {"text": "a"}}),
        ("/v1/responses", {"type": "response.output_text.delta", "delta": "a"}),
    ):
        serve(engines, path, lambda _, first=first: [*sse(first), 0.2, *sse(late)])
    with pytest.raises(anthropic.APIStatusError, match="too late"):
        ask()
    with pytest.raises(openai.APIError, match="too late"):
        list(up.client.responses.create(model="chat", input="a", stream=True))


def test_an_earlier_response_is_continued_on_its_machine_for_its_owner_only(up, engines):
    with client_for(up.daemon.url, "ada") as ada, client_for(up.daemon.url, "front") as front:
        *_, event = ada.responses.create(model="chat", input="a", stream=True)
        earlier, home = event.response.id, event.response.metadata["engine"]
        for _ in range(4):
            later = ada.responses.create(model="chat", input="b", previous_response_id=earlier)
            assert (later.metadata["engine"], later.previous_response_id) == (home, earlier)
            earlier = later.id

        for client, named in ((front, earlier), (ada, "resp_never")):
            with pytest.raises(openai.NotFoundError, match="you have no response"):
                client.responses.create(model="chat", input="b", previous_response_id=named, user="ada")
        as_job = {"network": "chat", "payload": relayed("/v1/responses", previous_response_id=earlier)}
        assert up.daemon.request("POST", "/v1/jobs", as_job, key="bob").status == 400

        engines[home].status = 503
        up.daemon.wait_for_agents(1)
        with pytest.raises(openai.InternalServerError, match=f"agent-{home}, which has the earlier response"):
            ada.responses.create(model="chat", input="b", previous_response_id=earlier)


def test_a_prompt_that_is_too_long_gets_400_while_every_place_is_taken(up, engines):
    def ask(user, text, stream):
        return up.daemon.request(
            "POST", CHAT, chat(text, user=user, stream=stream, max_tokens=1), key="front"
        )

    serve(engines, "/tokenize", lambda body: (200, {"tokens": [0] * body["content"].count("x")}))
    with up.stream("root", f"abc{PAUSE}", n=2) as blocker, ThreadPoolExecutor() as pool:
        read(blocker, until=1)
        long_but_few_tokens = pool.submit(ask, "fits", "y" * 5 * CONTEXT, False)
        eventually(lambda: up.daemon.get("/v1/jobs?user=fits")["jobs"])
        for reply in pool.map(ask, "ab", ["x" * CONTEXT] * 2, [False, True]):
            assert (reply.status, reply.json["error"]["code"]) == (400, "context_length_exceeded")
        assert up.daemon.job(job_of(blocker))["state"] == "running"
        blocker.close()
        assert long_but_few_tokens.result().status == 200


def test_a_busy_engine_costs_no_attempt(tmp_path):
    with ScriptedEngine() as engine, cluster(tmp_path, engine, jobs={"max_attempts": 1}) as up:
        refusals = [None, (503, {}), (429, {})]
        engine.routes[CHAT] = lambda _: refusals.pop()
        reply = up.daemon.request("POST", CHAT, chat("hi", user="light", stream=True))
    lines = reply.body.split(b"\n\n")
    assert json.loads(lines[0].removeprefix(b"data: "))["choices"][0]["delta"]["content"] == "h"
    assert all(line.startswith(b"data: ") for line in lines[:-1])  # and no comment, though it took a while


def test_a_long_request_ends_when_the_only_engine_that_it_fits_is_down(tmp_path):
    with ScriptedEngine() as small, ScriptedEngine() as large:
        small.backend["context_tokens"], large.backend["context_tokens"] = 500, 50_000
        with cluster(tmp_path, small, large, http={"no_machine_timeout": "500ms"}) as up:
            large.status = 503
            up.daemon.wait_for_agents(1)
            with pytest.raises(openai.APIError, match="needs a larger context"):
                read(up.stream("light", "word " * 2000))
            assert read(up.stream("light", "short")) == "short"


def test_with_no_healthy_machine_a_connected_request_ends_but_a_job_waits(up, engines):
    for engine in engines:
        engine.status = 503
    up.daemon.wait_for_agents(0)
    job = up.daemon.submit("bob", "chat", chat("later"))
    with pytest.raises(openai.APIError, match="no healthy machine for 2 s"):
        read(up.stream("root", "a"))
    refusal = up.daemon.request("POST", "/v1/embeddings", {"input": "a"})
    assert (refusal.status, refusal.headers["Retry-After"]) == (503, "1")
    engines[0].status = None
    assert up.daemon.job(job, wait=30)["state"] == "completed"


@pytest.mark.parametrize(
    ("method", "path", "meant"),
    [
        ("POST", "/v1/jobs?wiat=5", "wait"),
        ("GET", "/v1/jobs/x?Wait=5", "wait"),
        ("GET", "/v1/jobs?status=a", "state"),
    ],
)
def test_a_misspelt_query_parameter_is_refused_by_name(up, method, path, meant):
    reply = up.daemon.request(method, path, {"network": "chat"})
    assert (reply.status, f"did you mean `{meant}`?" in reply.json["error"]["message"]) == (400, True)
    assert up.daemon.request("GET", "/v1/jobs?_=1&trace=a").status == 200
