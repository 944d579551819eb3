"""Whatever one job's data raises fails that job alone, and a connected request never waits for the store."""

import asyncio

import pytest

from dispatcher.agent.backend import Backend
from dispatcher.api.port import Submission
from dispatcher.beliefs.prompt import Prompt
from dispatcher.core import invariants
from dispatcher.core.jobs.continuity import Continuity
from dispatcher.core.jobs.job import Usage
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon import leadership
from dispatcher.store import _rows, open_store
from dispatcher.store.base import Query, StoreError
from tests.support import stores
from tests.support.in_process import leading
from tests.support.programs import until


class Echo(Backend):
    def __init__(self):
        super().__init__(None, 64)
        self.go = asyncio.Event()
        self.go.set()

    def mode(self, payload):
        return "portable"

    async def run(self, work):
        work.emit("first")
        await self.go.wait()
        return work.payload


@pytest.fixture(params=["sqlite", "postgres"])
def place(request, tmp_path):
    """A store's URL, and a function that runs SQL in it."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/store.db", lambda statement: stores.sqlite(
            tmp_path / "store.db", statement
        )
    server = request.getfixturevalue("postgres")
    url = server.new_database()
    return url, lambda statement: server.sql(url, statement)


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path}/store.db"


def submit(leader, user, source="http", **fields):
    return leader.intake.submit(Submission(user, "chat", f'"{user}"'.encode(), source, **fields))


async def outcomes(leader, jobs):
    await until(lambda: all(job.finished for job in jobs))
    invariants.check(leader.driver.core)
    return [job.state for job in jobs]


def plant(monkeypatch, owner, method, is_bad):
    real = getattr(owner, method)

    def faulty(*given):
        if is_bad(*given):
            raise ZeroDivisionError
        return real(*given)

    monkeypatch.setattr(owner, method, faulty)


SPOTS = [(Continuity, "arrive"), (Lifecycle, "estimate"), (Lifecycle, "refresh")]


@pytest.mark.parametrize(("owner", "method"), SPOTS)
async def test_a_job_that_raises_at_intake_leaves_nothing_behind(url, monkeypatch, owner, method):
    plant(monkeypatch, owner, method, lambda _, entry, *rest: entry.job.user == "bad")
    async with leading(url, Echo()) as (leader, store):
        jobs = [await submit(leader, "ann")]
        with pytest.raises(ZeroDivisionError):
            await submit(leader, "bad", prompt=Prompt(40), deadline=60)
        jobs.append(await submit(leader, "bob"))
        assert await outcomes(leader, jobs) == ["completed"] * 2
        assert not leader.driver.core.state.buffers.jobs and not await store.find(Query(user="bad"))


@pytest.mark.parametrize(
    "prompt", [Prompt(40, limit=5 * 2**62), Prompt(10**400), Prompt(40, context=-(2**70))]
)
async def test_counts_that_no_arithmetic_could_take_are_refused(url, prompt):
    async with leading(url, Echo()) as (leader, _):
        with pytest.raises(Refused, match="far out of range"):
            await submit(leader, "bad", prompt=prompt)


async def test_a_submission_that_cannot_be_stored_is_refused_and_those_beside_it_are_not(place, monkeypatch):
    plant(monkeypatch, _rows.Ledger, "_change", lambda _, job: job.user in ("u3", "u7"))
    async with leading(place[0], Echo()) as (leader, _):
        answers = await asyncio.gather(*(submit(leader, f"u{n}") for n in range(20)), return_exceptions=True)
        refused = [answers.pop(7), answers.pop(3)]
        assert all(isinstance(one, Refused) and "can't be stored" in str(one) for one in refused)
        assert await outcomes(leader, answers) == ["completed"] * 18
        assert not leader.driver.journal.failing and not leader.driver.core.state.entries


DAMAGE = {
    "too large for MessagePack": lambda job: setattr(job, "usage", Usage(prompt_tokens=2**64)),
    "too large for a column": lambda job: setattr(job, "preemptions", 2**64),
    "of a type that the driver refuses": lambda job: setattr(job, "failures", object()),
    "against a constraint": lambda job: setattr(job, "failures", None),
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_an_outcome_that_cannot_be_stored_fails_its_job_alone(place, damage):
    async with leading(place[0], backend := Echo()) as (leader, store):
        backend.go.clear()
        jobs = [await submit(leader, f"u{n}") for n in range(5)]
        stream = await submit(leader, "reader", "openai")
        await until(lambda: stream.output)
        DAMAGE[damage](jobs[2]), DAMAGE[damage](stream)
        backend.go.set()
        expected = ["completed", "completed", "failed", "completed", "completed", "completed"]
        assert await outcomes(leader, [*jobs, stream]) == expected
        await until(lambda: not leader.driver.journal.unwritten_outcomes())
        await leader.driver.journal.flush(30)
        assert [(await store.get(job.id)).state for job in [*jobs, stream]] == expected
        assert "can't hold its record" in (await store.get(jobs[2].id)).error


async def test_a_job_ends_even_if_nothing_of_it_can_be_stored_any_more(url, monkeypatch):
    async with leading(url, backend := Echo()) as (leader, _):
        backend.go.clear()
        jobs = [await submit(leader, user) for user in ("bad", "ann")]
        plant(monkeypatch, _rows.Ledger, "_change", lambda _, job: job.user == "bad")
        backend.go.set()
        assert await outcomes(leader, jobs) == ["failed", "completed"]


async def test_what_a_clients_writer_raises_goes_to_that_client(url):
    async with leading(url, backend := Echo()) as (leader, _):
        backend.go.clear()
        jobs = [await submit(leader, user, "openai") for user in ("bad", "ann")]
        with pytest.raises(ZeroDivisionError):
            await leader.intake.changed(jobs[0], 30, lambda: 1 / 0)
        backend.go.set()
        assert await outcomes(leader, jobs) == ["completed"] * 2


async def stored(url, *jobs):
    store = open_store(url)
    await store.lead()
    await store.write(jobs, {})
    await store.close()


def open_job(name, **fields):
    return stores.job(id=name * 32, user=name, output=[b'"piece"'], processed=1.0, **fields)


ANYWHERE = [
    "UPDATE dispatcher_jobs SET history = {junk} WHERE \"user\" = 'b'",
    "UPDATE dispatcher_jobs SET usage = {junk} WHERE \"user\" = 'b'",
    "UPDATE dispatcher_jobs SET source = 'nowhere' WHERE \"user\" = 'b'",
    "UPDATE dispatcher_jobs SET processed = 1e300 WHERE \"user\" = 'b'",
    "UPDATE dispatcher_outputs SET pieces = {junk} WHERE job = 2",
]
ONLY = {
    "sqlite": [
        "DELETE FROM dispatcher_payloads WHERE job = 2",
        "UPDATE dispatcher_jobs SET attempt = 'many' WHERE \"user\" = 'b'",
        "UPDATE dispatcher_jobs SET submitted_at = 'noon' WHERE \"user\" = 'b'",
        "UPDATE dispatcher_jobs SET network = CAST(x'ff' AS TEXT) WHERE \"user\" = 'b'",
    ],
    "postgres": [
        "UPDATE dispatcher_jobs SET payload = NULL WHERE \"user\" = 'b'",
        "UPDATE dispatcher_jobs SET submitted_at = 'NaN' WHERE \"user\" = 'b'",
    ],
}


@pytest.mark.parametrize(
    ("place", "statement"),
    [(kind, statement) for kind, own in ONLY.items() for statement in ANYWHERE + own],
    indirect=["place"],
)
async def test_a_store_with_a_damaged_row_opens_and_only_that_job_fails(place, statement):
    url, sql = place
    await stored(url, *map(open_job, "abc"))
    sql(statement.format(junk="x'c1ff'" if url.startswith("sqlite") else r"'\xc1ff'"))
    async with leading(url, Echo()) as (leader, store):
        await until(lambda: not leader.driver.core.state.entries)
        await leader.driver.journal.flush(30)
        found = {job.user: job.state for job in await store.find(Query())}
        assert found == {"a": "completed", "b": "failed", "c": "completed"}
        assert (await leader.intake.get("b" * 32)).error and not await store.open_jobs()


@pytest.mark.parametrize("spot", ["measure", *SPOTS[1:]])
async def test_a_job_that_raises_in_recovery_fails_alone(url, monkeypatch, caplog, spot):
    await stored(url, open_job("a"), open_job("b", payload=b"666"), open_job("c"))
    if spot == "measure":
        plant(monkeypatch, leadership, "request_in", lambda route, payload: payload == b"666")
    else:
        plant(monkeypatch, *spot, lambda _, entry: entry.job.user == "b")
    async with leading(url, Echo()) as (leader, store):
        await until(lambda: not leader.driver.core.state.entries)
        invariants.check(leader.driver.core)
        assert [(await store.get(name * 32)).state for name in "abc"] == ["completed", "failed", "completed"]
        assert "ZeroDivisionError" in (await store.get("b" * 32)).error and "job_not_recovered" in caplog.text


@pytest.mark.parametrize("fault", ["hangs", "fails"])
async def test_a_connected_request_is_answered_and_found_while_the_store(url, fault):
    async with leading(url, Echo()) as (leader, store):
        write, mended = store.write, asyncio.Event()

        async def broken(*batch):
            if fault == "fails" and not mended.is_set():
                raise StoreError("the disk is full")
            await mended.wait()
            await write(*batch)

        store.write = broken
        for _ in range(2):
            job = await submit(leader, "ann", "openai")
            assert await outcomes(leader, [job]) == ["completed"] and job.result == b'"ann"'
            await asyncio.sleep(0.15)
        assert (await leader.intake.get(job.id)).state == "completed"
        assert len(await leader.intake.find(Query(states=["completed"]))) == 2
        mended.set()
        await until(lambda: not leader.driver.journal.unwritten_outcomes())
        assert (await store.get(job.id)).payload == b"null"


@pytest.mark.parametrize("is_searched_for", [False, True])
async def test_a_connected_request_can_be_read_in_the_turn_in_which_it_ends(url, is_searched_for):
    (backend := Echo()).go.clear()
    async with leading(url, backend) as (leader, _):
        job = await submit(leader, "ann", "openai")
        await until(lambda: job.output)
        leader.intake.abandon(job)
        if is_searched_for:
            ((_, found),) = await leader.intake.find(Query(user="ann"))
        else:
            found = await leader.intake.get(job.id)
        assert (found.id, found.state) == (job.id, "cancelled")
