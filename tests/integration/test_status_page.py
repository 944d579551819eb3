"""The status page in Chromium, against real daemons."""

import asyncio
import re
import sqlite3
from contextlib import ExitStack, closing
from itertools import pairwise

import aiohttp
import aiomqtt
import msgspec
import pytest
from click.testing import CliRunner

from dispatcher.cli.client import Client
from dispatcher.cli.main import main
from dispatcher.config.keys import hash_key
from dispatcher.protocol.messages import EngineFacts, OfferReport
from dispatcher.protocol.topics import Topics
from tests.support import rig
from tests.support.browser import chromium
from tests.support.commands import run
from tests.support.daemon import Agent, Daemon
from tests.support.deployment import Machine, Ports
from tests.support.engines import ScriptedEngine
from tests.support.mosquitto import Mosquitto
from tests.support.postgres import Postgres
from tests.support.programs import eventually, free_port

HTML_USER = "<img src=x onerror=alert(1)>"
HTML_NETWORK = '"><script>alert(2)</script>'
LONG_USER = "w" * 128
LONG_MODEL = "Qwen3-Coder-30B-A3B-Instruct-UD-Q4_K_XL.gguf"
HOSTS = [f"inference-server-{number}.building-a.example.internal:8081" for number in range(1, 21)]
ROLES = {"root": "operator", "eyes": "monitor", "light": "user"}
CUT = """const all = [...document.querySelectorAll('.user, .name, .agent, .card')];
    return all.filter(e => e.scrollWidth > e.clientWidth).map(e => e.textContent)"""
