"""Reads JSON a value at a time, knowing each one's line. It passes over commas and comments."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dispatcher.traces.errors import bad_line
from dispatcher.traces.files.unpack import LARGEST_RECORD

TOO_LARGE = object()

_PIECE = 2**16
_GAP = re.compile(r"(?:[\s,\ufeff\x1a]+|(?:#|//)[^\n]*\n)*")
_decode = json.JSONDecoder().raw_decode


class JsonStream:
    """`head` is the text from this `line` on that was read already, and `read` gives more."""

    def __init__(self, path: Path, line: int, head: str, read: Callable[[int], str]) -> None:
        self.path = path
        self.line = line
        self._text, self._at = head, 0
        self._read = read

    def peek(self) -> str:
        """Moves to the next character that counts, and returns it. At the end, that is nothing."""
        if self._text.startswith("\n{", self._at):  # By far the commonest case is worth a short cut.
            self._at += 1
            self.line += 1
            return "{"
        while True:
            gap = _GAP.match(self._text, self._at)
            assert gap
            self._move(gap.end())
            mark = self._text[self._at : self._at + 1]
            if mark not in "#/":
                return mark
            if len(self._text) - self._at > LARGEST_RECORD or not self._fill():
                return "" if self._text.startswith(("#", "//"), self._at) else mark

    def value(self, largest: int = LARGEST_RECORD) -> Any:
        """The value that begins here. One longer than `largest` stays unread, and gives `TOO_LARGE`."""
        while True:
            try:
                value, end = _decode(self._text, self._at)
                # A number that reaches the end of the buffer may go on.
                if end + 2 < len(self._text) or not self._fill():
                    self._move(end)
                    return value
            except json.JSONDecodeError as error:
                cut_off = error.pos > len(self._text) - 16 or error.msg.startswith("Unterminated")
                if cut_off and len(self._text) - self._at > largest:
                    if largest < LARGEST_RECORD:
                        return TOO_LARGE
                    raise bad_line(
                        self.path, self.line, f"a value is over {largest >> 20} MiB long"
                    ) from None
                if not cut_off or not self._fill():
                    raise bad_line(self.path, self.line, f"not a JSON object ({error.msg})") from None
            except (ValueError, RecursionError):
                problem = "not a JSON object (it nests too deep, or a number is huge)"
                raise bad_line(self.path, self.line, problem) from None

    def items(self) -> Iterator[tuple[int, Any]]:
        """The line and the value of each item of the array that begins here."""
        self._at += 1
        while self.peek() != "]":
            yield self.line, self.value()
        self._at += 1

    def names(self) -> Iterator[str]:
        """The names in the object that begins here. The caller reads each one's value."""
        self._at += 1
        while self.peek() != "}":
            name = str(self.value())
            if self.peek() != ":":
                raise bad_line(self.path, self.line, "not a JSON object (a colon is missing)")
            self._at += 1
            yield name
        self._at += 1

    def _move(self, to: int) -> None:
        self.line += self._text.count("\n", self._at, to)
        self._at = to

    def _fill(self) -> bool:
        if more := self._read(max(_PIECE, len(self._text) - self._at)):
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)
