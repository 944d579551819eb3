"""Logs in plain text, in which a request is a line that fits its format's pattern."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from dispatcher.traces.columns import Record, find_layout
from dispatcher.traces.errors import bad_line
from dispatcher.traces.formats import Format

_COLOUR = re.compile(r"\x1b\[[\d;]*m")


def records(
    path: Path, first: int, lines: Iterable[str], kind: Format, columns: Mapping[str, str]
) -> Iterator[Record]:
    """The pattern's named groups are the columns. Lines without the format's `sign` are passed over."""
    if not kind.line:
        raise bad_line(path, first, f"this is {kind.name}. {kind.advice}")
    pattern = re.compile(kind.line)
    layout = find_layout(list(pattern.groupindex), columns, kind=kind)
    for number, line in enumerate(lines, first):
        if match := pattern.search(_COLOUR.sub("", line)):
            yield number, layout, list(match.groups())
        elif re.search(kind.sign, line):
            raise bad_line(path, number, f"this is no request as {kind.name} logs them. Mend or remove it")