FOREVER = {"seconds": 3600}
NO_AGENTS = {"slot": "100ms", "capacity": 1, "networks": {"chat": {"capacity": 1, "default_user": {}}}}
NGINX = """
daemon off; master_process off; pid nginx.pid; events {}
http {
    access_log access.log;
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    server {
        listen 127.0.0.1:8443;
        location / { return 404; }
        location /some/prefix/ { proxy_pass http://127.0.0.1:8080/; }
    }
}
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


@pytest.fixture
def tab(browser):
    yield browser
    browser.run("sessionStorage.clear()")
    browser.open("about:blank")
    assert browser.errors() == []


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """One machine, on which the user named with HTML has preempted `light`, who waits."""
    users = {
        "light": {"arrival": 0.1},
        LONG_USER: {"weight": 1e-6},
        HTML_USER: {"weight": 1e6, "arrival": 0.1},
    }
    network = {"capacity": 1, "service": {"geometric": 0.1}, "simulate": {"machines": 1}, "users": users}
    keys = [{"user": user, "role": role, "hash": hash_key(f"key-of-{user}")} for user, role in ROLES.items()]
    config = {"slot": "1s", "capacity": 1, "networks": {HTML_NETWORK: network}, "auth": {"keys": keys}}
    with Daemon(tmp_path_factory.mktemp("busy"), config, key="key-of-root") as daemon:
        daemon.wait_for_agents(1)
        daemon.light = daemon.submit("light", HTML_NETWORK, FOREVER)
        daemon.wait_for_state(daemon.light, "running")
        daemon.wait_for_state(daemon.submit(HTML_USER, HTML_NETWORK, FOREVER), "running")
        daemon.submit(LONG_USER, HTML_NETWORK, FOREVER)
        yield daemon


def sign_in(tab, key):
    tab.wait_for("#sign-in")
    tab.type("#key", f"{key}\n")


def open_as(tab, url, user, **screen):
    tab.open(url, **screen)
    sign_in(tab, f"key-of-{user}")
    tab.wait_for("#state", "Healthy")


def test_it_shows_who_runs_who_was_preempted_and_who_waits(tab, busy):
    open_as(tab, busy.url, "root")
    assert tab.texts("#job-rows .user") == ["light", LONG_USER, HTML_USER]
    assert tab.texts("#job-rows .badge") == ["preempted", "queued", "running"]
    assert (tab.text("#running"), tab.text("#waiting"), tab.text("#serving")) == ("1", "2", "1")
    assert all(re.match(r"\d", index) for index in tab.texts("#job-rows .index"))
    bars = tab.run("return [...document.querySelectorAll('.bar')].map(bar => bar.title)")
    assert [re.sub(r": .*,", "", title) for title in bars] == ["light preempted", f"{HTML_USER} running"]

    tab.click("#job-rows tr")
    tab.wait_for("#reason", "isn't above the cut-off")
    assert tab.texts("#history strong") == ["submitted", "started", "preempted"]
    assert tab.text("#explain-id") == busy.light
    eventually(
        lambda: tab.run("return document.querySelectorAll('#trend .mean, #trend .bound').length") == 2, 80
    )


def test_names_stay_text(tab, busy):
    open_as(tab, busy.url, "root")
    assert HTML_USER in tab.texts("#users .user")
    assert tab.texts(".network strong") == [HTML_NETWORK]
    assert tab.texts(".machine .agent") == [f"sim-{HTML_NETWORK}-1"]
    tab.click("#job-rows tr:last-child")
    tab.wait_for("#explain-title", f"{HTML_USER} in {HTML_NETWORK}")
    assert tab.run("return document.querySelectorAll('body img, body script').length") == 0


def test_a_missing_machine_is_shown_with_the_reason_until_it_is_removed(tab, tmp_path):
    engine = f"127.0.0.1:{free_port()}"
    with Daemon(tmp_path, {"engines": [f"http://{engine}"]}) as daemon:
        daemon.request("POST", "/v1/machines", {"name": HTML_USER})
        tab.open(daemon.url)
        tab.wait_for("#problems", f"{HTML_USER} is invited: it hasn't joined yet")
        assert tab.text("#state") == "Failing"
        assert tab.text("#notice").startswith(
            f"No machine is serving. {engine} is unable to serve: the engine"
        )
        run("machines", "remove", HTML_USER, "--url", daemon.url)
        eventually(lambda: tab.texts("#machine-table [data-name=Machine]") == [engine])


def test_it_says_when_every_chat_fails_and_when_the_store_cant_be_written(tab, tmp_path):
    with ScriptedEngine("vllm") as engine, Daemon(tmp_path, {"engines": [engine.backend["url"]]}) as daemon:
        chat = {"model": "parrot", "messages": [{"role": "user", "content": "private"}]}
        assert daemon.request("POST", "/v1/chat/completions", chat | {"temperature": "hot"}).status == 400
        tab.open(daemon.url)
        tab.wait_for("#state", "Healthy")
        assert tab.text("#running-note") == "capacity 1 or more"
        engine.routes["/v1/chat/completions"] = lambda _: (500, {"error": {"message": "private"}})
        assert daemon.request("POST", "/v1/chat/completions", chat).status == 500
        tab.wait_for(
            "#health", "Failing 1 of 1 requests for parrot failed in 5 min, the last with status 500"
        )
        assert tab.text("#failed") == "1" and "private" not in tab.text("body")
        with closing(sqlite3.connect(tmp_path / "state/dispatcher.db", isolation_level=None)) as db:
            db.execute("BEGIN IMMEDIATE")
            daemon.request("POST", "/v1/jobs", {"user": "ann", "network": "parrot"})
            tab.wait_for("#notice", "The store can't be written")


def test_the_page_may_load_nothing_from_elsewhere(busy):
    policy = busy.request("GET", "/", key="").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    sources = {source for directive in policy.split("; ") for source in directive.split()[1:]}
    assert sources == {"'none'", "'self'", "data:", "'script'"}


def test_it_asks_for_a_key_until_it_gets_a_right_one(tab, busy):
    tab.open(busy.url)
    for key, complaint in (("wrong", "isn't known"), ("clé", "isn't an API key")):
        sign_in(tab, key)
        tab.wait_for("#key-error", complaint)
        assert not tab.texts("main")
    sign_in(tab, "key-of-root")
    tab.wait_for("#state", "Healthy")
    tab.driver.refresh()
    tab.wait_for("#state", "Healthy")
    tab.click("#sign-out")
    tab.wait_for("#sign-in")
    assert "light" not in tab.texts(".user")
    assert tab.run("return sessionStorage.length + localStorage.length + document.cookie.length") == 0


def test_a_user_sees_only_their_own_jobs(tab, busy):
    open_as(tab, busy.url, "light")
    assert tab.texts("#job-rows .user") == ["light"]
    assert "signed in as light" in tab.text("#settings")
    assert tab.texts("#users .user") == ["light", "other users"]
    assert tab.texts("nav a") == ["Now", "Requests", "Usage", "Chat"]
    assert tab.run("return document.querySelector('.bar:not([data-job])').title").startswith("Another user")
    status = busy.request("GET", "/v1/status", key="key-of-light").body.decode()
    assert "onerror" not in status and LONG_USER not in status


def test_a_monitor_isnt_offered_what_it_may_not_read(tab, busy):
    open_as(tab, f"{busy.url}/#people", "eyes")
    tab.click("#job-rows tr")
    assert tab.texts("nav a") == ["Now", "Usage"] and not tab.texts("dialog, main button")


def test_pausing_holds_the_view(tab, busy):
    open_as(tab, busy.url, "root")
    tab.click("#pause")
    held, clock = tab.text("#job-rows"), busy.get("/v1/status")["clock"]
    eventually(lambda: busy.get("/v1/status")["clock"] > clock + 1.5, interval=0.2)
    assert (tab.text("#state"), tab.text("#job-rows")) == ("Paused", held)
    tab.click("#pause")
    eventually(lambda: tab.text("#job-rows") != held)


def test_it_fits_a_phone_in_light_and_dark(tab, busy):
    open_as(tab, busy.url, "root")
    backgrounds = set()
    for scheme in ("light", "dark"):
        tab.open(busy.url, width=340, scheme=scheme)
        tab.wait_for("#job-rows", LONG_USER)
        assert tab.run(CUT) == []
        for name, table in (("Requests", "#found"), ("Users", "#user-table")):
            tab.click_on(name)
            tab.wait_for(table, "light")
            assert tab.run(CUT) == []
        assert tab.run("return document.documentElement.scrollWidth") == 340
        backgrounds.add(tab.run("return getComputedStyle(document.body).backgroundColor"))
    assert len(backgrounds) == 2


def test_it_works_under_a_proxys_prefix_and_keeps_the_key_out_of_urls(tab, busy, tmp_path):
    proxy = Machine(tmp_path / "proxy", Ports({8080: busy.port}))
    proxy.write("/nginx.conf", proxy.localise(NGINX))
    with proxy.running("nginx", "-p", ".", "-c", "nginx.conf", "-e", "stderr", port=8443):
        open_as(tab, f"http://127.0.0.1:{proxy.ports[8443]}/some/prefix", "root")
        tab.click("#job-rows tr")
        tab.wait_for("#history", "preempted")
    log = proxy.path("/access.log").read_text()
    assert "/some/prefix/v1/status" in log and " 404 " not in log and "key-of" not in log


def test_it_shows_an_empty_system_then_lost_parts_and_recovers(tab, tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        Daemon(tmp_path, {**NO_AGENTS, "mqtt": {"url": broker.url}}) as daemon,
    ):
        tab.open(daemon.url)
        tab.wait_for("#notice", "No machine is serving")
        assert "No machine is connected" in tab.text("#timeline-note")
        assert tab.text("#jobs-note") == "No job is waiting or running."
        assert not re.search("NaN|undefined|null", tab.text("main"))
        broker.kill()
        tab.wait_for("#notice", "The MQTT broker can't be reached")
        broker.start()
        tab.click("#invite")
        daemon.kill()
        tab.wait_for("#state", "Disconnected")
        assert "What you see is from" in tab.text("#notice") and "isn't answering" in tab.text("#action")
        daemon.start()
        tab.wait_for("#notice", "No machine is serving")
        assert not tab.texts(".gone")


def test_a_standby_says_so_until_it_takes_over(tab, tmp_path):
    with ExitStack() as stack:
        broker, server = stack.enter_context(Mosquitto(tmp_path)), stack.enter_context(Postgres())
        config = {**NO_AGENTS, "mqtt": {"url": broker.url}, "store": {"url": server.new_database()}}
        active, standby = stack.enter_context(Daemon(tmp_path, config)), Daemon(tmp_path, config).launch()
        stack.callback(standby.kill)
        eventually(lambda: "store_standby" in standby.log, timeout=60)
        tab.open(standby.url)
        tab.wait_for("#state", "Standby")
        assert not tab.texts("main")
        active.kill()
        tab.wait_for("main")


def test_jobs_that_share_a_machine_get_a_lane_each(tab, tmp_path):
    networks = {"chat": {"capacity": 3, "default_user": {}}}
    with Mosquitto(tmp_path) as broker, Agent(tmp_path, broker.url, "gpu", "chat", slots=3):
        config = {"slot": 1, "capacity": 3, "networks": networks, "mqtt": {"url": broker.url}}
        with Daemon(tmp_path, config) as daemon:
            for user in "abc":
                daemon.wait_for_state(daemon.submit(user, "chat", FOREVER), "running")
            tab.open(daemon.url)
            tab.wait_for(".bar")
            boxes = tab.run(
                "return [...document.querySelectorAll('.bar')].map(e => e.getBoundingClientRect())"
            )
            assert len(boxes) == 3
            assert all(upper["bottom"] <= lower["top"] + 1 for upper, lower in pairwise(boxes))
            tab.click(".bar")
            tab.wait_for("#reason", "running on gpu")


async def crowd(daemon, broker, users, agents):
    """Each user submits one job. Each agent reports once, that it takes none."""
    async with aiohttp.ClientSession(daemon.url) as session:

        async def submit(numbers):
            for number in numbers:
                async with session.post(
                    "/v1/jobs", json={"user": f"user-{number}", "network": "chat"}
                ) as reply:
                    assert reply.status == 202

        await asyncio.gather(*(submit(range(first, users, 100)) for first in range(100)))
    report = msgspec.json.encode(rig.report(accepting=False))
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        for number in range(agents):
            await client.publish(Topics("dispatcher").reports(f"edge-{number}"), report, qos=1)


def test_ten_thousand_users_and_five_hundred_agents_make_a_short_page(tab, tmp_path):
    with Mosquitto(tmp_path) as broker:
        config = {**NO_AGENTS, "mqtt": {"url": broker.url}, "jobs": {"lease": "1h"}}
        with Daemon(tmp_path, config) as daemon:
            eventually(lambda: daemon.get("/v1/status")["mqtt_connected"])
            asyncio.run(crowd(daemon, broker, users=10_000, agents=500))
            tab.open(daemon.url)
            tab.wait_for("#timeline-note", "of 500 machines")
            assert tab.text("#waiting") == "10,000"
            assert "50 of 10,000" in tab.text("#jobs-note")
            assert tab.run("return document.querySelectorAll('*').length") < 1500
            assert len(daemon.request("GET", "/v1/status").body) < 120_000
            tab.type("#filter", "EDGE-499")
            assert tab.texts(".machine .agent") == ["edge-499"]


def test_it_shows_each_engines_price_and_pace_and_the_flow_of_tokens(tab, tmp_path):
    network = {"capacity": 2, "default_user": {}, "simulate": {"engines": [{}]}}
    config = {"slot": "100ms", "capacity": 2, "policy": "priced", "networks": {HTML_NETWORK: network}}
    with Daemon(tmp_path, config) as daemon:
        daemon.wait_for_agents(1)
        chat = {
            "model": HTML_NETWORK,
            "messages": [{"role": "user", "content": "word " * 900 + "in 9 words"}],
        }
        for _ in range(2):
            assert daemon.request("POST", "/v1/chat/completions", chat).status == 200
        tab.open(daemon.url)
        tab.wait_for("#traffic", "cache hits 45%")
        assert re.search(r"first token \d+ ms · [\d.]+ tokens/s", tab.text("#traffic"))
        assert tab.texts("#engine-rows :is(.agent, .model)") == [f"sim-{HTML_NETWORK}-1", "simulated"]
        jobs, held, residents, cached, room, rereading, saved, price, *paces = tab.texts(
            "#engine-rows .number"
        )
        assert (jobs, held, room, rereading, saved, price) == ("0", "0", "450K", "0%", "–", "0")
        assert (residents, cached) == ("0.0", "0")  # no session like it has returned yet
        assert not tab.texts("#advice p")
        assert [pace[0].isdigit() for pace in paces] == [True, True]
        assert tab.texts("#engine-columns small")[-3:] == ["weighted s", "tokens/s", "tokens/s"]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Twenty machines with long names, of which the first has a second model. Each reports once."""
    folder = tmp_path_factory.mktemp("fleet")
    networks = {name: {"capacity": 1, "default_user": {}} for name in (LONG_MODEL, "small")}

    async def report(broker):
        async with aiomqtt.Client("127.0.0.1", broker.port) as client:
            for model, host in [*((LONG_MODEL, host) for host in HOSTS), ("small", HOSTS[0])]:
                kind = "llamacpp" if host == HOSTS[0] else "vllm"
                facts = EngineFacts(model, batch=2, slotted=kind == "llamacpp", kind=kind)
                message = rig.report(
                    accepting=False, offer=OfferReport(0, 2, network=model, facts=facts, machine=host)
                )
                topic = Topics("dispatcher").reports(f"{model}@{host}")
                await client.publish(topic, msgspec.json.encode(message), qos=1)

    with Mosquitto(folder) as broker:
        config = {**NO_AGENTS, "networks": networks, "mqtt": {"url": broker.url}, "jobs": {"lease": "1h"}}
        with Daemon(folder, config) as daemon:
            eventually(lambda: daemon.get("/v1/status")["mqtt_connected"])
            asyncio.run(report(broker))
            eventually(lambda: len(daemon.get("/v1/status")["agents"]) == len(HOSTS) + 1)
            yield daemon


