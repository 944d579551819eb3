"""An active daemon and a standby, on real PostgreSQL and Mosquitto."""

import signal
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.parked import PARKED, complete, runs, started
from tests.support.peers import connect, read_reply
from tests.support.postgres import PASSWORD
from tests.support.programs import eventually


@pytest.fixture
def pair(tmp_path, postgres):
    """A job is running under the leader."""
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path))
        url = postgres.new_database()
        config = {
            "slot": "50ms",
            "capacity": 2,
            "mqtt": {"url": broker.url},
            "store": {"url": url},
            "jobs": {"lease": "30s"},
            "log": {"level": "debug"},
            "networks": {"cpu": {"capacity": 2, "default_user": {}}},
        }
        stack.enter_context(Agent(tmp_path, broker.url, "one", "cpu", PARKED, slots=2))
        daemons = [Daemon(tmp_path, config) for _ in range(2)]
        for daemon in daemons:
            stack.callback(daemon.launch().kill)
        leader = active(daemons)
        [standby] = (daemon for daemon in daemons if daemon is not leader)
        eventually(lambda: '"store_standby"' in standby.log, timeout=60)
        job = leader.submit("ann", "cpu", idempotency_key="first")
        yield SimpleNamespace(leader=leader, standby=standby, url=url, job=job, pid=started(tmp_path, job))
        for daemon in daemons:
            assert PASSWORD not in daemon.log and "Traceback" not in daemon.log


def active(daemons):
    return eventually(lambda: next(filter(Daemon.is_ready, daemons), None), timeout=60)


def assert_stands_by(daemon):
    assert daemon.request("GET", "/readyz").status == 503
    assert daemon.request("GET", "/healthz").status == 200
    refused = daemon.request("POST", "/v1/jobs", {"user": "bob", "network": "cpu"})
    assert (refused.status, refused.headers["Retry-After"]) == (503, "1")
    assert daemon.request("GET", "/v1/jobs").status == 503
    assert daemon.metric("dispatcher_leader") == 0


def assert_carries_on(pair, successor):
    successor.wait_for_state(pair.job, "running")
    assert successor.submit("ann", "cpu", idempotency_key="first") == pair.job
    complete(successor, successor.submit("bob", "cpu"))
    assert complete(successor, pair.job)["attempt"] == 1
    assert runs(successor.folder, pair.job) == [pair.pid]


def test_a_running_job_carries_on_through_kill_9_of_the_leader(pair):
    assert_stands_by(pair.standby)
    assert pair.leader.metric("dispatcher_leader") == 1
    submitted_at = pair.leader.job(pair.job)["submitted_at"]
    pair.leader.kill()
    assert_carries_on(pair, active([pair.standby]))
    assert pair.standby.job(pair.job)["submitted_at"] == submitted_at


def test_sigterm_hands_over_and_tells_a_waiting_client_to_ask_again(pair):
    with connect(pair.leader) as waiting:
        waiting.sendall(f"GET /v1/jobs/{pair.job}?wait=60 HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        pair.leader.job(pair.job)  # by now the wait has begun
        assert pair.leader.stop() == 0
        assert read_reply(waiting)[0] == 503
    assert_carries_on(pair, active([pair.standby]))


def test_a_frozen_leader_that_wakes_changes_nothing_and_stands_by(pair, postgres):
    def stored():
        return postgres.sql(pair.url, "SELECT xmin::text, * FROM dispatcher_jobs ORDER BY id")

    body = b'{"user": "late", "network": "cpu"}'
    with connect(pair.leader) as submitting, connect(pair.leader) as cancelling:
        pair.leader.signal(signal.SIGSTOP)
        head = b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(body)
        submitting.sendall(head + body)
        cancelling.sendall(f"DELETE /v1/jobs/{pair.job} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        successor = active([pair.standby])
        successor.wait_for_state(pair.job, "running")
        before = stored()
        pair.leader.signal(signal.SIGCONT)
        assert read_reply(submitting)[0] == read_reply(cancelling)[0] == 503
    eventually(lambda: '"store_standby"' in pair.leader.log.partition('"lead_lost"')[2])
    assert_stands_by(pair.leader)
    assert stored() == before
    assert_carries_on(pair, successor)

    outcome = successor.job(pair.job)
    successor.kill()
    assert active([pair.leader]).job(pair.job) == outcome
    complete(pair.leader, pair.leader.submit("cy", "cpu"))


def test_one_daemon_leads_again_after_postgres_crashes_and_returns(pair, postgres):
    daemons = pair.leader, pair.standby
    postgres.stop()
    try:
        assert pair.leader.request("POST", "/v1/jobs", {"user": "cy", "network": "cpu"}).status == 503
        eventually(lambda: '"lead_lost"' in pair.leader.log)
        for daemon in daemons:
            assert_stands_by(daemon)
    finally:
        postgres.start()
    successor = active(daemons)
    assert_carries_on(pair, successor)
    assert {job["user"] for job in successor.get("/v1/jobs")["jobs"]} == {"ann", "bob"}
    assert [daemon.is_ready() for daemon in daemons].count(True) == 1
