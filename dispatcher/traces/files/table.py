"""Streams the rows of a trace as text, by role."""

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from dispatcher.traces import formats
from dispatcher.traces.columns import CLOCKS, Layout, Record
from dispatcher.traces.errors import BadInput, bad_line
from dispatcher.traces.files import json_rows, text_log
from dispatcher.traces.files.delimited import Header
from dispatcher.traces.files.unpack import open_trace
from dispatcher.traces.wording import quote

_HEADER_WITHIN = 100  # lines
_LOG_WITHIN = 10_000  # An engine says a lot before it logs its first request.
_PROGRESS_EVERY = 4096  # rows
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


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
        with open_trace(self._path, self._encoding) as (file, done):
            records = self._records(file)
            as_text = str.strip if self.separator else json_rows.text
            for count, (line, layout, values) in enumerate(records, 1):
                if layout.repeated:
                    raise bad_line(self._path, line, layout.repeated)
                cells = {
                    role: "" if (cell := as_text(values[at])) in blanks else cell
                    for role, at, blanks in layout.texts
                }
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
        """Finds the first JSON value, header or logged request, below any titles."""
        path, head = self._path, list(islice(file, _HEADER_WITHIN))
        if not any(map(str.strip, head)):
            raise BadInput(f"{path} is empty.")
        if _BINARY.search(head[0][:100]):
            raise BadInput(
                f"{path} is not text. Unpack an archive, and save a workbook, a Parquet file or a database "
                "as CSV. For a daemon's store, that is `dispatcher export`."
            )
        headers, lines = [], chain(head, file)
        for at, line in enumerate(islice(lines, _LOG_WITHIN)):
            if at < len(head):
                if json_rows.START.match(line):
                    objects = json_rows.objects(path, at + 1, head[at:], file)
                    return json_rows.JsonRows(path, self._columns).records(objects)
                headers.append(header := Header(head, at, self._columns))
                if header.heads_a_trace:
                    if header.layout.problem:
                        raise bad_line(path, header.line, header.layout.problem)
                    self.separator = header.separator
                    return header.records(path, file)
            if kind := formats.recognise_line(line):
                return text_log.records(path, at + 1, chain([line], lines), kind, self._columns)

        if tables := [header for header in headers if header.heads_a_table]:
            nearest = max(tables, key=lambda header: len(header.layout.positions))
            raise bad_line(path, nearest.line, str(nearest.layout.problem))
        raise BadInput(
            f"{path} is neither JSON, nor a table with a header, nor Ollama's log of requests: it begins "
            f"{quote(head[0].strip())}. Write each request's time and size as CSV, under a header such as "
            "time,output_tokens. Or put the dispatcher in front of the engine, and use `dispatcher export`."
        )
