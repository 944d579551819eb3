"""Agents that die, freeze or are cut off, with real commands. A job fails if two of its runs overlap."""

import signal
from contextlib import ExitStack

import pytest

from benchmarks import chaos
from tests.support.cable import Cable
from tests.support.daemon import Agent, Daemon
from tests.support.parked import PARKED, complete, release, runs, started
from tests.support.process_states import is_gone, is_stopped
from tests.support.programs import eventually


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def start_daemon(stack, folder, broker, capacity=2, **jobs):
    users = {"light": {"weight": 1}, "heavy": {"weight": 1e6}}
    network = {"capacity": 3, "backlog": 1, "service": {"geometric": 0.05}, "users": users}
    config = {
        "slot": "50ms",
        "capacity": capacity,
        "mqtt": {"url": broker.url},
        "jobs": {"lease": "3s", **jobs},
        "networks": {"cpu": {**network, "default_user": {"weight": 1e-6}}},
    }
    return stack.enter_context(Daemon(folder, config))


def stop_one_and_run_another(daemon):
    """On a lone one-slot agent. Returns the process id of each job."""
    light = daemon.submit("light", "cpu")
    stopped = started(daemon.folder, light)
    heavy = daemon.submit("heavy", "cpu")
    running = started(daemon.folder, heavy)
    eventually(lambda: is_stopped(stopped))
    return {heavy: running, light: stopped}


def test_kill_9_of_an_agent_with_jobs_in_every_state_gives_each_one_outcome(tmp_path, stack, broker):
    doomed = stack.enter_context(Agent(tmp_path, broker.url, "doomed", "cpu", PARKED))
    daemon = start_daemon(stack, tmp_path, broker)
    finished = complete(daemon, daemon.submit("light", "cpu"))
    processes = stop_one_and_run_another(daemon)
    waiting = [daemon.submit("other", "cpu"), daemon.submit("light", "cpu")]
    states = [daemon.job(job_id)["state"] for job_id in (*processes, *waiting)]
    assert states == ["running", "preempted", "queued", "queued"]

    doomed.kill()
    eventually(lambda: all(map(is_gone, processes.values())))
    stack.enter_context(Agent(tmp_path, broker.url, "spare", "cpu", PARKED, slots=2))
    for job_id in (*processes, *waiting):
        release(tmp_path, job_id)
    assert [complete(daemon, job_id)["attempt"] for job_id in (*processes, *waiting)] == [2, 2, 1, 1]
    assert daemon.job(finished["id"]) == finished
    assert daemon.metric("dispatcher_jobs_finished_total") == 5


def test_an_agent_that_dies_with_work_in_transit_strands_none_of_it(tmp_path, stack, broker):
    """One job has finished unheard, one was told to start, and one was told to stop."""
    cable = stack.enter_context(Cable(broker))
    doomed = stack.enter_context(Agent(tmp_path, cable.url, "doomed", "cpu", PARKED, slots=3))
    daemon = start_daemon(stack, tmp_path, broker, capacity=3)
    unheard, cancelled = daemon.submit("ann", "cpu"), daemon.submit("bob", "cpu")
    first_run, cancelled_run = started(tmp_path, unheard), started(tmp_path, cancelled)

    cable.cut = True
    unstarted = daemon.submit("cy", "cpu")
    assert daemon.request("DELETE", f"/v1/jobs/{cancelled}").json["state"] == "cancelled"
    release(tmp_path, unheard)
    eventually(lambda: is_gone(first_run))
    doomed.kill()
    stack.enter_context(Agent(tmp_path, broker.url, "spare", "cpu", PARKED, slots=2))
    assert complete(daemon, unheard)["agent"] == complete(daemon, unstarted)["agent"] == "spare"
    assert is_gone(cancelled_run) and runs(tmp_path, cancelled) == [cancelled_run]


@pytest.mark.parametrize("fault", ["frozen", "cut off"])
def test_a_silent_agents_processes_stop_before_its_jobs_run_elsewhere(tmp_path, stack, broker, fault):
    cable = stack.enter_context(Cable(broker))
    silent = stack.enter_context(Agent(tmp_path, cable.url, "silent", "cpu", PARKED))
    daemon = start_daemon(stack, tmp_path, broker, capacity=1)  # the spare will stand idle and ready
    processes = stop_one_and_run_another(daemon)
    stack.enter_context(Agent(tmp_path, broker.url, "spare", "cpu", PARKED))
    daemon.wait_for_agents(2)

    if fault == "frozen":
        silent.signal(signal.SIGSTOP)
    else:
        cable.cut = True
    started(tmp_path, next(iter(processes)), run=2)
    assert all(map(is_stopped, processes.values()))
    for job_id in processes:
        release(tmp_path, job_id)
    outcomes = [complete(daemon, job_id) for job_id in processes]
    assert {job["agent"] for job in outcomes} == {"spare"}

    cable.cut = False
    silent.signal(signal.SIGCONT)
    daemon.wait_for_agents(2)
    eventually(lambda: not any(agent["jobs"] for agent in daemon.get("/v1/status")["agents"]))
    eventually(lambda: all(map(is_gone, processes.values())))
    assert [daemon.job(job_id) for job_id in processes] == outcomes


def test_a_job_that_kills_its_agent_fails_after_max_attempts(tmp_path, stack, broker):
    agents = [stack.enter_context(Agent(tmp_path, broker.url, name, "cpu", PARKED)) for name in "abc"]
    daemon = start_daemon(stack, tmp_path, broker, max_attempts=2, lease="1500ms")
    job = daemon.job(daemon.submit("light", "cpu", "kill the agent"), wait=60)
    assert job["state"] == "failed" and job["error"].startswith("gave up after 2 attempts")
    assert [agent.process.poll() for agent in agents].count(-signal.SIGKILL) == 2
    complete(daemon, daemon.submit("light", "cpu"))


@pytest.mark.timeout(300)
def test_a_small_chaos_run_loses_nothing_and_keeps_to_capacity(tmp_path):
    figures = chaos.measure(tmp_path, chaos.Plan(jobs=100, kills=3, step=0.1, seed=4, seconds=200))
    assert chaos.violations(figures) == []
    assert figures["kills"] == {"daemon": 1, "agent": 1, "broker": 1}
    assert figures["concurrency"]["all"]["peak"] > 1  # the witness works
    assert figures["streams"]["whole"] > 0 and figures["tool_streams"]["whole after a pause"] > 0
