"""Turns a row's text into values, or into an error that names the line and the column."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache, partial

from dispatcher.traces import formats
from dispatcher.traces.columns import CLOCKS, ROLES, Layout, column_flag
from dispatcher.traces.errors import BadInput
from dispatcher.traces.files.table import Row, Table
from dispatcher.traces.numbers import Numbers
from dispatcher.traces.times import Times, duration_seconds
from dispatcher.traces.trace import NONE, Reading
from dispatcher.traces.wording import quote

_LONGEST_JOB = 1_000_000  # slots
_LONGEST_DELAY = 365 * 86400  # seconds
_TIMER_SLACK = 0.1  # slots by which a measured job may overshoot a boundary, as in the daemon's learning
_ATTEMPTS = re.compile(r", | : ")  # nginx lists a time for each server that it tried


class Cells:
    """`sample` is the first rows that have a time."""

    def __init__(self, table: Table, reading: Reading, sample: Sequence[Row]) -> None:
        self._reading = reading
        self._numbers = {
            role: Numbers(
                partial(table.column, role),
                whole=role not in (*CLOCKS, "duration", "latency", "delay", "weight"),
                decimal=reading.decimal,
                semicolons=table.separator == ";",
            )
            for role in (*ROLES, *formats.EXPORT.names)
        }
        # Counts and the like repeat, so they are remembered.
        self._counts = {role: lru_cache(4096)(numbers) for role, numbers in self._numbers.items()}
        self.times = {
            role: Times(partial(table.column, role), self._numbers[role], date_order=reading.date_order)
            for role in CLOCKS
        }
        unix = [row for row in sample if re.match(r"\d{10}", row.cells["time"])]
        self._unix = len(unix) * 2 > len(sample)
        self.unit = lru_cache(1024)(self._unit)

    def _unit(self, layout: Layout, role: str) -> str | None:
        """The unit of a column's bare numbers. None leaves a time's unit to the size of the number."""
        reading, named, usual = self._reading, layout.unit_in_name(role), layout.format.units.get(role)
        if role == "time":
            # Unix times contradict a format's own unit.
            return reading.time_unit or named or (None if self._unix else usual)
        if role in CLOCKS:
            return reading.time_unit or named or self.unit(layout, "time")
        if role == "duration":
            return reading.duration_unit or named or usual or "s"
        if role == "delay":
            return named or reading.duration_unit or "ms"
        return named or "s"

    def time(self, row: Row, role: str) -> int:
        try:
            return self.times[role](row.cells[role], self.unit(row.layout, role))
        except (KeyError, ValueError) as problem:
            raise _unreadable(row, role, problem) from None

    def work(self, row: Row, cut_short: bool) -> float:
        role, reading = row.layout.size, self._reading
        if cut_short and not (role and row.cells[role]):
            return 0.0
        if role is None:
            raise row.error(str(row.layout.problem))
        if role == "finished":
            slots = self._time_taken(row, cut_short) / 1e6 / reading.slot
        elif role == "duration":
            slots = self._duration(row, role) / reading.slot
        elif role == "slots":
            slots = self.number(row, role)
        else:
            slots = self.number(row, role) / (reading.tokens_per_second * reading.slot)
            if reading.prefill_per_second and (row.cells.get("input") or not cut_short):
                prompt = self.number(row, "input")
                slots += prompt / (reading.prefill_per_second * reading.slot)
        if slots > _LONGEST_JOB:
            raise row.error(
                f"this job takes {slots:.3g} slots, and the limit is {_LONGEST_JOB:,}. Check its size, "
                "--tokens-per-second and --duration-unit, or use a longer slot"
            )
        return slots - _TIMER_SLACK if row.layout.exported and not cut_short else slots

    def latency(self, row: Row) -> int:
        """Microseconds from a request's arrival to the time in its row."""
        return round(min(self._duration(row, "latency") * 1e6, 1e15)) if row.cells["latency"] else 0

    def delay(self, row: Row) -> float:
        """The seconds from the end of its session's last answer."""
        if not row.cells.get("session"):
            if row.cells.get("time"):
                return math.nan  # Outside a session, a column of this name means something else.
            raise row.error("this row has a delay, but no session to follow and no time")
        seconds = self._duration(row, "delay")
        if seconds > _LONGEST_DELAY:
            raise row.error("this row's delay is over a year. Check its unit (--duration-unit)")
        return seconds

    def tokens(self, row: Row, role: str) -> int:
        """A count that the size needs was checked by `work`. Any other may be unreadable."""
        try:
            count = self._counts[role](row.cells[role])
        except ValueError:
            return NONE
        return int(count) if count < 2**31 else NONE

    def number(self, row: Row, role: str) -> float:
        try:
            return self._counts[role](row.cells[role])
        except (KeyError, ValueError) as problem:
            raise _unreadable(row, role, problem) from None

    def _time_taken(self, row: Row, cut_short: bool) -> int:
        start = "started" if "started" in row.cells else "time"
        if cut_short and not row.cells[start]:
            return 0
        taken = self.time(row, "finished") - self.time(row, start)
        if taken < 0 or self.times["finished"].kind != self.times[start].kind:
            end, begin = (
                f"{quote(row.cells[role])} in {quote(row.layout.name(role))}" for role in ("finished", start)
            )
            raise row.error(f"the end, {end}, doesn't follow the start, {begin}")
        return taken

    def _duration(self, row: Row, role: str) -> float:
        """Seconds."""
        text, kind, unit = row.cells[role], row.layout.format, str(self.unit(row.layout, role))
        if kind is formats.SLURM and text.count(":") == 1:
            text = f"0:{text}"  # Slurm leaves out the hours.
        attempts = [text]
        if kind is formats.NGINX and " " in text:
            attempts = [each for each in _ATTEMPTS.split(text) if each not in ("", "-")]
        try:
            return sum(duration_seconds(each, unit, self._numbers[role]) for each in attempts)
        except ValueError as problem:
            raise _unreadable(row, role, problem) from None


def _unreadable(row: Row, role: str, problem: Exception) -> BadInput:
    """The error for a cell, given what its reader raised."""
    if isinstance(problem, BadInput):  # It comes from a look at the rest of the column.
        return problem
    if role not in row.cells:
        missing = f"no column for {role} tokens. Name one with --column {role}=NAME"
        return row.error(str(row.layout.problem) if role == "time" else missing)
    column = f"column {quote(row.layout.name(role))}"
    if row.cells[role]:
        return row.error(f"{quote(row.cells[role])} in {column} {problem}")
    remedy = "Fill it in or remove the row"
    if role == "output" and row.cells.get("duration"):
        remedy += f", or size jobs by their time with {column_flag('duration', row.layout.name('duration'))}"
    return row.error(f"{column} is empty. {remedy}")
