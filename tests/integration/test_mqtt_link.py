import asyncio
import contextlib
import logging
import socket

import psutil
import pytest
import trustme
import uvloop
from paho.mqtt import publish

from dispatcher.config.mqtt import Mqtt
from dispatcher.protocol.link import Link
from tests.support.mosquitto import Mosquitto
from tests.support.programs import until
from tests.support.scripted_daemon import running


class Listener:
    def __init__(self, name="listener", will=None, **settings):
        self.link = Link(Mqtt(**settings), name, ["test/#"], will)
        self.connections = 0
        self.payloads = []

    def run(self):
        return running(self.link.run(self._on_connect, self._on_message))

    @contextlib.asynccontextmanager
    async def connected(self):
        async with self.run():
            await until(lambda: self.link.connected)
            yield self

    async def echoes(self, payload=b"echo"):
        self.link.publish("test/echo", payload)
        return await until(lambda: payload in self.payloads)

    def _on_connect(self):
        self.connections += 1

    def _on_message(self, topic, payload):
        if payload == b"poison":
            raise RuntimeError("a bug in the handler")
        self.payloads.append(payload)


def reasons(caplog, event="mqtt_connect_failed"):
    return [record.reason for record in caplog.records if record.msg == event]


def open_sockets(port):
    return [c for c in psutil.Process().net_connections() if c.raddr and c.raddr.port == port]


async def test_a_burst_arrives_whole_and_in_order(broker):
    sent = [b"%d" % number for number in range(500)] + [b"x" * 20 * 2**20, b""]
    async with Listener(url=broker.url).connected() as listener:
        for payload in sent:
            listener.link.publish("test/a", payload)
        await until(lambda: len(listener.payloads) == len(sent))
        (connection,) = open_sockets(broker.port)
        with socket.fromfd(connection.fd, socket.AF_INET, socket.SOCK_STREAM) as copy:
            assert copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    assert listener.payloads == sent


async def test_retained_messages_are_dropped(broker):
    publish.single("test/old", b"old", qos=1, retain=True, hostname="127.0.0.1", port=broker.port)
    async with Listener(url=broker.url).connected() as listener:
        await listener.echoes()
    assert listener.payloads == [b"echo"]


async def test_it_subscribes_again_after_a_restart_and_keeps_nothing_from_between(broker):
    async with Listener(url=broker.url).connected() as listener:
        broker.kill()
        await until(lambda: not listener.link.connected)
        listener.link.publish("test/a", b"stale")
        await listener.link.flush()
        broker.start()
        await until(lambda: listener.connections == 2)
        await listener.echoes()
    assert listener.payloads == [b"echo"]


def test_a_broker_that_dies_under_a_writer_ends_only_the_connection_on_uvloop(broker):
    async def write_through_deaths():
        async with Listener(url=broker.url).connected() as listener:
            for connections in range(2, 6):
                broker.kill()
                while listener.link.connected:
                    listener.link.publish("test/a", b"late")
                    await asyncio.sleep(0)
                broker.start()
                await until(lambda count=connections: listener.connections == count)

    uvloop.run(write_through_deaths())


async def test_a_failing_handler_is_logged_once_and_costs_no_connection(broker, caplog):
    async with Listener(url=broker.url).connected() as listener:
        for _ in range(5):
            listener.link.publish("test/a", b"poison")
        await listener.echoes()
    assert (listener.connections, reasons(caplog, "mqtt_handler_failed")) == (1, ["RuntimeError"])


async def test_a_stalled_broker_costs_messages_not_memory(broker, caplog):
    megabyte = b"x" * 2**20
    async with Listener(url=broker.url).connected() as listener:
        broker.freeze()
        before = psutil.Process().memory_info().rss
        for _ in range(400):
            listener.link.publish("elsewhere", megabyte)
            await asyncio.sleep(0)
        assert psutil.Process().memory_info().rss - before < 200 * 2**20
        assert reasons(caplog, "mqtt_message_dropped") == ["the broker isn't keeping up"]
        broker.thaw()
        await listener.link.flush(timeout=30)
        await listener.echoes()


