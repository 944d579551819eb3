"""The production configs in deploy/. Those with a broker run on Mosquitto, with TLS and the shipped ACL."""

import json
import queue
import re
import socket
import ssl
from contextlib import ExitStack, contextmanager

import paho.mqtt.client as mqtt
import pytest

from dispatcher.protocol.topics import Topics
from tests.support.deployment import DEPLOY, KEYS, password, production_host
from tests.support.engines import ScriptedEngine
from tests.support.programs import eventually

TOPICS = Topics("dispatcher")
AGENTS, USERS, UNLISTED = ("edge-1", "edge-2"), ("support", "r&d"), ("stranger", "r%26d")
# Includes an agent's topics under each user's name, and the reverse.
EVERY_TOPIC = {TOPICS.hello()} | {
    topic(name)
    for topic in (TOPICS.reports, TOPICS.commands, TOPICS.requests, TOPICS.replies)
    for name in AGENTS + USERS + UNLISTED
}
RIGHTS = {  # what each login may write, and read
    **{name: ({TOPICS.reports(name)}, {TOPICS.commands(name), TOPICS.hello()}) for name in AGENTS},
    **{name: ({TOPICS.requests(name)}, {TOPICS.replies(name)}) for name in USERS},
    **{name: (set(), set()) for name in UNLISTED},
}
END = "dispatcher/v1/end"


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    host, authority = production_host(tmp_path_factory.mktemp("host"), *UNLISTED)
    host.tls = ssl.create_default_context()
    authority.configure_trust(host.tls)
    with host.running("mosquitto", "-c", "/etc/mosquitto/mosquitto.conf", port=8883):
        yield host


class Session:
    def __init__(self, host, login, secret, will):
        self._events, self.messages = queue.Queue(), queue.Queue()
        self.client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.on_connect = lambda _, __, ___, reason, ____: self._events.put(not reason.is_failure)
        client.on_subscribe = lambda *_: self._events.put(True)
        client.on_message = lambda _, __, message: self.messages.put(message)
        client.tls_set_context(host.tls)
        client.username_pw_set(login, secret)
        if will:
            client.will_set(will, "last words", qos=1)
        client.connect("127.0.0.1", host.ports[8883])
        client.loop_start()
        self.admitted = self._events.get(timeout=30)

    def subscribe(self, *filters):
        self.client.subscribe([(one, 1) for one in filters])
        self._events.get(timeout=30)

    def publish(self, topics, payload="x"):
        """Return once the broker has delivered or dropped them all."""
        for sent in [self.client.publish(topic, payload, qos=1) for topic in topics]:
            sent.wait_for_publish(30)
            assert sent.is_published()

    def topics_heard(self):
        # The broker answers in order, so whatever it let through comes before this acknowledgement.
        self.publish([END])
        self.subscribe(END)
        return {self.messages.get().topic for _ in range(self.messages.qsize())} - {END}


@contextmanager
def logged_in(host, login, secret=None, will=None):
    session = Session(host, login, secret or password(login), will)
    try:
        yield session
    finally:
        session.client.disconnect()
        session.client.loop_stop()


@pytest.mark.parametrize("login", RIGHTS)
def test_a_login_writes_and_reads_only_its_own_topics(host, login):
    writes, reads = RIGHTS[login]
    with logged_in(host, "dispatcher") as daemon, logged_in(host, login) as other:
        assert other.admitted
        daemon.subscribe("#")
        other.publish(EVERY_TOPIC)
        assert daemon.topics_heard() == writes
        other.subscribe("#", "$SYS/#", *EVERY_TOPIC)
        daemon.publish(EVERY_TOPIC)
        assert other.topics_heard() == reads


def test_a_last_will_cannot_be_left_in_another_agents_name(host):
    with logged_in(host, "dispatcher") as daemon:
        daemon.subscribe(TOPICS.reports())
        for name in ("edge-2", "edge-1"):
            with logged_in(host, "edge-1", will=TOPICS.reports(name)) as agent:
                if connection := agent.client.socket():
                    connection.shutdown(socket.SHUT_RDWR)
                    eventually(lambda agent=agent: not agent.client.is_connected())
        assert daemon.messages.get(timeout=30).topic == TOPICS.reports("edge-1")
        assert not daemon.topics_heard()


