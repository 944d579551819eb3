"""Invitations, credentials, and the daemon's own MQTT endpoint, as a stock client meets them."""

import json
import queue
import shlex
import ssl
import time

import aiohttp
import paho.mqtt.client as paho
import pytest

from dispatcher.agent.joined import JoinedDaemon, Unwelcome
from dispatcher.config.certificates import self_signed
from dispatcher.config.keys import hash_key
from dispatcher.protocol.link import Link
from tests.support.commands import run
from tests.support.daemon import Daemon
from tests.support.engines_cluster import nginx
from tests.support.programs import until
from tests.support.scripted_daemon import TOPICS, bare_report, running

CONFIG = {"slot": "50ms", "capacity": 1, "networks": {"n": {"capacity": 1, "default_user": {}}}}
TLS = {"tls": {"cert": "server.pem", "key": "server.pem"}}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("joining"), CONFIG | {"log": {"level": "debug"}}) as daemon:
        yield daemon
        assert "Traceback" not in daemon.log


def invite(daemon, name, **more):
    reply = daemon.request("POST", "/v1/machines", {"name": name, **more})
    assert reply.status == 201, reply
    return reply.json["token"]


def credential(daemon, name):
    return daemon.request("POST", "/v1/join", {"token": invite(daemon, name)}).json["credential"]


