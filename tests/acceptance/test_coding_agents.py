"""Real coding agents finish a tool loop through the dispatcher, on a scripted engine."""

import json
import secrets
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from tests.support.answers import CHAT, Answer, turn
from tests.support.coding_agents import CODING_AGENTS, MODEL, PATIENCE, claude, working
from tests.support.daemon import Daemon
from tests.support.engines import PAUSE
from tests.support.engines_cluster import Stream
from tests.support.engines_tools import BREAK, ToolEngine
from tests.support.programs import eventually

pytestmark = [pytest.mark.clients, pytest.mark.parametrize("client", CODING_AGENTS)]

BLOCKING = "Keep the engine busy."


@contextmanager
def session(folder, client, keepalive="500ms", breaks=False):
    """The model has the coding agent read a file, and then tells what the file held."""
    home, project, secret = folder / "home", folder / "project", secrets.token_hex(8)
    home.mkdir()
    project.mkdir()
    (project / "note.txt").write_text(secret)

    def script(request):
        if BLOCKING in json.dumps(request):
            return Answer(calls=[["read", f"{{ {PAUSE} }}"]])
        if secret in json.dumps(request):
            return Answer("It has been read.", f"The note says {PAUSE} {secret} and no more.")
        name, arguments = launch.call
        written = json.dumps(arguments)
        return Answer(
            "I need the note.",
            "Reading it.",
            [[name, f'{{ "{BREAK}": {written[1:]}' if engine.breaks else written]],
        )

    with ToolEngine(script, pace=0.01) as engine:
        engine.paused, engine.breaks = False, int(breaks)
        users = {"default_user": {}, "users": {"heavy": {"weight": 1000}}, "parallel": 8}
        config = {
            "slot": "50ms",
            "policy": "priced",
            "capacity": 8,
            "http": {"keepalive": keepalive, "user_header": "X-User"},
            "networks": {MODEL: {"capacity": 8, "engines": [engine.backend["url"]], **users}},
        }
        with Daemon(folder, config) as daemon:
            daemon.wait_for_agents(1)
            launch = client(home, daemon.url, project / "note.txt")
            yield SimpleNamespace(
                engine=engine,
                work=lambda: working(launch, home, project, "What does note.txt say?"),
                occupy=lambda: Stream(daemon, CHAT, turn(CHAT, BLOCKING), "heavy").until("tool_calls"),
                jobs=lambda state="": daemon.get(f"/v1/jobs?user=anonymous{state and '&state='}{state}")[
                    "jobs"
                ],
                last_words=f"The note says {PAUSE} {secret} and no more.",
            )


def assert_finished(up, process):
    said, _ = process.communicate(timeout=90)
    assert (process.returncode, said.count(up.last_words)) == (0, 1), said


def test_it_finishes_a_tool_loop(tmp_path, client):
    with session(tmp_path, client) as up, up.work() as process:
        assert_finished(up, process)
        assert len(up.jobs("completed")) >= 2


def test_it_waits_for_longer_than_its_time_out(tmp_path, client):
    with session(tmp_path, client) as up:
        up.engine.paused = True
        with up.occupy(), up.work() as process:
            [first, *_] = eventually(lambda: up.jobs("queued"), 60)
            time.sleep(2.5 * PATIENCE)
            assert first["id"] in [job["id"] for job in up.jobs("queued")]
            up.engine.paused = False
            assert_finished(up, process)


def test_with_no_events_it_would_have_given_up(tmp_path, client):
    """So the time-outs that the other tests set are in force."""
    if client is claude:
        pytest.skip("Claude Code heeds no time-out as short as the tests'")
    with session(tmp_path, client, keepalive="10m") as up:
        up.engine.paused = True
        with up.occupy(), up.work():
            eventually(lambda: up.jobs("queued"), 60)
            eventually(lambda: up.jobs("cancelled"), 2.5 * PATIENCE)


def test_it_reads_on_across_a_pause_that_is_longer_than_its_time_out(tmp_path, client):
    with session(tmp_path, client) as up:
        up.engine.paused = True
        with up.work() as process:
            eventually(lambda: up.jobs("completed") and up.jobs("running"), 60)
            time.sleep(0.5)
            with up.occupy():
                [paused] = up.jobs("preempted")
                time.sleep(2 * PATIENCE)
            up.engine.paused = False
            assert_finished(up, process)
        assert [job["preemptions"] for job in up.jobs("completed") if job["id"] == paused["id"]] == [1]


def test_it_asks_again_when_a_machine_is_lost_inside_a_call(tmp_path, client):
    with session(tmp_path, client, breaks=True) as up, up.work() as process:
        assert_finished(up, process)
        assert up.jobs("cancelled") and not up.engine.breaks
