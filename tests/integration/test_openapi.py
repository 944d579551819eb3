"""The OpenAPI document against the real router, and against a real daemon's answers."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import get_args

import msgspec
import pytest
import yaml
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

from dispatcher.api.app import build_app
from dispatcher.api.views import JobRequest
from dispatcher.config.daemon import Config
from dispatcher.config.keys import hash_key
from dispatcher.core.effects import StopCause
from dispatcher.core.jobs.job import State
from dispatcher.core.jobs.refusal import Code
from dispatcher.core.views import OfferState
from dispatcher.model_apis.routes import CHAT, COMPLETION, ROUTES
from dispatcher.protocol.joining import id_of
from tests.support.engines import ScriptedEngine
from tests.support.engines_cluster import cluster
from tests.support.programs import ROOT, eventually

DOCUMENT = yaml.safe_load((ROOT / "dispatcher/api/openapi.yaml").read_text())
SCHEMAS = DOCUMENT["components"]["schemas"]
OPERATIONS = {
    (method.upper(), path): operation
    for path, item in DOCUMENT["paths"].items()
    for method, operation in item.items()
    if method != "parameters"
}
RELAYED = [path for path, route in ROUTES.items() if not route.engine and route not in (CHAT, COMPLETION)]
NATIVE = [route for route in ROUTES.values() if route.engine]
REFUSED = {route for route, operation in OPERATIONS.items() if operation["tags"] == ["refused"]}
ROLES = {"root": "operator", "light": "user", "eyes": "monitor"}  # each key is its user's name


def resolved(node):
    while "$ref" in node:
        _, _, kind, name = node["$ref"].split("/")
        node = DOCUMENT["components"][kind][name]
    return node


def undocumented(value, schema, where=""):
    """The fields in `value` that `schema` doesn't name. The schemas leave room for later ones."""
    schema = resolved(schema)
    if isinstance(value, list) and "items" in schema:
        return [field for item in value for field in undocumented(item, schema["items"], f"{where}[]")]
    parts = [schema, *map(resolved, schema.get("allOf", ()))]
    known = {name: field for part in parts for name, field in part.get("properties", {}).items()}
    if not (isinstance(value, dict) and known):
        return []
    return [f"{where}.{name}" for name in value.keys() - known.keys()] + [
        field
        for name in value.keys() & known.keys()
        for field in undocumented(value[name], known[name], f"{where}.{name}")
    ]


def check(value, schema):
    Draft202012Validator({**schema, "components": DOCUMENT["components"]}).validate(value)
    assert not undocumented(value, schema)


class Checked:
    """Makes requests, and holds each answer to what the document says about it."""

    def __init__(self, daemon):
        self.daemon = daemon
        self.succeeded = set()

    def __call__(self, status, method, template, body=None, query="", key=None, **path):
        operation = OPERATIONS[method, template]
        reply = self.daemon.request(method, template.format(**path) + query, body, key=key)
        assert reply.status == status, reply
        response = resolved(operation["responses"].get(str(status)) or operation["responses"]["default"])
        for name, header in response.get("headers", {}).items():
            assert name in reply.headers or not header.get("required")
        kind = reply.headers.get_content_type()
        value = reply.json if kind == "application/json" else reply.body.decode()
        check(value, response["content"][kind]["schema"])
        if status < 300:
            self.succeeded.add((method, template))
            if body is not None:
                check(body, operation["requestBody"]["content"]["application/json"]["schema"])
        return value


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    anyone = {"capacity": 1, "default_user": {}}
    settings = {
        "networks": {"timed": {**anyone, "simulate": {"machines": 1}}, "unserved": anyone},
        "auth": {
            "keys": [{"user": user, "role": role, "hash": hash_key(user)} for user, role in ROLES.items()]
        },
        "limits": {"body_bytes": 2000},
    }
    folder = tmp_path_factory.mktemp("openapi")
    with (
        ScriptedEngine() as engine,
        ScriptedEngine("ollama") as ollama,
        cluster(folder, engine, ollama, key="root", network={"default_user": {}}, **settings) as running,
    ):
        engine.routes = dict.fromkeys(RELAYED, lambda body: None if "content" in body else b"{}")
        ollama.routes = engine.routes | dict.fromkeys(
            [kind.path for kind in NATIVE if kind.path not in ("/api/tags", "/api/ps")],
            lambda body: (
                None if "_debug_render_only" in body or "top_p" in body.get("options", ()) else b"{}"
            ),
        )
        engine.routes |= dict.fromkeys(
            ["/infill", "/completion", "/embedding"], lambda body: None if body.get("stream") else b"{}"
        )
        yield running.daemon


