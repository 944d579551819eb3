"""Keys, roles, TLS, and what must stay out of logs and metrics."""

import json
import ssl
import subprocess
import sys
from contextlib import ExitStack

import pytest
import trustme

from dispatcher.config.keys import hash_key
from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.peers import MqttPeer, connect, read_reply
from tests.support.programs import eventually

ROLES = {"annika": "user", "bobby": "user", "watcher": "monitor", "boss": "operator"}
KEYS = {user: f"dsp_secret-of-{number}" for number, user in enumerate(ROLES)}
ANNIKA, BOBBY, WATCHER, BOSS = KEYS.values()
LONG = {"seconds": 600}


def settings(**more):
    keys = [{"user": user, "hash": hash_key(KEYS[user]), "role": role} for user, role in ROLES.items()]
    networks = {
        "open": {"capacity": 2, "backlog": 5, "default_user": {}, "simulate": {"machines": 2}},
        "private": {"capacity": 1, "users": {"bobby": {}}},
    }
    return {"slot": "50ms", "capacity": 2, "networks": networks, "auth": {"keys": keys}, **more}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("access"), settings(), key=BOSS) as daemon:
        yield daemon


def reload(daemon):
    daemon.save_config()
    assert daemon.request("POST", "/v1/reload").status == 200


@pytest.mark.parametrize(
    ("method", "path", "statuses"),
    [  # for no key, a user, a monitor and an operator
        ("GET", "/healthz", [200, 200, 200, 200]),
        ("GET", "/readyz", [200, 200, 200, 200]),
        ("GET", "/", [200, 200, 200, 200]),
        ("GET", "/v1/status", [401, 200, 200, 200]),
        ("GET", "/v1/models", [401, 200, 200, 200]),
        ("GET", "/metrics", [401, 403, 200, 200]),
        ("HEAD", "/metrics", [401, 403, 200, 200]),
        ("GET", "/v1/jobs", [401, 200, 403, 200]),
        ("POST", "/v1/jobs", [401, 202, 403, 202]),
        ("POST", "/v1/completions", [401, 400, 403, 400]),
        ("POST", "/v1/chat/completions", [401, 400, 403, 400]),
        ("POST", "/v1/reload", [401, 403, 403, 200]),
        ("PUT", "/v1/agents/nobody/drain", [401, 403, 403, 404]),
        ("DELETE", "/v1/agents/nobody/drain", [401, 403, 403, 404]),
    ],
)
def test_each_role_reaches_only_its_routes(daemon, method, path, statuses):
    body = {"network": "open", "payload": {"seconds": 0}} if method == "POST" else None
    replies = [daemon.request(method, path, body, key=key) for key in ("", ANNIKA, WATCHER, BOSS)]
    assert [reply.status for reply in replies] == statuses


@pytest.mark.parametrize(
    "header", ["Bearer", "Bearer x", "Bearer é", f"Basic {BOSS}", BOSS, f"Bearer {hash_key(BOSS)}"]
)
def test_a_wrong_key_or_its_hash_is_refused(daemon, header):
    reply = daemon.request("GET", "/v1/jobs", headers={"Authorization": header})
    assert (reply.status, reply.headers["WWW-Authenticate"]) == (401, "Bearer")


