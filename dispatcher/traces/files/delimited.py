"""Tables of text: with any common separator, or in columns of fixed width, as sacct prints them."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from dispatcher.traces.columns import Record, find_layout
from dispatcher.traces.errors import bad_line
from dispatcher.traces.wording import quote

_LARGEST_CELL = 2**26  # characters, since logs may hold whole prompts
_SNIFFED = 1000  # characters of a header
_RULE = re.compile(r"[\s|+:=]*---[-\s|+:=]*")  # under the header of a table that was printed for reading
_FIXED_RULE = re.compile(r" *-{2,}( +-{2,})+\s*")
_FOOTER = re.compile(r"\(\d+ rows?\)")  # psql's
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)
_VALUE = re.compile(r"^[\d.]+$|\d:\d\d")  # a number or a time, which no column is named


class Header:
    """One of a file's first lines, taken as the header of a table."""

    def __init__(self, head: list[str], at: int, columns: Mapping[str, str]) -> None:
        csv.field_size_limit(_LARGEST_CELL)
        self.line = at + 1
        self.separator = _separator(head[at])
        self._head = head
        below = [line for line in head[at + 1 :] if line.strip() and not line.startswith("#")]
        self._spans = _spans(below[0]) if self.separator == " " and below else []
        example = next((line for line in below if not _RULE.fullmatch(line)), "")
        self.layout = find_layout(self._cells(head[at]), columns, self._cells(example))

    @property
    def heads_a_trace(self) -> bool:
        # Spaces also separate the words of a title or of a log's line, and those may be "time" and "tokens".
        mostly_known = len(self.layout.positions) * 2 > len(self.layout.names)
        return self.layout.complete and (self.separator != " " or mostly_known or self.heads_a_table)

    @property
    def heads_a_table(self) -> bool:
        """Whether it holds names, and most of the file's first rows are as wide as it is."""
        names = self.layout.names
        if len(names) < 2 or any(map(_VALUE.search, names)):
            return False
        lines = map(str.rstrip, self._head) if self.separator == " " else self._head
        widths = [len(cells) for cells in self._split(lines) if cells]
        return widths.count(len(names)) * 2 >= len(widths)

    def records(self, path: Path, file: Iterable[str]) -> Iterator[Record]:
        """The rows below the header: the rest of the head, and then of the file."""
        layout, width, clock = self.layout, len(self.layout.names), self.layout.positions["time"]
        rows = self._split(chain(self._head[self.line :], file), strict=True)
        end = self.line  # the last line that was read, since a quoted cell may span several
        last_line, label = 0, ""
        try:
            for cells in rows:
                line, end = end + 1, end + 1 if self._spans else self.line + rows.line_num
                is_ordinary = len(cells) == width and cells[clock][:1].isdecimal() and cells[0][:1] != "#"
                if not is_ordinary:
                    if self._is_no_row(cells):
                        continue
                    if "".join(cells[width:]).strip():
                        advice = f"Put quotes around values that hold {quote(self.separator)}"
                        raise bad_line(
                            path, line, f"{len(cells)} cells, but the header has {width}. {advice}"
                        )
                    cells += [""] * (width - len(cells))
                    if cells[clock].strip().lstrip("\ufeff") == layout.names[clock]:
                        continue  # Joined files repeat the header.
                last_line, label = line, cells[0]
                yield line, layout, cells
        except csv.Error as error:
            raise bad_line(path, end + 1, f"a quote is unclosed or out of place ({error})") from None
        if _TOTAL.fullmatch(label.strip()):
            problem = "the last row seems to hold totals. Remove it, or move it up if it is a request"
            raise bad_line(path, last_line, problem)

    def _split(self, lines: Iterable[str], strict: bool = False) -> Any:
        if self._spans:
            return ([line[span].strip() for span in self._spans] for line in lines)
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)

    def _cells(self, line: str) -> list[str]:
        line = line.rstrip() if self.separator == " " else line
        return [cell.strip() for cell in next(self._split([line]))]

    def _is_no_row(self, cells: list[str]) -> bool:
        whole = "".join(cells).strip(" \t\xa0\x1a")
        if not whole or _RULE.fullmatch(whole) or _FOOTER.fullmatch(whole):
            return True
        # A user's name may begin with "#" too, and so does a spreadsheet's "#N/A".
        if len(cells) == 1:
            return cells[0].startswith("#")
        is_short = len(cells) < len(self.layout.names)
        return cells[0].startswith("# ") and (is_short or self.layout.positions["time"] == 0)


def _separator(line: str) -> str:
    sniffer = csv.Sniffer()
    sniffer.preferred = []  # The commonest wins, and not the comma in "time;tokens;cost, EUR".
    try:
        return sniffer.sniff(line[:_SNIFFED], ",;\t|").delimiter
    except csv.Error:
        return " "


def _spans(rule: str) -> list[slice]:
    """The columns of a table of fixed width, from the dashes under its header."""
    if not _FIXED_RULE.fullmatch(rule):
        return []
    starts = [dashes.start() for dashes in re.finditer("-+", rule)]
    return [slice(start, end) for start, end in zip(starts, [*starts[1:], None], strict=True)]
