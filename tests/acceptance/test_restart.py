"""`dispatcher restart`, with clients in every position: streaming, waiting, uploading and idle."""

import json
import os
import signal
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psutil
import pytest

from dispatcher.config.certificates import self_signed
from tests.support.answers import CHAT, RESPONSES, ROUTES, events_in, turn
from tests.support.commands import run
from tests.support.daemon import Agent, Daemon, Joined
from tests.support.engines import PAUSE, ScriptedEngine
from tests.support.engines_cluster import Stream
from tests.support.engines_tools import ToolEngine
from tests.support.mosquitto import Mosquitto
from tests.support.postgres import Postgres
from tests.support.process_states import is_gone
from tests.support.programs import eventually, missing

# The engine stands still inside a tool call, where an answer can't be paused and resumed.
ARGUMENTS = json.dumps({"file": f"first {PAUSE} last"}, ensure_ascii=False)
SCRIPT = f"Let me see|Reading it|{ARGUMENTS}"
DAWDLE = """
import asyncio, dispatcher.daemon.terms as terms
take_over = terms.Terms.take_over
async def later(self, carried):
    print("nobody leads", flush=True)
    await asyncio.sleep(1)
    await take_over(self, carried)
terms.Terms.take_over = later
"""


def config(*engines, slots=3, **more):
    chat = {"capacity": slots, "parallel": 9, "default_user": {}}
    chat["engines"] = [engine.backend["url"] for engine in engines]
    return {"slot": "50ms", "capacity": slots, "policy": "priced", "networks": {"chat": chat}, **more}


def restart(daemon):
    reply = daemon.request("POST", "/v1/restart")
    assert reply.status == 200, reply
    return reply.json["pid"]


def stalled_stream(daemon, path=CHAT):
    return Stream(daemon, path, turn(path, SCRIPT)).until("first")


def assert_whole(stream):
    answer = stream.answer()
    assert (answer.reasoning, answer.text, answer.calls) == (
        "Let me see",
        "Reading it",
        [["read", ARGUMENTS]],
    )
    assert answer.finished and (stream.job()["state"], stream.job()["attempt"]) == ("completed", 1)


def is_keeper(daemon):
    return "dispatcher.daemon.restart.keeper" in psutil.Process(daemon.process.pid).cmdline()


def test_nothing_is_refused_or_cut_through_two_restarts_over_tls(tmp_path):
    (tmp_path / "server.pem").write_bytes(b"".join(self_signed(["127.0.0.1"])))
    tls = ssl.create_default_context(cafile=tmp_path / "server.pem")
    http = {"tls": {"cert": "server.pem", "key": "server.pem"}}
    with (
        ToolEngine(slots=3) as engine,
        Daemon(tmp_path, config(engine, http=http), tls=tls) as daemon,
        ThreadPoolExecutor() as pool,
        closing(daemon.connection()) as idle,
        closing(daemon.connection()) as uploading,
    ):
        daemon.wait_for_agents(1)
        streams = [stalled_stream(daemon, path) for path in ROUTES]
        body = {"model": "chat", **turn(CHAT, "in a queue", stream=False, stream_options=None)}
        queued = pool.submit(daemon.request, "POST", CHAT, body)
        durable = pool.submit(
            daemon.request, "POST", "/v1/jobs?wait=60", {"user": "u", "network": "chat", "payload": body}
        )
        eventually(lambda: daemon.get("/v1/status")["waiting"] == 2)
        idle.request("GET", "/readyz")
        idle.getresponse().read()
        upload = json.dumps(body).encode()
        uploading.request("POST", CHAT, upload[:10], {"Content-Length": len(upload)})

        first = restart(daemon)
        said = run("restart", "--config", daemon.config_path, "--json").stdout
        second = json.loads(said)["pid"]

        idle.request("GET", "/v1/status")
        with idle.getresponse() as response:
            assert (json.load(response)["running"], response.will_close) == (3, True)
        uploading.send(upload[10:])
        engine.paused = False
        for stream in streams:
            assert_whole(stream)
        with uploading.getresponse() as response:
            for answer in (queued.result().json, durable.result().json["result"], json.load(response)):
                assert answer["choices"][0]["message"]["content"] == "in a queue"
        assert len(engine.requests) == 6  # none was asked for twice

        eventually(lambda: is_keeper(daemon) and is_gone(first))
        daemon.signal(signal.SIGHUP)
        eventually(lambda: '"reloaded"' in daemon.log)
        assert daemon.stop() == 0 and is_gone(second)
        assert "Traceback" not in daemon.log


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("config", "colour"),
        ("listen", "http.listen has changed"),
        ("import os; os._exit(7)", "exited with status 7"),
        ("from dispatcher.daemon.leadership import Leadership; del Leadership.begin", "begin"),
    ],
)
def test_the_old_daemon_goes_on_if_the_new_one_fails(tmp_path, monkeypatch, fault, cause):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with ToolEngine(slots=2) as engine, Daemon(tmp_path, config(engine)) as daemon:
        daemon.wait_for_agents(1)
        stream = stalled_stream(daemon)
        if fault == "config":
            daemon.config["colour"] = "red"
        elif fault == "listen":
            daemon.config["http"]["listen"] = "127.0.0.1:0"
        else:
            (tmp_path / "sitecustomize.py").write_text(fault)
        daemon.save_config()
        said = run("restart", "--url", daemon.url, status=2).stderr
        assert "the old daemon goes on" in said and cause in said
        second = stalled_stream(daemon)
        engine.paused = False
        assert_whole(stream)
        assert_whole(second)
        assert daemon.stop() == 0


