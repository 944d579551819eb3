import hashlib
import sys
import time
from contextlib import ExitStack

import psutil
import pytest

from tests.support.daemon import Agent, Daemon
from tests.support.peers import MqttPeer
from tests.support.programs import eventually

# Hashes until its stop file appears, then prints how far it got.
HASHER = """
import hashlib, json, os, sys
job = json.load(sys.stdin)
with open(job["name"] + ".pid", "w") as file:
    file.write(str(os.getpid()))
digest, rounds = job["name"].encode(), 0
while not os.path.exists(job["name"] + ".stop"):
    digest, rounds = hashlib.sha256(digest).digest(), rounds + 1
print(rounds, digest.hex())
"""


@pytest.fixture
def daemon(tmp_path, broker):
    """One place, and two agents that run real commands."""
    users = {"light": {"weight": 1}, "heavy": {"weight": 1e6}, "a/b": {"weight": 1}}
    config = {
        "slot": "50ms",
        "capacity": 1,
        "mqtt": {"url": broker.url},
        "jobs": {"lease": "30s"},
        "networks": {"cpu": {"capacity": 1, "service": {"geometric": 0.05}, "users": users}},
    }
    backend = {"name": "process", "command": [sys.executable, "-c", HASHER]}
    with ExitStack() as stack:
        for name in ("one", "two"):
            stack.enter_context(Agent(tmp_path, broker.url, name, "cpu", backend))
        daemon = stack.enter_context(Daemon(tmp_path, config))
        daemon.wait_for_agents(2)
        yield daemon


def start(daemon, user):
    job_id = daemon.submit(user, "cpu", {"name": user})
    path = daemon.folder / f"{user}.pid"
    return job_id, psutil.Process(int(eventually(lambda: path.exists() and path.read_text())))


def finish(daemon, job_id, user):
    (daemon.folder / f"{user}.stop").touch()
    job = daemon.job(job_id, wait=60)
    rounds, answer = job["result"]["stdout"].split()
    digest = user.encode()
    for _ in range(int(rounds)):
        digest = hashlib.sha256(digest).digest()
    assert (job["state"], answer) == ("completed", digest.hex())
    return job


def test_a_cpu_bound_command_is_preempted_uses_no_cpu_and_resumes_to_the_right_output(daemon):
    light, process = start(daemon, "light")
    heavy, _ = start(daemon, "heavy")
    assert daemon.job(light)["state"] == "preempted"
    eventually(lambda: process.status() == psutil.STATUS_STOPPED)
    used = process.cpu_times()
    time.sleep(0.3)
    assert process.cpu_times() == used
    finish(daemon, heavy, "heavy")
    eventually(lambda: process.cpu_times() != used)
    job = finish(daemon, light, "light")
    assert (job["preemptions"], job["attempt"]) == (1, 1)
    assert daemon.metric("dispatcher_preemptions_total", network="cpu") == 1


def test_both_sides_subscribe_again_and_reconcile_after_a_broker_restart_mid_job(daemon, broker):
    light, process = start(daemon, "light")
    broker.kill()
    heavy = daemon.submit("heavy", "cpu", {"name": "heavy"})
    eventually(lambda: daemon.metric("dispatcher_mqtt_connected") == 0)
    broker.start()
    finish(daemon, heavy, "heavy")
    assert process.is_running()
    assert finish(daemon, light, "light")["attempt"] == 1


def test_running_and_stopped_commands_carry_on_through_kill_9_of_the_daemon(daemon):
    light, first = start(daemon, "light")
    heavy, second = start(daemon, "heavy")
    daemon.kill()
    daemon.start()
    daemon.wait_for_state(heavy, "running")
    assert first.is_running() and second.is_running()
    assert finish(daemon, heavy, "heavy")["attempt"] == finish(daemon, light, "light")["attempt"] == 1


def test_a_user_submits_and_gets_the_result_over_mqtt(daemon, broker):
    def ask(request):
        peer.send("users/a%2Fb/requests", request)
        return peer.receive()

    with MqttPeer(broker, "users/a%2Fb/replies") as peer:
        request = {"network": "cpu", "payload": {"name": "mqtt"}, "idempotency_key": "k", "ref": 7}
        accepted = ask(request)
        assert (accepted["ref"], accepted["job"]["user"]) == (7, "a/b")
        assert ask({"network": "cpu"})["error"]["code"] == "buffer_full"
        assert ask({"network": "cpu", "user": "heavy"})["error"]["code"] == "forbidden"
        assert ask([])["error"]["code"] == "invalid_request"

        (daemon.folder / "mqtt.stop").touch()
        result = peer.receive()["job"]
        assert result == daemon.job(accepted["job"]["id"]) and result["result"]["exit_code"] == 0
        assert ask(request)["job"] == ask({"action": "get", "id": result["id"]})["job"] == result

        others = daemon.submit("light", "cpu", {"name": "light"})
        assert ask({"action": "cancel", "id": others})["error"]["code"] == "not_found"
