"""The SQLite store: one thread writes and another reads, so no read waits for an fsync."""

import asyncio
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from itertools import chain
from pathlib import Path
from typing import TypeVar

from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.tally import Tally
from dispatcher.store import _rows, _sql
from dispatcher.store._rows import CHANGE, COLUMNS, Row
from dispatcher.store._sqlite_file import FENCED, explained, open_reader, open_writer
from dispatcher.store._sqlite_schema import take_over
from dispatcher.store.base import Fenced, Query, Store, StoreError, UsageQuery

_T = TypeVar("_T")

_STATEMENT_ROWS = 512
_STATEMENT_BYTES = 2**20  # a cached statement keeps a copy of its last parameters

# Each statement gives up the GIL, and winning it back from a busy event loop takes up to 5 ms. So a
# batch is one INSERT into this view, whose triggers do the rest. A row with no state is metadata, with
# its key in `id` and its value in `payload`; a row with no id is padding.
_INBOX = f"""
CREATE TEMP VIEW inbox ({", ".join(CHANGE)}) AS SELECT {", ".join(["NULL"] * len(CHANGE))};

CREATE TEMP TRIGGER save_job INSTEAD OF INSERT ON inbox
WHEN new.state IS NOT NULL
    AND coalesce((SELECT {_sql.IS_OPEN} FROM dispatcher_jobs WHERE id = new.id), new.payload IS NOT NULL)
BEGIN
    INSERT INTO dispatcher_jobs ({_sql.JOB_COLUMNS}) VALUES ({", ".join(f"new.{name}" for name in COLUMNS)})
        ON CONFLICT (id) DO UPDATE SET {_sql.UPDATE_CHANGING};
    INSERT INTO dispatcher_payloads
        SELECT serial, new.payload FROM dispatcher_jobs WHERE new.payload IS NOT NULL AND id = new.id
        ON CONFLICT DO NOTHING;
    DELETE FROM dispatcher_outputs WHERE new.output_from IS NOT NULL
        AND job = (SELECT serial FROM dispatcher_jobs WHERE id = new.id) AND first_piece >= new.output_from;
    INSERT INTO dispatcher_outputs SELECT serial, new.output_from, new.output
        FROM dispatcher_jobs WHERE new.output IS NOT NULL AND id = new.id;
    INSERT INTO dispatcher_totals
        SELECT span, new.hour / span * span, new."user", new.key, new.network, new.machine,
            {", ".join(f"new.{name}" for name in Tally._fields)}
        FROM {_sql.SPANS} WHERE new.hour IS NOT NULL {_sql.ADD_TO_TOTAL};
END;

CREATE TEMP TRIGGER save_note INSTEAD OF INSERT ON inbox WHEN new.state IS NULL AND new.id IS NOT NULL
BEGIN
    DELETE FROM dispatcher_notes WHERE key = new.id;
    INSERT INTO dispatcher_notes SELECT new.id, new.payload WHERE new.payload IS NOT NULL;
END;
"""
# The lock keeps a second daemon out, unless someone deletes its file.
_FENCE = f"""
CREATE TEMP TRIGGER fence_{{name}} {{event}} BEGIN
    SELECT RAISE(ABORT, '{FENCED}') FROM dispatcher_meta WHERE epoch != {{epoch}};
END;
"""
_PADDING = (None,) * len(CHANGE)