@pytest.mark.parametrize("login", [None, "edge-1"])
def test_nobody_gets_in_without_their_password(host, login):
    with logged_in(host, login, password("edge-2")) as session:
        assert not session.admitted


def test_the_daemon_and_an_agent_serve_users_under_the_acl(host):
    request = {"model": "chat", "messages": [{"role": "user", "content": "Hello there"}]}
    with ExitStack() as stack:
        engine = stack.enter_context(ScriptedEngine())
        config = host.path("/etc/dispatcher/agents/edge-1.yaml")
        config.write_text(
            config.read_text().replace(f"http://127.0.0.1:{host.ports[8081]}", engine.backend["url"])
        )
        login = {"MQTT_PASSWORD": password("edge-1"), "SSL_CERT_FILE": str(host.path("/etc/ssl/ca.crt"))}
        agent = ("agent", "--config", "/etc/dispatcher/agents/edge-1.yaml")
        stack.enter_context(host.running("dispatcher", *agent, environment=login))
        stack.enter_context(
            host.running("dispatcher", "--config", "/etc/dispatcher/dispatcher.yaml", port=8443)
        )
        daemon = host.client(8443, KEYS["operator"], host.tls)
        eventually(daemon.is_ready)
        daemon.wait_for_agents(1)

        answer = daemon.request("POST", "/v1/chat/completions", request, key=KEYS["user"])
        assert answer.status == 200, answer
        assert answer.json["choices"][0]["message"]["content"]

        user = stack.enter_context(logged_in(host, "r&d"))
        user.subscribe(TOPICS.replies("r&d"))
        user.publish(
            [TOPICS.requests("support"), TOPICS.requests("r&d")],
            json.dumps({"network": "chat", "payload": request}),
        )
        while (job := json.loads(user.messages.get(timeout=30).payload)["job"])["state"] != "completed":
            assert job["state"] != "failed", job
        assert job["result"]["choices"] == answer.json["choices"]
        jobs = daemon.get("/v1/jobs")["jobs"]
        assert [(job["user"], job["agent"]) for job in jobs] == [("r&d", "edge-1"), ("support", "edge-1")]


def test_the_short_config_serves_its_engine_and_a_machine_that_joins_as_its_unit_does(tmp_path):
    host, authority = production_host(tmp_path / "host", config="prod.yaml")
    authority.configure_trust(tls := ssl.create_default_context())
    unit = (DEPLOY / "systemd/dispatcher-join.service").read_text()
    with ExitStack() as stack:
        near, far = (stack.enter_context(ScriptedEngine("vllm")) for _ in range(2))
        far.facts = {"data": [{"id": "other", "owned_by": "vllm"}]}
        config = host.path("/etc/dispatcher/dispatcher.yaml")
        config.write_text(
            config.read_text().replace(f"http://127.0.0.1:{host.ports[8081]}", near.backend["url"])
        )
        stack.enter_context(
            host.running("dispatcher", "--config", "/etc/dispatcher/dispatcher.yaml", port=8443)
        )
        daemon = host.client(8443, KEYS["operator"], tls)
        eventually(daemon.is_ready)
        invitation = daemon.request("POST", "/v1/machines", {"name": "gpu-1"}).json

        name, folder = re.search(r"^Environment=(\w+)=(.+)", unit, re.MULTILINE).groups()
        variables = {name: host.localise(folder), "DISPATCHER_JOIN_TOKEN": invitation["token"]}
        command = re.search(r"^ExecStart=\S+ (.+)", unit, re.MULTILINE)[1]
        arguments = command.replace("$JOIN", f"{invitation['url']} --engine {far.backend['url']}").split()
        stack.enter_context(host.running("dispatcher", *arguments, environment=variables))
        daemon.wait_for_agents(2)
        for model in ("parrot", "other"):
            body = {"model": model, "messages": [{"role": "user", "content": "Hello"}]}
            answer = daemon.request("POST", "/v1/chat/completions", body, key=KEYS["user"])
            assert answer.json["choices"][0]["message"]["content"] == "Hello"
        assert list(host.path(folder).rglob("*.json"))
