"""`dispatcher --engine URL`, and the same from a config."""

import http.server
import json
import os
import socketserver
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
import yaml
from click.testing import CliRunner

from dispatcher.agent.engines.errors import Unusable
from dispatcher.agent.engines.server import Server
from dispatcher.cli.main import main
from dispatcher.simulation.server import answer
from tests.support.daemon import Daemon, Front
from tests.support.engines import ScriptedEngine
from tests.support.programs import eventually, free_port
from tests.support.standalone import SimulatedEngine

FACTS = {
    "llamacpp": {"default_generation_settings": {"n_ctx": 4096}, "total_slots": 3},
    "vllm": {"data": [{"id": "parrot", "owned_by": "vllm"}]},
    "sglang": {"data": [{"id": "parrot", "owned_by": "sglang"}], "max_running_requests": 3},
}


def run(*arguments, cwd=None, **variables):
    command = [sys.executable, "-m", "dispatcher", *arguments]
    return subprocess.run(
        command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True, timeout=60
    )


def ask(daemon, model, text="Answer in 5 words."):
    body = {"model": model, "messages": [{"role": "user", "content": text}]}
    reply = daemon.request("POST", "/v1/chat/completions", body)
    return reply.json["choices"][0]["message"]["content"] if reply.status == 200 else reply.status


def models(daemon):
    return [model["id"] for model in daemon.get("/v1/models")["data"]]


@contextmanager
def serving(handler):
    with socketserver.TCPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_address[1]}"
        server.shutdown()


def web_server(pages):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(
                json.dumps(pages[self.path]).encode() if self.path in pages else b"<html>Welcome"
            )

        def log_message(self, *_):
            pass

    return serving(Handler)


async def look_at(url):
    server = Server(url)
    await server.refresh()
    found = server.kind, {name: model.slots for name, model in server.models.items()}, server.trouble
    await server.close()
    return found


@pytest.mark.parametrize("kind", FACTS)
async def test_an_engines_kind_models_and_slots_are_found(kind):
    with ScriptedEngine(kind) as engine:
        engine.facts = FACTS[kind]
        assert await look_at(engine.backend["url"] + "/v1/") == (
            kind,
            {"parrot": 0 if kind == "vllm" else 3},
            None,
        )


@pytest.mark.parametrize(
    ("pages", "kind"),
    [({path: {"models": []} for path in ("/api/tags", "/api/ps")}, "ollama"), ({}, "other")],
)
async def test_ollama_is_told_from_a_server_that_answers_any_path(pages, kind):
    with web_server({"/v1/models": {"data": [{"id": "a:latest"}, {"id": "b"}, 7]}, **pages}) as url:
        await (server := Server(url)).refresh()
        listed = list(server.models)
        await server.close()
    assert (server.kind, server.trouble) == (kind, None)
    assert listed == (["a:latest", "b"] if kind == "other" else [])


async def test_a_server_that_does_not_speak_http_is_no_engine():
    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.request.recv(4096)
            self.request.sendall(b"SSH-2.0-OpenSSH\r\n\r\n")

    with serving(Handler) as url:
        trouble = (await look_at(url))[2]
    assert isinstance(trouble, Unusable) and "HTTP" in str(trouble)


def test_an_engine_that_is_down_joins_and_an_accepted_job_outlives_a_restart_without_it(tmp_path):
    engine = SimulatedEngine(tmp_path)
    with Front(tmp_path, "--engine", engine.url) as daemon:
        eventually(lambda: f"base_url     {daemon.url}/v1" in daemon.log)
        assert "joins when it is up" in daemon.log
        assert (models(daemon), ask(daemon, "simulated")) == ([], 503)
        with engine:
            eventually(lambda: models(daemon))
            assert ask(daemon, "simulated") == ask(daemon, "any-other-name") == answer(0, 5)
            status = daemon.get("/v1/status")
            assert (status["policy"], status["agents"][0]["slots"]) == ("priced", 1024)
            left = tmp_path / f"age-dispatcher/port-{daemon.port}.yaml"
            assert run("export", "--config", str(left)).stdout.count("completed") == 2
        job = daemon.submit("me", "simulated", {"messages": [{"role": "user", "content": "in 3 words"}]})
        daemon.kill()
        daemon.start()
        assert daemon.job(job)["state"] == "queued"
        with engine:
            assert daemon.job(job, wait=60)["state"] == "completed"


