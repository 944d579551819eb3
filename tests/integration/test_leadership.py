"""One leader in this process, on a real SQLite store whose writes can be held up."""

import asyncio
import contextlib

import msgspec
import pytest

from dispatcher.api.port import Submission
from dispatcher.beliefs.prompt import Prompt
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon import leadership
from dispatcher.daemon.leadership import Leadership, Parts
from dispatcher.daemon.loop import journal
from dispatcher.daemon.observation.metrics import Metrics
from dispatcher.daemon.planning import planner
from dispatcher.protocol.direct import Direct
from dispatcher.protocol.messages import OfferReport
from dispatcher.store import open_store
from policies.base import PolicyError
from tests.support import rig
from tests.support.programs import until


@contextlib.asynccontextmanager
async def leading(folder, simulate=None, **settings):
    """Yields the term, and an event that must be set for writes to go through. There is no broker."""
    chat = {"capacity": 1, "default_user": {}, "simulate": simulate}
    config = Config.model_validate({"slot": 0.1, "capacity": 1, "networks": {"chat": chat}, **settings})
    store, disk = open_store(f"sqlite:///{folder}/store.db"), asyncio.Event()
    write = store.write

    async def held_write(*batch):
        await disk.wait()
        await write(*batch)

    store.write = held_write
    disk.set()
    leader = await Leadership.begin(
        config, Parts(store, Metrics(), Direct()), await store.lead(), await store.metadata()
    )
    duties = leader.duties(None)
    duties.pop("mqtt").close()
    tasks = [asyncio.create_task(duty) for duty in duties.values()]
    try:
        yield leader, disk
        assert not any(task.done() for task in tasks)
    finally:
        await asyncio.sleep(0)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        leader.end()
        await store.close()


def request(source="http", **fields):
    return Submission("ann", "chat", b"1", source, **fields)


def report(boot, **told):
    return msgspec.json.encode(rig.report(boot, offer=OfferReport(0, 1, network="chat", **told)))


async def test_a_store_that_hangs_gives_refusals_and_a_retry_finds_the_job(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_STALL_SECONDS", 0.05)
    async with leading(tmp_path) as (leader, disk):
        disk.clear()
        for key in ("first", "second"):
            with pytest.raises(Refused, match="isn't answering"):
                await leader.intake.submit(request(key=key))
        monkeypatch.undo()
        disk.set()
        job = await leader.intake.submit(request(key="first"))
        assert list(leader.driver.core.state.entries) == [job.id]


async def test_a_stop_waits_for_openai_clients_and_the_next_daemon_cancels_what_is_left(tmp_path):
    async with leading(tmp_path, jobs={"stop_grace": "100s"}) as (leader, _):
        job = await leader.intake.submit(request("openai"))
        stopping = asyncio.create_task(leader.serve_out())
        assert not (await asyncio.wait([stopping], timeout=0.2))[0]
        await leader.intake.cancel(job)
        await stopping
        left = await leader.intake.submit(request("openai"))
        await leader.save()
    with pytest.raises(Refused, match="has stopped"):
        await leader.intake.submit(Submission("late", "chat", b"1"))
    async with leading(tmp_path) as (leader, _):
        await leader.save()
        assert (await leader.intake.get(left.id)).state == "cancelled"


async def test_a_stop_takes_new_requests_until_its_grace_is_nearly_over(tmp_path, monkeypatch):
    async with leading(tmp_path, jobs={"stop_grace": "100s"}) as (leader, _):
        job = await leader.intake.submit(request("openai"))
        stopping = asyncio.create_task(leader.serve_out())
        assert not (await asyncio.wait([stopping], timeout=0.1))[0] and not leader.stopping
        monkeypatch.setattr(leadership, "_CLOSING_SHARE", 1)
        await until(lambda: leader.stopping)
        await leader.intake.cancel(job)
        await stopping


async def test_a_lone_daemon_that_is_too_busy_to_confirm_its_lead_still_leads(tmp_path, monkeypatch):
    monkeypatch.setattr(leadership, "LEADER_SECONDS", 0)
    async with leading(tmp_path) as (leader, _):
        assert leader.leads


async def test_max_tokens_limits_a_jobs_size_at_the_agents_pace(tmp_path):
    async with leading(tmp_path) as (leader, _):
        leader.driver.receive("edge", report("boot", tokens_per_second=50))
        await leader.intake.submit(request(prompt=Prompt(10, limit=100)))
        assert leader.driver.core.state.ranking.jobs(leader.driver.clock.now(), slice(1)).limit.tolist() == [
            20
        ]


async def test_a_policy_that_refuses_new_estimates_keeps_its_old_plan(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise PolicyError("not these")

    async with leading(tmp_path) as (leader, _):
        await leader.intake.submit(request())
        monkeypatch.setattr(planner, "build_policy", refuse)
        leader.driver.core.state.learner.observe_service("chat", "ann", 3, True)
        await until(lambda: "estimates_refused" in caplog.text)
        assert (await leader.intake.submit(Submission("bob", "chat", b"1"))).state == "queued"


async def test_a_real_agent_among_simulated_ones_draws_a_warning(tmp_path, caplog):
    async with leading(tmp_path, simulate={"machines": 1}) as (leader, _):
        for name in ("sim-chat-1", "edge"):
            leader.driver.receive(name, report("boot"))
        await until(lambda: "agent_among_simulated" in caplog.text)
