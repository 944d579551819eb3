"""One bad job, machine or link costs only itself. Each job is a shell script, and notes its runs."""

from contextlib import ExitStack

import pytest

from dispatcher.protocol.messages import REVISION
from tests.support.cable import Cable
from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.process_states import is_stopped
from tests.support.programs import eventually
from tests.support.released import unpack_release

UNTIL_RELEASED = "until [ -e released ]; do sleep 0.05; done"


class Site:
    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.broker = stack.enter_context(Mosquitto(folder, "max_packet_size 262144"))
        self.daemon = None

    def agent(self, name="a", url=None, command=("sh",), folder=None, **settings):
        backend = {"name": "process", "command": list(command), "directory": str(self.folder)}
        agent = Agent(folder or self.folder, url or self.broker.url, name, "n", backend, **settings)
        return self.stack.enter_context(agent)

    def cable(self, rate=None):
        return self.stack.enter_context(Cable(self.broker, rate))

    def start(self, agents=1, network=None, **jobs):
        network = {"capacity": 8, "backlog": 100, "default_user": {"weight": 1}, **(network or {})}
        config = {"slot": "50ms", "capacity": 8, "policy": "fifo", "networks": {"n": network}}
        config |= {"mqtt": {"url": self.broker.url}, "jobs": {"max_attempts": 1, **jobs}}
        self.daemon = self.stack.enter_context(Daemon(self.folder, config))
        self.daemon.wait_for_agents(agents)
        return self.daemon

    def submit(self, user, script):
        return self.daemon.submit(user, "n", f"echo $$ >> $DISPATCHER_JOB; {script}")

    def begin(self, user, script):
        job = self.submit(user, script)
        eventually(lambda: self.runs(job))
        return job

    def runs(self, job):
        path = self.folder / job
        return [int(pid) for pid in path.read_text().split()] if path.exists() else []

    def release(self):
        (self.folder / "released").touch()

    def output(self, job, runs=1):
        finished = self.daemon.job(job, wait=60)
        assert finished["state"] == "completed", finished["error"]
        assert len(self.runs(job)) == runs
        return finished["result"]["stdout"]


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(tmp_path, stack)


def writes(size):
    return f"head -c {size} /dev/zero | tr '\\0' x"


def test_large_payloads_and_results_pass_a_brokers_packet_limit(site):
    site.agent(slots=8)
    site.start()
    sizes = (6_000_000, 2_000_000, 200_000, 200_000, 200_000, 3)
    jobs = [
        site.submit(f"u{n}", f"{writes(size)}; exit #{'é' * (size // 6)}") for n, size in enumerate(sizes)
    ]
    assert [site.output(job) == "x" * size for job, size in zip(jobs, sizes, strict=True)] == [True] * 6
    assert "oversize" not in site.broker.log.read_text()


def test_a_slow_link_keeps_room_for_heartbeats_and_other_jobs(site):
    """Each of the two transfers takes longer than the agent's lease."""
    agent = site.agent(url=site.cable(rate=250_000).url, slots=4)
    daemon = site.start(lease="2s")
    beside = site.begin("other", UNTIL_RELEASED)
    result = site.begin("big", writes(500_000))
    payload = site.submit("heavy", f"echo read; exit #{'x' * 500_000}")
    assert site.output(site.submit("small", "echo hi")) == "hi\n"
    assert daemon.job(result)["state"] == daemon.job(payload)["state"] == "running"
    assert (len(site.output(result)), site.output(payload)) == (500_000, "read\n")
    site.release()
    site.output(beside)
    assert "lease_ended" not in agent.log


@pytest.mark.parametrize(("release", "revision"), [("530ad79", 1), ("723158b", 2), ("81715b7", 2)])
def test_an_agent_of_an_earlier_release_gets_no_jobs_and_all_are_told_to_upgrade_it(site, release, revision):
    folder = unpack_release(site.folder / "release", release)
    daemon = site.start(agents=0)
    agent = site.agent(folder=folder)
    job = site.submit("ann", "true")
    remedy = f"upgrade this agent: the agent speaks protocol {revision}, and the daemon {REVISION}"
    eventually(lambda: remedy in agent.log and remedy in daemon.log)
    [shown] = daemon.get("/v1/status")["agents"]
    assert (shown["state"], shown["reason"]) == ("refused", remedy)
    assert daemon.job(job)["state"] == "queued" and "lease_gained" not in agent.log
    agent.stop()
    site.agent()
    site.output(job)
    assert [one["state"] for one in daemon.get("/v1/status")["agents"]] == ["live"]


