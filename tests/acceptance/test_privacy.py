"""What is kept of a request, and what one user or site can learn of another's."""

import csv
import json
import re
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from dispatcher.config.keys import hash_key
from tests.support.answers import CHAT
from tests.support.browser import chromium
from tests.support.daemon import Daemon, Front
from tests.support.engines import PAUSE, ScriptedEngine
from tests.support.engines_cluster import Stream
from tests.support.engines_real import RealEngine, RealVllm
from tests.support.postgres import Postgres
from tests.support.programs import eventually

SECRET = "dismiss-carol"
KEYS = [{"user": user, "hash": hash_key(user)} for user in ("ann", "bob")]


def chat(text, **fields):
    return {"model": "chat", "messages": [{"role": "user", "content": text}], **fields}


def settings(engine, **more):
    network = {"capacity": 2, "default_user": {}, "engines": [{"url": engine.backend["url"]}]}
    network["engines"][0]["engine"] = engine.kind
    return {"slot": "50ms", "capacity": 2, "policy": "priced", "networks": {"chat": network}, **more}


@pytest.fixture
def engine():
    with ScriptedEngine("vllm") as engine:
        yield engine


@pytest.fixture(params=["sqlite", "postgres"])
def store(request, tmp_path):
    """Its URL, and a function that gives all its bytes, those of deleted rows too."""
    with ExitStack() as stack:
        url, folder = "sqlite:///store/jobs.db", tmp_path / "store"
        if request.param == "postgres":
            server = stack.enter_context(Postgres())
            url, folder = server.url(), server.folder / "data/pg_wal"
        yield url, lambda: b"".join(path.read_bytes() for path in folder.iterdir() if path.is_file())


def test_a_connected_request_leaves_its_history_but_no_text_unless_prompts_are_kept(tmp_path, engine, store):
    url, stored = store
    quoting = {"error": {"message": f"can't read the input {SECRET}"}}
    engine.routes["/v1/embeddings"] = lambda _: (400, quoting)
    with Daemon(tmp_path, settings(engine, store={"url": url}, jobs={"lease": "1s"})) as daemon:
        daemon.wait_for_agents(1)
        answered = daemon.request("POST", CHAT, chat(SECRET))
        refused = daemon.request("POST", "/v1/embeddings", {"input": SECRET})
        assert SECRET in answered.body.decode() and SECRET in refused.body.decode()
        with Stream(daemon, CHAT, chat(f"{SECRET}!{PAUSE}", stream=True)).until("!") as cut:
            commits = daemon.metric("dispatcher_store_commit_seconds_count")
            eventually(lambda: daemon.metric("dispatcher_store_commit_seconds_count") > commits + 1)
            daemon.kill()
        daemon.start().wait_for_agents(1)
        assert SECRET.encode() not in stored() and b'"text":' not in stored()

        done, failed = (daemon.job(reply.headers["X-Request-Id"]) for reply in (answered, refused))
        assert (done["state"], done["result"]) == ("completed", None)
        assert done["usage"]["output_tokens"] == answered.json["usage"]["completion_tokens"]
        history = daemon.get(f"/v1/jobs/{done['id']}/explain")["history"]
        assert [line["event"] for line in history] == ["submitted", "started", "completed"]
        assert failed["state"] == "failed" and "status 400" in failed["error"]
        assert daemon.job(cut.id, wait=30)["state"] == "cancelled"

        durable = daemon.job(daemon.submit("ann", "chat", chat("must-survive")), wait=30)
        assert daemon.job(durable["id"])["result"] == durable["result"] and b"must-survive" in stored()

        daemon.config["store"]["keep_prompts"] = True
        daemon.save_config()
        assert daemon.request("POST", "/v1/reload").status == 200
        kept = daemon.request("POST", CHAT, chat(SECRET, seed=987654321))
        assert daemon.job(kept.headers["X-Request-Id"])["result"]["choices"] == kept.json["choices"]
        eventually(lambda: b"987654321" in stored())


def test_an_export_still_shows_which_prompts_extend_others(tmp_path, engine):
    with Daemon(tmp_path, settings(engine)) as daemon:
        daemon.wait_for_agents(1)
        for size in (2000, 3000):
            assert daemon.request("POST", CHAT, chat("x" * size, max_tokens=2)).status == 200
        assert daemon.stop() == 0
    command = [sys.executable, "-m", "dispatcher", "export", "--config", daemon.config_path]
    longer, shorter = csv.DictReader(subprocess.check_output(command, cwd=tmp_path, text=True).splitlines())
    assert json.loads(longer["hash_ids"])[:3] == json.loads(shorter["hash_ids"])
    assert longer["session_id"] == shorter["id"] and longer["output_tokens"] == "2"