@pytest.mark.parametrize("second_fails", [False, True])
def test_an_answer_is_whole_whose_retiring_agent_leaves_during_the_next_restart(
    tmp_path, monkeypatch, second_fails
):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with ToolEngine() as engine, Daemon(tmp_path, config(engine)) as daemon, ThreadPoolExecutor() as pool:
        daemon.wait_for_agents(1)
        stream = stalled_stream(daemon)
        restart(daemon)
        fault = "del terms.Leadership.begin" * second_fails
        (tmp_path / "sitecustomize.py").write_text(DAWDLE + fault)
        second = pool.submit(daemon.request, "POST", "/v1/restart")
        eventually(lambda: "nobody leads" in daemon.log)
        engine.paused = False
        assert (second.result().status != 200) == second_fails
        assert_whole(stream)


def test_the_models_are_listed_whole_at_once_though_their_machine_is_still_reconnecting(tmp_path):
    with (
        ScriptedEngine("ollama") as engine,
        Daemon(tmp_path, {}) as daemon,
        Joined.invited(daemon, "gpu", engine.backend["url"]) as machine,
    ):
        daemon.wait_for_agents(1)
        before = [daemon.get(path) for path in ("/v1/models", "/api/tags")]
        assert before[1]["models"]
        machine.signal(signal.SIGSTOP)
        restart(daemon)
        threading.Timer(0.5, machine.signal, [signal.SIGCONT]).start()
        assert [daemon.get(path) for path in ("/v1/models", "/api/tags")] == before


def test_a_response_can_be_named_after_a_restart_whether_it_ended_before_or_during_it(tmp_path):
    with ToolEngine() as engine, Daemon(tmp_path, config(engine)) as daemon:
        daemon.wait_for_agents(1)
        before = Stream(daemon, RESPONSES, turn(RESPONSES, "Hello"))
        before.answer()
        during = stalled_stream(daemon, RESPONSES)
        restart(daemon)
        engine.paused = False
        assert_whole(during)
        for earlier in (before, during):
            name = events_in(earlier.data)[-1]["response"]["id"]
            assert (
                Stream(daemon, RESPONSES, turn(RESPONSES, "More", previous_response_id=name))
                .answer()
                .finished
            )


def test_a_client_that_leaves_the_old_process_frees_its_slot(tmp_path):
    with ToolEngine() as engine, Daemon(tmp_path, config(engine, slots=1)) as daemon:
        daemon.wait_for_agents(1)
        with stalled_stream(daemon) as stream:
            daemon.signal(signal.SIGUSR2)
            eventually(lambda: '"restarted"' in daemon.log)
        daemon.wait_for_state(stream.id, "cancelled")
        assert eventually(lambda: not engine.active and is_keeper(daemon))


@pytest.mark.parametrize("victim", ["keeper", "daemon"])
def test_the_keeper_and_the_daemon_die_together(tmp_path, victim):
    with Daemon(tmp_path, config()) as daemon:
        pid = restart(daemon)
        eventually(lambda: is_keeper(daemon))
        os.kill(daemon.process.pid if victim == "keeper" else pid, signal.SIGKILL)
        assert daemon.process.wait(30) != 0
        eventually(lambda: is_gone(pid))
        assert daemon.start().is_ready()


def test_as_process_1_of_a_container_it_stays_and_reaps(tmp_path):
    container = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child"]
    if subprocess.run([*container, "true"], capture_output=True).returncode:
        missing("this user can't make a process namespace")
    with Daemon(tmp_path, config()).through(*container) as daemon:
        (first,) = psutil.Process(daemon.process.pid).children()
        restart(daemon)
        restart(daemon)
        eventually(lambda: "keeper" in str(first.cmdline()) and len(first.children()) == 1)
        assert daemon.is_ready()
        first.terminate()
        assert daemon.process.wait(30) == 0


def test_a_standby_leaves_the_lead_to_the_successor_and_can_restart_too(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with ExitStack() as stack:
        broker, engine = stack.enter_context(Mosquitto(tmp_path)), stack.enter_context(ToolEngine())
        store = {"url": stack.enter_context(Postgres()).new_database()}
        settings = config(store=store, mqtt={"url": broker.url})
        leader, standby = stack.enter_context(Daemon(tmp_path, settings)), Daemon(tmp_path, settings)
        stack.callback(standby.launch().kill)
        stack.enter_context(Agent(tmp_path, broker.url, "edge", "chat", engine.backend))
        leader.wait_for_agents(1)
        eventually(lambda: '"store_standby"' in standby.log)
        stream = stalled_stream(leader)
        restart(standby)
        # The successor dawdles, so that the standby wins the lead first.
        (tmp_path / "sitecustomize.py").write_text(DAWDLE)
        restart(leader)
        engine.paused = False
        assert_whole(stream)
        assert '"leading"' not in standby.log
        leader.kill()
        assert eventually(standby.is_ready)
