"""The report of usage, from the store's totals."""

import time
from collections.abc import Sequence
from typing import Any, cast

from dispatcher.config.keys import id_of_key
from dispatcher.core.jobs.tally import Tally
from dispatcher.daemon.users.directory import Directory
from dispatcher.store.base import DAY, HOUR, HOURS_KEPT, Dimension, Store, UsageQuery

_MOST_ROWS = 10_000
_USUAL_PERIOD = 7 * DAY


async def usage_report(
    store: Store, directory: Directory, since: float | None, by: Sequence[str], user: str | None
) -> dict[str, Any]:
    """It begins at the hour that `since` lies in, or at the day if the hours are no longer kept."""
    since = max(0.0, time.time() - _USUAL_PERIOD if since is None else since)
    step = HOUR if since > time.time() - HOURS_KEPT + HOUR else DAY
    start = int(since // step * step)
    # A key's id says little by itself.
    groups = ["user", *by] if "key" in by and "user" not in by else list(by)
    dimensions = [cast(Dimension, "network" if name == "model" else name) for name in groups]
    totals = await store.usage(UsageQuery(start, dimensions, user, _MOST_ROWS + 1))
    labels = {id_of_key(key.hash): key.label for one in directory.accounts.values() for key in one.keys}
    columns = [*groups, *["label"] * ("key" in by), *Tally._fields]
    rows = []
    for names, tally in sorted(totals, key=lambda total: total[0][0]) if groups[0] == "day" else totals:
        row: dict[str, Any] = dict(zip(groups, names, strict=True))
        if "day" in row:
            row["day"] = time.strftime("%Y-%m-%d", time.gmtime(row["day"]))
        if "key" in row:
            row["label"] = labels.get(row["key"], "")
        counts, seconds = map(int, tally[:-2]), (round(value, 3) for value in tally[-2:])
        rows.append(row | dict(zip(Tally._fields, (*counts, *seconds), strict=True)))
    return {"since": start, "columns": columns, "rows": rows[:_MOST_ROWS], "more": len(rows) > _MOST_ROWS}
