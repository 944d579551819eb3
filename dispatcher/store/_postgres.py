"""The PostgreSQL store: one connection holds the leader's lock, one writes and one reads."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing, nullcontext
from typing import Any, TypeVar, cast

from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.tally import Tally
from dispatcher.store import _rows, _sql
from dispatcher.store._postgres_election import FENCE, Election
from dispatcher.store._postgres_schema import MIGRATIONS, read_format, take_over
from dispatcher.store._postgres_session import Address, Connection, Session
from dispatcher.store._rows import CHANGE, Row
from dispatcher.store.base import Fenced, Query, Store, StoreError, UsageQuery

_T = TypeVar("_T")

_CALL_SECONDS = 10.0
_BULK_SECONDS = 300.0  # to migrate, or to load every open job
_SLOWEST_BYTES_PER_SECOND = 2**20
_STATEMENT_ROWS = 1000
_STATEMENT_BYTES = 16 * 2**20
_ROWS_PER_TURN = 500  # decoded before the event loop gets a turn

_TYPES = {
    **dict.fromkeys(CHANGE, "text"),
    **dict.fromkeys(("submitted_at", "deadline", "size_limit", "processed"), "float8"),
    **dict.fromkeys(("started_at", "finished_at", *Tally._fields), "float8"),
    **dict.fromkeys(("attempt", "failures", "preemptions", "output_from", "hour"), "bigint"),
    **dict.fromkeys(("usage", "history", "result", "payload", "output"), "bytea"),
}
_ARRAYS = ", ".join(f"%({name})b::{kind}[]" for name, kind in _TYPES.items())

# One statement, so one round trip. The update leaves `payload` alone, and with it the TOAST rows.
_WRITE = f"""
WITH fence AS ({FENCE}),
batch AS (SELECT * FROM unnest({_ARRAYS}) AS batch ({", ".join(CHANGE)}) WHERE EXISTS (SELECT FROM fence)),
note AS (SELECT * FROM unnest(%(keys)b::text[], %(values)b::bytea[]) AS note (key, value), fence),
saved AS (
    INSERT INTO dispatcher_jobs ({_sql.JOB_COLUMNS}, payload) SELECT {_sql.JOB_COLUMNS}, payload FROM batch
    WHERE payload IS NOT NULL OR (SELECT true FROM dispatcher_jobs WHERE id = batch.id)
    ON CONFLICT (id) DO UPDATE SET {_sql.UPDATE_CHANGING} WHERE dispatcher_jobs.{_sql.IS_OPEN}
    RETURNING serial, id
),
tail AS (SELECT serial, output_from, output FROM saved JOIN batch USING (id) WHERE output_from IS NOT NULL),
dropped_output AS (
    DELETE FROM dispatcher_outputs USING tail
    WHERE job = ANY (ARRAY(SELECT serial FROM tail)) AND job = serial
        AND (first_piece > output_from OR first_piece = output_from AND output IS NULL)
),
added_output AS (
    INSERT INTO dispatcher_outputs SELECT * FROM tail WHERE output IS NOT NULL
    ON CONFLICT (job, first_piece) DO UPDATE SET pieces = excluded.pieces
),
counted AS (
    INSERT INTO dispatcher_totals
    SELECT span, hour / span * span, "user", key, network, machine,
        {", ".join(f"sum({name})" for name in Tally._fields)}
    FROM saved JOIN batch USING (id), {_sql.SPANS} WHERE hour IS NOT NULL
    GROUP BY 1, 2, 3, 4, 5, 6 {_sql.ADD_TO_TOTAL}
),
dropped_notes AS (
    DELETE FROM dispatcher_notes WHERE key = ANY (ARRAY(SELECT key FROM note WHERE value IS NULL))
),
added_notes AS (
    INSERT INTO dispatcher_notes SELECT key, value FROM note WHERE value IS NOT NULL
    ON CONFLICT (key) DO UPDATE SET value = excluded.value
)
SELECT 0 FROM fence
"""
_PRUNE = f"""
WITH fence AS ({FENCE}),
pruned AS (
    DELETE FROM dispatcher_jobs WHERE serial = ANY (ARRAY({_sql.expired("%(before)s", "%(limit)s")}))
        AND EXISTS (SELECT FROM fence)
    RETURNING serial
),
old_hours AS (DELETE FROM dispatcher_totals WHERE {_sql.OLD_HOURS} AND EXISTS (SELECT FROM fence))
SELECT (SELECT count(*) FROM pruned) FROM fence
"""
_LOAD = f"""
SELECT {_sql.JOB_COLUMNS}, payload,
    ARRAY(SELECT pieces FROM dispatcher_outputs WHERE job = serial ORDER BY first_piece)
