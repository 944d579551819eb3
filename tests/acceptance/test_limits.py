"""Past each limit comes a refusal that names it, and then service goes on."""

import asyncio
import gzip
import json
import signal
import zlib
from collections import Counter
from contextlib import ExitStack, contextmanager

import aiohttp
import pytest

from dispatcher.config.keys import hash_key
from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.peers import MqttPeer, connect, read_reply
from tests.support.programs import eventually

POST = b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\n"
QUICK = {"user": "ann", "network": "quick", "payload": {"seconds": 0}}


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture(scope="module")
def daemon(tmp_path_factory, broker):
    network = {"capacity": 1, "backlog": 100, "users": {"ann": {}}, "default_user": {}}
    config = {
        "slot": "100ms",
        "capacity": 2,
        "mqtt": {"url": broker.url},
        "networks": {"quick": {**network, "simulate": {"machines": 1}}, "idle": network, "echo": network},
    }
    with Daemon(tmp_path_factory.mktemp("limits"), config, key="boss") as daemon:
        daemon.wait_for_agents(1)
        yield daemon


def reload(daemon, **changes):
    daemon.config.update(changes)
    daemon.save_config()
    eventually(lambda: daemon.request("POST", "/v1/reload").status == 200)


@contextmanager
def limits(daemon, **values):
    reload(daemon, limits=values)
    try:
        yield
        eventually(lambda: daemon.request("POST", "/v1/jobs?wait=60", QUICK).status == 200, interval=0.2)
    finally:
        reload(daemon, limits={}, auth=None)
    assert "Traceback" not in daemon.log


def submit(daemon, user="ann", payload=None):
    return daemon.request("POST", "/v1/jobs", {"user": user, "network": "idle", "payload": payload})


def cancel(daemon, *accepted):
    for reply in accepted:
        assert daemon.request("DELETE", f"/v1/jobs/{reply.json['id']}").status == 200


def assert_refused(reply, status, limit):
    assert reply.status == status and f"limits.{limit}" in reply.json["error"]["message"]
    assert ("Retry-After" in reply.headers) == (status == 429)


def padded(size):
    return json.dumps(QUICK).encode().ljust(size)


def test_a_large_body_is_refused_before_all_of_it_has_come(daemon):
    with limits(daemon, body_bytes=1000):
        assert daemon.request("POST", "/v1/jobs", padded(1000)).status == 202
        assert_refused(daemon.request("POST", "/v1/jobs", padded(1001)), 413, "body_bytes")
        assert_refused(daemon.request("POST", "/v1/completions", padded(2**23)), 413, "body_bytes")
        for beginning in (
            b"Content-Length: 1000000000000\r\n\r\n",
            b"Transfer-Encoding: chunked\r\n\r\n" + 2 * (b"258\r\n" + b" " * 600 + b"\r\n"),
        ):
            with connect(daemon) as connection:
                connection.sendall(POST + beginning)
                status, body = read_reply(connection)
                assert status == 413 and b"limits.body_bytes" in body


@pytest.mark.parametrize(("encoding", "compress"), [("gzip", gzip.compress), ("deflate", zlib.compress)])
def test_a_compressed_body_counts_at_its_full_size(daemon, encoding, compress):
    def post(body, encoding=encoding):
        return daemon.request("POST", "/v1/jobs", body, {"Content-Encoding": encoding})

    with limits(daemon, body_bytes=100_000):
        assert post(compress(padded(100_000))).status == 202
        for size in (100_001, 2**25):
            assert_refused(post(compress(padded(size))), 413, "body_bytes")
        whole = compress(padded(0))
        for reply in (post(padded(0)), post(whole[:-3]), post(whole, "br"), post(whole, "zstd")):
            assert reply.status == 400 and "Content-Encoding" in reply.json["error"]["message"]


def test_unfinished_uploads_cannot_fill_the_memory(daemon):
    with limits(daemon, body_bytes=10_000, open_bytes=25_000), ExitStack() as stack:
        uploads = [stack.enter_context(connect(daemon)) for _ in range(4)]
        for upload in uploads:
            upload.sendall(POST + b"Content-Length: 10000\r\n\r\n" + padded(9_999))
        assert daemon.request("GET", "/healthz").status == 200  # by now it has read them
        for upload in uploads:
            upload.sendall(b" ")
        replies = sorted(read_reply(upload) for upload in uploads)
        assert [status for status, _ in replies] == [202, 202, 429, 429]
        assert b"limits.open_bytes" in replies[-1][1]


def test_deep_nesting_is_refused_but_brackets_in_text_are_not_nesting(daemon):
    def post(payload):
        return daemon.request("POST", "/v1/jobs", b'{"user":"ann","network":"idle","payload":%s}' % payload)

    with limits(daemon, nesting=10):
        cancel(daemon, post(b"[" * 9 + b"]" * 9), post(b'"' + b"[{" * 100 + b'"'))
        for payload in (b"[" * 10 + b"]" * 10, b'{"a":' * 10 + b"1" + b"}" * 10, b"[" * 10**6):
            assert_refused(post(payload), 400, "nesting")


