"""The daemon's jobs as a CSV trace that is safe to open in a spreadsheet."""

import csv
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TextIO

from dispatcher.core.job import Job

_HEADER = (
    "submitted_at",
    "network",
    "user",
    "state",
    "processed_seconds",
    "finished_at",
    "preemptions",
    "id",
)
_GUARD = "'"
# What starts a formula, in ASCII and full width, and the guard itself, so that it can be taken off again.
_GUARDED = (*"=+-@\t\r\n\uff1d\uff0b\uff0d\uff20", _GUARD)


class HistoryWriter:
    def __init__(self, file: TextIO) -> None:
        # Quoting all text keeps a name in one cell where the spreadsheet also splits at semicolons.
        self._writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        file.write(",".join(_HEADER) + "\n")

    def write(self, jobs: Iterable[Job]) -> None:
        self._writer.writerows(
            (
                _time(job.submitted_at),
                _guard(job.network),
                _guard(job.user),
                job.state,
                round(job.processed, 6),
                "" if job.finished_at is None else _time(job.finished_at),
                job.preemptions,
                _guard(job.id),
            )
            for job in jobs
        )


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith(_GUARD) and cell[1:].startswith(_GUARDED) else cell


def _guard(text: str) -> str:
    return _GUARD + text if text.startswith(_GUARDED) else text


def _time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")