class Stock:
    """paho, over WebSocket. `next` gives whatever happens next, as a word and a value."""

    def __init__(self, daemon, name, password, will=None, client_id="", protocol=paho.MQTTv311):
        self._events = queue.Queue()
        client = self.client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            client_id,
            protocol=protocol,
            transport="websockets",
            reconnect_on_failure=False,
        )
        client.on_connect = lambda *given: self._events.put(("connected", str(given[3])))
        client.on_subscribe = lambda *given: self._events.put(("granted", not given[3][0].is_failure))
        client.on_message = lambda *given: self._events.put(("message", json.loads(given[2].payload)))
        client.on_disconnect = lambda *_: self._events.put(("gone", None))
        client.username_pw_set(name, password)
        if will:
            client.will_set(will, b"{}")
        client.connect("127.0.0.1", daemon.port)
        client.loop_start()

    def next(self):
        return self._events.get(timeout=30)

    def subscribe(self, topic):
        self.client.subscribe(topic, qos=1)
        return self.next() == ("granted", True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()


def logged_in(daemon, name, password=None, **options):
    stock = Stock(daemon, name, password or credential(daemon, name), **options)
    assert stock.next() == ("connected", "Success")
    return stock


@pytest.mark.parametrize(("name", "qos"), [("plain", 0), ("a/+/#", 1), ("büro 2", 2)])
def test_a_stock_client_with_the_credential_speaks_for_its_machine(daemon, name, qos):
    with logged_in(daemon, name) as stock:
        assert stock.subscribe(TOPICS.commands(name)) and stock.subscribe(TOPICS.hello())
        stock.client.publish(TOPICS.reports(name), bare_report("n", boot=name), qos).wait_for_publish(30)
        assert stock.next()[1]["boot"] == name
    assert name in [agent["name"] for agent in daemon.get("/v1/status")["agents"]]


def test_a_machine_can_neither_read_nor_write_nor_displace_another(daemon):
    password = credential(daemon, "nosy")
    with logged_in(daemon, "honest", client_id="same") as honest:
        assert honest.subscribe(TOPICS.commands("honest"))
        with logged_in(daemon, "nosy", password, client_id="same") as nosy:
            others = [
                TOPICS.commands("honest"),
                TOPICS.reports("honest"),
                TOPICS.reports(),
                TOPICS.requests(),
            ]
            for topic in (*others, "#", "dispatcher/v1/agents/+/commands", "$SYS/#"):
                assert not nosy.subscribe(topic)
        for topic in (
            TOPICS.reports("honest"),
            TOPICS.commands("honest"),
            TOPICS.hello(),
            TOPICS.requests("ann"),
        ):
            with logged_in(daemon, "nosy", password) as nosy:
                nosy.client.publish(topic, bare_report("n", boot="forged"))
                assert nosy.next() == ("gone", None)
        with Stock(daemon, "nosy", password, will=TOPICS.reports("honest")) as nosy:
            assert nosy.next() == ("connected", "Not authorized")
        with Stock(daemon, "honest", password) as nosy:
            assert nosy.next() == ("connected", "Bad user name or password")
        honest.client.publish(TOPICS.reports("honest"), bare_report("n", boot="own"))
        assert honest.next()[1]["boot"] == "own"
    assert [agent["name"] for agent in daemon.get("/v1/status")["agents"]].count("honest") == 1


def test_removing_a_machine_or_replacing_its_credential_cuts_it_off(daemon):
    old = credential(daemon, "leaver")
    with logged_in(daemon, "leaver", old) as stock:
        new = credential(daemon, "leaver")
        assert stock.next() == ("gone", None)
    with logged_in(daemon, "leaver", new) as stock:
        assert run("machines", "remove", "leaver", "--url", daemon.url).stdout == "leaver is removed.\n"
        assert stock.next() == ("gone", None)
    for password in (old, new):
        with Stock(daemon, "leaver", password) as stock:
            assert stock.next() == ("connected", "Bad user name or password")


async def test_what_is_not_mqtt_3_1_1_ends_only_its_own_connection(daemon):
    login = b"\x10\x0c\x00\x04MQTT\x05\x02\x00\x0a\x00\x00"
    async with aiohttp.ClientSession() as http:
        for sent in (
            b"\x00\x00",
            b"\x30\x03\x00\x01a",
            b"\x10\xff\xff\xff\x7f",
            b"\x10\x02\x00\x09",
            "text",
            login,
        ):
            async with http.ws_connect(f"{daemon.url}/mqtt", protocols=["mqtt"]) as socket:
                await (socket.send_str if isinstance(sent, str) else socket.send_bytes)(sent)
                answers = [message.data async for message in socket]
            assert answers == ([b"\x20\x02\x00\x01"] if sent is login else [])


def test_bad_tokens_get_their_cause_at_a_limited_rate_and_secrets_are_kept_as_hashes(tmp_path):
    def redeem(token):
        return daemon.request("POST", "/v1/join", {"token": token})

    with Daemon(tmp_path, CONFIG | {"log": {"level": "debug"}}) as daemon:
        brief, replaced, used = (
            invite(daemon, name, expires_in=ttl) for name, ttl in [("a", 0.01), ("b", 60), ("b", 60)]
        )
        secret, spare = redeem(used).json["credential"], invite(daemon, "c")
        daemon.kill()
        daemon.start()
        for token, cause in [
            (brief, "expired"),
            (used, "has been used"),
            (replaced, "isn't known"),
            (secret, "isn't known"),
        ]:
            assert (redeem(token).status, cause in redeem(token).json["error"]["message"]) == (401, True)
        began = time.monotonic()
        statuses = [redeem(f"guess-{number}").status for number in range(50)]
        assert statuses.count(401) <= 10 + time.monotonic() - began and 429 in statuses
        assert redeem(spare).status == 200
        logged_in(daemon, "b", secret).__exit__()
    kept = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert hash_key(secret).encode() in kept
    assert not any(one.encode() in kept for one in (brief, replaced, used, spare, secret))


def test_only_an_operator_invites_and_with_no_keys_only_from_loopback(daemon, tmp_path):
    proxied = daemon.request("POST", "/v1/machines", {"name": "x"}, {"X-Forwarded-For": "192.0.2.7"})
    assert proxied.status == 403 and "loopback" in proxied.json["error"]["message"]
    roles = {"user": 403, "monitor": 403, "operator": 201}
    keys = [{"user": role, "role": role, "hash": hash_key(role)} for role in roles]
    with Daemon(tmp_path, CONFIG | {"auth": {"keys": keys}}) as keyed:
        for key, status in {"": 401, **roles}.items():
            assert keyed.request("POST", "/v1/machines", {"name": "x"}, key=key).status == status
        assert [keyed.request("DELETE", "/v1/machines/x", key=key).status for key in roles] == [403, 403, 200]


def test_invite_prints_one_command_and_plain_http_must_be_asked_for(daemon):
    words = shlex.split(run("invite", "gpu 1", "--url", daemon.url).stdout)
    assert words[:4] == ["dispatcher", "join", daemon.url, "--token"] and len(words) == 5
    far = "invite", "far", "--url", daemon.url, "--address", "http://dispatcher.example:8080"
    assert "--allow-plain-http" in run(*far, status=1).stderr
    assert "far" not in run("machines", "--url", daemon.url).stdout
    assert run(*far, "--allow-plain-http").stdout.endswith(" --allow-plain-http\n")


def renew(folder):
    (folder / "server.pem").write_bytes(b"".join(self_signed(["elsewhere.example"])))


def with_tls(folder):
    folder.mkdir(exist_ok=True)
    renew(folder)
    return Daemon(folder, CONFIG | {"http": TLS}, tls=ssl._create_unverified_context())


async def test_a_machine_follows_a_renewed_certificate_but_not_another_daemons(tmp_path, caplog):
    with with_tls(tmp_path) as daemon:
        token = invite(daemon, "edge")
        renew(tmp_path)
        daemon.request("POST", "/v1/reload")
        admission = await JoinedDaemon([daemon.url], "", token).redeem()
        link = Link(JoinedDaemon([daemon.url], "edge", admission.credential), "edge", [])
        async with running(link.run(lambda: None, print)):
            await until(lambda: link.connected)
            daemon.kill()
            other = with_tls(tmp_path / "other")
            other.port, other.url, other.config["http"] = daemon.port, daemon.url, daemon.config["http"]
            other.save_config()
            with other:
                await until(lambda: "doesn't know us" in str([vars(one) for one in caplog.records]))
            renew(tmp_path)
            daemon.start()
            await until(lambda: link.connected)
        with pytest.raises(Unwelcome, match="removed"):
            await link.run(lambda: daemon.request("DELETE", "/v1/machines/edge"), print)


async def test_a_proxy_with_its_own_certificate_gets_no_secret_until_its_authority_is_given(tmp_path):
    with with_tls(tmp_path) as daemon:
        token, pem = invite(daemon, "edge"), tmp_path / "proxy.pem"
        pem.write_bytes(b"".join(self_signed(["127.0.0.1"])))
        with nginx(tmp_path, daemon.url, 60, certificate=pem) as proxy:
            with pytest.raises(ConnectionError, match="isn't the daemon's own"):
                await JoinedDaemon([proxy], "", token).redeem()
            trusting = ssl.create_default_context(cafile=pem)
            assert (await JoinedDaemon([proxy], "", token, trusting).redeem()).name == "edge"