def test_init_writes_a_config_whose_models_become_networks_that_share_their_machine(tmp_path):
    with ScriptedEngine("vllm", api_key="k") as engine:
        engine.facts = {
            "data": [
                {"id": name, "owned_by": "vllm"} for name in ("org/a: #1", "no:latest", "/models/c.gguf")
            ]
        }
        written = run("init", "-", "--engine", engine.backend["url"], "--engine-key-env", "KEY", KEY="k")
        config = yaml.safe_load(written.stdout) | {"http": {}}
        assert config["engines"][0]["api_key"] == {"env": "KEY"} and "networks" not in config
        config["engines"][0] |= {"api_key": "k", "slots": 1}
        with Daemon(tmp_path, config) as daemon:
            daemon.wait_for_agents(3)
            assert [ask(daemon, model, "hi") for model in ("org/a: #1", "no", "other")] == ["hi", "hi", 404]
            assert [body["model"] for body in engine.requests] == ["org/a: #1", "no:latest"]
            assert "c.gguf" in models(daemon) and ask(daemon, "/models/c.gguf", "hi") == "hi"
            chat = {"messages": [{"role": "user", "content": "⏸"}]}
            daemon.wait_for_state(daemon.submit("me", "no:latest", chat), "running")
            assert daemon.job(daemon.submit("me", "org/a: #1", chat), wait=0.3)["state"] == "queued"


def test_init_for_one_model_keeps_its_clients_working_and_an_added_engine_adds_its_slots(tmp_path):
    with ScriptedEngine() as first, ScriptedEngine() as second:
        first.facts, second.facts = {"total_slots": 2}, {"total_slots": 3}
        config = yaml.safe_load(run("init", "-", "--engine", first.backend["url"]).stdout) | {"http": {}}
        with Daemon(tmp_path, config) as daemon:
            assert ask(daemon, "gpt-4o", "hi") == "hi"
            daemon.config["engines"].append(second.backend["url"])
            daemon.save_config()
            daemon.request("POST", "/v1/reload")
            eventually(lambda: daemon.get("/v1/status")["networks"][0]["usable_capacity"] == 5)
            first.facts = {"total_slots": 4}
            first.status = 503  # as while it starts again
            daemon.wait_for_agents(1)
            first.status = None
            eventually(lambda: daemon.get("/v1/status")["capacity"] == 7)


def test_a_password_in_an_engines_address_is_shown_nowhere(tmp_path):
    with ScriptedEngine() as engine:
        url = engine.backend["url"].replace("://", "://team:hunter2@")
        with Front(tmp_path, "--engine", url) as daemon:
            assert ask(daemon, "any", "hi") == "hi"
            shown = [daemon.request("GET", path).body for path in ("/v1/status", "/metrics")]
        shown += [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
        assert run("init", "--engine", url, cwd=tmp_path).returncode == 0
    assert (tmp_path / "config.yaml").stat().st_mode & 0o077 == 0
    shown.append(run("check", "--config", "config.yaml", cwd=tmp_path).stdout.encode())
    assert not any(b"hunter2" in one for one in shown)


def test_a_reload_adds_and_removes_engines(tmp_path):
    with SimulatedEngine(tmp_path) as first, SimulatedEngine(tmp_path) as second:
        chat = {"capacity": 4, "default_user": {}, "engines": [first.url]}
        with Daemon(tmp_path, {"slot": 0.1, "capacity": 4, "networks": {"chat": chat}}) as daemon:
            assert ask(daemon, "chat") == answer(0, 5)
            chat["engines"] = [{"url": second.url, "slots": 2}]
            daemon.save_config()
            assert daemon.request("POST", "/v1/reload").status == 200
            only = [(f"chat@{second.url.removeprefix('http://')}", 2)]
            eventually(
                lambda: [(one["name"], one["slots"]) for one in daemon.get("/v1/status")["agents"]] == only
            )
            assert ask(daemon, "chat") == answer(0, 5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--engine {web}", "it is no LLM engine"),
        ("--engine {locked}", "needs a key or a password; name its variable with --engine-key-env"),
        ("--engine {locked} --engine-key-env KEY", "refused the key or password; check $KEY"),
        ("--engine {locked} --engine-key-env sk-secret", "unset or empty"),
        ("--engine http://me:sk-secret@127.0.0.1:1?a", "must be the engine's address"),
        ("--engine ftp://127.0.0.1", "must be the engine's address"),
        ("--engine {web} --config c.yaml", "not both"),
        ("--engine {web} --listen 0.0.0.0:{port}", "--allow-unauthenticated"),
        ("--engine {web} --listen 8080", "HOST:PORT"),
        ("--engine {web} --allow-host http://gpu:80", "--allow-host must be a host's name"),
        ("--config c.yaml --listen 127.0.0.1:{port}", "go with --engine"),
        ("init --engine {web}", "it is no LLM engine"),
        ("init --shared -", "several files"),
    ],
)
def test_a_mistake_gets_one_line_that_names_its_cause(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.setenv("KEY", "sk-secret")
    with web_server({}) as web, ScriptedEngine("vllm", api_key="k") as locked:
        given = arguments.format(web=web, locked=locked.backend["url"], port=free_port())
        result = CliRunner().invoke(main, given.split())
    assert (result.exit_code, len(result.stderr.splitlines())) == (2, 1)
    assert cause in result.stderr and "sk-secret" not in result.stderr
