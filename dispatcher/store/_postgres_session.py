"""One PostgreSQL connection, whose calls take turns and never hang."""

import asyncio
import os
import re
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import psycopg
from psycopg import errors
from psycopg.conninfo import conninfo_to_dict

from dispatcher.store._rows import Row
from dispatcher.store.base import StoreError, StoreUnusable, Unstorable

Connection = psycopg.AsyncConnection[Row]
_T = TypeVar("_T")

_CONNECT_SECONDS = 5  # for each host in the URL
_POOLER_TRIALS = 5
_OLDEST_SERVER = 14_00_00  # the first with idle_session_timeout
_CORRUPT = (errors.UndefinedTable, errors.UndefinedColumn, errors.DataCorrupted, errors.IndexCorrupted)
_BAD_VALUE = (psycopg.DataError, psycopg.IntegrityError, errors.ProgramLimitExceeded)

# Plans must walk an index even if they were made while the tables were small, or from stale statistics.
_SETTINGS = """
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SET enable_sort = off;
SET jit = off;
SET extra_float_digits = 3;
SET default_transaction_isolation = 'read committed';
SET idle_in_transaction_session_timeout = '3s';
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
SELECT set_config('search_path', quote_ident(current_schema()), false) WHERE current_schema() IS NOT NULL;
"""


class Address:
    """A connection URL, which prints without its password."""

    def __init__(self, url: str) -> None:
        # libpq quotes what it can't parse, and takes part of a password with a bare @ or / for the host.
        misread = re.match(r"\w+://([^@/]*@[^/?]*@|[^/]*/[^?]*@)", url) or "\0" in url
        try:
            given = None if misread else conninfo_to_dict(url)
        except (psycopg.Error, UnicodeError):
            given = None
        if given is None or not re.fullmatch(r"[\d,]*", str(given.get("port", ""))):
            raise StoreUnusable(
                "store.url isn't a valid postgresql://user:password@host:port/database?option=value; "
                "percent-encode any @, /, ?, % or space in the password"
            )
        self.keeps_sessions = False  # it is known to give each connection a session of its own
        self.parameters: dict[str, Any] = {
            "connect_timeout": _CONNECT_SECONDS,
            "fallback_application_name": "age-dispatcher",
            **given,
            "client_encoding": "UTF8",
        }

    def __str__(self) -> str:
        host, port, database = (self.parameters.get(key, "") for key in ("host", "port", "dbname"))
        return f"postgresql://{host}{port and f':{port}'}/{database}"


