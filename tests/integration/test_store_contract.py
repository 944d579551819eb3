"""What every store must do, run against each."""

import asyncio
import dataclasses
import itertools
import math
import random
import sqlite3
import time
from array import array
from contextlib import closing

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.core.jobs.job import FINISHED, OPEN, Job, Usage
from dispatcher.daemon import saved_state
from dispatcher.store.base import DAY, HOUR, Fenced, Query, StoreError, StoreUnusable, UsageQuery
from tests.support import stores
from tests.support.programs import ROOT
from tests.support.stores import child, fields, finished, job

ODD_TEXT = ["", "007", "NULL", "a\0b", "\ud83d", "\\u0000\\", "'; --\"%s?{,}", "é🙂\u2028\r\n "]


class Sqlite:
    name = "sqlite"

    def __init__(self, request):
        self.path = request.getfixturevalue("tmp_path") / "store.db"
        self.url = f"sqlite:///{self.path}"

    def sql(self, statement):
        return stores.sqlite(self.path, statement)

    def script(self, text):
        with closing(sqlite3.connect(self.path)) as db:
            db.executescript(text)

    def format(self):
        return self.sql("PRAGMA user_version")[0][0]

    def set_format(self, number):
        self.sql(f"PRAGMA user_version = {number}")

    def tables(self):
        return self.sql("SELECT name FROM sqlite_master WHERE type = 'table'") if self.path.exists() else []

    def size(self):
        return self.sql("PRAGMA page_count")[0][0]

    def bytes_logged(self):
        return self.path.with_name("store.db-wal").stat().st_size

    def empty_log(self):
        self.sql("PRAGMA wal_checkpoint(TRUNCATE)")


class Postgres:
    name = "postgres"

    def __init__(self, request):
        self.server = request.getfixturevalue("postgres")
        self.url = self.server.new_database()

    def sql(self, statement):
        return self.server.sql(self.url, statement)

    script = sql

    def format(self):
        return self.sql("SELECT format FROM dispatcher_meta")[0][0]

    def set_format(self, number):
        self.sql(f"UPDATE dispatcher_meta SET format = {number}")

    def tables(self):
        return self.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")

    def size(self):
        self.sql("VACUUM dispatcher_jobs, dispatcher_outputs")  # as autovacuum would, given time
        return self.sql("SELECT pg_total_relation_size('dispatcher_jobs')")[0][0]

    def bytes_logged(self):
        return self.sql(f"SELECT pg_current_wal_lsn() - '{self.start}'")[0][0]

    def empty_log(self):
        self.start = self.sql("SELECT pg_current_wal_lsn()")[0][0]


@pytest.fixture(params=[Sqlite, Postgres], ids=lambda kind: kind.name)
def place(request):
    return request.param(request)


@pytest.fixture
async def store(place, opened):
    store = opened(place.url)
    await store.lead()
    return store


def migrations(place):
    return pytest.importorskip(f"dispatcher.store._{place.name}_schema").MIGRATIONS


def full_job(text, **changes):
    made = Job(
        id=f"id{text}",
        user=text,
        network=text,
        payload=bytes(range(256)),
        submitted_at=1_700_000_000.1234567,
        source="openai",
        deadline=math.inf,
        size_limit=5e-324,
        state="preempted",
        attempt=2**53,
        failures=2**31,
        preemptions=3,
        processed=0.1 + 0.2,
        agent=text,
        started_at=7,
        finished_at=0.0,
        output=[b"", b'"a"', b"\0\n"],
        result=b"",
        error=text,
        history=[(0.1 + 0.7, "queued", text), (1e21, text, "")],
    )
    return dataclasses.replace(made, **changes)


