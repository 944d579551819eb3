import asyncio
import contextlib
import random

import msgspec
import pytest
from paho.mqtt import publish

from dispatcher.agent.backend import Backend, JobFailed, JobLost
from dispatcher.agent.offering import Absent, Terms
from dispatcher.agent.registry import create_backend
from dispatcher.agent.runner import Agent
from dispatcher.agent.simulate import simulated_agents
from dispatcher.config.agent import AgentConfig
from dispatcher.config.daemon import Config
from dispatcher.config.mqtt import Mqtt
from dispatcher.protocol.messages import Order
from tests.support.programs import until
from tests.support.scripted_daemon import TOPICS, ScriptedDaemon, start

FOR_EVER = {"seconds": 1000}


class Moody(Backend):
    """Does what the payload says."""

    up = True
    tokens_per_second = float("nan")

    def mode(self, payload):
        if payload == "no mode":
            raise KeyError("mode")
        return "pinned"

    async def run(self, work):
        match work.payload:
            case "fail":
                raise JobFailed("bad request", {"status": 400})
            case "lose":
                self.up = False
                raise JobLost("the engine is down")
            case "crash":
                raise KeyError(work.user)
            case "cancel itself":
                raise asyncio.CancelledError
            case "no json":
                return object()
            case "flood":
                while True:
                    work.emit("piece")
            case "stream":
                for number in range(200):
                    work.emit(number)
                    await asyncio.sleep(0.001)
            case "wait":
                await asyncio.Event().wait()
        return "done"

    async def healthy(self):
        return self.up


@pytest.fixture
async def daemon(broker):
    async with ScriptedDaemon(broker.url).serving() as daemon:
        yield daemon


@contextlib.asynccontextmanager
async def agent(broker, backend=None):
    config = AgentConfig(name="edge", network="chat", mqtt={"url": broker.url}, backend="simulated", grace=0)
    stop = asyncio.Event()
    task = asyncio.create_task(Agent.configured(config, backend or create_backend(config)).run(stop))
    try:
        yield
    finally:
        stop.set()
        await task


async def test_a_job_that_ends_at_once_takes_one_report(broker, daemon):
    async with agent(broker):
        await daemon.accepting()
        daemon.send(start("a", {"seconds": 0}))
        await daemon.sees("a", "completed")
        first = daemon.entries("a")[0]
        assert (first.state, bytes(first.result)) == ("completed", b'{"seconds":0}')
        daemon.send(Order("drop", "a", 1))
        assert (await daemon.poll()).jobs == []


async def test_a_paused_job_goes_on_from_its_processed_time(broker, daemon):
    async with agent(broker):
        await daemon.accepting()
        daemon.send(start("a", FOR_EVER), Order("pause", "a", 1))
        await daemon.sees("a", "paused")
        daemon.send(start("a", FOR_EVER, processed=999.95))
        assert (await daemon.sees("a", "completed")).processed >= 1000


async def test_retained_and_stale_commands_are_ignored(broker, daemon):
    async with agent(broker):
        await daemon.accepting()
        overtaken = daemon.command(start("overtaken", FOR_EVER))
        await daemon.poll()
        daemon.link.publish(daemon.commands, overtaken)
        daemon.send(start("other boot", FOR_EVER), boot="other")
        daemon.send(start("old epoch", FOR_EVER), epoch=0)
        assert (await daemon.poll()).jobs == []
        broker.kill()
        broker.start()
        # Blocking, so that the command is there before the agent subscribes again.
        publish.single(
            daemon.commands,
            daemon.command(start("retained", FOR_EVER), seq=10**6),
            qos=1,
            retain=True,
            hostname="127.0.0.1",
            port=broker.port,
        )
        await until(lambda: daemon.reports[-1].connection > 1)
        report = await daemon.poll()
        assert (report.jobs, report.applied < 10**6) == ([], True)


async def test_a_job_runs_on_through_a_broker_restart(broker, daemon):
    async with agent(broker):
        await daemon.accepting()
        daemon.send(start("a", FOR_EVER))
        await daemon.sees("a", "running")
        broker.restart()
        await until(lambda: daemon.reports[-1].connection > 1)
        assert {held.state for held in daemon.entries("a")} == {"running"}
        daemon.send(Order("pause", "a", 1))
        await daemon.sees("a", "paused")


async def test_work_stops_when_the_daemon_falls_silent(broker, daemon):
    daemon.lease = 1.5
    async with agent(broker):
        await daemon.accepting()
        daemon.send(start("a", FOR_EVER))
        daemon.renewing = False
        assert (await daemon.sees("a", "paused")).suspended
        assert not daemon.reports[-1].accepting
        daemon.renewing = True
        await daemon.accepting()


async def test_it_leaves_with_a_last_report_and_no_will(broker, daemon):
    async with agent(broker):
        await daemon.accepting()
        daemon.send(start("done", {"seconds": 0}))
        await daemon.sees("done", "completed")
        daemon.send(start("open", FOR_EVER))
        await daemon.sees("open", "running")
    await until(lambda: f"edge-{daemon.reports[0].boot} disconnected" in broker.log.read_text())
    await daemon.link.flush()
    done, still_open = daemon.reports[-1].jobs
    assert (daemon.reports[-1].leaving, daemon.wills) == (True, [])
    assert (bytes(done.result), still_open.state) == (b'{"seconds":0}', "paused")


async def test_it_stops_with_no_broker(broker, daemon):
    async with asyncio.timeout(30), agent(broker):
        await daemon.accepting()
        broker.kill()
    assert not daemon.reports[-1].leaving


