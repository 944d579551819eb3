"""Finds the requests of a JSON trace, however they are laid out.

They may stand one after another, in an array, in an array under some key, or in parallel arrays.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any, TextIO

from dispatcher.traces.columns import Layout, Record, column_flag, find_layout
from dispatcher.traces.errors import BadInput, bad_line
from dispatcher.traces.wording import quote

START = re.compile(r'[\s\ufeff]*(\{\s*("|$)|\[\s*(\{|\]?\s*$))')

_WHOLE_OBJECTS = re.compile(r"[\s\[]*+(\{.*\})?[\s,\]]*")
_BETWEEN_OBJECTS = re.compile(r"(?:[\s,\[\]\ufeff\x1a]+|(?:#|//).*)*")
_IN_A_LIST = re.compile(r"(.+?)\.(-?\d+)\.(.+)")  # as in events.0.timestamp
_MOST_LAYOUTS = 1024


def objects(path: Path, line: int, head: list[str], file: TextIO) -> Iterator[tuple[int, Any]]:
    """The outermost objects, each with its line. `head` is what was read already, from this `line` on."""
    # JSON Lines can be read a line at a time. Any other JSON is held whole.
    by_line = all(map(_WHOLE_OBJECTS.fullmatch, head))
    decoder, open_arrays = json.JSONDecoder(), 0
    for piece in chain(head, file) if by_line else ["".join(head) + file.read()]:
        end = 0
        while between := _BETWEEN_OBJECTS.match(piece, end):
            line += between[0].count("\n")
            open_arrays += between[0].count("[") - between[0].count("]")
            if between.end() == len(piece):
                break
            try:
                value, end = decoder.raw_decode(piece, between.end())
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", "it nests too deep, or a number is huge")
                is_other = not piece.startswith("{", between.end())
                advice = ". If the log has other lines, `grep '^{'` drops them" if is_other else ""
                raise bad_line(path, line, f"not a JSON object ({cause}){advice}") from None
            yield line, value
            line += piece.count("\n", between.end(), end)
    if open_arrays:
        raise BadInput(f"{path} begins or ends in the middle of an array. Get a whole copy.")


class JsonRows:
    def __init__(self, path: Path, columns: Mapping[str, str]) -> None:
        self._path = path
        self._columns = columns
        self._in_lists = [match for name in columns.values() if (match := _IN_A_LIST.fullmatch(name))]
        self._layouts: dict[tuple[str, ...], Layout] = {}

    def records(self, values: Iterator[tuple[int, Any]]) -> Iterator[Record]:
        first = list(islice(values, 2))
        for line, value in chain(first, values):
            record = _, layout, fields = self._record(line, value)
            if "time" in layout.positions and isinstance(times := fields[layout.positions["time"]], list):
                yield from self._parallel(record, len(times))
            # A file's only object may be a summary, with a date and a duration, around the list of requests.
            elif (len(first) == 1 or not layout.complete) and not layout.format.name:
                yield from self._listed_in(record) or [record]
            else:
                yield record

    def _listed_in(self, record: Record) -> Iterable[Record] | None:
        """The requests in the object's longest list of objects, if the object isn't a request itself."""
        line, layout, values = record
        lists = {
            name: value
            for name, value in zip(layout.names, values, strict=True)
            if isinstance(value, list) and value and isinstance(value[0], dict)
        }
        layouts = {name: self._record(line, items[0])[1] for name, items in lists.items()}
        timed = [name for name in lists if "time" in layouts[name].positions]
        has_own_time = "time" in layout.positions or "delay" in layout.positions
        if not lists or (not timed and (has_own_time or layout.size)):
            return None
        name = max(timed or lists, key=lambda name: len(lists[name]))
        inner = layouts[name]
        if layout.size and not has_own_time and inner.problem:
            flag = column_flag("time", f"{name}.0.{inner.name('time')}")
            raise bad_line(
                self._path,
                line,
                f"this object has a size, but its times are in the list {quote(name)}. If it is one request, "
                f"give {flag}. If each item is one, name their size with --column output=NAME",
            )
        return (self._record(line, item) for item in lists[name])

    def _parallel(self, record: Record, count: int) -> Iterator[Record]:
        line, layout, values = record
        for role, at in layout.positions.items():
            if isinstance(values[at], list) and len(values[at]) != count:
                lengths = f"{count} times, but {len(values[at])} values for the role {role}"
                raise bad_line(self._path, line, f"the arrays differ in length: {lengths}")
        columns = [
            each if isinstance(each, list) and len(each) == count else repeat(each, count) for each in values
        ]
        return ((line, layout, list(row)) for row in zip(*columns, strict=True))

    def _record(self, line: int, value: object) -> Record:
        if not isinstance(value, dict):
            raise bad_line(self._path, line, "not a JSON object. Each request must be one, with named fields")
        fields = _flatten(value, "", {}) if dict in map(type, value.values()) else value
        for match in self._in_lists:
            with suppress(LookupError, TypeError, AttributeError):  # This object lacks the field.
                fields[match[0]] = _flatten(fields[match[1]][int(match[2])], "", {})[match[3]]
        names, values = tuple(fields), list(fields.values())
        if (layout := self._layouts.get(names)) is None:
            if len(self._layouts) == _MOST_LAYOUTS:
                self._layouts.clear()
            example = ["" if isinstance(each, list) else text(each) for each in values]
            layout = self._layouts[names] = find_layout(names, self._columns, example)
        return line, layout, values


def text(value: object) -> str:
    """A JSON value as a CSV file would hold it."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, int):
        return str(value).lower()  # Booleans are integers too.
    if isinstance(value, float):
        # A fourth decimal keeps 1.125 from looking like a thousand and more.
        spelled = repr(value)
        return spelled + "0" if spelled[-4:-3] == "." else spelled
    return "" if value is None else json.dumps(value)


def _flatten(record: dict[str, Any], prefix: str, fields: dict[str, Any]) -> dict[str, Any]:
    for name, value in record.items():
        if type(value) is dict:
            _flatten(value, f"{prefix}{name}.", fields)
        else:
            fields[prefix + name] = value
    return fields
