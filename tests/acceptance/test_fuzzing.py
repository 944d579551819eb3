"""Seeded garbage, and well-formed but wrong messages. The daemon never stops and never answers 500."""

import contextlib
import json
import random
import re
import socket
from collections import Counter
from contextlib import ExitStack
from urllib.parse import quote

import pytest

from dispatcher.protocol.messages import REVISION
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.peers import MqttPeer, connect
from tests.support.postgres import Postgres
from tests.support.programs import eventually

NUMBERS = [0, 1, -1, 2, 0.5, 5e-324, 1e9, 1e308, 2**31 - 1, 2**31, 2**53 - 1, 2**63, 2**64, 10**400]
TEXTS = ["", " ", "\0", "\ud800", "a/b", "+", "#", "%", "\\u0041", "é😀", "\r\n", "x" * 300, "x" * 70_000]
VALUES = [None, True, [], {}, [[]], [None], {"": {}}, *NUMBERS, *TEXTS]
SPLINTERS = [b"\0", b"\xff", b"\r\n", b"\n", b" ", b'"', b"\\", b"%", b"[", b":", b"-", b"e999", b"9" * 5000]

GENERATION = {"model": "sim", "user": "ann", "max_tokens": 5, "n": 1, "stop": ["x"], "seconds": 0}
SUBMISSION = {"user": "ann", "network": "sim", "deadline": 5, "payload": {**GENERATION, "prompt": "hi"}}
BODIES = {
    "/v1/jobs": {**SUBMISSION, "idempotency_key": "key"},
    "/v1/completions": {**GENERATION, "prompt": [1, 2], "stream": True, "stream_options": {}},
    "/v1/chat/completions": {**GENERATION, "messages": [{"role": "user", "content": [{"type": "text"}]}]},
}
PATHS = ["/v1/jobs", "/v1/jobs/{}", "/v1/jobs/{}/explain", "/v1/models/{}", "/v1/agents/{}/drain", "/{}"]
HEADERS = [
    "Authorization: Bearer \udcff",
    "Connection: Upgrade\r\nUpgrade: websocket",
    "Content-Encoding: gzip",
    "Content-Length: 3",
    "Content-Type: application/json; charset=nonsense",
    "Expect: 100-continue",
    "Expect: \udcff",
    "Idempotency-Key: \udcff",
    "If-None-Match: \udcff",
    "Origin: http://[",
    "Range: bytes=9-1",
    "Transfer-Encoding: chunked",
]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def daemon(request, tmp_path_factory, broker):
    network = {"capacity": 4, "backlog": 3, "users": {"ann": {}}, "default_user": {}}
    simulated = {**network, "simulate": {"machines": 2}}
    config = {
        "slot": "20ms",
        "capacity": 1000,
        "mqtt": {"url": broker.url},
        "limits": {"requests_per_second": 1e6},
        "networks": {"sim": simulated, "calm": simulated, "wild": network},
    }
    with ExitStack() as stack:
        if request.param == "postgresql":
            config["store"] = {"url": stack.enter_context(Postgres()).new_database()}
        daemon = stack.enter_context(Daemon(tmp_path_factory.mktemp("fuzzing"), config))
        daemon.wait_for_agents(4)
        yield daemon


def twist(draws, value):
    """Replace, remove or repeat one part of a JSON value."""
    if not value or not isinstance(value, dict | list) or draws.random() < 0.1:
        return draws.choice(NUMBERS if type(value) in (int, float) and draws.random() < 0.7 else VALUES)
    value = value.copy()
    key = draws.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if draws.random() < 0.8:
        value[key] = twist(draws, value[key])
    elif isinstance(value, list):
        value.append(value[key])
    else:
        del value[key]
    return value


def splinter(draws, data):
    at = draws.randrange(len(data) + 1)
    insert = draws.choice([*SPLINTERS, b"", draws.randbytes(8)])
    return data[:at] + insert + data[at + draws.choice([0, 0, 1, 5, len(data)]) :]


def spoil(draws, value):
    if draws.random() < 0.8:
        return json.dumps(twist(draws, value)).encode()
    return splinter(draws, json.dumps(value).encode(draws.choice(["utf-8", "utf-8", "utf-16", "utf-32"])))


