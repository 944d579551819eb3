"""The part of migrating that SQL can't do, for either database."""

from collections.abc import Iterable, Iterator
from operator import add

import msgspec

from dispatcher.core.jobs.tally import Tally
from dispatcher.model_apis.request import routed
from dispatcher.store import _rows, _sql
from dispatcher.store._rows import SUMMARY, Row, escape
from dispatcher.store.base import DAY, HOUR

# A connected request's job never runs again, so its payload is left as it is.
DURABLE = "source != 'openai'"
ENROLMENTS = "SELECT key, value FROM dispatcher_notes WHERE substr(key, 1, 6) = 'agent/'"


class History:
    """Format 4 totals usage and keys prompts' hashes. This does both for the jobs that had finished."""

    def __init__(self) -> None:
        self._serial = 0
        self._totals: dict[Row, list[float]] = {}

    @property
    def next_page(self) -> str:
        return (
            f"SELECT {', '.join(SUMMARY)}, serial FROM dispatcher_jobs"
            f" WHERE serial > {self._serial} AND NOT {_sql.IS_OPEN} ORDER BY serial LIMIT 1000"
        )

    def take(self, rows: Iterable[Row]) -> list[tuple[bytes, int]]:
        """The new `usage` of each job that has hashes, with its serial."""
        keyed = []
        for row in rows:
            job, self._serial = _rows.summary(row), row[-1]
            hour, key, machine, *tally = _rows.counted(job, 0)
            for span in (HOUR, DAY):
                group = span, hour // span * span, escape(job.user), key, escape(job.network), machine
                sums = self._totals.get(group)
                self._totals[group] = list(map(add, sums, tally)) if sums else tally
            if job.prompt and job.prompt.blocks:
                keyed.append((_rows.encode_usage(job), self._serial))
        return keyed

    def totals(self) -> Iterator[Row]:
        return ((*group, *sums) for group, sums in self._totals.items())


def add_total(mark: str) -> str:
    return f"INSERT INTO dispatcher_totals VALUES ({', '.join([mark] * (6 + len(Tally._fields)))})"


def enrolments(notes: Iterable[tuple[str, bytes]]) -> list[tuple[bytes, str]]:
    """Format 4 enrols an agent with a list of offers. Until then it had one, and might name no machine."""
    migrated = []
    for key, value in notes:
        agent, network, slots, lease, machine = [*msgspec.json.decode(value), None][:5]
        offer = 0, "", network, slots, "", machine or ""
        migrated.append((msgspec.json.encode((agent, lease, [offer])), key))
    return migrated


def routes(payloads: Iterable[tuple[int, bytes | None]]) -> Iterator[tuple[str, bytes, int]]:
    """Format 4 keeps a model request's route beside its payload, which is then always the request's body."""
    for serial, payload in payloads:
        try:
            route, body = routed(bytes(payload or b"null"))
        except Exception:  # one job's payload mustn't keep the store from opening
            continue
        if route:
            yield route, body, serial
