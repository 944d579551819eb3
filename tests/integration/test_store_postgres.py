"""Election, fencing and server faults in the PostgreSQL store."""

import asyncio
import logging
import os
import signal
import traceback
from contextlib import contextmanager

import pytest

from dispatcher.store import open_store
from dispatcher.store.base import Fenced, Query, StoreError, StoreUnusable
from tests.support import stores
from tests.support.postgres import PASSWORD
from tests.support.programs import until
from tests.support.stores import child, fields, finished, job

psycopg = pytest.importorskip("psycopg")

LEADER = """if True:
    import asyncio, os, signal, sys
    from dispatcher.core.jobs.job import Job
    from dispatcher.store import _postgres, open_store

    def freeze():
        print("frozen")
        os.kill(os.getpid(), signal.SIGSTOP)

    async def freeze_after(*arguments, run=_postgres._fenced):
        _postgres._fenced = run
        await run(*arguments)
        freeze()

    async def main():
        store = open_store(sys.argv[1])
        await store.lead()
        if sys.argv[2] == "idle":
            freeze()
        else:
            _postgres._fenced = freeze_after
        jobs = [Job(str(n), "u", "n", b"{}", 1.0) for n in range(_postgres._STATEMENT_ROWS + 1)]
        for call in (store.write(jobs, {"late": b"1"}), store.prune(9.0, 9), store.confirm()):
            try:
                await call
            except Exception as error:
                print(type(error).__name__)
        await store.close()

    asyncio.run(main())
"""


@pytest.fixture
def url(postgres):
    return postgres.new_database()


@pytest.fixture
async def store(url, opened):
    store = opened(url)
    await store.lead()
    return store


def holder(postgres, url, lock):
    """The server processes that hold the lock of the leader (`L`) or of the writer (`W`)."""
    key = int.from_bytes(b"Age" + lock.encode())
    query = f"SELECT pid FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE classid = {key}"
    return [pid for (pid,) in postgres.sql(url, f"{query} AND datname = current_database()")]


@contextmanager
def stopped(pids):
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


async def test_of_daemons_starting_together_one_leads_and_the_rest_follow_in_turn(url, opened):
    waiting = {asyncio.create_task(each.lead()): each for each in [opened(url) for _ in range(3)]}
    epochs = []
    while waiting:
        (winner,), _ = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
        epochs.append(winner.result())
        leader = waiting.pop(winner)
        await leader.write([job()], {})
        assert len(await leader.open_jobs()) == len(epochs)
        assert not any(task.done() for task in waiting)
        await leader.close()
    assert epochs == sorted(set(epochs))


async def test_each_schema_has_its_own_store_and_leader(store, postgres, url, opened):
    other = opened(f"{url}?options=-csearch_path%3Dother".replace("postgresql:", "postgres:"))
    with pytest.raises(StoreUnusable, match="no schema"):
        await other.lead()
    postgres.sql(url, "CREATE SCHEMA other")
    await other.lead()
    await other.write([job()], {})
    await store.write([], {})
    assert await store.find(Query()) == []


@pytest.mark.parametrize("moment", ["idle", "mid-transaction"])
async def test_a_frozen_leader_loses_the_lock_and_changes_nothing_on_waking(url, opened, moment):
    with child(LEADER, url, moment) as former:
        assert former.stdout.readline() == "frozen\n"
        successor = opened(url)
        await successor.lead()
        await successor.write([done := finished(id="0")], {})
        former.send_signal(signal.SIGCONT)
        assert (await asyncio.to_thread(former.stdout.read)).split() == ["Fenced"] * 3
    assert [each.id for each in await successor.find(Query())] == ["0"]
    assert fields([await successor.get("0")]) == fields([done])
    assert await successor.metadata() == {}
    await successor.write([job()], {})


async def test_a_leader_without_its_lock_is_fenced_even_with_no_successor(store, postgres, url):
    postgres.sql(url, "SELECT pg_terminate_backend(%s, 30000)", holder(postgres, url, "L"))
    for call in (store.write([job()], {}), store.confirm()):
        with pytest.raises(Fenced):
            await call
    assert await store.find(Query()) == []


async def test_a_lost_write_connection_is_replaced_unnoticed(store, postgres, url):
    postgres.sql(url, "SELECT pg_terminate_backend(%s, 30000)", holder(postgres, url, "W"))
    await store.write([saved := job()], {})
    assert fields(await store.open_jobs()) == fields([saved])


async def test_a_stuck_write_times_out_keeps_the_lead_and_never_lands_late(store, url, opened, monkeypatch):
    await store.write([saved := job()], {})
    standby = asyncio.create_task(opened(url).lead())
    with psycopg.connect(url) as other, monkeypatch.context() as patch:
        patch.setattr("dispatcher.store._postgres._CALL_SECONDS", 4.0)  # longer than the lock may idle
        other.execute("SELECT FROM dispatcher_jobs FOR UPDATE")
        writing = asyncio.create_task(store.write([saved, job()], {}))
        await store.confirm()
        assert len(await store.open_jobs()) == 1
        with pytest.raises(StoreError, match="didn't answer") as failure:
            await writing
        assert failure.type is StoreError
        await store.write([], {})
    await store.write([saved], {})
    assert fields(await store.open_jobs()) == fields([saved])
    assert not standby.done()
    standby.cancel()


