import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys

import psutil
import pytest

from dispatcher.protocol.messages import Order
from tests.support.mosquitto import Mosquitto
from tests.support.process_states import is_gone, is_stopped
from tests.support.programs import until
from tests.support.scripted_daemon import ScriptedDaemon, start

AGENT = [sys.executable, "-m", "dispatcher", "agent", "--config"]
CONFIG = """
name: edge
network: batch
slots: 2
grace: 10m
mqtt:
  url: {url}
  password: {{env: BROKER_LOGIN}}
backend:
  name: process
  command: [{program}]
"""


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path, passwords={"edge": "s3cret", "daemon": "other"}) as broker:
        yield broker


@pytest.fixture
async def daemon(broker):
    async with ScriptedDaemon(broker.url.replace("//", "//daemon:other@")).serving() as daemon:
        yield daemon


@pytest.fixture
def launch(broker, tmp_path):
    """An agent whose command is `sh`, so that each test's payload is its script."""
    with contextlib.ExitStack() as stack:

        def launch(program="sh", **streams):
            config = tmp_path / "agent.yaml"
            config.write_text(CONFIG.format(url=broker.url, program=program))
            environment = os.environ | {"BROKER_LOGIN": "s3cret", "KEPT": "yes"}
            agent = stack.enter_context(subprocess.Popen([*AGENT, config], env=environment, **streams))
            stack.callback(agent.kill)
            return agent

        yield launch


async def start_family(daemon, folder, job):
    daemon.send(start(job, f"sleep 600 & echo $$ $! > {job}.new; mv {job}.new {job}; wait"))
    await until((folder / job).exists)
    return [int(pid) for pid in (folder / job).read_text().split()]


async def one_running_and_one_frozen(daemon, folder):
    await daemon.accepting()
    running, frozen = [await start_family(daemon, folder, job) for job in ("running", "frozen")]
    daemon.send(Order("pause", "frozen", 1))
    await until(lambda: all(map(is_stopped, frozen)))
    return running + frozen


async def test_jobs_do_not_inherit_the_login_and_the_agent_stays_light(launch, daemon):
    agent = launch()
    await daemon.accepting()
    daemon.send(start("a", "env"))
    environment = json.loads(bytes((await daemon.sees("a", "completed")).result))["stdout"]
    assert "KEPT=yes" in environment
    assert "s3cret" not in environment
    libraries = str([region.path for region in psutil.Process(agent.pid).memory_maps()])
    assert "msgspec" in libraries
    assert [name for name in ("numpy", "ortools", "aiohttp") if name in libraries] == []


async def test_nothing_outlives_a_killed_agent_and_its_will_is_sent(launch, daemon, tmp_path):
    agent = launch()
    pids = await one_running_and_one_frozen(daemon, tmp_path)
    pids += [child.pid for child in psutil.Process(agent.pid).children()]
    agent.kill()
    await until(lambda: all(map(is_gone, pids)))
    (will,) = await until(lambda: daemon.wills)
    assert (will.boot, will.connection) == (daemon.reports[-1].boot, daemon.reports[-1].connection)


async def test_nothing_runs_past_the_lease_of_a_frozen_agent(launch, daemon, tmp_path):
    daemon.lease = 3.0
    agent = launch()
    pids = await one_running_and_one_frozen(daemon, tmp_path)
    agent.send_signal(signal.SIGSTOP)
    await until(lambda: all(map(is_stopped, pids)))
    agent.send_signal(signal.SIGCONT)
    assert (await daemon.sees("running", "paused")).suspended
    await daemon.accepting()
    assert all(map(is_stopped, pids))  # until the daemon says which of them may go on


async def test_sigterm_lets_running_jobs_finish_and_a_second_cuts_that_short(launch, daemon, tmp_path):
    agent = launch()
    await daemon.accepting()
    pids = await start_family(daemon, tmp_path, "slow")
    daemon.send(start("quick", "until [ -e go ]; do sleep 0.02; done; echo finished"))
    await daemon.sees("quick", "running")
    agent.terminate()
    await until(lambda: not daemon.reports[-1].accepting)
    (tmp_path / "go").touch()
    await daemon.sees("quick", "completed")
    agent.terminate()
    assert await asyncio.to_thread(agent.wait, 30) == 0
    await until(lambda: daemon.reports[-1].leaving)
    slow, quick = daemon.reports[-1].jobs
    assert (slow.state, b"finished" in bytes(quick.result)) == ("lost", True)
    await until(lambda: all(map(is_gone, pids)))


def test_a_missing_command_exits_2_naming_the_line(launch):
    agent = launch("no-such-program", stderr=subprocess.PIPE, text=True)
    _, errors = agent.communicate(timeout=60)
    assert agent.returncode == 2
    assert "agent.yaml:11" in errors
    assert "Traceback" not in errors
