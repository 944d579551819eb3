"""Finds the requests of a JSON trace, however they are laid out.

They may stand one after another, in an array, in an array under some key, or in parallel arrays.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat
from typing import Any

from dispatcher.traces.columns import Layout, Record, find_layout
from dispatcher.traces.errors import bad_line
from dispatcher.traces.files.json_stream import TOO_LARGE, JsonStream

_DECODED_WHOLE = 2**20  # characters; a larger object is walked, since it may hold the whole trace
_MOST_LAYOUTS = 1024


class JsonRows:
    def __init__(self, stream: JsonStream, columns: Mapping[str, str]) -> None:
        self._stream = stream
        self._columns = columns
        self._layouts: dict[tuple[str, ...], Layout] = {}

    def __iter__(self) -> Iterator[Record]:
        stream, first = self._stream, True
        while mark := stream.peek():
            line = stream.line
            if mark == "[":
                yield from (self._record(*item) for item in stream.items())
            elif mark != "{":
                problem = "not a JSON object. If the log has other lines, `grep '^{'` drops them"
                raise bad_line(stream.path, line, problem)
            elif (value := stream.value(_DECODED_WHOLE)) is TOO_LARGE:
                yield from self._walk(line)
            else:
                yield from self._requests_in(line, value, alone=first and not stream.peek())
            first = False

    def _requests_in(self, line: int, value: dict[str, Any], alone: bool) -> Iterable[Record]:
        record = _, layout, values = self._record(line, value)
        if "time" in layout.positions and isinstance(times := values[layout.positions["time"]], list):
            return self._parallel(record, len(times))
        # A file's only object may be a summary, with a date and a duration, around the list of requests.
        if (alone or not layout.complete) and not layout.format.name:
            lists = [each for each in values if isinstance(each, list) and each and isinstance(each[0], dict)]
            timed = [each for each in lists if self._is_request(line, each[0])]
            if timed or (lists and not {"time", "delay"} & layout.positions.keys()):
                return (self._record(line, item) for item in max(timed or lists, key=len))
        return (record,)

    def _parallel(self, record: Record, count: int) -> Iterator[Record]:
        line, layout, values = record
        for role, at in layout.positions.items():
            if isinstance(values[at], list) and len(values[at]) != count:
                lengths = f"{count} times, but {len(values[at])} values for the role {role}"
                raise bad_line(self._stream.path, line, f"the arrays differ in length: {lengths}")
        columns = [
            each if isinstance(each, list) and len(each) == count else repeat(each, count) for each in values
        ]
        return ((line, layout, list(row)) for row in zip(*columns, strict=True))

    def _walk(self, line: int) -> Iterator[Record]:
        """Streams a large object's lists of requests. If it has none, it is read without its bulk."""
        fields: dict[str, Any] = {}
        streamed = False
        for name in self._stream.names():
            if self._stream.peek() != "[":
                fields[name] = self._stream.value()
                continue
            fields[name], of_requests = [], None
            for item_line, item in self._stream.items():
                if of_requests is None:
                    of_requests = self._is_request(item_line, item)
                if of_requests:
                    streamed = True
                    yield self._record(item_line, item)
                elif isinstance(item, list):
                    fields[name].append(None)
                else:
                    fields[name].append(item[:200] if isinstance(item, str) else item)
        if not streamed:
            yield from self._requests_in(line, fields, alone=False)

    def _is_request(self, line: int, value: object) -> bool:
        return isinstance(value, dict) and "time" in self._record(line, value)[1].positions

    def _record(self, line: int, value: object) -> Record:
        if not isinstance(value, dict):
            raise bad_line(
                self._stream.path, line, "not a JSON object. Each request must be one, with named fields"
            )
        if dict in map(type, value.values()):
            try:
                value = _flatten(value, "", {})
            except RecursionError:
                raise bad_line(self._stream.path, line, "the object nests too deep") from None
        names, values = tuple(value), list(value.values())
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
