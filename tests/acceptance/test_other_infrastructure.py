"""Brokers and poolers that a site already has."""

import subprocess

import pytest

from dispatcher.store import open_store
from dispatcher.store.base import StoreUnusable
from tests.support.daemon import Agent, Daemon
from tests.support.programs import eventually, free_port, listening, require

SETTINGS = "SELECT current_setting('enable_seqscan'), current_setting('default_transaction_read_only')"


@pytest.mark.parametrize("mode", ["transaction", "statement"])
@pytest.mark.parametrize("round_robin", [0, 1])
async def test_a_pooler_that_shares_sessions_is_refused_before_any_harm(postgres, mode, round_robin):
    direct = postgres.new_database()
    with postgres.pgbouncer(direct, f"pool_mode = {mode}", f"server_round_robin = {round_robin}") as url:
        store = open_store(url)
        for call in (store.lead, store.metadata):
            with pytest.raises(StoreUnusable, match="PgBouncer"):
                await call()
        await store.close()
        assert postgres.sql(url, SETTINGS) == [("on", "off")]
        assert postgres.sql(direct, "SELECT pid FROM pg_locks WHERE locktype = 'advisory'") == []


async def test_a_pooler_in_session_mode_works(postgres):
    with postgres.pgbouncer(postgres.new_database(), "pool_mode = session") as url:
        store = open_store(url)
        await store.lead()
        await store.write([], {"key": b"value"})
        assert await store.metadata() == {"key": b"value"}
        await store.close()


@pytest.fixture
def nats(tmp_path):
    port, config = free_port(), tmp_path / "nats.conf"
    config.write_text(f"""
        server_name: test
        listen: "127.0.0.1:{free_port()}"
        jetstream {{ store_dir: "{tmp_path}" }}
        mqtt {{ listen: "127.0.0.1:{port}" }}
    """)
    with subprocess.Popen([require("nats-server"), "-c", config], stderr=subprocess.DEVNULL) as server:
        try:
            eventually(lambda: listening(port))
            yield f"mqtt://127.0.0.1:{port}"
        finally:
            server.kill()


def test_a_host_name_works_as_a_name_on_a_broker_that_forbids_dots(tmp_path, nats):
    name, networks = "edge-2.example.com", {"n": {"capacity": 1, "default_user": {}}}
    with (
        Agent(tmp_path, nats, name, "n"),
        Agent(tmp_path, nats, "misled", "n", mqtt={"url": nats, "prefix": "site.a"}) as misled,
        Daemon(
            tmp_path, {"slot": "50ms", "capacity": 1, "mqtt": {"url": nats}, "networks": networks}
        ) as daemon,
    ):
        job = daemon.job(daemon.submit("ann", "n", {"seconds": 0, "padding": "x" * 2**21}), wait=30)
        assert (job["state"], job["agent"]) == ("completed", name)
        eventually(lambda: "mqtt_connect" in misled.log)
        if "mqtt_connected" in misled.log:
            pytest.skip("this version of NATS takes dots")
        assert "a dot in mqtt.prefix" in misled.log and "mqtts" not in misled.log