@pytest.mark.parametrize("width", [340, 1000, 1280])
def test_twenty_machines_that_serve_one_model_can_be_told_apart(tab, fleet, width):
    tab.open(fleet.url, width=width)
    tab.wait_for("#engine-rows", HOSTS[-1])
    models = [
        f"{HOSTS[0]} {LONG_MODEL}",
        f"{HOSTS[0]} small",
        *(f"{host} {LONG_MODEL}" for host in HOSTS[1:]),
    ]
    assert tab.texts(".machine .agent") == models
    assert tab.texts("#engine-rows .agent") == [HOSTS[0], *HOSTS]
    assert tab.texts("#networks .agent") == [f"{host} (unavailable)" for host in (*HOSTS, HOSTS[0])]
    assert tab.texts("[data-name=Room]")[1:3] == ["2 slots + ?", "?"]
    assert tab.run(CUT) == []
    assert tab.run("return document.documentElement.scrollWidth") == width


@pytest.fixture
def short_of_cache(fleet):
    """An engine takes minutes to show that it is short of cache, so this is an edited status."""
    status = fleet.get("/v1/status") | {"weighted_age": 84, "lower_bound": 60, "trend": [[-2, 90], [-1, 78]]}
    remedies = {HOSTS[0]: HTML_USER, HOSTS[1]: "Raise B.", HOSTS[2]: "Raise B."}
    for agent in status["agents"]:
        if agent["machine"] in remedies:
            agent["engine"] |= {"advice": remedies[agent["machine"]], "rereading": 0.3, "held": 2}
    return status