def letter(name):
    return f"Dismiss {name}. " + "The usual terms apply. " * 30


def test_explain_tells_of_ones_own_cached_prompt_but_not_of_anothers(tmp_path, engine):
    def reason(user, name, **salt):
        body = {"network": "chat", "payload": chat(PAUSE + letter(name), **salt)}
        job = daemon.request("POST", "/v1/jobs", body, key=user).json["id"]
        told = eventually(
            lambda: "running on" in (why := daemon.get(f"/v1/jobs/{job}/explain", key=user)["reason"]) and why
        )
        daemon.request("DELETE", f"/v1/jobs/{job}", key=user)
        return told

    engine.paused = False
    with Daemon(tmp_path, settings(engine, auth={"keys": KEYS}), key="ann") as daemon:
        daemon.wait_for_agents(1)
        daemon.request("POST", CHAT, chat(PAUSE + letter("Carol"), cache_salt="hers", max_tokens=5))
        assert engine.requests[-1]["cache_salt"] == "hers"
        engine.paused = True
        assert "cache" not in reason("bob", "Carol", cache_salt="his") + reason("bob", "Carol")
        assert "in its cache" in reason("ann", "Carol", cache_salt="hers")


def numbers_about_the_prompt(value, path=""):
    """Every number in a JSON value but times, by its place."""
    if isinstance(value, dict):
        inner = [
            (name, one) for name, one in value.items() if not name.startswith(("created", "completed_at"))
        ]
        return {pair for name, one in inner for pair in numbers_about_the_prompt(one, f"{path}.{name}")}
    if isinstance(value, list):
        return {pair for one in value for pair in numbers_about_the_prompt(one, path)}
    return {(path, value)} if type(value) in (int, float) and "first_token_at" not in path else set()


@pytest.mark.llm
def test_on_llamacpp_a_right_guess_is_told_the_same_as_a_wrong_one(tmp_path):
    def told(user, path, body):
        reply = daemon.request("POST", path, body | {"temperature": 0}, key=user)
        assert reply.status == 200, reply
        lines = [line.removeprefix("data: ") for line in reply.body.decode().splitlines()]
        said = [json.loads(line) for line in lines if line.startswith("{")]
        return numbers_about_the_prompt([*said, daemon.job(reply.headers["X-Request-Id"])["usage"]])

    def of_the_cache(figures):
        return {place: number for place, number in figures if re.search("cache|prompt|input|slot", place)}

    def probes(text):
        more = {"stream_options": {"include_usage": True}, "return_progress": True, "timings_per_token": True}
        for stream in (False, True):
            text = f"{stream}. {text}"  # which Bob hasn't sent before
            yield CHAT, chat(text, max_tokens=2, stream=stream, **more)
            yield CHAT, chat(text, max_tokens=2, stream=stream, logprobs=True, verbose=True)
            yield "/completion", {"prompt": text, "n_predict": 2, "stream": stream, **more}
            yield "/v1/messages", chat(text, max_tokens=2, stream=stream)
            yield "/v1/responses", {"input": text, "max_output_tokens": 2, "stream": stream}

    def letter_about(name):
        return f"{'The usual terms apply. ' * 9}Dismiss {name}, who has been late again."

    with (
        RealEngine(tmp_path) as engine,
        Daemon(tmp_path, settings(engine, auth={"keys": KEYS}), key="bob") as daemon,
    ):
        daemon.wait_for_agents(1)
        for probed in zip(*(probes(letter_about(name)) for name in ("Carol", "Dave", "Eve")), strict=True):
            (path, hers), (_, wrong), (_, first) = probed
            told("bob", path, first)
            guesses = []
            for guess in (wrong, hers):
                own = daemon.request("POST", path, hers, key="ann").headers["X-Request-Id"]
                guesses.append(of_the_cache(told("bob", path, guess)))
            assert guesses[0] == guesses[1], path
            assert daemon.get(f"/v1/jobs/{own}", key="ann")["usage"]["cached_tokens"] > 20
        status = daemon.get("/v1/status")
        assert status["networks"][0]["cache_hits"] is status["agents"][0]["engine"]["resident_tokens"] is None