def test_a_job_with_too_much_output_fails_and_its_agent_goes_on(daemon, broker):
    cat = {"name": "process", "command": ["cat"]}
    with limits(daemon, output_bytes=1000), Agent(daemon.folder, broker.url, "cat", "echo", cat):
        job = daemon.job(daemon.submit("ann", "echo", "x" * 1001), wait=60)
        assert job["state"] == "failed" and "1000 bytes" in job["error"]
        assert daemon.job(daemon.submit("ann", "echo", "x" * 900), wait=60)["state"] == "completed"


@pytest.mark.parametrize(("limit", "value"), [("open_jobs", 2), ("open_bytes", 2500), ("users", 2)])
def test_room_returns_when_a_job_ends(daemon, limit, value):
    payload = "x" * 1000
    eventually(lambda: daemon.metric("dispatcher_jobs") == 0)
    with limits(daemon, **{limit: value}):
        first, second = submit(daemon, "one", payload), submit(daemon, "two", payload)
        assert_refused(submit(daemon, "three", payload), 429, limit)
        if limit == "users":
            cancel(daemon, submit(daemon, "ann"), submit(daemon, "two"))
        cancel(daemon, first)
        cancel(daemon, second, submit(daemon, "three", payload))


def test_a_burst_of_connections_is_cut_at_the_limit(daemon):
    with limits(daemon, connections=10), ExitStack() as stack:
        daemon.signal(signal.SIGSTOP)  # so that they all arrive at once
        connections = [stack.enter_context(connect(daemon)) for _ in range(40)]
        for connection in connections:
            connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        daemon.signal(signal.SIGCONT)
        replies = sorted(map(read_reply, connections))
        assert Counter(status for status, _ in replies) == {200: 10, 503: 30}
        assert b"limits.connections" in replies[-1][1]


def test_one_callers_flood_is_slowed_and_leaves_the_others_alone(daemon):
    keys = [{"user": name, "hash": hash_key(name), "role": "operator"} for name in ("boss", "flood")]
    reload(daemon, auth={"keys": keys})
    with limits(daemon, requests_per_second=3):
        for key in ("flood", "unknown"):
            replies = (daemon.request("GET", "/v1/jobs", key=key) for _ in range(1000))
            assert_refused(
                next(reply for reply in replies if reply.status == 429), 429, "requests_per_second"
            )
        assert daemon.request("GET", "/v1/jobs").status == 200
        assert all(daemon.is_ready() for _ in range(10))


def test_mqtt_requests_meet_the_same_limits_and_each_refusal_keeps_its_ref(daemon, broker):
    with MqttPeer(broker, "users/ann/replies") as peer:
        with limits(daemon, body_bytes=1000, nesting=10):
            for limit, request in {"body_bytes": padded(1001), "nesting": b"[" * 11 + b"]" * 11}.items():
                peer.send("users/ann/requests", request)
                assert f"limits.{limit}" in peer.receive()["error"]["message"]
        for limit in ("requests_per_second", "connections"):
            with limits(daemon, **{limit: 3}):
                daemon.signal(signal.SIGSTOP)
                for ref in range(50):
                    peer.send("users/ann/requests", {"action": "get", "id": "0" * 32, "ref": ref})
                peer.send("users/ann/replies", "all sent")
                assert peer.receive() == "all sent"
                daemon.signal(signal.SIGCONT)
                replies = [peer.receive() for _ in range(50)]
                assert sorted(reply["ref"] for reply in replies) == list(range(50))
                refused = [reply for reply in replies if f"limits.{limit}" in reply["error"]["message"]]
                assert refused and all(reply["retry_after"] > 0 for reply in refused)


@pytest.mark.timeout(300)
async def test_ten_thousand_junk_users_and_networks_leave_the_series_bounded(tmp_path):
    async def flood(session, first):
        for number in range(first, 10_000, 50):
            junk = f"junk-{number}"
            path, body = [
                ("/v1/jobs", {"user": "ann", "network": junk}),
                ("/v1/completions", {"user": junk, "model": junk, "prompt": "x"}),
            ][number % 2]
            async with session.post(path, json=body) as reply:
                assert reply.status == 404
            async with session.post("/v1/jobs", json={"user": junk, "network": "idle"}) as reply:
                assert reply.status == 202
            if number % 2000 == 0:  # series are handed out at scrapes
                async with session.get("/metrics") as reply:
                    assert reply.status == 200

    networks = {"idle": {"capacity": 1, "users": {"ann": {}}, "default_user": {}}}
    config = {"slot": "1s", "capacity": 1, "networks": networks, "limits": {"requests_per_second": 1e6}}
    with Daemon(tmp_path, config) as daemon:
        before = len(daemon.samples())
        async with aiohttp.ClientSession(daemon.url) as session:
            await asyncio.gather(*(flood(session, first) for first in range(50)))
        assert daemon.metric("dispatcher_jobs", state="queued") == 10_000
        assert daemon.metric("dispatcher_job_age_seconds", user="__other__") > 0
        assert len(daemon.samples()) <= before + 102  # 100 unlisted users, the rest as one, and the bound
