"""Streams the rows of a trace as text, by role."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from dispatcher.common.textfile import open_text
from dispatcher.replay.errors import ReplayError, quote
from dispatcher.replay.traces.columns import CLOCKS, Layout, find_layout
from dispatcher.replay.traces.json_rows import JsonRows, Record, text
from dispatcher.replay.traces.unpack import LARGEST_RECORD, unpacked

_HEADER_WITHIN = 100  # lines
_LONGEST_HEADER = 100_000
_SEPARATORS = (",", ";", "\t", "|", " ")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_JSON = re.compile(r'[\s\ufeff]*(\{\s*("|$)|\[\s*(\{|\]?\s*$))')
_RULE = re.compile(r"[\s|+:=]*---[-\s|+:=]*")  # under the header of a table that was printed for reading
_FOOTER = re.compile(r"\(\d+ rows?\)")  # psql's
_ACCESS_LOG = re.compile(r'\[[^\]]*\d\d:\d\d:\d\d[^\]]*\] "[A-Z]+ \S+ HTTP/')


class Row(NamedTuple):
    line: int
    layout: Layout
    cells: dict[str, str]  # by role
    values: Sequence[Any]  # by position


class Table:
    """Each iteration reads the file afresh."""

    def __init__(self, path: Path, columns: Mapping[str, str], encoding: str | None) -> None:
        self.path = path
        self._columns = columns
        self._encoding = encoding
        self.separator: str | None = None  # known once a CSV file's header was read
        self.done: Callable[[], float] = lambda: 0.0  # the fraction that has been read

    def __iter__(self) -> Iterator[Row]:
        # Bytes that can't be decoded matter only in a name, where the reader refuses them.
        with (
            unpacked(self.path) as (binary, self.done),
            open_text(binary, self._encoding, "surrogateescape") as file,
        ):
            checked = None
            for line, layout, values in self._records(file):
                if layout is not checked:
                    if not layout.timed or layout.repeated:
                        raise self.error(line, str(layout.problem))
                    checked, as_text = layout, str.strip if self.separator else text
                    fields = [(role, at) for role, at in layout.positions.items() if role != "blocks"]
                cells = {role: as_text(values[at]) for role, at in fields}
                if (blanks := layout.format.blanks) and not blanks.isdisjoint(cells.values()):
                    cells = {role: "" if cell in blanks else cell for role, cell in cells.items()}
                if "date" in cells:
                    for role in CLOCKS:
                        if _TIME_OF_DAY.match(cells.get(role, "")):
                            cells[role] = f"{cells['date']} {cells[role]}"
                yield Row(line, layout, cells, values)

    def column(self, role: str) -> Iterator[str]:
        """Reads the file a second time, to settle what one value leaves open. A pipe can't be."""
        rows = Table(self.path, self._columns, self._encoding) if self.path.is_file() else ()
        return (cell for row in rows if (cell := row.cells.get(role)))

    def error(self, line: int, problem: str) -> ReplayError:
        return ReplayError(f"{self.path}, line {line}: {problem}.")

    def _records(self, file: TextIO) -> Iterator[Record]:
        """Find the first object or the header, below any titles."""
        head: list[str] = []
        # A line that reaches the limit is the start of a JSON document, or else a long row.
        while len(head) < _HEADER_WITHIN and (line := file.readline(_LONGEST_HEADER)):
            head.append(line)
            if not line.endswith("\n"):
                break
        nearest: tuple[int, Layout] | None = None
        for at, line in enumerate(head):
            if _JSON.match(line):
                return iter(JsonRows("".join(head[at:]), file.read, at + 1, self._columns, self.error))
            if _ACCESS_LOG.search(line):
                raise self.error(
                    at + 1,
                    "this is an access log in plain text. Have the proxy write JSON, with nginx's "
                    "`log_format NAME escape=json` or Envoy's `json_format`",
                )
            below = [each for each in head[at + 1 :] if each.strip() and not each.startswith("#")]
            example = next((each for each in below if not _RULE.fullmatch(each)), "")
            for separator in _SEPARATORS:
                spans = _spans(below[0]) if separator == " " and below else []
                names, cells = (_split(each, separator, spans) for each in (line, example))
                layout = find_layout(names, self._columns, cells)
                # Spaces also separate the words of a title.
                tabular = separator != " " or (len(names) == len(cells) and re.search(r"\d", example))
                if layout.complete and (tabular or len(layout.positions) * 2 > len(names)):
                    if layout.problem:
                        raise self.error(at + 1, layout.problem)
                    self.separator = separator
                    return self._rows(self._lines(head, at + 1, file), at + 1, layout, separator, spans)
                if tabular and names and (not nearest or _fit(layout) > _fit(nearest[1])):
                    nearest = at + 1, layout
        if nearest and "".join(head).strip():
            raise self.error(nearest[0], str(nearest[1].problem))
        raise ReplayError(f"{self.path} is empty.")

    def _lines(self, head: list[str], start: int, file: TextIO) -> Iterator[str]:
        if not head[-1].endswith("\n"):
            head[-1] += file.readline(LARGEST_RECORD)
        lines = chain(head[start:], iter(lambda: file.readline(LARGEST_RECORD), ""))
        for number, line in enumerate(lines, start + 1):
            if len(line) >= LARGEST_RECORD:
                raise self.error(number, f"the line is over {LARGEST_RECORD >> 20} MiB long")
            yield line

    def _rows(
        self, lines: Iterator[str], header: int, layout: Layout, separator: str, spans: list[slice]
    ) -> Iterator[Record]:
        csv.field_size_limit(LARGEST_RECORD)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        width, clock = len(layout.names), layout.positions["time"]
        end = header
        try:
            for cells in (_split(line, separator, spans) for line in lines) if spans else reader:
                line, end = end + 1, end + 1 if spans else header + reader.line_num
                if not (len(cells) == width and cells[clock][:1].isdecimal() and cells[0][:1] != "#"):
                    if _is_no_row(cells, layout):
                        continue
                    if "".join(cells[width:]).strip():
                        raise self.error(
                            line,
                            f"{len(cells)} cells, but the header has {width}. "
                            f"Put quotes around values that hold {quote(separator)}",
                        )
                    cells += [""] * (width - len(cells))
                    if cells[clock].strip().lstrip("\ufeff") == layout.names[clock]:
                        continue  # Joined files repeat the header.
                yield line, layout, cells
        except csv.Error as error:
            raise self.error(end + 1, f"a quote is unclosed or out of place ({error})") from None


def _spans(rule: str) -> list[slice]:
    """The columns of a table of fixed width, such as sacct's, from the dashes under its header."""
    if not re.fullmatch(r" *-{2,}( +-{2,})+\s*", rule):
        return []
    starts = [dashes.start() for dashes in re.finditer("-+", rule)]
    return [slice(start, end) for start, end in zip(starts, [*starts[1:], None], strict=True)]


def _split(line: str, separator: str, spans: list[slice]) -> list[str]:
    if spans:
        return [line[span].strip() for span in spans]
    line = line.strip() if separator == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _fit(layout: Layout) -> tuple[bool, int, int]:
    return bool(layout.format.name), len(layout.positions), len(layout.names)


def _is_no_row(cells: list[str], layout: Layout) -> bool:
    whole = "".join(cells).strip(" \t\xa0\x1a")
    if not whole or _RULE.fullmatch(whole) or _FOOTER.fullmatch(whole):
        return True
    # A user's name may begin with "#" too, and so does a spreadsheet's "#N/A".
    if len(cells) == 1:
        return cells[0].startswith("#")
    return cells[0].startswith("# ") and (len(cells) < len(layout.names) or layout.positions["time"] == 0)
