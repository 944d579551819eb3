"""Keeps other people's text from running as a formula when a CSV file is opened."""

import csv
import io
from collections.abc import Iterable, Sequence

_GUARD = "'"
# What starts a formula, in ASCII and full width, and the guard itself, so that it can be taken off again.
_GUARDED = (*"=+-@\t\r\n\uff1d\uff0b\uff0d\uff20", _GUARD)


def guard(text: str) -> str:
    return _GUARD + text if text.startswith(_GUARDED) else text


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith(_GUARD) and cell[1:].startswith(_GUARDED) else cell


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    """Quoting all text keeps a name in one cell where the spreadsheet also splits at semicolons."""
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([guard(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return file.getvalue()