def assert_healthy(daemon):
    assert daemon.process.poll() is None, daemon.log
    job = daemon.job(daemon.submit("healthy", "calm", {"seconds": 0}), wait=60)
    assert job["state"] == "completed"
    for path in ("/v1/status", "/v1/jobs?limit=1000"):
        daemon.get(path)
    assert daemon.samples()
    assert [line for line in daemon.log.splitlines() if re.search('Traceback|"level": ?"error"', line)] == []


def http_request(draws, job_id):
    def word():
        text = str(draws.choice([job_id, job_id, "queued", "nan", "1_" + job_id, *VALUES]))[:500]
        return draws.choice([quote(text, errors="surrogatepass")] * 9 + ["%ff"])

    method, body = draws.choice(["GET"] * 5 + ["DELETE", "HEAD", "OPTIONS", "POST", "CONNECT"]), b""
    name = draws.choice(["limit", "state", "cursor", "user", "network", "wait"])
    target = f"{draws.choice(PATHS).format(word())}?{name}={word()}"
    if draws.random() < 0.5:
        method, target = "POST", draws.choice(list(BODIES))
        body = spoil(draws, BODIES[target])
    lines = [f"{method} {target} HTTP/1.1", "Host: localhost", f"Content-Length: {len(body)}"]
    lines += draws.sample(HEADERS, draws.choice([0, 0, 0, 1]))
    return "\r\n".join([*lines, "", ""]).encode(errors="surrogateescape"), body


def exchange(daemon, request, patience):
    """The status, or None if the daemon closed the connection or is still waiting."""
    with connect(daemon) as connection, contextlib.suppress(ConnectionError, TimeoutError):
        connection.settimeout(patience)
        connection.sendall(request)
        if line := connection.recv(12, socket.MSG_WAITALL):
            return int(line[9:])
    return None


def test_http_requests(daemon):
    draws, statuses = random.Random(1), Counter()
    job_id = daemon.job(daemon.submit("ann", "calm", {"seconds": 0}), wait=60)["id"]
    for number in range(1500):
        head, body = http_request(draws, job_id)
        if raw := number % 4 == 0:
            head = splinter(draws, head) if number % 40 else draws.randbytes(200)
        status = exchange(daemon, head + body, patience=0.02 if raw else 0.5)
        assert status != 500, (head + body)[:1000]
        statuses[status] += 1
    assert statuses.keys() >= {200, 202, 400, 403, 404, 405, 409}
    assert_healthy(daemon)


def test_requests_that_trip_aiohttp_before_any_route_still_get_an_answer(daemon):
    for head, status in {
        b"GET http://xn--/healthz HTTP/1.1": 200,
        b"CONNECT xn--:1 HTTP/1.1": 404,
        b"GET /healthz HTTP/1.1\r\nExpect: \xff": 417,
    }.items():
        assert exchange(daemon, head + b"\r\nHost: localhost\r\n\r\n", patience=30) == status


def test_users_mqtt_requests_each_get_an_answer(daemon, broker):
    draws, codes = random.Random(2), set()
    job_id = daemon.submit("bob", "wild")
    submission = {**SUBMISSION, "user": "bob", "ref": [1], "idempotency_key": "key"}
    requests = [submission, {"action": "get", "id": job_id}, {"action": "cancel", "id": job_id, "ref": 1}]
    with MqttPeer(broker, "users/bob/replies") as peer:
        for _ in range(1000):
            peer.send("users/bob/requests", spoil(draws, draws.choice(requests)))
            codes.add(peer.receive().get("error", {}).get("code"))
        for name in ("", "%", "%00", "%FF", "%62ob", "%20", "x" * 60_000):
            peer.send(f"users/{name}/requests", {"network": "sim"})
    assert codes >= {None, "invalid_request", "not_found", "forbidden"} and "internal" not in codes
    assert_healthy(daemon)


