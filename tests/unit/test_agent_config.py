import socket
import sys

import pytest

from dispatcher.agent import registry
from dispatcher.config.loader import ConfigError, Document
from tests.support.programs import ROOT

BROKER = "{url: 'mqtt://127.0.0.1'}"


@pytest.fixture
def load(tmp_path):
    def load(mqtt=BROKER, backend="simulated", more=""):
        path = tmp_path / "agent.yaml"
        path.write_text(f"network: chat\nmqtt: {mqtt}\nbackend: {backend}\n{more}")
        return registry.validate(Document.read(path))

    return load


def refusal(load, **settings):
    with pytest.raises(ConfigError) as caught:
        load(**settings)
    return str(caught.value)


def test_defaults(load):
    config = load()
    assert (config.name, config.slots, config.mqtt.endpoint.port) == (socket.gethostname(), 1, 1883)
    assert config.mqtt.endpoint.username is None


def test_the_example_is_valid():
    config = registry.validate(Document.read(ROOT / "examples" / "agent-process.yaml"))
    assert config.backend.command[0] == "python3"


def test_the_login_defaults_to_the_name(load):
    endpoint = load(mqtt="{url: 'mqtts://[::1]', password: pw}", more="name: 007").mqtt.endpoint
    assert (endpoint.username, endpoint.password, str(endpoint)) == ("007", "pw", "mqtts://[::1]:8883")


def test_the_url_may_hold_the_login(load):
    endpoint = load(mqtt="{url: 'MQTT://a%40b:p%2Fw@localhost:1/'}").mqtt.endpoint
    assert (endpoint.username, endpoint.password, endpoint.port) == ("a@b", "p/w", 1)
    assert "p/w" not in repr(endpoint)


@pytest.mark.parametrize(
    ("mqtt", "cause"),
    [
        ("{}", "needs `url`"),
        ("{url: 'localhost:1883'}", "mqtt://HOST:PORT"),
        ("{url: 'http://u:hunter2@localhost'}", "mqtt://HOST:PORT"),
        ("{url: 'mqtt://u:hunter2@localhost:99999'}", "port"),
        ("{url: 'mqtt://u:hunter2/x@localhost'}", "percent-encode"),
        ("{url: 'mqtt://u:hunter2@[::1'}", "not a URL"),
        ("{url: 'mqtt://u:hunter2@a..b'}", "host"),
        ("{url: 'mqtt://u:hunter2@localhost', password: hunter2}", "keep one"),
        ("{url: 'mqtt://:hunter2@localhost'}", "needs a login"),
        ("{url: 'mqtt://localhost', prefix: 'a/#'}", "prefix"),
        ("{url: 'mqtt://localhost', prefix: a/}", "prefix"),
        ("{url: 'mqtt://localhost', ca: agent.yaml}", "mqtts://"),
        ("{url: 'mqtts://localhost', ca: agent.yaml}", "PEM"),
        ("{url: 'mqtts://localhost', cert: agent.yaml}", "PEM"),
        ("{url: 'mqtts://localhost', key: agent.yaml}", "needs its certificate"),
    ],
)
def test_bad_broker_settings_name_the_line_and_cause_but_no_secret(load, mqtt, cause):
    message = refusal(load, mqtt=mqtt)
    assert "agent.yaml:2" in message
    assert cause in message
    assert "hunter2" not in message


@pytest.mark.parametrize(
    ("backend", "expected"),
    [
        ("proces", ["agent.yaml:3", "process"]),
        ("process", ["agent.yaml:3", "backend.command"]),
        ("\n  name: process\n  command: sort -n", ["agent.yaml:5", "backend.command", "list"]),
        ("\n  name: simulated\n  slots: 1s", ["agent.yaml:5", "backend.slots"]),
        ("{slot: 1s}", ["agent.yaml:3", "backend.name"]),
    ],
)
def test_a_backends_own_options_are_refused_with_line_and_key(load, backend, expected):
    message = refusal(load, backend=backend)
    assert [part for part in expected if part not in message] == []


def test_a_package_adds_a_backend_through_an_entry_point(load, tmp_path, monkeypatch):
    (tmp_path / "echo_backend.py").write_text(
        "from dispatcher.agent.backend import Backend\n"
        "class Echo(Backend):\n"
        "    def mode(self, payload): return 'atomic'\n"
        "    async def run(self, work): return work.payload\n"
    )
    package = tmp_path / "echo-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: echo\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[age_dispatcher.backends]\necho = echo_backend:Echo\nbroken = echo_backend:Missing\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    backend = registry.create_backend(load(backend="echo", more="slots: 3"))
    assert isinstance(backend, sys.modules["echo_backend"].Echo)
    assert backend.slots == 3
    assert "can't be loaded" in refusal(load, backend="broken")
    assert "backend.loud" in refusal(load, backend="{name: echo, loud: true}")
