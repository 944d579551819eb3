"""Turns a row's text into values, or into an error that names the line and the column."""

import math
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import TypeVar

from dispatcher.replay.errors import ReplayError, quote
from dispatcher.replay.traces import formats
from dispatcher.replay.traces.columns import CLOCKS, ROLES, Layout, column_flag
from dispatcher.replay.traces.table import Row, Table
from dispatcher.replay.traces.trace import UNKNOWN, Reading
from dispatcher.replay.traces.values import MICROSECONDS, Numbers, Times, span_seconds

_Value = TypeVar("_Value")

_LONGEST_JOB = 1_000_000  # slots
_LONGEST_DELAY = 365 * 86400  # seconds
_TIMER_SLACK = 0.1  # slots by which a measured job may overshoot a boundary, as in the daemon's learning
_ATTEMPTS = re.compile(r", | : ")  # nginx lists a time for each server that it tried
_WITH_UNIT = re.compile(r"(.*\d) ?(ns|us|[\u00b5\u03bc]s|ms|s|min|h)")


class Cells:
    """`sample` is the first rows."""

    def __init__(self, table: Table, reading: Reading, sample: Sequence[Row]) -> None:
        self._table = table
        self._reading = reading
        self._numbers = {
            role: Numbers(
                partial(table.column, role),
                whole=role in ("output", "input", "slots", *formats.HISTORY_NUMBERS) and role != "weight",
                decimal=reading.decimal,
                semicolons=table.separator == ";",
            )
            for role in (*ROLES, *formats.EXPORT.names)
        }
        self.times = {
            role: Times(partial(table.column, role), self._numbers[role], date_order=reading.date_order)
            for role in CLOCKS
        }
        self.whole_durations = True  # Every duration so far was a bare whole number.
        unix = [row for row in sample if re.match(r"\d{10}", row.cells["time"])]
        self._unix = len(unix) * 2 > len(sample)
        self.time_unit = lru_cache(256)(self._time_unit)

    def _time_unit(self, layout: Layout, role: str = "time") -> str | None:
        """None leaves it to the size of the number. Unix times contradict a format's own unit."""
        stated = self._reading.time_unit or layout.units.get(role) or layout.units["time"]
        return stated or (None if self._unix else layout.format.time_unit)

    def duration_unit(self, layout: Layout) -> str:
        return self._reading.duration_unit or layout.units["duration"] or layout.format.duration_unit or "s"

    def time(self, row: Row, role: str) -> int:
        return self._read(row, role, self.times[role], self.time_unit(row.layout, role))

    def work(self, row: Row, cut_short: bool) -> float:
        role, reading = row.layout.size, self._reading
        if cut_short and not (role and row.cells[role]):
            return 0.0
        if role is None:
            raise self._table.error(row.line, str(row.layout.problem))
        if role == "finished":
            slots = self._time_taken(row, cut_short) / 1e6 / reading.slot
        elif role == "duration":
            slots = self._read(row, role, self._seconds, row.layout) / reading.slot
        else:
            slots = self._read(row, role, self._numbers[role])
        if role == "output":
            slots /= reading.tokens_per_second * reading.slot
            if reading.prefill_per_second and not (cut_short and not row.cells.get("input")):
                slots += self._read(row, "input", self._numbers["input"]) / (
                    reading.prefill_per_second * reading.slot
                )
        if slots > _LONGEST_JOB:
            check = {"duration": "its unit (--duration-unit)", "output": "--tokens-per-second"}.get(
                role, "its size"
            )
            longer = (
                "" if role == "slots" else ", or use a longer slot (--slot for `fit`, `slot` in a config)"
            )
            raise self._table.error(
                row.line,
                f"this job takes {slots:.3g} slots, and the limit is {_LONGEST_JOB:,}. Check {check}{longer}",
            )
        return slots - _TIMER_SLACK if row.layout.exported and not cut_short else slots

    def latency(self, row: Row) -> int:
        """Microseconds from a request's arrival to the time in its row."""
        if not row.cells["latency"]:
            return 0
        unit = MICROSECONDS[row.layout.units["latency"] or "s"]
        return round(min(self._read(row, "latency", self._numbers["latency"]) * unit, 1e15))

    def delay_unit(self, layout: Layout) -> str:
        return layout.units["delay"] or self._reading.duration_unit or "ms"

    def delay(self, row: Row) -> float:
        """The seconds from the end of its session's last answer, or NaN if it has none."""
        if not row.cells.get("delay"):
            return math.nan
        if not row.cells.get("session"):
            if row.cells.get("time"):
                return math.nan  # Outside a session, a column of this name means something else.
            raise self._table.error(row.line, "this row has a delay, but no session to follow and no time")
        return self._read(row, "delay", self._delay, self.delay_unit(row.layout))

    def _delay(self, text: str, unit: str) -> float:
        if spelled := _WITH_UNIT.fullmatch(text):
            text, unit = spelled[1], spelled[2] if spelled[2] in MICROSECONDS else "us"
        seconds = self._numbers["delay"](text) * MICROSECONDS[unit] / 1e6
        if seconds > _LONGEST_DELAY:
            raise ValueError("is over a year. Check its unit (--duration-unit)")
        return seconds

    def tokens(self, row: Row, role: str) -> int:
        """A count that the size needs was checked by `work`. Any other may be missing."""
        if not (text := row.cells.get(role)):
            return UNKNOWN
        try:
            count = self._numbers[role](text)
        except ValueError:
            return UNKNOWN
        return int(count) if count < 2**31 else UNKNOWN

    def number(self, row: Row, role: str) -> float:
        """NaN for a blank."""
        if not (text := row.cells.get(role)):
            return math.nan
        return (
            float(text) if len(text) < 10 and text.isdecimal() else self._read(row, role, self._numbers[role])
        )

    def _time_taken(self, row: Row, cut_short: bool) -> int:
        start = "started" if "started" in row.cells else "time"
        if cut_short and not row.cells[start]:
            return 0
        taken = self.time(row, "finished") - self.time(row, start)
        if taken < 0 or self.times["finished"].kind != self.times[start].kind:
            end, begin = (
                f"{quote(row.cells[role])} in {quote(row.layout.name(role))}" for role in ("finished", start)
            )
            raise self._table.error(row.line, f"the end, {end}, doesn't follow the start, {begin}")
        return taken

    def _seconds(self, text: str, layout: Layout) -> float:
        unit = self.duration_unit(layout)
        if not text.replace(".", "").isdecimal():
            if layout.format is formats.NGINX and len(attempts := _ATTEMPTS.split(text)) > 1:
                return sum(self._seconds(each, layout) for each in attempts if each not in ("", "-"))
            if ":" in text:
                self.whole_durations = False
                return span_seconds(text, short=layout.format is formats.SLURM)
            if text[-1:].isalpha() and (spelled := _WITH_UNIT.fullmatch(text)):
                self.whole_durations = False
                text, unit = spelled[1], spelled[2] if spelled[2] in MICROSECONDS else "us"
        number = self._numbers["duration"](text)
        self.whole_durations &= number.is_integer()
        return number * (MICROSECONDS[unit] / 1e6)

    def _read(self, row: Row, role: str, parse: Callable[..., _Value], *arguments: object) -> _Value:
        text = row.cells.get(role)
        if text is None:
            what = "the time of a request" if role == "time" else f"{role} tokens"
            raise self._table.error(row.line, f"no column for {what}. Name one with --column {role}=NAME")
        try:
            if not text:
                raise ValueError("is empty. Fill it in or remove the row")
            return parse(text, *arguments)
        except ReplayError:
            raise
        except ValueError as problem:
            cause = f"column {quote(row.layout.name(role))} {problem}"
            if role == "output" and not text and row.cells.get("duration"):
                flag = column_flag("duration", row.layout.name("duration"))
                cause += f", or size jobs by their time with {flag}"
            raise self._table.error(row.line, f"{quote(text)} in {cause}" if text else cause) from None
