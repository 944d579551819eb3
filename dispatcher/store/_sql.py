"""The SQL that both databases share."""

from collections.abc import Sequence

from dispatcher.core.jobs.job import FINISHED, OPEN
from dispatcher.core.jobs.tally import Tally
from dispatcher.store._rows import CHANGING, COLUMNS, SUMMARY, Row, escape, unescape
from dispatcher.store.base import DAY, HOUR, HOURS_KEPT, Query, StoreUnusable, UsageQuery

IS_OPEN = f"state IN {OPEN}"
JOB_COLUMNS = ", ".join(COLUMNS)
UPDATE_CHANGING = ", ".join(f"{name} = excluded.{name}" for name in CHANGING)
NOTES = "SELECT key, value FROM dispatcher_notes"
# Of what `find` reads, these lack only `usage` or some of its fields, so it reads them as they are.
_STILL_READ = (1, 2, 3)

_AGE = "(finished_at - submitted_at)"
# It holds all that a search can ask, so a search that finds little still reads no rows.
INDEX_BY_AGE = (
    f'CREATE INDEX dispatcher_by_age ON dispatcher_jobs (state, {_AGE}, submitted_at, "user", network)'
    " WHERE finished_at IS NOT NULL"
)

# Each finished job is added to two rows of `dispatcher_totals`, whose `span` is an hour and a day.
TOTAL_KEY = 'span, start, "user", key, network, machine'
EVERY_TOTAL = f"SELECT {TOTAL_KEY}, {', '.join(Tally._fields)} FROM dispatcher_totals LIMIT 0"
SPANS = f"(SELECT {HOUR} AS span UNION ALL SELECT {DAY}) AS spans"
ADD_TO_TOTAL = f"ON CONFLICT ({TOTAL_KEY}) DO UPDATE SET " + ", ".join(
    f"{name} = dispatcher_totals.{name} + excluded.{name}" for name in Tally._fields
)
OLD_HOURS = (
    f"span = {HOUR} AND start < (SELECT max(start) FROM dispatcher_totals WHERE span = {HOUR}) - {HOURS_KEPT}"
)


def find(query: Query, mark: str, store_format: int, unindexed: str = "") -> tuple[str, list[object]]:
    """A statement and its parameters, for a driver whose placeholder is `mark`.

    The indexes start with the state, so this takes a page of each state and merges them.
    `unindexed` is the prefix, if a planner needs one, that keeps it from a column's index.
    """
    # Of the indexes that could serve, only the first has its conditions spelt so that it is used.
    order, conditions, values = "submitted_at", "", list[object]()
    if query.slower_than is not None:
        order = _AGE
        conditions = f" AND finished_at IS NOT NULL AND {_AGE} >= {mark}"
        values = [query.slower_than]
    for column, name in (('"user"', query.user), ("network", query.network)):
        if name is not None:
            conditions += f" AND {unindexed if conditions else ''}{column} = {mark}"
            values.append(escape(name))
    for comparison, bound in ((">=", query.since), ("<", query.until)):
        if bound is not None:
            conditions += f" AND {unindexed if order == _AGE else ''}submitted_at {comparison} {mark}"
            values.append(bound)
    if query.before is not None:
        position, job_id = query.before
        conditions += f" AND {order} <= {mark} AND ({order} < {mark} OR id < {mark})"
        values += [position, position, escape(job_id)]
    page = f"ORDER BY {order} DESC, id DESC LIMIT {min(max(query.limit, 0), 2**53):d}"
    states = list(dict.fromkeys(query.states or OPEN + FINISHED))
    columns = ", ".join(
        "NULL AS usage" if name == "usage" and store_format == 1 else name for name in SUMMARY
    )
    one_state = f"SELECT {columns} FROM dispatcher_jobs WHERE state = {mark}{conditions} {page}"
    merged = " UNION ALL ".join([f"SELECT * FROM ({one_state}) AS page"] * len(states))
    statement = f"SELECT * FROM ({merged}) AS pages {page}"
    return statement, [value for state in states for value in (state, *values)]


def usage(query: UsageQuery, mark: str) -> tuple[str, list[object]]:
    """It adds the hours up to the first midnight to the days from then on. `total` reads its rows."""
    midnight = query.since + -query.since % DAY
    only = "" if query.user is None else f' AND "user" = {mark}'
    spans = (
        f"span = {HOUR} AND start >= {query.since:d} AND start < {midnight:d}",
        f"span = {DAY} AND start >= {midnight:d}",
    )
    totals = " UNION ALL ".join(f"SELECT * FROM dispatcher_totals WHERE {span}{only}" for span in spans)
    groups = ", ".join(f"start / {DAY} * {DAY}" if name == "day" else f'"{name}"' for name in query.by)
    sums = ", ".join(f"sum({name})" for name in Tally._fields)
    order = f"sum(prompt_tokens + output_tokens) DESC, sum(requests) DESC, {groups} LIMIT {query.limit:d}"
    statement = f"SELECT {groups}, {sums} FROM ({totals}) AS totals GROUP BY {groups} ORDER BY {order}"
    return statement, [] if query.user is None else [escape(query.user)] * len(spans)


def total(row: Row) -> tuple[tuple[str | int, ...], Tally]:
    names, sums = row[: -len(Tally._fields)], row[-len(Tally._fields) :]
    return tuple(unescape(name) if isinstance(name, str) else name for name in names), Tally(*sums)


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
