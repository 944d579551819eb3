"""The format of a SQLite store."""

import sqlite3
import time
from collections.abc import Callable

from dispatcher.core.jobs.tally import Tally
from dispatcher.store import _migrations, _sql
from dispatcher.store.base import StoreUnusable

_APPLICATION_ID = int.from_bytes(b"AgeD")


def _add_routes(db: sqlite3.Connection) -> None:
    db.execute("ALTER TABLE dispatcher_jobs ADD COLUMN route TEXT NOT NULL DEFAULT ''")
    payloads = db.execute(
        "SELECT serial, payload FROM dispatcher_jobs JOIN dispatcher_payloads ON job = serial"
        f" WHERE {_migrations.DURABLE}"
    )
    for route, body, job in _migrations.routes(payloads):
        db.execute(f"UPDATE dispatcher_jobs SET route = ? WHERE serial = ? AND {_sql.IS_OPEN}", (route, job))
        db.execute("UPDATE dispatcher_payloads SET payload = ? WHERE job = ?", (body, job))


def _enrol_offers(db: sqlite3.Connection) -> None:
    enrolments = _migrations.enrolments(db.execute(_migrations.ENROLMENTS))
    db.executemany("UPDATE dispatcher_notes SET value = ? WHERE key = ?", enrolments)


_KEEP_OUTCOME = """CREATE TRIGGER dispatcher_keep_outcome BEFORE UPDATE ON dispatcher_jobs
        WHEN old.state IN ('completed', 'failed', 'cancelled') BEGIN
            SELECT RAISE(ABORT, 'a finished job never changes');
        END"""


def _add_totals(db: sqlite3.Connection) -> None:
    db.execute(
        f"""CREATE TABLE dispatcher_totals (
            span INTEGER, start INTEGER, "user" TEXT, key TEXT, network TEXT, machine TEXT,
            {", ".join(f"{name} REAL NOT NULL" for name in Tally._fields)}, PRIMARY KEY ({_sql.TOTAL_KEY})
        ) WITHOUT ROWID"""
    )
    db.execute("DROP TRIGGER dispatcher_keep_outcome")
    db.text_factory = lambda text: text.decode(errors="replace")  # a damaged row mustn't stop the migration
    history = _migrations.History()
    while rows := db.execute(history.next_page).fetchall():
        db.executemany("UPDATE dispatcher_jobs SET usage = ? WHERE serial = ?", history.take(rows))
    db.executemany(_migrations.add_total("?"), history.totals())
    db.execute(_KEEP_OUTCOME)


# Entry n takes a store from format n to n + 1. Add entries; never edit a released one.
MIGRATIONS: list[tuple[str | Callable[[sqlite3.Connection], None], ...]] = [
    (
        "CREATE TABLE dispatcher_meta (epoch INTEGER NOT NULL)",
        "INSERT INTO dispatcher_meta VALUES (0)",
        """CREATE TABLE dispatcher_jobs (
            serial INTEGER PRIMARY KEY,
            id TEXT NOT NULL UNIQUE,
            "user" TEXT NOT NULL,
            network TEXT NOT NULL,
            submitted_at REAL NOT NULL,
            source TEXT NOT NULL,
            deadline REAL,
            size_limit REAL,
            state TEXT NOT NULL,
            attempt INTEGER NOT NULL,
            failures INTEGER NOT NULL,
            preemptions INTEGER NOT NULL,
            processed REAL NOT NULL,
            agent TEXT,
            started_at REAL,
            finished_at REAL,
            error TEXT,
            history BLOB NOT NULL,
            result BLOB
        )""",
        # SQLite rewrites a whole row to update it, so what is large and constant lives apart.
        "CREATE TABLE dispatcher_payloads (job INTEGER PRIMARY KEY, payload BLOB NOT NULL)",
        """CREATE TABLE dispatcher_outputs (
            job INTEGER NOT NULL, first_piece INTEGER NOT NULL, pieces BLOB NOT NULL,
            PRIMARY KEY (job, first_piece)
        )""",
        "CREATE TABLE dispatcher_notes (key TEXT PRIMARY KEY NOT NULL, value BLOB NOT NULL)",
        "CREATE INDEX dispatcher_by_state ON dispatcher_jobs (state, submitted_at)",
        'CREATE INDEX dispatcher_by_user ON dispatcher_jobs (state, "user", submitted_at, network)',
        "CREATE INDEX dispatcher_by_network ON dispatcher_jobs (state, network, submitted_at)",
        "CREATE INDEX dispatcher_by_finish ON dispatcher_jobs (finished_at) WHERE finished_at IS NOT NULL",
        _KEEP_OUTCOME,
        # Not a foreign key, which the sqlite3 shell would ignore.
        """CREATE TRIGGER dispatcher_delete_parts AFTER DELETE ON dispatcher_jobs BEGIN
            DELETE FROM dispatcher_payloads WHERE job = old.serial;
            DELETE FROM dispatcher_outputs WHERE job = old.serial;
        END""",
    ),
    ("ALTER TABLE dispatcher_jobs ADD COLUMN usage BLOB",),
    (),  # `usage` has more fields, which an older release would take for damage.
    (_add_routes, _enrol_offers, _add_totals, _sql.INDEX_BY_AGE),
]

_EVERY_COLUMN = f"""
    SELECT epoch, {_sql.JOB_COLUMNS}, payload, first_piece, pieces, key, value
    FROM dispatcher_meta, dispatcher_jobs, dispatcher_payloads, dispatcher_outputs, dispatcher_notes LIMIT 0
"""


def read_format(db: sqlite3.Connection, name: str) -> int:
    """The store's format, or 0 if the file is empty. Refuses what this release can't use."""
    application, found, objects = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if (application, found, objects) == (0, 0, 0):
        return 0
    if application != _APPLICATION_ID or found < 1:
        raise StoreUnusable(f"{name} is another program's database: give store.url a file of its own")
    _sql.refuse_newer(name, found, MIGRATIONS)
    return int(found)


def take_over(db: sqlite3.Connection, name: str) -> int:
    """Migrate and start a new epoch, all or nothing."""
    with db:
        db.execute("BEGIN IMMEDIATE")
        for migration in MIGRATIONS[read_format(db, name) :]:
            for step in migration:
                db.execute(step) if isinstance(step, str) else step(db)
        db.execute(_EVERY_COLUMN)
        db.execute(_sql.EVERY_TOTAL)
        db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
        db.execute("UPDATE dispatcher_meta SET epoch = max(epoch + 1, ?)", [time.time_ns() // 10**6])
        epochs = db.execute("SELECT epoch FROM dispatcher_meta").fetchall()
        if len(epochs) != 1:
            raise StoreUnusable(f"{name} is corrupt: dispatcher_meta must hold one row")
    return int(epochs[0][0])
