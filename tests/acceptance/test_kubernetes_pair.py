"""The Kubernetes pair without Kubernetes: its daemons, its HAProxy and a real PostgreSQL, on loopback."""

import contextlib
import socket
import socketserver
import struct
import subprocess
import sys
import threading

import pytest
import yaml

from tests.support.daemon import Agent
from tests.support.deployment import DEPLOY, KEYS, Machine, Ports, with_keys
from tests.support.mosquitto import Mosquitto
from tests.support.postgres import PASSWORD, Postgres
from tests.support.programs import eventually, free_port, require

pytestmark = pytest.mark.validators

MANIFESTS = DEPLOY / "kubernetes"
POD = next(yaml.safe_load_all((MANIFESTS / "daemons.yaml").read_text()))["spec"]["template"]["spec"]


@pytest.fixture(scope="module")
def store_url():
    with Postgres() as server:
        yield server.new_database()


@contextlib.contextmanager
def headless_service(name, addresses):
    """A name server that gives the current `addresses` for `name`. Yields its port."""
    encoded = b"".join(bytes([len(label)]) + label.encode() for label in name.split(".")) + b"\0"

    class Answer(socketserver.BaseRequestHandler):
        def handle(self):
            query, connection = self.request
            question = query[12 : query.index(b"\0", 12) + 5]
            found = list(addresses) if question == encoded + struct.pack("!HH", 1, 1) else []
            records = [struct.pack("!HHHIH", 0xC00C, 1, 1, 1, 4) + socket.inet_aton(one) for one in found]
            header = query[:2] + struct.pack("!5H", 0x8580, 1, len(records), 0, 0)
            connection.sendto(header + question + b"".join(records), self.client_address)

    with socketserver.UDPServer(("127.0.0.1", 0), Answer) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def test_a_job_and_its_client_outlive_a_rolling_update(tmp_path, store_url):
    require("haproxy")
    pod_port, ready = free_port(), []
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path))
        stack.enter_context(Agent(tmp_path, broker.url, "edge-1", "chat"))
        dns = stack.enter_context(headless_service("dispatcher-pods.test.svc.cluster.local", ready))
        front = Machine(tmp_path / "front", Ports())
        config = (MANIFESTS / "haproxy.cfg").read_text()
        config = config.replace("parse-resolv-conf", f"nameserver test 127.0.0.1:{dns}")
        config = config.replace("bind :8080", f"bind 127.0.0.1:{front.ports[8080]}")
        front.write("/haproxy.cfg", config.replace("local:8080", f"local:{pod_port}"))
        stack.enter_context(
            front.running("haproxy", "-db", "-f", "haproxy.cfg", port=8080, environment={"NAMESPACE": "test"})
        )
        client = front.client(8080, KEYS["operator"])

        def start_pod(address):
            pod, (container,) = Machine(tmp_path / address, Ports()), POD["containers"]
            text = with_keys((MANIFESTS / "dispatcher.yaml").read_text())
            pod.write(
                "/etc/dispatcher/dispatcher.yaml", text.replace("0.0.0.0:8080", f"{address}:{pod_port}")
            )
            secrets = {"STORE_URL": store_url, "MQTT_URL": broker.url}
            process = stack.enter_context(pod.running("dispatcher", *container["args"], environment=secrets))
            probe = pod.client(8080, None)
            probe.url = f"http://{address}:{pod_port}"

            def passes():
                with contextlib.suppress(OSError):
                    return probe.request("GET", container["readinessProbe"]["httpGet"]["path"]).status == 200

            eventually(passes, timeout=60)
            ready.append(address)
            return address, process

        def one_daemon_serves():
            return all(client.request("GET", "/v1/status").status == 200 for _ in range(8))

        old = [start_pod("127.0.0.2"), start_pod("127.0.0.3")]
        eventually(one_daemon_serves, interval=0.2)
        job = client.submit("ops", "chat", {"seconds": 3600})
        client.wait_for_state(job, "running")
        for (address, process), successor in zip(old, ("127.0.0.4", "127.0.0.5"), strict=True):
            start_pod(successor)
            ready.remove(address)
            process.terminate()
            assert process.wait(60) == 0
            eventually(one_daemon_serves, interval=0.2)
        assert client.wait_for_state(job, "running")["attempt"] == 1
        assert client.request("DELETE", f"/v1/jobs/{job}").json["state"] == "cancelled"
        assert client.job(client.submit("ops", "chat", {"seconds": 0}), wait=60)["state"] == "completed"


def test_the_init_container_passes_only_if_the_store_is_reachable(store_url):
    def attempt(url):
        command = [sys.executable, *POD["initContainers"][0]["command"][1:]]
        return subprocess.run(command, env={"STORE_URL": url}, capture_output=True, text=True)

    assert attempt(store_url).returncode == 0
    for url in (f"{store_url}_absent", store_url.replace(PASSWORD, f"{PASSWORD}%zz")):
        done = attempt(url)
        assert done.returncode and PASSWORD not in done.stderr