def test_users_see_and_touch_only_their_own_jobs(daemon):
    def submit(key, **fields):
        return daemon.request("POST", "/v1/jobs", {"network": "open", "payload": LONG, **fields}, key=key)

    finished = submit(BOBBY, payload={"seconds": 0}).json["id"]
    hers, his = (submit(key, idempotency_key="same").json["id"] for key in (ANNIKA, BOBBY))
    assert hers != his
    for job_id in (hers, his):
        daemon.wait_for_state(job_id, "running")

    for method, path in [("GET", "/v1/jobs/{}"), ("GET", "/v1/jobs/{}/explain"), ("DELETE", "/v1/jobs/{}")]:
        absent = daemon.request(method, path.format("0" * 32), key=ANNIKA)
        for job_id in (his, finished):
            for key in (ANNIKA, WATCHER):
                reply = daemon.request(method, path.format(job_id), key=key)
                assert (reply.status, reply.body) == (404, absent.body)
    for path in ("/v1/jobs", "/v1/jobs?state=running", "/v1/status", f"/v1/jobs/{hers}/explain"):
        text = json.dumps(daemon.get(path, key=ANNIKA))
        assert hers in text and not any(word in text for word in ("bobby", his, finished))
    assert daemon.request("GET", "/v1/jobs?user=bobby", key=ANNIKA).status == 403
    assert submit(ANNIKA, user="bobby").status == submit(ANNIKA, network="private").status == 403
    assert [model["id"] for model in daemon.get("/v1/models", key=ANNIKA)["data"]] == ["open"]

    assert {hers, his} <= {job["id"] for job in daemon.get("/v1/status", key=WATCHER)["jobs"]}
    assert submit(BOSS, user="bobby", idempotency_key="same").json["id"] == his
    assert daemon.request("DELETE", f"/v1/jobs/{hers}", key=ANNIKA).json["state"] == "cancelled"
    assert daemon.request("DELETE", f"/v1/jobs/{his}", key=BOSS).json["state"] == "cancelled"


def test_a_reload_adds_revokes_and_demotes_keys_even_on_an_open_connection(tmp_path):
    with Daemon(tmp_path, settings(), key=BOSS) as daemon, connect(daemon) as connection:

        def status(path, key):
            head = f"GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {key}\r\n\r\n"
            connection.sendall(head.encode())
            return read_reply(connection)[0]

        job = f"/v1/jobs/{daemon.submit('annika', 'open', LONG)}"
        assert [status(job, ANNIKA), status(job, "new"), status("/metrics", WATCHER)] == [200, 401, 200]
        annika, _, watcher, _ = daemon.config["auth"]["keys"]
        annika["hash"], watcher["role"] = hash_key("new"), "user"
        reload(daemon)
        assert [status(job, ANNIKA), status(job, "new"), status("/metrics", WATCHER)] == [401, 200, 403]

        daemon.config["auth"] = {"keys": []}
        daemon.save_config()
        assert daemon.request("POST", "/v1/reload").status == 422
        assert [status(job, ""), status(job, "new")] == [401, 200]


def test_with_auth_on_mqtt_requests_need_trust_broker(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        Daemon(tmp_path, settings(mqtt={"url": broker.url}), key=BOSS) as daemon,
        MqttPeer(broker, "users/boss/replies") as peer,
    ):

        def ask(**request):
            peer.send("users/boss/requests", request)
            return peer.receive()

        daemon.wait_for_agents(2)
        hers = daemon.submit("annika", "open", LONG)
        assert "auth.trust_broker" in ask(network="open", payload=LONG)["error"]["message"]
        assert len(daemon.get("/v1/jobs")["jobs"]) == 1
        daemon.config["auth"]["trust_broker"] = True
        reload(daemon)
        assert ask(network="open", payload=LONG)["job"]["user"] == "boss"
        # A role belongs to a key, not to a name.
        assert ask(action="cancel", id=hers)["error"]["code"] == "not_found"