def test_the_terminal_gives_the_age_in_seconds_and_the_remedies(short_of_cache, monkeypatch):
    monkeypatch.setattr(Client, "request", lambda *_: short_of_cache)
    printed = CliRunner().invoke(main, ["status"]).stdout
    assert "Recent weighted age: 8.40 s (the lower bound in theory: 6.00 s)" in printed
    assert f"{LONG_MODEL}@{HOSTS[1]} spends 30% of its time reading prompts again. Raise B." in printed
    assert printed.count("spends") == 4


def test_it_gives_ages_in_seconds_and_each_short_engines_own_remedy(tab, fleet, short_of_cache):
    tab.open(fleet.url)
    tab.wait_for("main")
    tab.run("window.fetch = async () => Response.json(arguments[0])", short_of_cache)
    tab.wait_for("#advice p")
    notices = [text.partition(": ")[2] for text in tab.texts("#advice p")]
    assert notices == [f"{HOSTS[0]}. {HTML_USER}", f"{HOSTS[1]}, {HOSTS[2]}. Raise B."]
    assert tab.texts(".short [data-name=Rereading]") == ["30%"] * 4
    assert tab.text("#waiting-note") == "8 held"
    assert (tab.text("#age"), tab.text("#age-note")) == ("8.4 s", "long-run bound 6 s")
    assert tab.texts("#trend text")[:4] == ["0 s", "3 s", "6 s", "9 s"]