async def test_usage_is_kept_and_so_are_keyed_hashes_of_a_finished_jobs_prompt(store):
    usage, prompt = Usage(1.5, 700, None, 9, 4, 8192), Prompt(2800, array("I", [7, 2**32 - 1, 7]), 512)
    more = {"usage": usage, "prompt": prompt, "key": "k", "own_cached": 3, "spent": {"slots": 0.5}}
    await store.write([finished(salt="s", **more), job(submitted_at=0.0, salt="s", **more)], {})
    done, waiting = await store.find(Query())
    assert [(each.usage, each.key, each.own_cached, each.spent) for each in (done, waiting)] == [
        (usage, "k", 3, {"slots": 0.5})
    ] * 2
    assert (waiting.prompt, waiting.salt, done.salt, done.prompt.size) == (None, "s", "", 2800)
    first, second, third = done.prompt.blocks
    assert first == third != second and not {first, second} & set(prompt.blocks)


def answered(at, tokens=1, **more):
    phases = {"submitted_at": at - 3, "spent": {"slots": 1.0}, "phase": "writing"}
    return finished(at, usage=Usage(at, 10 * tokens, 4 * tokens, tokens), **phases | more)


async def test_each_outcome_is_totalled_once_and_outlives_its_job(store, place):
    noon = 100 * DAY + 12 * HOUR
    jobs = [
        answered(noon - 1, 1, user="a\0", key="k", agent="model@gpu"),
        answered(noon + 1, 2, user="a\0", key="k", agent="gpu"),
        answered(noon + DAY, 4, user="b", state="cancelled"),
        answered(noon + DAY, 0, user="b", state="failed"),
    ]
    await store.write([job(id=jobs[0].id, user="a\0"), job()], {})
    for _ in range(2):  # as after a write that only seemed to fail
        await store.write(jobs, {})
    assert await store.prune(math.inf, 9) == 4

    async def summed(since, *by, **more):
        return dict(await store.usage(UsageQuery(since, by, **more)))

    assert await summed(0, "user", "key", "machine") == {
        ("a\0", "k", "gpu"): (2, 0, 0, 30, 12, 3, 4, 2),
        ("b", "", ""): (2, 1, 1, 40, 16, 4, 4, 2),
    }
    by_day = await summed(noon, "day")
    assert {day: tally.output_tokens for (day,), tally in by_day.items()} == {100 * DAY: 2, 101 * DAY: 4}
    assert list(await summed(0, "user", limit=1)) == [("b",)]
    assert (await summed(0, "network", user="a\0"))["chat",].requests == 2

    await store.write([answered(noon)], {}, skew=30 * DAY)
    await store.prune(0.0, 9)
    assert place.sql(f"SELECT start FROM dispatcher_totals WHERE span = {HOUR}") == [(noon + 30 * DAY,)]
    assert (await summed(0, "network"))["chat",].requests == 5


async def test_find_pages_through_the_slowest_of_a_period(store):
    draw = random.Random(5)
    jobs = [
        finished(at + draw.randrange(8), submitted_at=at, user=draw.choice("ab"), state=draw.choice(FINISHED))
        for at in draw.choices(range(20), k=150)
    ]
    await store.write([*jobs, job(submitted_at=9, user="a")], {})

    def position(each):
        return each.finished_at - each.submitted_at, each.id

    query, found = Query("a", "chat", limit=7, since=5, until=15, slower_than=2), []
    while page := await store.find(query):
        found, query = found + page, dataclasses.replace(query, before=position(page[-1]))
    wanted = [each for each in jobs if each.user == "a" and 5 <= each.submitted_at < 15]
    assert list(map(position, found)) == sorted((p for p in map(position, wanted) if p[0] >= 2), reverse=True)
    assert len(await store.find(Query("a", since=5, until=15))) == len(wanted) + 1


async def test_every_field_comes_back_exactly(store):
    jobs = [*map(full_job, ODD_TEXT), job(payload=b"")]
    await store.write(jobs, {})
    assert fields([await store.get(each.id) for each in jobs]) == fields(jobs)
    for text in ODD_TEXT:
        expected = full_job(text, payload=b"", output=[], result=None, history=[])
        assert fields(await store.find(Query(user=text, network=text))) == fields([expected])
    assert await store.get("none\0") is None