class Session:
    """Connects on first use and runs `prepare`. Only if `reconnects` does it replace a lost connection."""

    def __init__(
        self, address: Address, prepare: Callable[[Connection], Awaitable[None]], *, reconnects: bool = True
    ) -> None:
        self._address = address
        self._prepare = prepare
        self._reconnects = reconnects
        self._db: Connection | None = None
        self._connecting: asyncio.Task[Connection] | None = None
        self._turn = asyncio.Lock()
        self._calls: set[asyncio.Task[Any]] = set()
        self._timed_out = False
        self._closed = False

    async def run(self, work: Callable[[Connection], Awaitable[_T]], seconds: float) -> _T:
        """`work` must be safe to repeat. It runs on if the caller is cancelled, to spare the connection."""
        call = asyncio.create_task(self._run(work, seconds))
        self._calls.add(call)
        call.add_done_callback(self._forget)
        return await asyncio.shield(call)

    async def close(self) -> None:
        self._closed = True
        if self._connecting:
            self._connecting.cancel()
        if self._calls:
            self._cut()
            await asyncio.wait(self._calls)
        await self._disconnect()

    def _forget(self, call: asyncio.Task[Any]) -> None:
        self._calls.discard(call)
        if not call.cancelled():
            call.exception()  # marks it as seen, in case the caller has gone

    async def _run(self, work: Callable[[Connection], Awaitable[_T]], seconds: float) -> _T:
        try:
            async with asyncio.timeout(seconds):
                await self._turn.acquire()
        except TimeoutError:
            raise self._silent(seconds) from None
        self._timed_out = False
        try:
            if self._db is not None:
                try:
                    return await self._timed(work, self._db, seconds)
                except psycopg.Error:
                    # The server may have dropped the connection while it lay idle.
                    if not self._db.closed or self._timed_out or not self._reconnects:
                        raise
            return await self._timed(work, await self._connect(seconds), seconds)
        except psycopg.Error as error:
            raise self._silent(seconds) if self._timed_out else self._explain(error) from None
        finally:
            self._turn.release()

    async def _timed(self, work: Callable[[Connection], Awaitable[_T]], db: Connection, seconds: float) -> _T:
        # Cancelling would make psycopg wait for the same silent server, so cut the socket instead.
        timer = asyncio.get_running_loop().call_later(seconds, self._time_out)
        try:
            return await work(db)
        finally:
            timer.cancel()

    async def _connect(self, seconds: float) -> Connection:
        await self._disconnect()
        if not self._closed:
            self._connecting = asyncio.create_task(
                Connection.connect(autocommit=True, **self._address.parameters)
            )
            await asyncio.wait([self._connecting])
            connecting, self._connecting = self._connecting, None
            self._db = None if connecting.cancelled() else connecting.result()
        if self._closed or self._db is None:
            raise StoreError("the store is closed")
        try:
            await self._timed(self._set_up, self._db, seconds)
        except BaseException:
            await self._disconnect()
            raise
        return self._db

    async def _set_up(self, db: Connection) -> None:
        if db.info.server_version < _OLDEST_SERVER:
            raise StoreUnusable(f"{self._address} needs PostgreSQL 14 or later")
        if (encoding := db.info.parameter_status("server_encoding")) not in ("UTF8", "SQL_ASCII"):
            raise StoreUnusable(f"{self._address} has the encoding {encoding}: create it with ENCODING UTF8")
        if not self._address.keeps_sessions:
            await _refuse_shared_sessions(db, self._address)
        await db.execute(_SETTINGS)
        await self._prepare(db)

    async def _disconnect(self) -> None:
        db, self._db = self._db, None
        if db is not None:
            await db.close()

    def _time_out(self) -> None:
        self._timed_out = True
        self._cut()

    def _cut(self) -> None:
        if self._db is not None:
            with suppress(OSError, psycopg.Error), socket.socket(fileno=os.dup(self._db.fileno())) as copy:
                copy.shutdown(socket.SHUT_RDWR)

    def _silent(self, seconds: float) -> StoreError:
        return StoreError(f"{self._address} didn't answer within {seconds:.0f} s")

    def _explain(self, error: psycopg.Error) -> StoreError:
        # The server's detail and context lines can quote a job's payload.
        cause = error.diag.message_primary or " ".join(str(error).partition("\n")[0].split())
        is_unadaptable = isinstance(error, psycopg.ProgrammingError) and cause.startswith("cannot adapt")
        if is_unadaptable or isinstance(error, _BAD_VALUE):
            return Unstorable(f"{self._address}: {cause}")
        if isinstance(error, _CORRUPT):
            return StoreUnusable(f"{self._address} is corrupt or not a store: {cause}")
        return StoreError(f"{self._address}: {cause}")


async def _refuse_shared_sessions(db: Connection, address: Address) -> None:
    """Locks and settings belong to a session. This sets nothing, so a pool's other clients are unharmed."""

    async def session_of(connection: Connection) -> int:
        cursor = await connection.execute("SELECT pg_backend_pid()", prepare=False)
        return int((await cursor.fetchall())[0][0])

    own = await session_of(db)
    if own != db.info.backend_pid:  # a pooler has made up the one that it announced
        async with await Connection.connect(autocommit=True, **address.parameters) as other:
            for connection in (db, other, db) * _POOLER_TRIALS:
                if (await session_of(connection) == own) != (connection is db):
                    raise StoreUnusable(
                        f"{address} shares sessions between clients, as PgBouncer does in transaction or "
                        "statement mode, so two daemons could both lead; connect to PostgreSQL directly, "
                        "or give this database pool_mode = session"
                    )
    address.keeps_sessions = True


async def one_row(db: Connection, statement: str, *values: object) -> Row:
    (row,) = await (await db.execute(statement, values or None)).fetchall()
    return row