FROM dispatcher_jobs
"""


class PostgresStore(Store):
    def __init__(self, url: str) -> None:
        self._address = Address(url)
        self._ledger = _rows.Ledger()
        self._reader = Session(self._address, self._require_store)
        self._election = Election(self._address)
        self._epoch: int | None = None
        self._closed = False

    async def lead(self) -> int:
        await self._step_down()
        if self._closed:
            raise StoreError("the store is closed")
        self._election = Election(self._address)
        try:
            await self._election.win()
            epoch = await self._election.writer.run(
                lambda db: take_over(db, str(self._address)), _BULK_SECONDS
            )
            await self._election.confirm()
        except BaseException as error:
            await self._step_down()
            if isinstance(error, Fenced):  # it never led, and may simply try again
                raise StoreError(str(error)) from None
            raise
        self._epoch = epoch
        return epoch

    async def confirm(self) -> None:
        self._leader()
        await self._election.confirm()

    async def write(self, jobs: Sequence[Job], metadata: Mapping[str, bytes | None], skew: float = 0) -> None:
        epoch = self._leader()
        keys, values = [_rows.escape(key) for key in metadata], list(metadata.values())
        with self._ledger.changes(jobs, skew) as changes:
            groups = _rows.split(changes, _STATEMENT_ROWS, _STATEMENT_BYTES) or [[]]

            async def save(db: Connection) -> None:
                async with db.transaction() if len(groups) > 1 else nullcontext():
                    for group in groups:
                        noted = {"keys": keys, "values": values} if group is groups[-1] else {}
                        parameters = {"epoch": epoch, "keys": None, "values": None, **noted}
                        await _fenced(db, _WRITE, parameters | _arrays(group))

            size = sum(map(_rows.size, changes)) + sum(len(value) for value in values if value)
            await self._change(save, _CALL_SECONDS * len(groups) + size / _SLOWEST_BYTES_PER_SECOND)

    async def open_jobs(self) -> list[Job]:
        statement = f"{_LOAD} WHERE {_sql.IS_OPEN} ORDER BY submitted_at, id"

        async def fetch(db: Connection) -> list[Job]:
            # Row by row, or libpq would hold a second copy of every payload.
            jobs: list[Job] = []
            stream = cast(AsyncGenerator[Row, None], db.cursor().stream(statement, binary=True))
            async with aclosing(stream) as rows:
                async for row in rows:
                    jobs.append(_whole(row))
                    if len(jobs) % _ROWS_PER_TURN == 0:
                        await asyncio.sleep(0)
            return jobs

        jobs = await self._reader.run(fetch, _BULK_SECONDS)
        self._ledger.loaded(jobs)
        return jobs

    async def metadata(self) -> dict[str, bytes]:
        return dict(await self._read(_sql.NOTES, [], lambda row: (_rows.unescape(row[0]), row[1])))

    async def get(self, job_id: str) -> Job | None:
        jobs = await self._read(f"{_LOAD} WHERE id = %s", [_rows.escape(job_id)], _whole)
        return jobs[0] if jobs else None

    async def find(self, query: Query) -> list[Job]:
        found = len(MIGRATIONS)
        if self._epoch is None:  # The leader may be of the release before.
            found = await self._reader.run(lambda db: read_format(db, str(self._address)), _CALL_SECONDS)
        return await self._read(*_sql.find(query, "%s", found), _rows.summary)

    async def usage(self, query: UsageQuery) -> list[tuple[tuple[str | int, ...], Tally]]:
        return await self._read(*_sql.usage(query, "%s"), _sql.total)

    async def prune(self, finished_before: float, limit: int) -> int:
        parameters = {"epoch": self._leader(), "before": float(finished_before), "limit": max(limit, 0)}
        return await self._change(lambda db: _fenced(db, _PRUNE, parameters), _CALL_SECONDS)

    async def close(self) -> None:
        self._closed = True
        await asyncio.shield(asyncio.gather(self._step_down(), self._reader.close()))

    def _leader(self) -> int:
        if self._epoch is None:
            raise Fenced("this daemon doesn't lead the store")
        return self._epoch

    async def _step_down(self) -> None:
        self._epoch = None
        await self._election.resign()

    async def _require_store(self, db: Connection) -> None:
        _sql.require_current(str(self._address), await read_format(db, str(self._address)), MIGRATIONS)
        await db.execute("SET default_transaction_read_only = on")

    async def _change(self, work: Callable[[Connection], Awaitable[_T]], seconds: float) -> _T:
        try:
            return await self._election.writer.run(work, seconds)
        except Fenced:
            await self._step_down()
            raise
        except StoreError:
            await self._election.confirm()  # the cause may be that it no longer leads
            raise

    async def _read(
        self,
        statement: str,
        values: Sequence[object],
        decode: Callable[[Row], _T],
    ) -> list[_T]:
        async def fetch(db: Connection) -> list[_T]:
            # Not prepared: the best index depends on the values.
            cursor = await db.execute(statement, values, binary=True, prepare=False)
            decoded: list[_T] = []
            while rows := await cursor.fetchmany(_ROWS_PER_TURN):
                decoded += map(decode, rows)
                await asyncio.sleep(0)
            return decoded

        return await self._reader.run(fetch, _CALL_SECONDS)


def _whole(row: Row) -> Job:
    return _rows.whole(row, row[-1])


def _arrays(changes: list[Row]) -> dict[str, Any]:
    """A list for each column, or None if it has only nulls, which `unnest` fills in."""
    arrays: dict[str, Any] = dict.fromkeys(CHANGE)
    for name, column in zip(CHANGE, zip(*changes, strict=True), strict=False):
        if column.count(None) < len(column):
            floats = _TYPES[name] == "float8"
            arrays[name] = [None if x is None else float(x) for x in column] if floats else list(column)
    return arrays


async def _fenced(db: Connection, statement: str, parameters: Mapping[str, object]) -> int:
    row = await (await db.execute(statement, parameters)).fetchone()
    if row is None:
        raise Fenced("another daemon has taken over the store, or this one has lost the leader's lock")
    return int(row[0])