class WildAgent:
    """Follows the protocol well enough to be given jobs, and says anything at all about them."""

    def __init__(self, peer, draws, others_job):
        self._peer, self._draws = peer, draws
        self._header = {"type": "report", "connection": 1, "revision": REVISION, "accepting": True}
        self._header |= {"boot": draws.choice(["\0", "/", "é"]) + str(draws.random()), "heartbeat": True}
        self._header |= {"seq": 0, "epoch": 0, "applied": 0, "version": 0}
        self._header["offers"] = [{"id": 0, "slots": 4, "network": "wild", "tokens_per_second": 1}]
        self._jobs = {others_job: 1}
        self.starts = 0

    def _held(self, job, attempt):
        choose = self._draws.choice
        return {
            "job": job,
            "attempt": choose([attempt] * 8 + [attempt + 1, 2**53 - 1]),
            "state": choose(["running"] * 3 + ["paused", "completed", "failed", "lost"]),
            "mode": choose(["portable", "pinned", "atomic"]),
            "offset": choose([0, 0, 0, 1, 2**53 - 1]),
            "output": choose([[], [{"text": "a"}], [None, 1]]),
            "result": choose([None, {"a": 1}, 10**400]),
            "error": choose([None, "", "\0"]),
            "brief": choose([False, False, True]),
            **{name: choose([0, 5e-324, 0.5, 1e9]) for name in ("processed", "resume_cost", "overhead")},
        }

    def report(self, **changes):
        self._header["seq"] += 1
        listed = [job for job in self._jobs.items() for _ in range(self._draws.choice([0, 1, 1, 1, 1, 2]))]
        return {**self._header, "jobs": [self._held(*job) for job in listed], **changes}

    def talk(self):
        """One honest header, whose answer is awaited, and then one spoiled report."""
        self._peer.send("agents/wild/reports", report := self.report())
        while True:
            command = self._peer.receive(lambda command: command["boot"] == report["boot"])
            self._header |= {"epoch": command["epoch"], "applied": command["seq"]}
            for order in command.get("orders", []):
                if order["action"] == "start":
                    self._jobs[order["job"]] = order["attempt"]
                    self.starts += 1
            if command["ack"] >= report["seq"]:
                break
        report = self.report()
        spoiled = twist(self._draws, report)
        if isinstance(spoiled, dict):  # one from the far future would rightly silence all later ones
            spoiled = {**spoiled, "seq": report["seq"]}
        self._peer.send("agents/wild/reports", spoiled)
        self._peer.send("agents/noise/reports", spoil(self._draws, {**report, "accepting": False}))

    def leave(self):
        self._peer.send("agents/wild/reports", {**self._header, "type": "offline"})
        self._peer.send("agents/wild/reports", self.report(leaving=True))


def test_agents_reports_and_what_they_left_in_the_store(daemon, broker):
    draws, starts, jobs = random.Random(3), 0, []
    others_job = daemon.submit("other", "calm", {"seconds": 600})
    daemon.wait_for_state(others_job, "running")
    with MqttPeer(broker, "agents/wild/commands") as peer:
        for round_ in range(40):
            agent = WildAgent(peer, draws, others_job)
            for step in range(10):
                jobs.append(daemon.submit(f"{round_}-{step}", "wild", {"prompt": "x", "max_tokens": 9}))
                agent.talk()
            agent.leave()
            starts += agent.starts
    assert starts > 20  # no more, since an agent that loses so many jobs is often set aside
    assert daemon.metric("dispatcher_malformed_messages_total") > 40
    other = daemon.job(others_job)
    assert (other["state"], other["attempt"]) == ("running", 1) and other["agent"].startswith("sim-calm")
    for job_id in jobs[::4]:
        daemon.get(f"/v1/jobs/{job_id}/explain")
    daemon.get("/v1/status")
    assert daemon.request("POST", "/v1/reload").status == 200  # builds tables from the wild sizes
    assert_healthy(daemon)

    assert daemon.stop() == 0
    daemon.start()
    eventually(lambda: daemon.job(others_job)["state"] == "running", timeout=60)
    assert_healthy(daemon)


def test_an_agent_whose_name_is_no_name_is_ignored(daemon, broker):
    draws = random.Random(4)
    names = ["%00", "%0A", draws.randbytes(30_000).hex()]
    before = daemon.metric("dispatcher_malformed_messages_total")
    with MqttPeer(broker, "agents/wild/commands") as peer:
        agent = WildAgent(peer, draws, "none")
        for name in names:
            peer.send(f"agents/{name}/reports", agent.report())
        agent.talk()  # its answer shows that those have been read
    assert daemon.metric("dispatcher_malformed_messages_total") >= before + len(names)
    assert_healthy(daemon)