def test_work_outlasts_outages_of_the_link_the_daemon_and_the_broker(site):
    cable = site.cable()
    site.agent(url=cable.url, slots=2)
    daemon = site.start(lease="1s")
    long = site.begin("ann", UNTIL_RELEASED)
    short = site.begin("bob", "until [ -e cut ]; do sleep 0.01; done; echo kept")
    (process,) = site.runs(long)

    def outage_is_noticed():
        return is_stopped(process) and not daemon.get("/v1/status")["agents"]

    cable.cut = True
    (site.folder / "cut").touch()
    eventually(outage_is_noticed)
    cable.cut = False
    assert site.output(short) == "kept\n"
    eventually(lambda: not is_stopped(process))

    daemon.stop()
    eventually(lambda: is_stopped(process))
    daemon.start()
    eventually(lambda: not is_stopped(process))

    site.broker.freeze()
    eventually(outage_is_noticed)
    assert "no agent" in daemon.get(f"/v1/jobs/{long}/explain")["reason"]  # and no verdict hangs over it
    site.broker.thaw()
    site.release()
    site.output(long)
    assert daemon.job(long)["attempt"] == 1


def test_a_sick_agent_is_set_aside_until_it_passes_a_probe(site):
    site.agent("good", command=["sleep", "0.05"])
    site.agent("sick", command=["test", "-e", "released"])
    daemon = site.start(agents=2)
    jobs = [daemon.job(job, wait=60) for job in [site.submit(f"u{n % 10}", "") for n in range(30)]]
    assert 3 <= sum(job["state"] == "failed" for job in jobs) <= 8
    assert [agent["state"] for agent in daemon.get("/v1/status")["agents"]] == ["live", "set_aside"]
    assert daemon.metric("dispatcher_agents", state="set_aside") == 1 and "agent_set_aside" in daemon.log
    site.release()
    eventually(lambda: daemon.job(site.submit("u0", ""), wait=60)["agent"] == "sick")
    daemon.wait_for_agents(2)


def test_a_job_that_kills_its_agent_fails_alone(site):
    agent = site.agent(slots=4)
    daemon = site.start(lease="1s")
    others = [site.begin(f"u{n}", "[ $(wc -l < $DISPATCHER_JOB) -gt 2 ] || sleep 600") for n in range(3)]
    # In its first two runs it has neighbours, and waits until each of them has noted a run of its own.
    noted = f"[ $run -gt 2 ] || [ $(cat {' '.join(others)} | wc -l) -ge $((3 * run)) ]"
    wait = f"run=$(wc -l < $DISPATCHER_JOB); until {noted}; do sleep 0.02; done"
    poison = site.submit("poison", f"{wait}; sleep 0.3; kill -9 $PPID")

    def has_failed():
        if agent.process.poll() is not None:
            agent.start()
        return daemon.job(poison)["state"] == "failed"

    eventually(has_failed, timeout=60, interval=0.1)
    assert daemon.job(poison)["error"].startswith("gave up after 1 attempts")
    assert [site.output(job, runs=3) for job in others] == [""] * 3


def test_only_the_listed_agents_serve_a_network(site):
    site.agent("listed")
    site.agent("other")
    daemon = site.start(network={"agents": ["listed"]}, lease="1s")
    eventually(lambda: "agent_not_allowed" in daemon.log)
    assert {daemon.job(site.submit("ann", ""), wait=60)["agent"] for _ in range(3)} == {"listed"}
    daemon.config["networks"]["n"]["agents"] = ["other"]
    daemon.save_config()
    assert daemon.request("POST", "/v1/reload").status == 200
    assert daemon.job(site.submit("ann", ""), wait=60)["agent"] == "other"


def test_the_daemons_own_agents_need_no_broker_and_no_listing(site):
    network = {"capacity": 1, "default_user": {}, "simulate": {"machines": 1}, "agents": []}
    config = {"slot": "50ms", "capacity": 1, "networks": {"n": network}}
    daemon = site.stack.enter_context(Daemon(site.folder, config))
    assert daemon.job(daemon.submit("ann", "n", {"seconds": 0}), wait=60)["agent"] == "sim-n-1"