async def test_every_changing_field_is_updated(store):
    changed = full_job("x")
    first = Job(changed.id, "x", "x", changed.payload, changed.submitted_at, changed.source)
    await store.write([first], {})
    await store.write([changed], {})
    assert fields([await store.get(changed.id)]) == fields([changed])


async def test_large_jobs_come_back_whole(store):
    large = random.Random(1).randbytes(16 * 2**20)
    jobs = [job(), job(payload=large), finished(result=large, output=[large[:99], large]), job()]
    await store.write(jobs, {"note": b"kept"})
    same = fields([await store.get(each.id) for each in jobs]) == fields(jobs)
    assert same
    assert await store.metadata() == {"note": b"kept"}


async def test_an_update_writes_neither_payload_nor_earlier_output_again(store, place):
    noise = random.Random(1).randbytes(2**21)
    large = job(payload=noise, output=[noise])
    await store.write([large], {})
    place.empty_log()
    large.state, large.agent = "running", "gpu-1"
    large.output.append(b"1")
    await store.write([large], {})
    assert 0 < place.bytes_logged() < len(noise) / 4


async def test_batches_of_any_size_survive_a_restart_oldest_first(store, place, opened):
    clock = itertools.count(0, -1)
    jobs = []
    for size in (0, 1, 9, 17, 100, 513, 1001):
        batch = [job(submitted_at=next(clock), state=OPEN[at % 3]) for at in range(size)]
        await store.write([*batch, finished()], {})
        jobs += batch
    await store.close()
    again = opened(place.url)
    await again.lead()
    assert fields(await again.open_jobs()) == fields(reversed(jobs))


async def test_output_follows_appends_fresh_starts_and_reloads(store):
    draw = random.Random(2)
    current = job()
    for step in range(150):
        match draw.choice(["append", "append", "append", "start over", "reload", "nothing"]):
            case "append":
                current.output += [b"%d" % step] * draw.randint(1, 3)
            case "start over":
                current.output = [b"new%d" % step] * draw.randint(0, 9)
            case "reload" if step:
                (current,) = await store.open_jobs()
        await store.write([current], {})
        assert fields([await store.get(current.id)]) == fields([current])


async def test_jobs_are_read_before_the_write_suspends(store):
    changing = job(output=[b"1"])
    before = fields([changing])
    writing = asyncio.create_task(store.write([changing], {}))
    await asyncio.sleep(0)
    changing.state = "running"
    changing.output.append(b"2")
    changing.history.append((1.0, "started", ""))
    await writing
    assert fields(await store.open_jobs()) == before
    await store.write([changing], {})
    assert fields(await store.open_jobs()) == fields([changing])


async def test_a_cancelled_write_is_never_applied_after_the_next(store):
    changing = job(output=[b"1"])
    writing = asyncio.create_task(store.write([changing], {}))
    await asyncio.sleep(0)
    writing.cancel()
    changing.output = [b"2", b"3"]
    await store.write([changing], {})
    assert fields(await store.open_jobs()) == fields([changing])


async def test_a_finished_job_never_changes(store, place):
    done = finished(output=[b"1"])
    second_outcome = finished(id=done.id, state="failed", output=[b"2"])
    await store.write([job(id=done.id), done, second_outcome], {})
    await store.write([second_outcome], {})
    await store.write([job(id=done.id), bystander := job()], {})
    with pytest.raises(Exception, match="a finished job never changes"):
        place.sql("UPDATE dispatcher_jobs SET state = 'queued'")
    assert fields([await store.get(done.id)]) == fields([done])
    assert fields(await store.open_jobs()) == fields([bystander])


async def test_a_late_update_does_not_revive_a_pruned_job(store):
    stale = job()
    await store.write([finished(id=stale.id)], {})
    await store.write([stale], {})
    await store.prune(9.0, 9)
    await store.write([stale], {})
    assert await store.open_jobs() == []