class SqliteStore(Store):
    has_standbys = False

    def __init__(self, path: Path) -> None:
        self._path = path
        self._ledger = _rows.Ledger()
        self._write_thread = ThreadPoolExecutor(1, "store-write")
        self._read_thread = ThreadPoolExecutor(1, "store-read")
        self._writer: sqlite3.Connection | None = None
        self._reader: sqlite3.Connection | None = None
        self._held = ExitStack()
        self._leading = False
        self._closed = False

    async def lead(self) -> int:
        epoch = await self._in(self._write_thread, self._take_over)
        self._leading = not self._closed
        return epoch

    async def confirm(self) -> None:
        self._leader()

    async def write(self, jobs: Sequence[Job], metadata: Mapping[str, bytes | None], skew: float = 0) -> None:
        db = self._leader()
        with self._ledger.changes(jobs, skew) as changes:
            changes += [_metadata_row(key, value) for key, value in metadata.items()]
            await self._in(self._write_thread, lambda: _save(db, changes))

    async def open_jobs(self) -> list[Job]:
        jobs = await self._read(lambda db: _load(db, _sql.IS_OPEN, []))
        self._ledger.loaded(jobs)
        return jobs

    async def metadata(self) -> dict[str, bytes]:
        return await self._read(
            lambda db: {_rows.unescape(key): value for key, value in db.execute(_sql.NOTES)}
        )

    async def get(self, job_id: str) -> Job | None:
        jobs = await self._read(lambda db: _load(db, "id = ?", [_rows.escape(job_id)]))
        return jobs[0] if jobs else None

    async def find(self, query: Query) -> list[Job]:
        def find(db: sqlite3.Connection) -> list[Job]:
            (found,) = db.execute("PRAGMA user_version").fetchone()
            return [_rows.summary(row) for row in db.execute(*_sql.find(query, "?", found, unindexed="+"))]

        return await self._read(find)

    async def usage(self, query: UsageQuery) -> list[tuple[tuple[str | int, ...], Tally]]:
        return await self._read(lambda db: list(map(_sql.total, db.execute(*_sql.usage(query, "?")))))

    async def prune(self, finished_before: float, limit: int) -> int:
        db = self._leader()
        delete = f"DELETE FROM dispatcher_jobs WHERE serial IN ({_sql.expired('?', '?')})"

        def prune() -> int:
            deleted = db.execute(delete, [finished_before, max(limit, 0)]).rowcount
            db.execute(f"DELETE FROM dispatcher_totals WHERE {_sql.OLD_HOURS}")
            return deleted

        return await self._in(self._write_thread, prune)

    async def close(self) -> None:
        if self._closed:
            return
        self._closed, self._leading = True, False
        reader_closed = self._read_thread.submit(lambda: self._reader.close() if self._reader else None)

        def close_writer() -> None:
            reader_closed.result()  # the last to close folds the log into the file, which a reader can't
            self._held.close()

        closed = self._write_thread.submit(close_writer)
        self._read_thread.shutdown(wait=False)
        self._write_thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(closed))

    def _take_over(self) -> int:
        self._held.close()
        with ExitStack() as held:
            db = open_writer(self._path, held)
            epoch = take_over(db, str(self._path))
            db.executescript(
                _INBOX
                + _FENCE.format(name="write", event="INSTEAD OF INSERT ON inbox", epoch=epoch)
                + _FENCE.format(name="prune", event="BEFORE DELETE ON main.dispatcher_jobs", epoch=epoch)
            )
            self._writer, self._held = db, held.pop_all()
        return epoch

    def _leader(self) -> sqlite3.Connection:
        if not self._leading or self._writer is None:
            raise Fenced("this daemon doesn't lead the store")
        return self._writer

    async def _read(self, work: Callable[[sqlite3.Connection], _T]) -> _T:
        def connected() -> _T:
            self._reader = self._reader or open_reader(self._path)
            return work(self._reader)

        return await self._in(self._read_thread, connected)

    async def _in(self, thread: ThreadPoolExecutor, work: Callable[[], _T]) -> _T:
        if self._closed:
            raise StoreError("the store is closed")
        try:
            with explained(self._path):
                return await asyncio.get_running_loop().run_in_executor(thread, work)
        except Fenced:
            self._leading = False
            raise


def _metadata_row(key: str, value: bytes | None) -> Row:
    return (_rows.escape(key), *_PADDING[1 : len(COLUMNS)], value, *_PADDING[len(COLUMNS) + 1 :])


def _save(db: sqlite3.Connection, changes: list[Row]) -> None:
    groups = _rows.split(changes, _STATEMENT_ROWS, _STATEMENT_BYTES)
    with db:
        if len(groups) > 1:
            db.execute("BEGIN IMMEDIATE")
        for group in groups:
            # Four sizes to each power of two: few enough to stay prepared.
            padding = -len(group) % (1 << max(len(group).bit_length() - 3, 0))
            db.execute(_insert(len(group) + padding), [*chain(*group), *_PADDING * padding])


@cache
def _insert(rows: int) -> str:
    return "INSERT INTO inbox VALUES " + ",".join([f"({','.join('?' * len(CHANGE))})"] * rows)


def _load(db: sqlite3.Connection, where: str, values: list[str]) -> list[Job]:
    outputs = defaultdict(list)
    with db:
        db.execute("BEGIN")
        rows = db.execute(
            f"SELECT {_sql.JOB_COLUMNS}, payload, serial FROM dispatcher_jobs"
            f" LEFT JOIN dispatcher_payloads ON job = serial WHERE {where}",
            values,
        ).fetchall()
        if rows:
            for serial, pieces in db.execute(
                "SELECT job, pieces FROM dispatcher_outputs"
                f" WHERE job IN (SELECT serial FROM dispatcher_jobs WHERE {where}) ORDER BY job, first_piece",
                values,
            ):
                outputs[serial].append(pieces)
    jobs = [_rows.whole(row, outputs.pop(row[-1], ())) for row in rows]
    return sorted(jobs, key=lambda job: (job.submitted_at, job.id))  # SQLite would copy every payload to sort
