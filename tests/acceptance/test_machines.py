"""Machines that join, serve, go missing and are removed, with `dispatcher join` in a process of its own."""

import json
import signal
import stat
import sys
from contextlib import ExitStack

import pytest

from dispatcher.simulation.server import answer
from tests.support.answers import CHAT
from tests.support.commands import run
from tests.support.daemon import Agent, Daemon, Joined, Process
from tests.support.engines import PAUSE, ScriptedEngine
from tests.support.engines_cluster import Stream
from tests.support.hosts import Network
from tests.support.mosquitto import Mosquitto
from tests.support.postgres import Postgres
from tests.support.programs import eventually, free_port, require

QUICK = {"jobs": {"lease": "2s"}, "http": {"no_machine_timeout": "500ms"}}


def listing(*names):
    return {"data": [{"id": name, "owned_by": "vllm"} for name in names]}


@pytest.fixture
def engine():
    with ScriptedEngine("vllm") as engine:
        engine.facts, engine.url = listing("b", "c"), engine.backend["url"]
        yield engine


def chat(model, text="hi", **more):
    return {"model": model, "messages": [{"role": "user", "content": text}], **more}


def ask(daemon, model):
    reply = daemon.request("POST", CHAT, chat(model))
    return reply.json["choices"][0]["message"]["content"] if reply.status == 200 else reply.status


def models(daemon):
    return [model["id"] for model in daemon.get("/v1/models")["data"]]


def becomes(daemon, name, state, reason=""):
    def check():
        one = next((one for one in daemon.get("/v1/machines")["machines"] if one["name"] == name), {})
        return one.get("state") == state and reason in (one["reason"] or "") and one

    return eventually(check)


def test_a_machine_joins_follows_its_models_is_missed_comes_back_and_is_removed(tmp_path, engine):
    with Daemon(tmp_path, QUICK) as daemon:
        machine = Joined.invited(daemon, "gpu", engine.url)
        becomes(daemon, "gpu", "invited", "hasn't joined")
        with machine:
            assert becomes(daemon, "gpu", "serving")["models"] == ["b", "c"]
            assert [ask(daemon, name) for name in "bcd"] == ["hi", "hi", 404]
            (kept,) = machine.state.rglob("*.json")
            assert stat.S_IMODE(kept.stat().st_mode) == 0o600 and machine.arguments[3] not in kept.read_text()

            engine.facts = listing("c", "d")
            eventually(lambda: models(daemon) == ["c", "d"])
            engine.status = 503
            becomes(daemon, "gpu", "unable", "and 1 more: the engine is loading")
            engine.status = None
            becomes(daemon, "gpu", "serving")

            machine.kill()
            becomes(daemon, "gpu", "absent", "stopped answering")
            daemon.stop()
            daemon.start()
            assert "stopped answering" in run("status", "--url", daemon.url).stdout
            assert (models(daemon), ask(daemon, "c")) == (["c", "d"], 503)
            assert daemon.metric("dispatcher_machine_info", machine="gpu", state="absent") == 1
            assert daemon.metric("dispatcher_agents", network="c", state="absent") == 1
            assert [one.value for one in daemon.samples() if one.name == "dispatcher_machine_up"] == [0]

            machine.start()  # with the token, which has been used
            becomes(daemon, "gpu", "serving")
            assert machine.stop() == 0
            becomes(daemon, "gpu", "absent", "was stopped")
            del machine.arguments[2:4]
            machine.start()
            becomes(daemon, "gpu", "serving")
            run("machines", "remove", "gpu", "--url", daemon.url)
            assert machine.process.wait(30) == 1 and "has been removed" in machine.log
            eventually(lambda: models(daemon) == daemon.get("/v1/machines")["machines"] == [])
        assert "Traceback" not in daemon.log + machine.log


def test_capacity_follows_machines_and_a_removed_ones_answer_goes_on_elsewhere(tmp_path):
    with ExitStack() as stack:
        near, far = (stack.enter_context(ScriptedEngine()) for _ in range(2))
        near.facts = far.facts = {"total_slots": 2}
        daemon = stack.enter_context(Daemon(tmp_path, {"engines": [near.backend["url"]]}))
        stack.enter_context(Joined.invited(daemon, "far", far.backend["url"]))
        daemon.wait_for_agents(2)
        texts = [f"answer {number} stands {PAUSE} and goes on" for number in range(4)]
        streams = [Stream(daemon, CHAT, chat("any", text, stream=True)) for text in texts]
        eventually(lambda: near.active == far.active == 2)
        status = daemon.get("/v1/status")
        assert (status["running"], status["capacity"], len(status["networks"])) == (4, 4, 1)
        assert daemon.request("DELETE", "/v1/machines/far").status == 200
        eventually(lambda: not far.active)
        near.paused = False
        assert [stream.answer().text for stream in streams] == texts
        refusal = daemon.request("DELETE", f"/v1/machines/{near.backend['url'].removeprefix('http://')}")
        assert refusal.status == 409 and "config" in refusal.json["error"]["message"]


def test_an_invitation_limits_the_models_and_their_aliases(tmp_path, engine):
    engine.facts = listing("qwen-7b", "secret", "qwen-9b")
    engine.facts["data"][0] |= {"owned_by": "llama-swap", "aliases": ["gpt-4o", "qwen-small"]}
    with (
        Daemon(tmp_path, {}) as daemon,
        Joined.invited(daemon, "gpu", engine.url, models=["Qwen*"]) as machine,
    ):
        assert becomes(daemon, "gpu", "serving")["models"] == models(daemon) == ["qwen-7b", "qwen-9b"]
        assert [ask(daemon, name) for name in ("qwen-small", "gpt-4o", "secret")] == ["hi", 404, 404]
        eventually(lambda: "its invitation doesn't include 'secret'" in machine.log)