@pytest.mark.parametrize("size", [2, 1100])
async def test_a_write_is_all_or_nothing(store, size):
    jobs = [job(output=[b"1"]) for _ in range(size)]
    with pytest.raises(StoreError) as refusal:
        await store.write([*jobs, job(source=None, payload=b"private")], {"note": b"1"})
    assert "private" not in str(refusal.value)
    assert (await store.find(Query()), await store.metadata()) == ([], {})
    await store.write(jobs, {})
    assert fields([await store.get(jobs[0].id)]) == fields(jobs[:1])


async def test_notes_are_set_replaced_and_deleted(store):
    metadata = {text: text.encode(errors="replace") for text in ODD_TEXT}
    await store.write([], {**metadata, "replaced": b"1", "deleted": b"1"})
    await store.write([job()], {"replaced": b"2", "deleted": None})
    await store.write([], {"absent": None})
    assert await store.metadata() == {**metadata, "replaced": b"2"}


async def test_find_filters_and_pages_through_equal_times(store):
    draw = random.Random(3)
    jobs = [
        job(
            user=draw.choice("ab"),
            network=draw.choice("xy"),
            state=draw.choice(OPEN + FINISHED),
            submitted_at=draw.randrange(12) / 10,
        )
        for _ in range(120)
    ]
    await store.write(jobs, {})
    jobs.sort(key=lambda each: (each.submitted_at, each.id), reverse=True)
    for user, network, states in itertools.product([None, "a", "A"], [None, "x"], [(), OPEN, ["failed"] * 2]):
        found, before = [], None
        while page := await store.find(Query(user, network, states, before, limit=13)):
            assert len(page) <= 13
            found += [each.id for each in page]
            before = (page[-1].submitted_at, page[-1].id)
        assert found == [
            each.id
            for each in jobs
            if user in (None, each.user) and network in (None, each.network)
            if not states or each.state in states
        ]


async def test_prune_deletes_only_what_has_expired_oldest_first(store, place):
    kept = [job(), finished(at=5.0)]
    old = [finished(at=at, output=[b"1"]) for at in (3.0, 2.0, 1.0)]
    await store.write(kept + old, {})
    assert await store.prune(5.0, 2) == 2
    assert [await store.get(each.id) is None for each in old] == [False, True, True]
    assert [await store.prune(5.0, 2), await store.prune(5.0, 2)] == [1, 0]
    assert {each.id for each in await store.find(Query())} == {each.id for each in kept}
    assert place.sql("SELECT count(*) FROM dispatcher_outputs") == [(0,)]


async def test_size_levels_off_under_retention(store, place):
    payload = random.Random(4).randbytes(1000)
    sizes = []
    for turn in range(24):
        jobs = [job(payload=payload, submitted_at=turn) for _ in range(200)]
        await store.write(jobs, {})
        for each in jobs:
            each.state, each.finished_at = "completed", turn
        await store.write(jobs, {})
        await store.prune(turn - 2, 1000)
        sizes.append(place.size())
    assert max(sizes[12:]) < 1.2 * max(sizes[:12])


async def test_the_epoch_rises_even_if_the_clock_goes_back(place, opened):
    start = time.time() * 1000
    first = opened(place.url)
    assert await first.lead() >= start - 1
    await first.close()
    place.sql(f"UPDATE dispatcher_meta SET epoch = {2**52}")
    assert await opened(place.url).lead() == 2**52 + 1


async def test_a_newer_epoch_fences_the_writer(store, place):
    await store.write([finished()], {})
    place.sql("UPDATE dispatcher_meta SET epoch = epoch + 1")
    with pytest.raises(Fenced):
        await store.write([job()], {"note": b"1"})
    with pytest.raises(Fenced):
        await store.confirm()
    assert (await store.open_jobs(), await store.metadata()) == ([], {})