def test_the_served_document_is_valid_openapi(daemon):
    served = daemon.get("/openapi.json", key="")
    validate(served)
    assert served["paths"] == DOCUMENT["paths"]
    assert re.match(r"\d+\.\d+", served["info"]["version"])


def test_the_document_and_the_router_have_the_same_routes():
    config = Config(slot=1, capacity=1, networks={"chat": {"capacity": 1, "default_user": {}}})
    routes = build_app(SimpleNamespace(config=config)).router.routes()
    served = {(route.method, route.resource.canonical) for route in routes if route.method != "HEAD"}
    without_v1 = {
        (method, path) for method, path in served - OPERATIONS.keys() if (method, f"/v1{path}") in OPERATIONS
    }
    assert served - without_v1 == OPERATIONS.keys()
    assert all(OPERATIONS[method, f"/v1{path}"]["tags"] == ["openai"] for method, path in without_v1)


def test_the_documents_lists_match_the_code():
    status = SCHEMAS["Status"]["properties"]
    assert SCHEMAS["State"]["enum"] == list(get_args(State))
    assert status["agents"]["items"]["properties"]["state"]["enum"] == list(get_args(OfferState))
    assert status["timeline"]["items"]["properties"]["cause"]["enum"] == [*get_args(StopCause), None]
    assert set(SCHEMAS["Error"]["properties"]["error"]["properties"]["code"]["examples"]) >= {*get_args(Code)}
    assert SCHEMAS["JobRequest"]["properties"].keys() == {f.name for f in msgspec.structs.fields(JobRequest)}


def test_exactly_the_routes_marked_public_answer_without_a_key(daemon):
    call = Checked(daemon)
    for (method, path), operation in OPERATIONS.items():
        status = 400 if operation["tags"] == ["joining"] else 200 if operation.get("security") == [] else 401
        call(status, method, path, key="", id="x", name="x", model="x", digest="x", file="main.js")


