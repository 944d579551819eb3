"""What people bring to `dispatcher --engine` with nothing set, and what their engines do meanwhile."""

import json
from contextlib import contextmanager

import pytest

from tests.support.daemon import Daemon, Front
from tests.support.engines import ScriptedEngine
from tests.support.engines_driver import chat, text_of
from tests.support.programs import eventually

CHAT, EMBEDDINGS = "/v1/chat/completions", "/v1/embeddings"
BASE = {"id": "parrot", "owned_by": "vllm"}
ADAPTER = {"id": "lora", "owned_by": "vllm", "parent": "parrot"}


@pytest.fixture
def engine():
    with ScriptedEngine("vllm") as engine:
        engine.facts = {"data": [BASE]}
        yield engine


@pytest.fixture
def front(engine, tmp_path):
    with Front(tmp_path, "--engine", engine.backend["url"]) as front:
        front.wait_for_agents(1)
        yield front


@contextmanager
def configured(folder, engine, **settings):
    networks = {"chat": {"capacity": 4, "default_user": {}, "engines": [engine.backend["url"]]}}
    with Daemon(folder, {"slot": "50ms", "capacity": 4, "networks": networks, **settings}) as daemon:
        daemon.wait_for_agents(1)
        yield daemon


def said(daemon, model="parrot", **fields):
    reply = daemon.request("POST", CHAT, chat("Hello", model=model, **fields))
    assert reply.status == 200, reply
    return text_of(reply.json)


def embeds(engine):
    """Returns the size of each batch that the engine is asked for."""
    batches = []

    def answer(body):
        batches.append(len(body["input"]))
        data = [{"index": at, "embedding": [0.012345678901234567] * 1024} for at in range(batches[-1])]
        return json.dumps({"object": "list", "data": data}).encode()

    engine.routes[EMBEDDINGS] = answer
    return batches


def test_any_text_names_a_user_and_no_two_share_a_name(front):
    users = ["u" * 200 + "a", "u" * 200 + "b", "Ann Lee ", "a\nb"]
    assert [said(front, user=user) for user in users] == ["Hello"] * 4
    assert len({job["user"] for job in front.get("/v1/jobs")["jobs"]}) == 4


def test_a_thousand_embeddings_come_back(engine, front):
    embeds(engine)
    reply = front.request("POST", EMBEDDINGS, {"input": ["hello"] * 1000})
    assert reply.status == 200 and len(reply.json["data"]) == 1000


def test_a_batch_whose_answer_would_pass_the_limit_is_refused_before_the_work(engine, tmp_path):
    batches = embeds(engine)
    with configured(tmp_path, engine, limits={"output_bytes": "1MB"}) as daemon:
        refused, fitting = (daemon.request("POST", EMBEDDINGS, {"input": ["a"] * size}) for size in (50, 40))
    assert refused.status == 413 and "limits.output_bytes" in refused.json["error"]["message"]
    assert fitting.status == 200 and batches == [1, 1, 40]


def test_an_adapter_that_is_loaded_later_is_served_and_disturbs_no_other_model(engine, front):
    def listed():
        return {model["id"] for model in front.get("/v1/models")["data"]}

    engine.facts = {"data": [ADAPTER, BASE]}
    eventually(lambda: said(front) == "Hello" and listed() == {"lora", "parrot"}, interval=0.3)
    assert said(front, "lora") == "Hello" and engine.requests[-1]["model"] == "lora"


def test_an_engine_that_a_config_names_by_its_address_keeps_its_model_when_it_gains_another(engine, tmp_path):
    with configured(tmp_path, engine) as daemon:
        checks = []
        engine.facts = {"data": [ADAPTER, BASE]}
        engine.routes["/v1/models"] = checks.append
        eventually(lambda: len(checks) >= 2)
        assert said(daemon, "chat") == "Hello" and engine.requests[-1]["model"] == "parrot"


def test_requests_that_an_engine_rightly_refuses_do_not_set_it_aside(engine, front):
    engine.routes[EMBEDDINGS] = lambda body: (501, {"error": {"message": "start it with --embeddings"}})
    for user in ("ann", "bob", "eve", "joe"):
        assert front.request("POST", EMBEDDINGS, {"input": "a", "user": user}).status == 501
        assert [agent["state"] for agent in front.get("/v1/status")["agents"]] == ["live"]
    assert said(front) == "Hello"