async def test_a_newer_epoch_fences_pruning(store, place):
    await store.write([finished()], {})
    place.sql("UPDATE dispatcher_meta SET epoch = epoch + 1")
    with pytest.raises(Fenced):
        await store.prune(9.0, 9)
    assert len(await store.find(Query())) == 1


async def test_a_reader_works_beside_the_leader_and_cannot_write(store, place, opened):
    reader = opened(place.url)
    assert await reader.find(Query()) == []
    await store.write([added := job()], {})
    assert [each.id for each in await reader.find(Query())] == [added.id]
    with pytest.raises(Fenced):
        await reader.write([job()], {})
    await store.confirm()


async def test_a_reader_creates_no_store(place, opened):
    with pytest.raises(StoreUnusable, match="there is no store at"):
        await opened(place.url).find(Query())
    assert place.tables() == []


async def test_a_closed_store_refuses_everything(store):
    await store.close()
    for call in (store.lead(), store.confirm(), store.write([], {}), store.get("x"), store.prune(1.0, 1)):
        with pytest.raises(StoreError):
            await call


async def test_what_was_acknowledged_survives_kill_9(place, opened):
    program = """if True:
        import asyncio, sys
        from dispatcher.core.jobs.job import Job
        from dispatcher.store import open_store

        async def main():
            store = open_store(sys.argv[1])
            await store.lead()
            for turn in range(10**6):
                await store.write([Job(f"{turn}.{n}", "u", "n", b"{}", turn) for n in range(5)], {})
                print(turn)

        asyncio.run(main())
    """
    with child(program, place.url) as writer:
        for _ in range(20):
            writer.stdout.readline()
        writer.kill()
        acknowledged = 20 + len(writer.stdout.readlines())
    store = opened(place.url)
    await store.lead()
    assert len(await store.open_jobs()) in (5 * acknowledged, 5 * acknowledged + 5)


async def test_a_newer_format_is_refused_untouched(store, place, opened):
    await store.close()
    place.set_format(99)
    before = place.sql("SELECT * FROM dispatcher_meta")
    for call in (opened(place.url).lead(), opened(place.url).find(Query())):
        with pytest.raises(StoreUnusable, match="format 99, from a newer release"):
            await call
    assert place.sql("SELECT * FROM dispatcher_meta") == before


async def test_a_foreign_database_is_refused_untouched(place, opened):
    place.sql("CREATE TABLE dispatcher_jobs (driver text)")
    with pytest.raises(StoreUnusable, match="another program's"):
        await opened(place.url).lead()
    assert place.tables() == [("dispatcher_jobs",)]


@pytest.mark.parametrize("damage", ["DROP TABLE dispatcher_notes", "DELETE FROM dispatcher_meta"])
async def test_a_damaged_store_is_refused(store, place, opened, damage):
    await store.close()
    place.sql(damage)
    with pytest.raises(StoreUnusable, match="corrupt"):
        await opened(place.url).lead()


async def test_only_the_leader_migrates_and_all_or_nothing(store, place, opened):
    await store.close()
    step = (lambda text: (text,)) if place.name == "sqlite" else str
    steps = migrations(place)
    released = len(steps)
    try:
        steps += [step("CREATE TABLE added (x integer)"), step("not SQL")]
        with pytest.raises(StoreError):
            await opened(place.url).lead()
        with pytest.raises(StoreUnusable, match=f"older format {released}"):
            await opened(place.url).find(Query())
        assert ("added",) not in place.tables()
        steps.pop()
        await opened(place.url).lead()
        assert ("added",) in place.tables()
        assert await opened(place.url).find(Query()) == []
    finally:
        del steps[released:]


FORMAT_1_OPEN = [full_job("é\0\\", deadline=2e9, size_limit=2.5), job(id="plain", submitted_at=2e9)]
FORMAT_1_DONE = finished(id="done", output=[b"1", b"2"])


