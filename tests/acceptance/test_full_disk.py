"""The daemon while its store can't be written."""

import resource
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.parked import PARKED, complete, release, runs, started
from tests.support.process_states import is_gone
from tests.support.programs import eventually


@pytest.fixture
def disk(tmp_path):
    """A small file system of its own where one can be mounted, and otherwise a plain folder."""
    folder = tmp_path / "disk"
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder], capture_output=True)
    yield folder
    if folder.is_mount():
        subprocess.run(["umount", folder], check=True)


@contextmanager
def filled(disk, daemon):
    if disk.is_mount():
        with pytest.raises(OSError, match="No space"):
            (disk / "filler").write_bytes(bytes(9 * 2**20))
        yield
        (disk / "filler").unlink()
    else:
        before = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        size = (disk / "store.db-wal").stat().st_size
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, before[1]))
        yield
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, before)


def test_a_full_disk_refuses_jobs_holds_outcomes_back_and_needs_no_restart(tmp_path, disk):
    with Mosquitto(tmp_path) as broker, Agent(tmp_path, broker.url, "one", "cpu", PARKED):
        config = {
            "slot": "50ms",
            "capacity": 1,
            "mqtt": {"url": broker.url},
            "store": {"url": f"sqlite:///{disk}/store.db"},
            "networks": {"cpu": {"capacity": 1, "default_user": {}}},
        }
        with Daemon(tmp_path, config) as daemon:
            earlier = complete(daemon, daemon.submit("ann", "cpu"))
            held = daemon.submit("ann", "cpu")
            process = started(tmp_path, held)
            request = {"user": "bob", "network": "cpu", "idempotency_key": "once"}

            with filled(disk, daemon):
                for body in (request, request, {"user": "cy", "network": "cpu"}):
                    reply = daemon.request("POST", "/v1/jobs", body)
                    assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
                    assert "disk" in reply.json["error"]["message"]
                assert not daemon.is_ready() and daemon.get("/healthz")
                release(tmp_path, held)
                eventually(lambda: is_gone(process) and daemon.get("/v1/status")["running"] == 0)
                assert daemon.job(held, wait=0.5)["result"] is None
                assert daemon.job(earlier["id"]) == earlier
                assert daemon.metric("dispatcher_jobs_accepted_total") == 2
                assert daemon.metric("dispatcher_jobs_finished_total") == 1

            outcome = complete(daemon, held)
            assert runs(tmp_path, held) == [process]
            eventually(daemon.is_ready)
            repeated = complete(daemon, daemon.submit(**request))
            assert daemon.log.count('"store_write_failed"') == 1
            eventually(lambda: '"store_recovered"' in daemon.log)

            daemon.kill()
            daemon.start()
            listed = [job["id"] for job in daemon.get("/v1/jobs")["jobs"]]
            assert listed == [repeated["id"], held, earlier["id"]]
            assert daemon.job(held) == outcome
            assert len(list(tmp_path.glob("*.runs"))) == 3
