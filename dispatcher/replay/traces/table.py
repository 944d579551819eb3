"""Streams the rows of a CSV or JSONL trace as text, by role."""

import csv
import gzip
import json
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from dispatcher.replay.errors import ReplayError, quote
from dispatcher.replay.traces.columns import Layout, find_layout
from dispatcher.textfile import open_text

_HEADER_WITHIN = 100  # lines
_SEPARATORS = (",", ";", "\t", "|", " ")
_LARGEST_CELL = 2**26  # logs may hold whole prompts
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")


class Row(NamedTuple):
    line: int
    layout: Layout
    cells: dict[str, str]  # by role


class Table:
    """Each iteration reads the file afresh."""

    def __init__(self, path: Path, columns: Mapping[str, str], encoding: str | None) -> None:
        self._path = path
        self._columns = columns
        self._encoding = encoding
        self.separator: str | None = None  # known once a CSV file's header was read

    def __iter__(self) -> Iterator[Row]:
        try:
            # Bytes that can't be decoded matter only in a name, where the reader refuses them.
            with self._open() as binary, open_text(binary, self._encoding, "surrogateescape") as lines:
                for row in self._rows(list(islice(lines, _HEADER_WITHIN)), lines):
                    if "date" in row.cells and _TIME_OF_DAY.match(row.cells["time"]):
                        row.cells["time"] = f"{row.cells['date']} {row.cells['time']}"
                    yield row
        except (OSError, EOFError, UnicodeError, zlib.error) as error:
            raise ReplayError(
                f"can't read {self._path}: {getattr(error, 'strerror', None) or error}."
            ) from None

    def column(self, role: str) -> Iterator[str]:
        """Reads the file a second time, to settle what one value leaves open. A pipe can't be."""
        rows = self if self._path.is_file() else ()
        return (text for row in rows if (text := row.cells.get(role)))

    def error(self, line: int, problem: str) -> ReplayError:
        return ReplayError(f"{self._path}, line {line}: {problem}.")

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with self._path.open("rb") as file:
            magic = file.peek(4)[:4]
            if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"):
                raise ReplayError(f"{self._path} is a workbook, archive or Parquet file. Save it as CSV.")
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if magic.startswith(b"\x1f\x8b") else file

    def _rows(self, head: list[str], rest: Iterator[str]) -> Iterator[Row]:
        """Find the first row or the header, below any titles."""
        nearest: tuple[int, Layout] | None = None
        for at, line in enumerate(head):
            if re.match(r'\s*\{\s*"', line):
                return self._json_rows(chain(head[at:], rest), at + 1)
            if re.match(r"\s*(\{\s*$|\[\s*(\{|$))", line):
                raise self.error(at + 1, "a JSON trace needs one object on each line. `jq -c` converts it")
            for separator in _SEPARATORS:
                names = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
                layout = find_layout([name.strip() for name in names], self._columns)
                if not layout.missing and (separator != " " or len(layout.positions) * 2 > len(names)):
                    self._check(layout, at + 1)
                    self.separator = separator
                    return self._csv_rows(chain(head[at + 1 :], rest), at + 1, layout, separator)
                if separator != " " and names and (not nearest or _fit(layout) > _fit(nearest[1])):
                    nearest = at + 1, layout
        if nearest and "".join(head).strip():
            self._check(nearest[1], nearest[0])
        raise ReplayError(f"{self._path} is empty.")

    def _check(self, layout: Layout, line: int) -> None:
        found = ", ".join(map(quote, layout.names[:12]))
        for role, name in self._columns.items():
            if name and role not in layout.positions:
                raise self.error(line, f"--column names {quote(name)}, which is not among {found}")
        if layout.missing:
            raise self.error(line, f"among {found} there is {layout.missing}")
        if layout.repeated:
            raise self.error(line, f"two columns are named {quote(layout.repeated)}. Rename one")

    def _csv_rows(self, lines: Iterator[str], header: int, layout: Layout, separator: str) -> Iterator[Row]:
        csv.field_size_limit(_LARGEST_CELL)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        width, first_name = len(layout.names), layout.names[layout.positions["time"]]
        end = header
        try:
            for cells in reader:
                line, end = end + 1, header + reader.line_num
                if not "".join(cells).strip(" \t\xa0\x1a") or _is_comment(cells, layout):
                    continue
                if "".join(cells[width:]).strip():
                    raise self.error(
                        line,
                        f"{len(cells)} cells, but the header has {width}. "
                        f"Put quotes around values that hold {quote(separator)}",
                    )
                cells += [""] * (width - len(cells))
                row = {role: cells[at].strip() for role, at in layout.positions.items()}
                if row["time"].lstrip("\ufeff") != first_name:  # joined files repeat the header
                    yield Row(line, layout, row)
        except csv.Error as error:
            raise self.error(end + 1, f"a quote is unclosed or out of place ({error})") from None

    def _json_rows(self, lines: Iterator[str], first: int) -> Iterator[Row]:
        @lru_cache(maxsize=64)
        def layout_of(names: tuple[str, ...]) -> Layout:
            return find_layout(names, self._columns)

        for line, text in enumerate(lines, first):
            text = text.strip(" \t\r\n\ufeff\xa0\x1a")
            if not text or text.startswith(("#", "//")):
                continue
            try:
                fields = _flatten(json.loads(text.removesuffix(","), parse_int=str, parse_float=_float))
            except (ValueError, RecursionError) as error:
                raise self.error(line, f"not a JSON object ({getattr(error, 'msg', error)})") from None
            layout = layout_of(tuple(fields))
            if layout.missing or line == first:
                self._check(layout, line)
            values = list(fields.values())
            yield Row(line, layout, {role: _text(values[at]) for role, at in layout.positions.items()})


def _fit(layout: Layout) -> tuple[int, int]:
    return len(layout.positions), len(layout.names)


def _is_comment(cells: list[str], layout: Layout) -> bool:
    # A user's name may begin with "#" too, and so does a spreadsheet's "#N/A".
    if len(cells) == 1:
        return cells[0].startswith("#")
    return cells[0].startswith("# ") and (len(cells) < len(layout.names) or layout.positions["time"] == 0)


def _float(text: str) -> str:
    # A fourth decimal keeps 1.250 from looking like a thousand and more.
    return text + "0" if re.fullmatch(r"\d+\.\d{3}", text) else text


def _flatten(record: object) -> dict[str, Any]:
    if not isinstance(record, dict):
        raise ValueError("it doesn't begin with a brace")
    fields = {}
    for name, value in record.items():
        if isinstance(value, dict):
            fields.update({f"{name}.{inner}": item for inner, item in value.items()})
        else:
            fields[name] = value
    return fields


def _text(value: object) -> str:
    if isinstance(value, str):
        return value.strip()
    return "" if value is None else json.dumps(value)
