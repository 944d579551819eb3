"""Numbers as people and spreadsheets spell them.

A reader raises `ValueError` with the rest of a sentence that begins with the value. Where one value could
mean two things, the rest of its column decides; where that doesn't help, the user must.
"""

import math
import re
from collections.abc import Callable, Iterable
from functools import cached_property

Column = Callable[[], Iterable[str]]  # reads the whole column afresh

_SPACING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3})")
_EITHER_WAY = re.compile(r"\+?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])(?:\d{2,3}\1)*\d{3}(?:(?!\1)[.,]\d*)?")
_DECIMAL = re.compile(r"\d+\.\d+")
_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?")


class Numbers:
    """Reads one column's numbers, none of which may be negative."""

    def __init__(self, column: Column, *, whole: bool, decimal: str | None, semicolons: bool) -> None:
        self._column = column
        self._whole = whole
        self._stated = decimal
        # Files with semicolons mostly come from places that write 1.234,5.
        self._points_are_decimal = decimal == "." if decimal else not semicolons and not whole

    def __call__(self, text: str) -> float:
        if text.isdecimal() and len(text) < 300:
            return float(text)
        is_plain = _DECIMAL.fullmatch(text) and (text[-4:-3] != "." or self._points_are_decimal)
        value = float(text) if is_plain else self._spelled(text)
        if not math.isfinite(value):
            raise ValueError("is too large")
        if value < 0:
            raise ValueError("is negative")
        if self._whole and not value.is_integer():
            raise ValueError("is not a whole number")
        return value

    def _spelled(self, text: str) -> float:
        text = _SPACING.sub("", text.replace("\u2212", "-"))
        if either := _EITHER_WAY.fullmatch(text):
            return float(text.replace(either[1], "." if self._is_decimal(either[1]) else ""))
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        if not _PLAIN.fullmatch(text):
            raise ValueError("is not a number")
        return float(text.replace(",", "."))

    def _is_decimal(self, mark: str) -> bool:
        if self._stated:
            return mark == self._stated
        if mark == "." and self._points_are_decimal:
            return True
        if self._decimal:
            return mark == self._decimal
        if self._whole:
            return False
        raise ValueError("may hold a decimal or a thousands mark. Give --decimal '.' or --decimal ','")

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark, if the column shows it."""
        endings = set()
        for text in self._column():
            if _EITHER_WAY.fullmatch(text) or text.isdecimal():
                endings.add(text[-4:] if text.endswith((".000", ",000")) else "")
            elif grouped := _GROUPED.fullmatch(text):
                return "," if grouped[1] == "." else "."
            elif mark := re.search("[.,]", text):
                return mark[0]
        # Counts that all end in .000 were written with three decimals.
        return endings.pop()[:1] or None if self._whole and len(endings) == 1 else None


def is_numeric(text: str) -> bool:
    if text.replace(".", "", 1).isdecimal():
        return True
    text = _SPACING.sub("", text.replace("\u2212", "-"))
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))
