"""Streams the rows of a trace as text, by role."""

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from dispatcher.common.textfile import open_text
from dispatcher.traces.columns import CLOCKS, Layout, Record
from dispatcher.traces.errors import BadInput, bad_line
from dispatcher.traces.files import delimited
from dispatcher.traces.files.json_rows import JsonRows, text
from dispatcher.traces.files.json_stream import JsonStream
from dispatcher.traces.files.unpack import unpacked

_HEADER_WITHIN = 100  # lines
_LONGEST_HEADER = 100_000
_PROGRESS_EVERY = 4096  # rows
# How R, pandas, databases and kubectl write a blank.
_NO_VALUE = {"NA", "N/A", "n/a", "NaN", "nan", "NaT", "None", "null", "NULL", r"\N", "<none>", "-"}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_JSON = re.compile(r'[\s\ufeff]*(\{\s*("|$)|\[\s*(\{|\]?\s*$))')
_ACCESS_LOG = re.compile(r'\[[^\]]*\d\d:\d\d:\d\d[^\]]*\] "[A-Z]+ \S+ HTTP/')


@dataclass(slots=True)
class Row:
    path: Path
    line: int
    layout: Layout
    cells: dict[str, str]  # by role
    values: Sequence[Any]  # by position

    def error(self, problem: str) -> BadInput:
        return bad_line(self.path, self.line, problem)


class Table:
    def __init__(self, path: Path, columns: Mapping[str, str], encoding: str | None) -> None:
        self._path = path
        self._columns = columns
        self._encoding = encoding
        self.separator: str | None = None  # known once a header was read

    def rows(self, progress: Callable[[int, float], None] | None = None) -> Generator[Row, None, None]:
        # Bytes that can't be decoded matter only in a name, where they are refused.
        with (
            unpacked(self._path) as (binary, done),
            open_text(binary, self._encoding, "surrogateescape") as file,
        ):
            records = self._records(file)
            as_text = str.strip if self.separator else text
            for count, (line, layout, values) in enumerate(records, 1):
                if layout.repeated:
                    raise bad_line(self._path, line, str(layout.problem))
                cells = {role: as_text(values[at]) for role, at in layout.texts.items()}
                if (blanks := layout.format.blanks) and not blanks.isdisjoint(cells.values()):
                    cells = {role: "" if cell in blanks else cell for role, cell in cells.items()}
                for role in layout.optional:
                    if cells[role] in _NO_VALUE:
                        cells[role] = ""
                if "date" in cells:
                    for role in CLOCKS:
                        if _TIME_OF_DAY.match(cells.get(role, "")):
                            cells[role] = f"{cells['date']} {cells[role]}"
                yield Row(self._path, line, layout, cells, values)
                if progress and count % _PROGRESS_EVERY == 0:
                    progress(count, done())

    def column(self, role: str) -> Iterator[str]:
        """Reads the file a second time, to settle what one value leaves open. A pipe can't be."""
        rows = self.rows() if self._path.is_file() else ()
        return (cell for row in rows if (cell := row.cells.get(role)))

    def _records(self, file: TextIO) -> Iterable[Record]:
        """Finds the first JSON value or the header, below any titles."""
        head: list[str] = []
        # A line that reaches the limit is the start of a JSON document, or else a long row.
        while len(head) < _HEADER_WITHIN and (line := file.readline(_LONGEST_HEADER)):
            head.append(line)
            if not line.endswith("\n"):
                break
        near_misses = []
        for at, line in enumerate(head):
            if _JSON.match(line):
                return JsonRows(JsonStream(self._path, at + 1, "".join(head[at:]), file.read), self._columns)
            if _ACCESS_LOG.search(line):
                raise bad_line(
                    self._path,
                    at + 1,
                    "this is an access log in plain text. Have the proxy write JSON, with nginx's "
                    "`log_format NAME escape=json` or Envoy's `json_format`",
                )
            for header in delimited.headers(head, at, self._columns):
                if not header.layout.problem:
                    self.separator = header.separator
                    return delimited.records(self._path, header, head, file)
                if header.layout.complete:
                    raise bad_line(self._path, header.line, header.layout.problem)
                near_misses.append(header)
        if not near_misses or not "".join(head).strip():
            raise BadInput(f"{self._path} is empty.")
        nearest = max(near_misses, key=lambda header: header.likeness)
        raise bad_line(self._path, nearest.line, str(nearest.layout.problem))