async def test_a_store_of_format_1_opens_whole(place, opened):
    place.script((ROOT / f"tests/data/store/{place.name}-1.sql").read_text(encoding="utf-8"))
    reader, store = opened(place.url), opened(place.url)
    assert [each.usage for each in await reader.find(Query())] == [None] * 3  # as `export` reads it
    await store.lead()
    assert fields(await store.open_jobs()) == fields(FORMAT_1_OPEN)
    assert await store.metadata() == {"learned": b"\0\1"}
    await store.write([added := job(usage=Usage(output_tokens=5)), job(id="done")], {})
    assert added.usage in [each.usage for each in await reader.find(Query())]
    assert fields([await store.get("done"), await store.get(added.id)]) == fields([FORMAT_1_DONE, added])
    assert await store.prune(9.0, 9) == 1


async def test_a_store_of_format_2_is_read_as_it_is_and_then_migrated(place, opened):
    place.script((ROOT / f"tests/data/store/{place.name}-2.sql").read_text(encoding="utf-8"))
    usage, prompt = Usage(1.5, 300, 128, 7, 4, 8192), Prompt(1200, [1, 2**32 - 1], 512)
    reader, store = opened(place.url), opened(place.url)
    (done,) = await reader.find(Query(states=FINISHED))  # as `export` reads it
    assert (done.usage, done.prompt, place.format()) == (usage, prompt, 2)
    await store.lead()
    assert place.format() == 4  # which the release before refuses by name
    (paused,) = await store.open_jobs()
    assert (paused.usage, paused.output) == (Usage(1.5, output_tokens=1), [b'"a"'])
    paused.usage = usage._replace(engine_slotted=True, ending="tool", pausable=False, session="done", gap=0.5)
    await store.write([paused], {})
    assert {each.usage for each in await reader.find(Query())} == {usage, paused.usage}


async def test_a_store_of_format_3_opens_with_each_request_beside_its_route(place, opened):
    place.script((ROOT / f"tests/data/store/{place.name}-3.sql").read_text(encoding="utf-8"))
    (done,) = await opened(place.url).find(Query(states=FINISHED))
    assert (done.usage.session, done.prompt, place.format()) == ("chat", Prompt(1200, [1, 2**32 - 1]), 3)
    store = opened(place.url)
    await store.lead()
    (keyed,) = await store.find(Query(states=FINISHED))
    assert keyed.usage == done.usage and len({*keyed.prompt.blocks, *done.prompt.blocks}) == 4
    [(names, tally)] = await store.usage(UsageQuery(0, ["user"]))
    assert (names, tally[:6]) == ((done.user,), (1, 0, 0, *done.usage[1:4]))
    jobs = {each.id: each for each in await store.open_jobs()}
    assert {name: (each.route, each.payload) for name, each in jobs.items() if name != "huge"} == {
        "chat": ("/v1/chat/completions", b'{"messages":[{"role":"user","content":"Hi"}]}'),
        "completion": ("/v1/completions", b'{"prompt":"Once"}'),
        "embedding": ("/v1/embeddings", '{"input":"\\u0000é"}'.encode()),
        "command": ("", b'{"route":"north","body":"parcel"}'),
    }
    assert (jobs["chat"].state, len(jobs["chat"].output)) == ("preempted", 2)
    # Or repeating its idempotency key would be taken for another request.
    assert (await store.get("done")).payload == b'{"input":"a"}'


@pytest.mark.parametrize("machine", ["gpu", ""])
async def test_an_agent_that_was_enrolled_in_an_older_format_has_one_offer(place, opened, machine):
    dump = (ROOT / f"tests/data/store/{place.name}-3.sql").read_text(encoding="utf-8")
    if not machine:  # as format 1 had it
        dump = dump.replace(b',"gpu"'.hex(), "").replace(b',"gpu"'.hex().upper(), "")
    place.script(dump)
    store = opened(place.url)
    await store.lead()
    [enrolment] = saved_state.read(await store.metadata(), 0.1).agents
    assert enrolment == (("edge", "b00t"), 10.0, ((0, "", "chat", 4, "", machine),))
