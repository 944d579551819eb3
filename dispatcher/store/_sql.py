"""The SQL that both databases share."""

from collections.abc import Sequence

from dispatcher.core.jobs.job import FINISHED, OPEN
from dispatcher.store._rows import CHANGING, COLUMNS, SUMMARY, escape
from dispatcher.store.base import Query, StoreUnusable

IS_OPEN = f"state IN {OPEN}"
JOB_COLUMNS = ", ".join(COLUMNS)
UPDATE_CHANGING = ", ".join(f"{name} = excluded.{name}" for name in CHANGING)
NOTES = "SELECT key, value FROM dispatcher_notes"
# Of what `find` reads, these lack only `usage` or some of its fields, so it reads them as they are.
_STILL_READ = (1, 2, 3)


def find(query: Query, mark: str, store_format: int, unindexed: str = "") -> tuple[str, list[object]]:
    """A statement and its parameters, for a driver whose placeholder is `mark`.

    The indexes start with the state, so this takes a page of each state and merges them.
    `unindexed` is the prefix, if a planner needs one, that keeps it from a column's index.
    """
    conditions = ""
    values: list[object] = []
    if query.user is not None:
        conditions += f' AND "user" = {mark}'
        values.append(escape(query.user))
    if query.network is not None:
        # Given both, the user's index is the narrower, and it holds the network too.
        conditions += f" AND {'' if query.user is None else unindexed}network = {mark}"
        values.append(escape(query.network))
    if query.before is not None:
        time, job_id = query.before
        conditions += f" AND submitted_at <= {mark} AND (submitted_at < {mark} OR id < {mark})"
        values += [time, time, escape(job_id)]
    page = f"ORDER BY submitted_at DESC, id DESC LIMIT {min(max(query.limit, 0), 2**53):d}"
    states = list(dict.fromkeys(query.states or OPEN + FINISHED))
    columns = ", ".join(
        "NULL AS usage" if name == "usage" and store_format == 1 else name for name in SUMMARY
    )
    one_state = f"SELECT {columns} FROM dispatcher_jobs WHERE state = {mark}{conditions} {page}"
    merged = " UNION ALL ".join([f"SELECT * FROM ({one_state}) AS page"] * len(states))
    return f"{merged} {page}", [value for state in states for value in (state, *values)]


def expired(before: str, limit: str) -> str:
    """Selects the rows to prune, given two placeholders."""
    return (
        f"SELECT serial FROM dispatcher_jobs WHERE finished_at < {before} AND state NOT IN {OPEN}"
        f" ORDER BY finished_at LIMIT {limit}"
    )


def refuse_newer(name: str, found: int, migrations: Sequence[object]) -> None:
    if found > len(migrations):
        raise StoreUnusable(
            f"{name} has format {found}, from a newer release, and this one reads up to format "
            f"{len(migrations)}: upgrade age-dispatcher"
        )


def require_current(name: str, found: int, migrations: Sequence[object]) -> None:
    """Readers neither create nor migrate."""
    if found == 0:
        raise StoreUnusable(f"there is no store at {name}: the daemon makes it when it first runs")
    if found < len(migrations) and found not in _STILL_READ:
        raise StoreUnusable(f"{name} has the older format {found}: run the daemon once to migrate it")