def test_mistakes_get_one_line_and_spend_no_token(tmp_path, engine, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    with Daemon(tmp_path, {}) as daemon:
        token = json.loads(run("invite", "gpu", "--url", daemon.url, "--json").stdout)["token"]
        good = "--engine", engine.url
        for status, cause, *arguments in [
            (2, "give --token", daemon.url, *good),
            (2, "--allow-plain-http", "http://dispatcher.example:8080", "--token", token, *good),
            (1, "isn't known", daemon.url, "--token", token[:-1], *good),
            (3, "can't be reached", f"http://127.0.0.1:{free_port()}", "--token", token, *good),
            (3, "use http://", daemon.url.replace("http", "https"), "--token", token, *good),
            (3, "not as a daemon would", engine.url, "--token", token, *good),
            (2, "no LLM engine", daemon.url, "--token", token, "--engine", f"{daemon.url}/page"),
        ]:
            said = run("join", *arguments, status=status).stderr
            assert cause in said and len(said.splitlines()) == 1 and token[:-1] not in said
        (tmp_path / "token").write_text(f"{token}\r\n", encoding="utf-16")
        with Joined(tmp_path, daemon.url, "--token-file", tmp_path / "token", *good):
            becomes(daemon, "gpu", "serving")
        monkeypatch.setenv("DISPATCHER_JOIN_TOKEN", token)
        assert "has been used" in run("join", daemon.url, *good, status=1).stderr


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_joined_machine_follows_a_failover_with_its_job_running(tmp_path, engine, fault):
    with ExitStack() as stack:
        config = {"store": {"url": stack.enter_context(Postgres()).new_database()}, "jobs": {"lease": "20s"}}
        leader, standby = stack.enter_context(Daemon(tmp_path, config)), Daemon(tmp_path, config)
        stack.callback(standby.launch().kill)
        stack.enter_context(Joined.invited(leader, "gpu", engine.url, urls=[standby.url, leader.url]))
        leader.wait_for_agents(2)
        job = leader.submit("ann", "b", chat("b", f"one {PAUSE} two"))
        eventually(lambda: engine.active and '"store_standby"' in standby.log)
        leader.signal(fault)
        eventually(standby.is_ready)
        standby.wait_for_state(job, "running")
        engine.paused = False
        assert standby.job(job, wait=60)["result"]["choices"][0]["message"]["content"] == f"one {PAUSE} two"
        assert len(engine.requests) == 1


def test_agents_on_a_broker_make_networks_are_remembered_and_cannot_pass_for_a_joined_machine(
    tmp_path, engine
):
    with ExitStack() as stack:
        mqtt = {"mqtt": {"url": stack.enter_context(Mosquitto(tmp_path)).url}}
        networks = {"timed": {"agents": ["never-came", "passing", "joined"]}, "open": {}}
        daemon = stack.enter_context(Daemon(tmp_path, QUICK | mqtt | {"networks": networks}))
        edge = stack.enter_context(
            Process(tmp_path, "agent", {"name": "edge", "engines": [engine.url], **mqtt}, ["agent"])
        )
        passing = stack.enter_context(Agent(tmp_path, mqtt["mqtt"]["url"], "unlisted", "open"))
        assert becomes(daemon, "never-came", "absent")["models"] == ["timed"]
        becomes(daemon, "edge", "serving")
        becomes(daemon, "unlisted", "serving")
        assert ask(daemon, "c") == "hi"
        assert daemon.request("POST", "/v1/machines", {"name": "edge"}).status == 409

        token = daemon.request("POST", "/v1/machines", {"name": "joined"}).json["token"]
        daemon.request("POST", "/v1/join", {"token": token})
        stack.enter_context(Agent(tmp_path, mqtt["mqtt"]["url"], "joined", "timed"))
        eventually(lambda: "agent_name_taken" in daemon.log)
        becomes(daemon, "joined", "absent")

        passing.stop()
        edge.kill()
        becomes(daemon, "edge", "absent", "stopped answering")
        run("machines", "remove", "edge", "--url", daemon.url)
        assert "unlisted" not in run("machines", "--url", daemon.url).stdout
        eventually(lambda: models(daemon) == ["timed", "open"])


def test_with_no_engine_named_it_finds_those_on_the_usual_ports_but_not_the_daemon(tmp_path):
    with Network() as network:
        host, python = network.hub, sys.executable

        def dispatcher(*arguments):
            return json.loads(host.run(python, "-m", "dispatcher", *arguments, "--json"))

        def machine():
            return dispatcher("machines")["machines"][0]

        daemon = Process(tmp_path, "daemon", {"networks": {"listed": {}}}, [])  # on llama.cpp's port, 8080
        network.enter_context(daemon.through(*host.prefix))
        eventually(lambda: '"leading"' in daemon.log)
        joined = Joined(tmp_path, *dispatcher("invite", "here")["command"].split()[2:])
        network.enter_context(joined.through(*host.prefix))
        eventually(lambda: "no engine lists models" in machine()["reason"])
        network.enter_context(host.running(python, "-m", "dispatcher.simulation", "--port=8000"))
        eventually(lambda: machine()["state"] == "serving")
        assert machine()["models"] == ["simulated"]
        body = json.dumps(chat("simulated", "in 3 words"))
        said = host.run(require("curl"), "--silent", f"http://127.0.0.1:8080{CHAT}", "--data", body)
        assert json.loads(said)["choices"][0]["message"]["content"] == answer(0, 3)