async def test_a_backends_faults_end_the_job_and_never_the_agent(broker, daemon, caplog):
    expected = {
        "fail": ("failed", "bad request"),
        "crash": ("lost", "the backend raised KeyError"),
        "no mode": ("failed", "the agent can't read the job: KeyError"),
        "no json": ("failed", "the backend's result can't be written as JSON"),
        "flood": ("failed", "the output is larger than the limit of 100 bytes (`limits.output_bytes`)"),
        "wait": ("lost", "the backend raised NotImplementedError"),
        "cancel itself": ("lost", ""),
        "fine": ("completed", ""),
    }
    async with agent(broker, Moody(None, 1)):
        for job, (state, error) in expected.items():
            await daemon.accepting()
            pause = [Order("pause", job, 1)] if job == "wait" else []
            daemon.send(start(job, job, user="private", output_limit=100), *pause)
            assert ((await daemon.sees(job, state)).error or "").startswith(error)
    assert "private" not in caplog.text + str([vars(record) for record in caplog.records])


async def test_after_a_lost_job_it_takes_no_more_until_the_backend_is_healthy(broker, daemon):
    backend = Moody(None, 1)
    async with agent(broker, backend):
        await daemon.accepting()
        daemon.send(start("a", "lose"))
        assert (await daemon.sees("a", "lost")).error == "the engine is down"
        assert all(report.offers[0].trouble for report in daemon.reports if report.jobs)
        backend.up = True
        await daemon.accepting()


async def test_offers_come_change_and_go_while_it_runs(broker, daemon, caplog):
    def offers():
        return {one.name: (one.slots, one.aliases, one.trouble) for one in daemon.reports[-1].offers}

    class Closing(Moody):
        closed = False

        async def close(self):
            self.closed = True

    runner = Agent("edge", Mqtt(url=broker.url), 0)
    stop = asyncio.Event()
    first = Closing(None, 1)
    second = Closing(None, 1)
    runner.offer(Terms("engine"), Absent("connection\nrefused"))
    task = asyncio.create_task(runner.run(stop))
    await until(lambda: daemon.reports and offers() == {"engine": (1, (), "connection refused")})
    runner.withdraw("engine")
    runner.offer(Terms("a"), first)
    runner.offer(Terms("b"), second)
    await until(lambda: offers() == {"a": (1, (), ""), "b": (1, (), "")})
    await daemon.accepting()
    daemon.send(start("job", "wait", offer=2), refusals={1: "not wanted"})
    assert (await daemon.sees("job", "running")).offer == 2
    assert [one.agent for one in caplog.records if one.msg == "agent_refused"] == ["a@edge"]

    first.slots, first.up, first.trouble = 3, False, "it is loading"
    first.check_soon()
    runner.offer(Terms("a", aliases=("x",)), first)
    runner.withdraw("b")
    assert (await daemon.sees("job", "lost")).blameless and not second.closed
    daemon.send(Order("drop", "job", 1))
    await until(lambda: offers() == {"a": (3, ("x",), "it is loading")} and second.closed)
    runner.retire()
    await task
    await until(lambda: daemon.reports[-1].leaving and first.closed)


async def test_output_arrives_with_no_gap_or_repeat(broker, daemon):
    async with agent(broker, Moody(None, 1)):
        await daemon.accepting()
        daemon.send(start("a", "stream"))
        await daemon.sees("a", "completed")
    log = []
    for held in daemon.entries("a"):
        assert held.offset == len(log)
        log += map(msgspec.json.decode, held.output)
        if held.state == "completed":
            break
    assert log == list(range(200))


async def test_malformed_commands_never_stop_the_agent(broker, daemon, caplog):
    draws = random.Random(1)
    junk = [b"", b"\xff", b'"', b"[" * 5000, b"-1", b"1e999", b"null", b'"\\ud800"', b"{}", b"9" * 30]
    async with agent(broker):
        await daemon.accepting()
        for number in range(1500):
            action = draws.choice(["pause", "drop", "rewind", "resume"])
            orders = (
                start(f"j{number % 7}", {"seconds": 0, "x": ["text"]}),
                Order(action, f"j{number % 5}", 1),
            )
            message = bytearray(daemon.command(*orders))
            at = draws.randrange(len(message))
            message[at : at + draws.randrange(4)] = draws.choice(junk)
            daemon.link.publish(TOPICS.hello() if number % 10 == 0 else daemon.commands, bytes(message))
            if number % 100 == 0:
                await daemon.link.flush()
        daemon.epoch = 2**52  # above any that the damage made
        while jobs := (await daemon.poll()).jobs:
            daemon.send(*[Order("drop", held.job, held.attempt) for held in jobs])
        daemon.send(start("after", {"seconds": 0}))
        await daemon.sees("after", "completed")
    events = [record.msg for record in caplog.records]
    assert events.count("malformed_message") == 1
    assert "mqtt_handler_failed" not in events


async def test_simulated_machines_join_their_networks_and_use_their_service(broker):
    network = {"capacity": 1, "users": {"ann": {}}}
    simulated = network | {"service": {"pmf": [0, 1]}, "simulate": {"machines": 2}}
    config = Config(slot="10ms", capacity=1, networks={"a/b": simulated, "real": network})
    stop = asyncio.Event()
    async with (
        ScriptedDaemon(broker.url, "sim-a/b-1").serving() as first,
        ScriptedDaemon(broker.url, "sim-a/b-2").serving() as second,
        simulated_agents(config, Mqtt(url=broker.url)) as agents,
    ):
        machines = asyncio.gather(*(one.run(stop) for one in agents))
        try:
            for daemon in (first, second):
                report = await daemon.accepting()
                assert (report.offers[0].network, report.offers[0].slots) == ("a/b", 1)
                daemon.send(start("a"))
                assert bytes((await daemon.sees("a", "completed")).result) == b'{"seconds":0.02}'
        finally:
            stop.set()
            await machines
