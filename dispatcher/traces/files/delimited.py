"""Tables of text: with any common separator, or in columns of fixed width, as sacct prints them."""

import csv
import re
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TextIO

from dispatcher.traces.columns import Layout, Record, find_layout
from dispatcher.traces.errors import bad_line
from dispatcher.traces.files.unpack import LARGEST_RECORD
from dispatcher.traces.wording import quote

_SEPARATORS = (",", ";", "\t", "|", " ")
_RULE = re.compile(r"[\s|+:=]*---[-\s|+:=]*")  # under the header of a table that was printed for reading
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)
_FOOTER = re.compile(r"\(\d+ rows?\)")  # psql's


class Header(NamedTuple):
    line: int
    layout: Layout
    separator: str
    spans: list[slice]  # the columns, if their widths are fixed

    @property
    def likeness(self) -> tuple[bool, int, int]:
        """How much it looks like a trace's."""
        return bool(self.layout.format.name), len(self.layout.positions), len(self.layout.names)


def headers(head: list[str], at: int, columns: Mapping[str, str]) -> Iterator[Header]:
    """The ways in which this one of a file's first lines could be its header."""
    below = [each for each in head[at + 1 :] if each.strip() and not each.startswith("#")]
    example = next((each for each in below if not _RULE.fullmatch(each)), "")
    for separator in _SEPARATORS:
        spans = _spans(below[0]) if separator == " " and below else []
        names, cells = (_split(each, separator, spans) for each in (head[at], example))
        layout = find_layout(names, columns, cells)
        # Spaces also separate the words of a title.
        tabular = separator != " " or (len(names) == len(cells) and re.search(r"\d", example))
        if names and (tabular or (layout.complete and len(layout.positions) * 2 > len(names))):
            yield Header(at + 1, layout, separator, spans)


def records(path: Path, header: Header, head: list[str], file: TextIO) -> Iterator[Record]:
    """The rows below the header: the rest of `head`, and then of the file."""
    first, layout, separator, spans = header
    csv.field_size_limit(LARGEST_RECORD)
    lines = _lines(path, head, first, file)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    width, clock = len(layout.names), layout.positions["time"]
    end = first  # the last line that was read, since a quoted cell may span several
    last_line, label = 0, ""
    try:
        for cells in (_split(line, separator, spans) for line in lines) if spans else reader:
            line, end = end + 1, end + 1 if spans else first + reader.line_num
            is_ordinary = len(cells) == width and cells[clock][:1].isdecimal() and cells[0][:1] != "#"
            if not is_ordinary:
                if _is_no_row(cells, layout):
                    continue
                if "".join(cells[width:]).strip():
                    advice = f"Put quotes around values that hold {quote(separator)}"
                    raise bad_line(path, line, f"{len(cells)} cells, but the header has {width}. {advice}")
                cells += [""] * (width - len(cells))
                if cells[clock].strip().lstrip("\ufeff") == layout.names[clock]:
                    continue  # Joined files repeat the header.
            last_line, label = line, cells[0]
            yield line, layout, cells
    except csv.Error as error:
        raise bad_line(path, end + 1, f"a quote is unclosed or out of place ({error})") from None
    if _TOTAL.fullmatch(label.strip()):
        raise bad_line(
            path, last_line, "the last row seems to hold totals. Remove it, or move it up if it is a request"
        )


def _lines(path: Path, head: list[str], start: int, file: TextIO) -> Iterator[str]:
    if not head[-1].endswith("\n"):
        head[-1] += file.readline(LARGEST_RECORD)
    for number, line in enumerate(
        chain(head[start:], iter(lambda: file.readline(LARGEST_RECORD), "")), start + 1
    ):
        if len(line) >= LARGEST_RECORD:
            raise bad_line(path, number, f"the line is over {LARGEST_RECORD >> 20} MiB long")
        yield line


def _spans(rule: str) -> list[slice]:
    """The columns of a table of fixed width, from the dashes under its header."""
    if not re.fullmatch(r" *-{2,}( +-{2,})+\s*", rule):
        return []
    starts = [dashes.start() for dashes in re.finditer("-+", rule)]
    return [slice(start, end) for start, end in zip(starts, [*starts[1:], None], strict=True)]


def _split(line: str, separator: str, spans: list[slice]) -> list[str]:
    if spans:
        return [line[span].strip() for span in spans]
    line = line.strip() if separator == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _is_no_row(cells: list[str], layout: Layout) -> bool:
    whole = "".join(cells).strip(" \t\xa0\x1a")
    if not whole or _RULE.fullmatch(whole) or _FOOTER.fullmatch(whole):
        return True
    # A user's name may begin with "#" too, and so does a spreadsheet's "#N/A".
    if len(cells) == 1:
        return cells[0].startswith("#")
    return cells[0].startswith("# ") and (len(cells) < len(layout.names) or layout.positions["time"] == 0)