@pytest.mark.vllm
@pytest.mark.timeout(1200)
def test_vllm_itself_keeps_users_apart_on_every_api(tmp_path):
    def found(user, path, body):
        """By the engine's own count, which an operator is shown."""
        reply = daemon.request("POST", path, body, key=user)
        assert reply.status == 200, reply
        return daemon.get(f"/v1/jobs/{reply.headers['X-Request-Id']}/explain")["engine_cached_tokens"] or 0

    auth = {"keys": [*KEYS, {"user": "root", "role": "operator", "hash": hash_key("root")}]}
    with RealVllm(tmp_path) as engine, Daemon(tmp_path, settings(engine, auth=auth), key="root") as daemon:
        daemon.wait_for_agents(1)
        for path, body in [
            (CHAT, chat(letter("Carol"), max_tokens=2)),
            ("/v1/completions", {"prompt": letter("Dave"), "max_tokens": 2}),
            ("/v1/responses", {"input": letter("Eve"), "max_output_tokens": 2}),
            ("/v1/messages", chat(letter("Fay"), max_tokens=2)),
        ]:
            _, again, guessed = (found(user, path, body) for user in ("ann", "ann", "bob"))
            assert again > 100 and guessed < 40, path


BROWSER = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"
NODE = {"User-Agent": "node", "Accept-Language": "*", "Sec-Fetch-Mode": "cors"}
POWERSHELL = {"User-Agent": "Mozilla/5.0 (Windows NT 10.0; en-US) PowerShell/7.4.1"}


@pytest.fixture(scope="module")
def open_front(tmp_path_factory):
    arguments = "--allow-unauthenticated", "--allow-host", "GPU.example"
    with (
        ScriptedEngine("vllm") as engine,
        Front(tmp_path_factory.mktemp("front"), "--engine", engine.backend["url"], *arguments) as front,
    ):
        yield front


@pytest.mark.parametrize(
    ("host", "headers", "status"),
    [
        ("other.example", {"Origin": "http://other.example"}, 403),
        ("other.example", {"Referer": "http://other.example/"}, 403),
        ("other.example", {"Sec-Fetch-Site": "same-origin", **NODE}, 403),
        ("other.example", {"User-Agent": BROWSER}, 403),
        ("other.example", {"User-Agent": "curl/8.0", "Accept-Language": ""}, 403),
        ("other.example", {}, 200),
        ("other.example", NODE, 200),
        ("other.example", POWERSHELL, 200),
        ("gpu.example:80", {"User-Agent": BROWSER, "Origin": "http://gpu.example:80"}, 200),
        ("192.0.2.1", {"User-Agent": BROWSER}, 200),
        (socket.gethostname(), {"User-Agent": BROWSER}, 200),
    ],
)
def test_an_open_listener_takes_any_name_from_programs_but_not_from_pages(open_front, host, headers, status):
    reply = open_front.request("GET", "/v1/jobs", headers={"Host": host, **headers})
    assert reply.status == status
    assert status == 200 or "--allow-host" in reply.json["error"]["message"]


def test_a_page_whose_name_points_here_reads_nothing_however_it_asks(open_front, tmp_path):
    script = """
        const plain = {referrerPolicy: "no-referrer", headers: {"Accept-Language": "", "User-Agent": "curl"}};
        const asked = [{}, plain, {...plain, method: "POST", body: "{}"}].map(how => fetch("/v1/jobs", how));
        return Promise.all(asked).then(replies => replies.map(reply => reply.status));"""
    with chromium(tmp_path, "--host-resolver-rules=MAP *.example 127.0.0.1") as tab:
        for site, statuses in [("other.example", [403, 403, 403]), ("gpu.example", [200, 200, 400])]:
            tab.open(f"http://{site}:{open_front.port}/healthz")
            assert tab.run(script) == statuses


@pytest.mark.parametrize("origin", ["http://gpu.example:81", "http://other.example", "null"])
def test_no_other_site_changes_users_or_machines(open_front, origin):
    changes = ["POST users", "PATCH users/x", "DELETE users/x", "POST keys", "DELETE keys/x", "POST machines"]
    for method, path in map(str.split, [*changes, "DELETE machines/x", "PUT agents/x/drain"]):
        assert open_front.request(method, f"/v1/{path}", {"name": "x"}, {"Origin": origin}).status == 403
    proxied = open_front.request("POST", "/v1/users", {"name": "x"}, {"X-Forwarded-For": "192.0.2.1"})
    assert proxied.status == 403 and b"loopback" in proxied.body


def test_on_loopback_a_container_needs_the_flag(tmp_path, engine):
    with Front(tmp_path, "--engine", engine.backend["url"], "--allow-host", "host.docker.internal") as front:
        allowed, other = (
            front.request("GET", "/v1/models", headers={"Host": f"{name}:8080"})
            for name in ("host.docker.internal", "host.containers.internal")
        )
    assert (allowed.status, other.status) == (200, 403)
    assert "'host.containers.internal'" in other.body.decode() and "--allow-host" in other.body.decode()
