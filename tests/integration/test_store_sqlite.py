"""The SQLite store's files, lock and disk."""

import asyncio
import os
import signal
import sqlite3
import stat
import sys
from contextlib import closing

import pytest

from dispatcher.store import open_store
from dispatcher.store.base import Fenced, Query, StoreError, StoreUnusable
from tests.support import stores
from tests.support.stores import child, fields, job


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state" / "store.db"


@pytest.fixture
async def store(path, opened):
    store = opened(f"sqlite:///{path}")
    await store.lead()
    return store


@pytest.mark.parametrize(
    "url", ["", "x.db", "sqlite://x.db", "sqlite:///", "sqlite:///:memory:", "mysql://u:secret@127.0.0.1/x"]
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(StoreUnusable, match=r"store\.url must") as refusal:
        open_store(url)
    assert "secret" not in str(refusal.value)


def test_a_missing_driver_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(StoreUnusable, match="pip install 'psycopg"):
        open_store("postgresql://127.0.0.1/x")


async def test_a_relative_path_gets_its_folder_and_private_files(tmp_path, monkeypatch, opened):
    monkeypatch.chdir(tmp_path)
    store = opened("sqlite:///a b/é?#%41.db")
    assert list(tmp_path.iterdir()) == []
    await store.lead()
    await store.write([job()], {})
    assert len(await store.find(Query())) == 1
    modes = {each.name: stat.S_IMODE(each.stat().st_mode) for each in tmp_path.rglob("*")}
    assert modes == {"a b": 0o700} | {f"é?#%41.db{end}": 0o600 for end in ("", "-wal", "-shm", "-lock")}


async def test_a_clean_stop_leaves_everything_in_one_file(store, path):
    await store.write([job()], {})
    await store.find(Query())
    await store.close()
    assert sorted(each.name for each in path.parent.iterdir()) == ["store.db", "store.db-lock"]


async def test_a_restored_copy_is_made_private(store, path, opened):
    await store.write([saved := job()], {})
    copy = path.with_name("copy.db")
    stores.sqlite(path, f"VACUUM INTO '{copy}'")
    copy.chmod(0o644)
    restored = opened(f"sqlite:///{copy}")
    await restored.lead()
    assert fields(await restored.open_jobs()) == fields([saved])
    assert {stat.S_IMODE(each.stat().st_mode) for each in path.parent.glob("copy.db*")} == {0o600}


async def test_a_path_that_cannot_be_a_file_is_refused(tmp_path, opened):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "store.db"):
        with pytest.raises(StoreUnusable, match=r"not a file|can't open"):
            await opened(f"sqlite:///{path}").lead()


async def test_a_second_daemon_is_refused_by_any_path(store, path, tmp_path, opened):
    (tmp_path / "link.db").symlink_to(path)
    (tmp_path / "folder").symlink_to(path.parent)
    for other in (path, "link.db", "folder/store.db", "state/../state/store.db"):
        with pytest.raises(StoreUnusable, match="another daemon is using"):
            await opened(f"sqlite:///{tmp_path / other}").lead()
    os.link(path, tmp_path / "hard.db")
    with pytest.raises(StoreUnusable, match="hard link"):
        await opened(f"sqlite:///{tmp_path}/hard.db").lead()
    await store.write([job()], {})


async def test_exactly_one_of_two_daemons_starting_together_leads(tmp_path, opened):
    for turn in range(5):
        pair = [opened(f"sqlite:///{tmp_path}/{turn}.db").lead() for _ in range(2)]
        assert set(map(type, await asyncio.gather(*pair, return_exceptions=True))) == {int, StoreUnusable}


async def test_deleting_the_lock_file_still_leaves_one_writer(store, path, opened):
    path.with_name("store.db-lock").unlink()
    await opened(f"sqlite:///{path}").lead()
    with pytest.raises(Fenced):
        await store.write([job()], {})


async def test_the_lock_dies_with_its_process_though_a_child_lives_on(path, opened):
    program = """if True:
        import asyncio, os, sys
        from dispatcher.store import open_store

        store = open_store(sys.argv[1])
        asyncio.run(store.lead())
        if os.fork():
            print("leading")
        sys.stdin.read()
        os._exit(0)
    """
    with child(program, f"sqlite:///{path}") as daemon:
        assert daemon.stdout.readline() == "leading\n"
        store = opened(f"sqlite:///{path}")
        with pytest.raises(StoreUnusable, match="another daemon"):
            await store.lead()
        daemon.send_signal(signal.SIGKILL)
        daemon.wait()
        assert await store.lead() > 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"slot: 100ms\n" * 50,
        lambda data: data[: len(data) // 2],
        lambda data: data[:-4096] + b"\xff" * 4096,
    ],
    ids=["text", "truncated", "bad page"],
)
async def test_a_corrupt_file_is_refused_untouched(store, path, opened, damage):
    await store.write([job() for _ in range(300)], {})
    await store.close()
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(StoreUnusable, match="corrupt"):
        await opened(f"sqlite:///{path}").lead()
    assert path.read_bytes() == damaged


async def test_reads_do_not_wait_for_a_stalled_write(store, path):
    await store.write([saved := job()], {})
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        writing = asyncio.create_task(store.write([job()], {}))
        await asyncio.sleep(0)
        assert fields([await store.get(saved.id)]) == fields([saved])
        await store.confirm()
        assert not writing.done()
    await writing


@pytest.fixture
def fill_disk(tmp_path):
    with stores.small_disk(tmp_path, 4) as fill:
        yield fill


async def test_a_full_disk_fails_writes_until_there_is_room(fill_disk, store):
    await store.write([running := job(output=[b"1"])], {})
    filler = fill_disk()
    running.output.append(b"2")
    for added in (job(), job(payload=bytes(2**20))):
        with pytest.raises(StoreError, match="disk is full") as failure:
            await store.write([running, added], {})
        assert failure.type is StoreError
    assert [each.output for each in await store.open_jobs()] == [[b"1"]]
    filler.unlink()
    added.submitted_at += 1
    await store.write([running, added], {})
    assert fields(await store.open_jobs()) == fields([running, added])


def test_a_failing_disk_fails_writes_until_it_recovers(path):
    program = """if True:
        import asyncio, resource, sys
        from dispatcher.core.jobs.job import Job
        from dispatcher.store import open_store

        async def main():
            store = open_store(sys.argv[1])
            await store.lead()
            usual, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
            for name, limit in [("before", usual), ("during", 1), ("after", usual)]:
                resource.setrlimit(resource.RLIMIT_FSIZE, (limit, hard))
                try:
                    await store.write([Job(name, "u", "n", b"{}", 1.0)], {})
                except Exception as error:
                    print(name, type(error).__name__)
            print(*sorted(job.id for job in await store.open_jobs()))

        asyncio.run(main())
    """
    with child(program, f"sqlite:///{path}") as writer:
        assert writer.stdout.read() == "during StoreError\nafter before\n"
    assert stores.sqlite(path, "PRAGMA integrity_check") == [("ok",)]
