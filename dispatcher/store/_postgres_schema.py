"""The format of a PostgreSQL store."""

import time
from collections.abc import Awaitable, Callable

from dispatcher.core.jobs.tally import Tally
from dispatcher.store import _migrations, _sql
from dispatcher.store._postgres_session import Connection, one_row
from dispatcher.store.base import StoreUnusable


async def _add_routes(db: Connection) -> None:
    await db.execute("ALTER TABLE dispatcher_jobs ADD COLUMN route text NOT NULL DEFAULT ''")
    update = (
        f"UPDATE dispatcher_jobs SET route = CASE WHEN {_sql.IS_OPEN} THEN %s ELSE '' END, payload = %s "
        "WHERE serial = %s"
    )
    async with db.cursor("payloads") as payloads:
        await payloads.execute(f"SELECT serial, payload FROM dispatcher_jobs WHERE {_migrations.DURABLE}")
        while some := await payloads.fetchmany(100):
            await db.cursor().executemany(update, list(_migrations.routes(some)))


async def _add_totals(db: Connection) -> None:
    names = ", ".join(f'"{name}" text COLLATE "C"' for name in ("user", "key", "network", "machine"))
    sums = ", ".join(f"{name} float8 NOT NULL" for name in Tally._fields)
    await db.execute(
        f"CREATE TABLE dispatcher_totals (span bigint, start bigint, {names}, {sums},"
        f" PRIMARY KEY ({_sql.TOTAL_KEY})) WITH (fillfactor = 80)"
    )
    history = _migrations.History()
    while rows := await (await db.execute(history.next_page, binary=True)).fetchall():
        update = "UPDATE dispatcher_jobs SET usage = %s WHERE serial = %s"
        await db.cursor().executemany(update, history.take(rows))
    await db.cursor().executemany(_migrations.add_total("%s"), history.totals())


async def _to_format_4(db: Connection) -> None:
    await db.execute("ALTER TABLE dispatcher_jobs DISABLE TRIGGER dispatcher_keep_outcome")
    await _add_routes(db)
    await _add_totals(db)
    await db.execute("ALTER TABLE dispatcher_jobs ENABLE TRIGGER dispatcher_keep_outcome")
    await db.execute(_sql.INDEX_BY_AGE)
    enrolments = _migrations.enrolments(await (await db.execute(_migrations.ENROLMENTS)).fetchall())
    await db.cursor().executemany("UPDATE dispatcher_notes SET value = %s WHERE key = %s", enrolments)


# Entry n takes a store from format n to n + 1. Add entries; never edit a released one.
MIGRATIONS: list[str | Callable[[Connection], Awaitable[None]]] = [
    """
    CREATE TABLE dispatcher_meta (format integer NOT NULL, epoch bigint NOT NULL);
    INSERT INTO dispatcher_meta VALUES (1, 0);
    CREATE TABLE dispatcher_jobs (
        serial bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        id text COLLATE "C" NOT NULL UNIQUE,
        "user" text COLLATE "C" NOT NULL,
        network text COLLATE "C" NOT NULL,
        submitted_at float8 NOT NULL,
        source text NOT NULL,
        deadline float8,
        size_limit float8,
        state text COLLATE "C" NOT NULL,
        attempt bigint NOT NULL,
        failures bigint NOT NULL,
        preemptions bigint NOT NULL,
        processed float8 NOT NULL,
        agent text,
        started_at float8,
        finished_at float8,
        error text,
        history bytea NOT NULL,
        result bytea,
        payload bytea
    ) WITH (autovacuum_vacuum_scale_factor = 0.05);
    CREATE TABLE dispatcher_outputs (
        job bigint REFERENCES dispatcher_jobs ON DELETE CASCADE,
        first_piece bigint,
        pieces bytea NOT NULL,
        PRIMARY KEY (job, first_piece)
    );
    CREATE TABLE dispatcher_notes (key text COLLATE "C" PRIMARY KEY, value bytea NOT NULL);
    CREATE INDEX dispatcher_by_state ON dispatcher_jobs (state, submitted_at);
    CREATE INDEX dispatcher_by_user ON dispatcher_jobs (state, "user", submitted_at, network);
    CREATE INDEX dispatcher_by_network ON dispatcher_jobs (state, network, submitted_at);
    CREATE INDEX dispatcher_by_finish ON dispatcher_jobs (finished_at) WHERE finished_at IS NOT NULL;
    CREATE FUNCTION dispatcher_keep_outcome() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN RAISE 'a finished job never changes'; END $$;
    CREATE TRIGGER dispatcher_keep_outcome BEFORE UPDATE ON dispatcher_jobs FOR EACH ROW
        WHEN (old.state IN ('completed', 'failed', 'cancelled')) EXECUTE FUNCTION dispatcher_keep_outcome();
    """,
    "ALTER TABLE dispatcher_jobs ADD COLUMN usage bytea",
    "-- `usage` has more fields, which an older release would take for damage.",
    _to_format_4,
]

_TABLES = """
    SELECT current_schema(), ARRAY(
        SELECT relname::text FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
        WHERE nspname = current_schema()
            AND relname IN ('dispatcher_meta', 'dispatcher_jobs', 'dispatcher_outputs', 'dispatcher_notes')
    )
"""
_EVERY_COLUMN = f"""
    SELECT epoch, {_sql.JOB_COLUMNS}, payload, first_piece, pieces, key, value
    FROM dispatcher_meta, dispatcher_jobs, dispatcher_outputs, dispatcher_notes LIMIT 0
"""


async def read_format(db: Connection, name: str) -> int:
    """The store's format, or 0 if there is none yet. Refuses what this release can't use."""
    schema, tables = await one_row(db, _TABLES)
    if schema is None:
        raise StoreUnusable(f"no schema in the search_path of {name} exists: create it")
    if not tables:
        return 0
    if "dispatcher_meta" not in tables:
        raise StoreUnusable(f"{name} has another program's table {tables[0]}: use another database or schema")
    formats = await (await db.execute("SELECT format FROM dispatcher_meta")).fetchall()
    match formats:
        case [(int(found),)] if found > 0:
            _sql.refuse_newer(name, found, MIGRATIONS)
            return found
    raise StoreUnusable(f"{name} is corrupt or not a store: dispatcher_meta must hold one row, with a format")


async def take_over(db: Connection, name: str) -> int:
    """Migrate and start a new epoch, all or nothing."""
    async with db.transaction():
        for migration in MIGRATIONS[await read_format(db, name) :]:
            await (db.execute(migration) if isinstance(migration, str) else migration(db))
        await db.execute(_EVERY_COLUMN)
        await db.execute(_sql.EVERY_TOTAL)
        (epoch,) = await one_row(
            db,
            "UPDATE dispatcher_meta SET format = %s, epoch = greatest(epoch + 1, %s) RETURNING epoch",
            len(MIGRATIONS),
            time.time_ns() // 10**6,
        )
    return int(epoch)