def test_every_operation_answers_as_documented(daemon):
    call = Checked(daemon)
    for path in (
        "/",
        "/health",
        "/v1/health",
        "/healthz",
        "/readyz",
        "/metrics",
        "/openapi.json",
        "/v1/models",
    ):
        call(200, "GET", path)
    call(200, "GET", "/page/{file}", file="style.css")
    call(200, "GET", "/v1/models/{model}", model="chat")
    call(200, "POST", "/v1/reload")

    call(200, "POST", "/v1/jobs", {"network": "timed", "payload": {"seconds": 0}, "deadline": 60}, "?wait=60")
    waiting = call(202, "POST", "/v1/jobs", {"user": "light", "network": "unserved"})["id"]
    assert call(200, "GET", "/v1/jobs/{id}/explain", id=waiting)["limit"]
    call(200, "GET", "/v1/jobs/{id}", id=waiting)
    assert call(200, "GET", "/v1/jobs", query="?limit=1&state=queued,completed")["next"]
    eventually(lambda: all(call(200, "GET", "/v1/status")[part] for part in ("jobs", "timeline", "trend")))
    call(200, "GET", "/v1/status", key="light")
    call(200, "DELETE", "/v1/jobs/{id}", id=waiting)
    call(200, "GET", "/v1/jobs/{id}/explain", id=waiting)
    for method in ("PUT", "DELETE"):
        call(200, method, "/v1/agents/{name}/drain", name="sim-timed-1")
    token = call(201, "POST", "/v1/machines", {"name": "new", "models": ["chat"]})["token"]
    call(200, "POST", "/v1/join/proof", {"id": id_of(hash_key(token)), "nonce": "n" * 16})
    call(200, "POST", "/v1/join", {"token": token})
    call(401, "POST", "/v1/join", {"token": token})
    assert call(200, "GET", "/v1/machines")["machines"]
    call(200, "DELETE", "/v1/machines/{name}", name="new")
    call(201, "POST", "/v1/users", {"name": "ann", "daily_tokens": 9, "key": {"expires_in": 9}})
    call(200, "PATCH", "/v1/users/{name}", {"weight": 2, "daily_tokens": None}, name="ann")
    made = call(201, "POST", "/v1/keys", {"user": "ann", "label": "laptop"})
    call(200, "GET", "/v1/users")
    call(200, "DELETE", "/v1/keys/{id}", id=made["key_id"])
    call(200, "DELETE", "/v1/users/{name}", name="ann")
    call(409, "DELETE", "/v1/users/{name}", name="root")
    for query in ("?by=key,day", "?format=csv"):
        call(200, "GET", "/v1/usage", query=query)

    for path, request, chunk in (
        ("/v1/chat/completions", "ChatRequest", "ChatCompletionChunk"),
        ("/v1/completions", "CompletionRequest", "Completion"),
    ):
        (example,) = SCHEMAS[request]["examples"]
        call(200, "POST", path, example)
        stream = call(
            200, "POST", path, {**example, "stream": True, "stream_options": {"include_usage": True}}
        )
        *chunks, last = re.findall(r"^data: (.*)$", stream, re.MULTILINE)
        assert chunks and last == "[DONE]"
        for data in chunks:
            check(json.loads(data), SCHEMAS[chunk])
    for path in RELAYED:
        call(200, "POST", path, {"model": "chat"})
    for kind in NATIVE:
        call(
            200,
            kind.method,
            kind.path,
            {"model": "chat", "stream": False} if kind.method == "POST" else None,
            "?model=chat",
        )
    for method, path in REFUSED:
        call(403, method, path, id="0", digest="x")
    call(200, "POST", "/v1/restart")
    assert call.succeeded == OPERATIONS.keys() - REFUSED - {("GET", "/mqtt")}


def test_refusals_are_as_documented(daemon):
    call = Checked(daemon)
    job = {"user": "other", "network": "unserved", "idempotency_key": "once"}
    call(202, "POST", "/v1/jobs", job)
    call(409, "POST", "/v1/jobs", {**job, "payload": "changed"})
    call(429, "POST", "/v1/jobs", {**job, "idempotency_key": "twice"})
    call(403, "POST", "/v1/jobs", job, key="light")
    call(400, "POST", "/v1/jobs", {**job, "colour": "red"})
    call(404, "POST", "/v1/jobs", {"network": "nowhere"})
    call(413, "POST", "/v1/jobs", {**job, "payload": "x" * 2000})
    call(400, "GET", "/v1/jobs", query="?state=asleep")
    call(403, "GET", "/metrics", key="light")
    call(403, "POST", "/v1/reload", key="eyes")
    for method, path in OPERATIONS.keys() - REFUSED:
        if "{" in path:
            call(
                404,
                method,
                path,
                {} if method == "PATCH" else None,
                id="x",
                name="x",
                model="x",
                file="__init__.py",
            )

    call(400, "POST", "/v1/chat/completions", {"model": "chat"})
    call(404, "POST", "/v1/completions", {"model": "nowhere", "prompt": "x"})
    with ThreadPoolExecutor() as pool:
        asked = pool.submit(call, 409, "POST", "/v1/completions", {"model": "unserved", "prompt": "x"})
        (queued,) = eventually(lambda: daemon.get("/v1/jobs?user=root&state=queued")["jobs"])
        daemon.request("DELETE", f"/v1/jobs/{queued['id']}")
        asked.result()

    daemon.config_path.write_text("slot: [")
    try:
        call(422, "POST", "/v1/reload")
    finally:
        daemon.save_config()