async def test_a_hung_server_gives_errors(store, postgres, url, monkeypatch):
    await store.find(Query())
    monkeypatch.setattr("dispatcher.store._postgres._BULK_SECONDS", 0.5)
    ours = "application_name = 'age-dispatcher' AND datname = current_database()"
    with stopped([pid for (pid,) in postgres.sql(url, f"SELECT pid FROM pg_stat_activity WHERE {ours}")]):
        calls = (store.confirm(), store.write([job()], {}), store.open_jobs())
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
        assert list(map(type, outcomes)) == [Fenced, Fenced, StoreError]
        await store.close()


async def test_giving_up_on_confirm_does_not_cost_the_lead(store, postgres, url):
    with stopped(holder(postgres, url, "L")), pytest.raises(TimeoutError):
        await asyncio.wait_for(store.confirm(), 0.05)
    await store.confirm()
    await store.write([job()], {})


async def test_closing_ends_a_standby_s_wait(store, url, opened, caplog):
    caplog.set_level(logging.INFO)
    standby = opened(url)
    waiting = asyncio.create_task(standby.lead())
    await until(lambda: "store_standby" in caplog.messages)
    await standby.close()
    with pytest.raises(StoreError):
        await waiting


async def test_leading_works_again_after_the_server_crashes(store, postgres, url, opened):
    await store.write([saved := job()], {})
    again = opened(url)
    postgres.stop()
    try:
        with pytest.raises(Fenced):
            await store.confirm()
        with pytest.raises(StoreError, match="refused") as failure:
            await again.lead()
        assert failure.type is StoreError
    finally:
        postgres.start()
    await again.lead()
    assert fields(await again.open_jobs()) == fields([saved])
    with pytest.raises(Fenced):
        await store.write([job()], {})


async def test_a_full_disk_fails_writes_until_there_is_room(postgres, opened):
    (disk := postgres.folder / "disk").mkdir()
    with stores.small_disk(disk, 24) as fill:
        os.chown(disk, postgres.folder.stat().st_uid, -1)
        postgres.sql(postgres.url(), f"CREATE TABLESPACE small LOCATION '{disk}'")
        url = postgres.new_database("TABLESPACE small")
        try:
            store = opened(url)
            await store.lead()
            filler = fill()
            large = job(payload=os.urandom(2**20))
            with pytest.raises(StoreError, match="No space") as failure:
                await store.write([large], {})
            assert failure.type is StoreError
            filler.unlink()
            await store.write([large], {})
            assert fields(await store.open_jobs()) == fields([large])
        finally:
            postgres.sql(postgres.url(), f"DROP DATABASE {url.rpartition('/')[2]} (FORCE)")
            postgres.sql(postgres.url(), "DROP TABLESPACE small")


@pytest.mark.parametrize(("configured", "used"), [("off", b"on"), ("remote_apply", b"remote_apply")])
async def test_commits_are_synchronous(postgres, url, opened, configured, used):
    store = opened(f"{url}?options=-csynchronous_commit%3D{configured}")
    await store.lead()
    postgres.sql(
        url,
        """CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN new.value = current_setting('synchronous_commit')::bytea; RETURN new; END $$;
        CREATE TRIGGER tell BEFORE INSERT ON dispatcher_notes FOR EACH ROW EXECUTE FUNCTION tell()""",
    )
    await store.write([], {"setting": b""})
    assert await store.metadata() == {"setting": used}


async def test_a_database_that_cannot_hold_unicode_is_refused(postgres, opened):
    with pytest.raises(StoreUnusable, match="encoding LATIN1"):
        await opened(postgres.new_database("ENCODING LATIN1 TEMPLATE template0")).lead()


@pytest.mark.parametrize(
    "password", ["hun@ter2", "hun/ter2", "hun%zzter2", "hun/x?ter2", "1/ter2", "ter2%ff"]
)
def test_an_unescaped_password_is_refused_without_being_quoted(url, password):
    with pytest.raises(StoreUnusable, match="percent-encode") as refusal:
        open_store(url.replace(PASSWORD, password))
    assert "ter2" not in "".join(traceback.format_exception(refusal.value))


async def test_a_wrong_password_stays_out_of_errors_and_logs(url, opened, caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.DEBUG, "psycopg")
    with pytest.raises(StoreError, match="password authentication failed") as failure:
        await opened(url.replace(PASSWORD, "hun%40ter2")).lead()
    assert "ter2" not in f"{failure.value} {caplog.text}"