async def test_cancelling_delivers_what_was_flushed_and_sends_no_will(broker):
    async with Listener(url=broker.url).connected() as listener:
        async with Listener("leaver", lambda: ("test/will", b"will"), url=broker.url).connected() as leaver:
            leaver.link.publish("test/a", b"x" * 2**23)
            await leaver.link.flush(timeout=30)
            await until(lambda: leaver.payloads)
        await until(lambda: "Client leaver disconnected" in broker.log.read_text())
        await listener.echoes()
    assert [len(payload) for payload in listener.payloads] == [2**23, 4]


async def test_cancelling_at_any_point_of_connecting_leaves_no_socket(broker):
    for turns in range(40):
        async with Listener(url=broker.url).run():
            for _ in range(turns):
                await asyncio.sleep(0.0001 if turns % 2 else 0)
    assert await until(lambda: not open_sockets(broker.port))


async def test_a_peer_that_is_no_broker_is_tried_again(caplog):
    attempts = []

    async def babble(reader, writer):
        attempts.append(await reader.read(100))
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n" * 9)
        writer.close()

    async with await asyncio.start_server(babble, "127.0.0.1", 0) as server:
        listener = Listener(url=f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with listener.run():
            await until(lambda: len(attempts) >= 3)
    assert (listener.connections, len(reasons(caplog))) == (0, 1)


async def test_passwords(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    with Mosquitto(tmp_path, passwords={"ann": "s3cret/x"}) as broker:
        in_url = Listener(url=f"mqtt://ann:s3cret%2Fx@127.0.0.1:{broker.port}")
        for listener in (in_url, Listener(url=broker.url, username="ann", password="s3cret/x")):
            async with listener.connected():
                await listener.echoes()
        async with Listener(url=broker.url, username="ann", password="s3cret-typo").run():
            await until(lambda: broker.log.read_text().count("not authorised") >= 3)
    assert reasons(caplog) == ["the broker refused the connection: the login is not authorized"]
    assert "s3cret" not in str([vars(record) for record in caplog.records])


@pytest.fixture
def tls(tmp_path):
    """A broker that demands a client certificate, and the settings that satisfy it."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other-ca.pem")
    for name, identity in (("broker", "127.0.0.1"), ("client", "edge")):
        certificate = authority.issue_cert(identity)
        certificate.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        certificate.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    files = {"cafile": "ca.pem", "certfile": "broker.pem", "keyfile": "broker.key"}
    lines = [f"{key} {tmp_path / name}" for key, name in files.items()]
    with Mosquitto(tmp_path, *lines, "require_certificate true") as broker:
        files = {"ca": "ca.pem", "cert": "client.pem", "key": "client.key"}
        yield {"url": f"mqtts://127.0.0.1:{broker.port}"} | {key: tmp_path / f for key, f in files.items()}


async def test_tls_with_a_client_certificate_carries_small_and_large_messages(tls):
    sent = [b"%d" % number for number in range(300)] + [b"x" * 2**24]
    async with Listener(**tls).connected() as listener:
        for payload in sent:
            listener.link.publish("test/a", payload)
        await until(lambda: len(listener.payloads) == len(sent))
    assert listener.payloads == sent


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("another authority", "certificate verify failed"),
        ("another name", "mismatch"),
        ("no client certificate", "client certificate"),
        ("no TLS", "mqtts://"),
    ],
)
async def test_tls_refusals_name_their_cause(tls, tmp_path, caplog, fault, cause):
    settings = {
        "another authority": tls | {"ca": tmp_path / "other-ca.pem"},
        "another name": tls | {"url": tls["url"].replace("127.0.0.1", "localhost")},
        "no client certificate": {"url": tls["url"], "ca": tls["ca"]},
        "no TLS": {"url": tls["url"].replace("mqtts", "mqtt")},
    }[fault]
    listener = Listener(**settings)
    async with listener.run():
        await until(lambda: reasons(caplog))
    assert cause in reasons(caplog)[0]
    assert listener.connections == 0


async def test_the_usual_spelling_stays_where_it_is_accepted(broker):
    link = Link(Mqtt(url=broker.url), "a.b", ["test/a.b"], plainer={"a.b": "a-b", "test/a.b": "test/a%2Eb"})
    received = []
    async with running(link.run(lambda: link.publish("test/a.b", b""), lambda *m: received.append(m))):
        assert await until(lambda: received) == [("test/a.b", b"")]