def test_https_serves_those_who_trust_it_and_nothing_in_the_clear(tmp_path):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    config = settings(http={"tls": {"cert": "server.pem", "key": "server.pem"}}, limits={"connections": 5})
    with Daemon(tmp_path, config, key=BOSS, tls=trusting) as daemon:
        for _ in range(10):  # failed handshakes must not use up the connections
            with connect(daemon) as plain:
                plain.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
                assert b"HTTP" not in plain.recv(1000)
        with connect(daemon) as plain, pytest.raises(ssl.SSLCertVerificationError):
            ssl.create_default_context().wrap_socket(plain, server_hostname="127.0.0.1")
        job_id = daemon.submit("annika", "open", {"seconds": 0, "filler": "x" * 2**20})
        assert daemon.job(job_id, wait=60)["state"] == "completed"
        with ExitStack() as stack:  # connections that are all accepted before any handshake still count
            statuses = []
            for plain in [stack.enter_context(connect(daemon)) for _ in range(10)]:
                secure = stack.enter_context(trusting.wrap_socket(plain, server_hostname="127.0.0.1"))
                secure.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
                statuses.append(read_reply(secure)[0])
        assert sorted(statuses) == [200] * 5 + [503] * 5
        assert "Traceback" not in daemon.log


@pytest.mark.parametrize("command", [["check"], []])
def test_listening_beyond_loopback_without_auth_is_refused(tmp_path, command):
    # No machine has this documentation address, so nothing could listen even if the refusal broke.
    config = Daemon(tmp_path, settings(auth=None, http={"listen": "192.0.2.1:8080"})).config_path
    arguments = [sys.executable, "-m", "dispatcher", *command, "--config", config]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert "http.listen" in done.stderr and "allow_unauthenticated" in done.stderr


def test_no_key_password_or_prompt_reaches_debug_logs_metrics_or_status(tmp_path):
    passwords = {"daemon": "secret-of-daemon", "edge": "secret-of-edge"}
    prompt, debug = "secret-of-prompt", {"level": "debug"}
    echo = {"name": "process", "command": ["sh", "-c", "tee /dev/stderr; exit 1"]}
    with Mosquitto(tmp_path, passwords=passwords) as broker:
        url = broker.url.replace("//", f"//edge:{passwords['edge']}@")
        login = {"url": broker.url, "username": "daemon", "password": passwords["daemon"]}
        config = settings(mqtt=login, log=debug)
        config["auth"]["trust_broker"] = True
        with (
            Agent(tmp_path, url, "edge", "private", echo, log=debug) as agent,
            Daemon(tmp_path, config, key=BOSS) as daemon,
            MqttPeer(broker, "users/+/replies", ("edge", passwords["edge"])) as peer,
        ):
            failed = daemon.job(daemon.submit("bobby", "private", prompt), wait=60)
            assert failed["result"]["stdout"] == prompt
            daemon.request("POST", "/v1/completions", {"model": "private", "prompt": prompt}, key=BOBBY)
            daemon.request("POST", f"/v1/jobs?key={BOSS}", f'{{"payload": "{prompt}'.encode())
            daemon.request("GET", "/v1/jobs", key="secret-of-stranger")
            with connect(daemon) as connection:
                connection.sendall(f"GET / HTTP/1.1\r\nAuthorization: Bearer {BOSS}\0\r\n\r\n".encode())
                assert read_reply(connection)[0] == 400
            for topic in ("agents/edge/reports", "agents/edge/commands", "users/bobby/requests"):
                peer.send(topic, {"type": prompt, "boot": [prompt], prompt: prompt})
            assert peer.receive()["error"]["code"] == "invalid_request"

            # A key pasted where its hash belongs, and a password in a file that doesn't parse.
            daemon.config["auth"]["keys"][0]["hash"] = ANNIKA
            daemon.save_config()
            pasted = daemon.request("POST", "/v1/reload")
            daemon.config_path.write_text(f"mqtt: {{password: '{passwords['daemon']}}}\n")
            broken = daemon.request("POST", "/v1/reload")
            assert pasted.status == broken.status == 422
            broker.restart()
            eventually(lambda: all("mqtt_disconnected" in part.log for part in (daemon, agent)))

            shown = [daemon.request("GET", path).body.decode() for path in ("/metrics", "/v1/status")]
            assert daemon.stop() == agent.stop() == 0
    assert "job_finished" in daemon.log
    for text in (daemon.log, agent.log, pasted.body.decode(), broken.body.decode(), *shown):
        assert "secret-of" not in text
