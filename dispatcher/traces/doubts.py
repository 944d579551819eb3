"""Stops a reading that is probably wrong, and names the option that settles it."""

import re
from collections.abc import Sequence

import numpy as np

from dispatcher.traces import formats
from dispatcher.traces.cells import Cells
from dispatcher.traces.columns import Layout, column_flag
from dispatcher.traces.errors import BadInput
from dispatcher.traces.files.json_rows import text
from dispatcher.traces.files.table import Row
from dispatcher.traces.formats import key
from dispatcher.traces.numbers import Numbers, is_numeric
from dispatcher.traces.times import MICROSECONDS, Times
from dispatcher.traces.trace import CALENDAR, Reading, Trace
from dispatcher.traces.wording import length, quote
from policies.arrays import Floats, Ints

# Times are in microseconds.
_SECOND = 1e6
_YEAR = 365.25 * MICROSECONDS["d"]
_SPREADSHEET_DAYS = 36526e6, 73051e6  # the years 2000 to 2099, misread as seconds
_MANY = 10  # Fewer requests than this may well be a hand-written burst.
_WEB = re.compile("(http|request)?method|path|url|uri|(status|response)code|useragent")  # the keys of columns
_TRUST = "If the times are right, give --trust-times."


def check_clock(sample: Sequence[Row], cells: Cells, reading: Reading) -> None:
    """Doubts the time of arrival if another column fits it as well as the one that was taken."""
    if not sample:
        return
    layout = sample[0].layout
    rows = [row for row in sample if row.layout is layout]
    own = _clock(rows, layout.positions["time"], cells.unit(layout, "time"), reading)
    if own is None:
        return
    for position in layout.other_clocks:
        unit = reading.time_unit or layout.unit_in_name("time", layout.names[position])
        other = _clock(rows, position, unit, reading)
        if other is None or np.ptp(own - other) <= _SECOND:
            continue
        own_dated, other_dated = (float(np.median(times)) > CALENDAR for times in (own, other))
        if own_dated and other_dated:
            # A request arrives before anything else happens to it.
            in_doubt = bool((other < own - _SECOND).any() and (other % MICROSECONDS["d"]).any())
        else:
            in_doubt = not own_dated and (other_dated or (_in_order(other) and not _in_order(own)))
        if in_doubt:
            names = layout.name("time"), layout.names[position]
            flags = " or ".join(column_flag("time", name) for name in names)
            raise BadInput(
                f"{rows[0].path}: {quote(names[0])} and {quote(names[1])} could each be the time of a "
                f"request, and they differ. Give {flags}."
            )


def check_times(trace: Trace, lines: Ints, layout: Layout, cells: Cells, reading: Reading) -> None:
    if reading.trust_times or layout.exported:
        return
    time, column = trace.time, quote(layout.name("time"))
    numeric = cells.times["time"].kind == "number"
    first, span = int(time.min()), int(np.ptp(time))
    if not numeric and not (time % int(MICROSECONDS["d"])).any() and len(time) > len(np.unique(time)):
        raise BadInput(f"{trace.path}: its times are whole days. Name a finer one with --column time=NAME.")
    if numeric and not reading.time_unit and (doubt := _doubt_of_unit(time, layout, cells)):
        raise BadInput(f"{trace.path}: {doubt}.")
    if span > _YEAR:
        _check_span(trace, lines, column, numeric)
    # All at 0 is how a burst is written on purpose.
    if len(time) >= _MANY and span <= _SECOND and (first or span) and not (numeric and reading.time_unit):
        unit = ", or their unit with --time-unit" if numeric and span else ""
        raise BadInput(
            f"{trace.path}: by column {column}, all {len(time):,} requests came within a second. "
            f"Name the right column with --column time=NAME{unit}. {_TRUST}"
        )


def check_sizes(trace: Trace, layout: Layout, sample: Sequence[Row], cells: Cells, reading: Reading) -> None:
    done = trace.work[~trace.censored] * reading.slot
    if layout.size is None or not len(done):
        return
    column = quote(layout.name(layout.size))
    if len(done) >= _MANY and not done.any() and layout.size not in layout.chosen:
        other = layout.size != "duration" and "duration" in layout.positions
        raise BadInput(
            f"{trace.path}: by column {column}, every job is of size 0. Name another size with "
            f"{column_flag('duration', layout.name('duration') if other else 'NAME')}, "
            f"or confirm this one with {column_flag(layout.size, layout.name(layout.size))}."
        )
    if layout.size != "duration" or reading.duration_unit or layout.unit_in_name("duration"):
        return
    if not any(is_numeric(row.cells.get("duration", "")) for row in sample):
        return  # They are spelled with their units.
    numbers = done * _SECOND / MICROSECONDS[str(cells.unit(layout, "duration"))]
    typical, whole = float(np.median(done)), np.allclose(numbers, numbers.round(), rtol=1e-9)
    if layout.format is formats.ENVOY:
        in_doubt = not whole and typical < 0.1  # Envoy writes whole milliseconds.
    elif "duration" in layout.format.units:
        in_doubt = False
    else:
        # Few jobs outlast the whole log, and few web requests take minutes.
        outlasts = len(done) >= _MANY and typical > int(np.ptp(trace.time)) / _SECOND > 0
        web = any(_WEB.fullmatch(key(name)) for name in layout.names) or re.search(
            "latency|response", key(column)
        )
        in_doubt = typical >= 100 and bool(web or (outlasts and whole))
    if in_doubt:
        raise BadInput(
            f"{trace.path}: durations such as {np.median(numbers):g} in column {column} may be seconds or "
            "milliseconds. Give --duration-unit s or --duration-unit ms."
        )


def _doubt_of_unit(time: Ints, layout: Layout, cells: Cells) -> str | None:
    unit, number = cells.unit(layout, "time"), cells.times["time"].last_number
    first, last = int(time.min()), int(time.max())
    example = f"times such as {number:.15g} in column {quote(layout.name('time'))}"
    fractional = bool((time % 1000).any())
    if (
        unit is None
        and fractional
        and _SPREADSHEET_DAYS[0] < first < last < min(_SPREADSHEET_DAYS[1], first + 400e6)
    ):
        return f"{example} may be seconds or a spreadsheet's days. Give --time-unit s or --time-unit d"
    if unit is None and first > 130 * _YEAR:
        return f"{example} would be Unix times after the year 2100. Give --time-unit"
    if unit == "ms" and last > first:
        rate = (len(time) - 1) / (last - first) * _SECOND
        # Mooncake's own times are whole milliseconds, but others use its columns for seconds.
        hurried = rate > 20 if fractional else len(time) >= _MANY and (rate > 2000 or last - first <= _SECOND)
        if (hurried and not layout.unit_in_name("time")) or 1.2e12 < first < last < 2.2e12:
            return (
                f"{example} may be seconds or milliseconds: as milliseconds, all {len(time):,} requests came "
                f"within {length((last - first) / _SECOND)}. Give --time-unit s or --time-unit ms"
            )
    return None


def _check_span(trace: Trace, lines: Ints, column: str, numeric: bool) -> None:
    order = np.argsort(trace.time, kind="stable")
    time = trace.time[order]
    span, gaps = int(time[-1] - time[0]), np.diff(time)
    widest = int(gaps.argmax())
    dated = time[(len(time) - 1) // 2] > CALENDAR
    if span < 40 * _YEAR and not (dated and (span > 10 * _YEAR or gaps[widest] > 0.99 * span)):
        return
    what = f"by column {column}, the trace spans {length(span / _SECOND)}"
    if gaps[widest] < span / 2:
        remedy = "Give its unit with --time-unit" if numeric else "Name another with --column time=NAME"
        raise BadInput(f"{trace.path}: {what}. {remedy}. {_TRUST}")
    early = (widest + 1) * 2 <= len(time)
    strays = order[: widest + 1] if early else order[widest + 1 :]
    others = f" and {len(strays) - 1:,} more lie" if len(strays) > 1 else " lies"
    raise BadInput(
        f"{trace.path}, line {lines[strays].min()}: {what}, because this row{others} "
        f"{length(gaps[widest] / _SECOND)} {'before' if early else 'after'} the rest. "
        f"Mend or remove {'them' if len(strays) > 1 else 'it'}. {_TRUST}"
    )


def _clock(rows: Sequence[Row], position: int, unit: str | None, reading: Reading) -> Floats | None:
    """A column as times, if it holds nothing else."""
    texts = [text(row.values[position]) for row in rows]
    numbers = Numbers(lambda: texts, whole=False, decimal=reading.decimal, semicolons=False)
    times = Times(lambda: texts, numbers, date_order=reading.date_order)
    try:
        return np.array([times(each, unit) for each in texts], dtype=np.float64)
    except ValueError:
        return None


def _in_order(times: Floats) -> bool:
    steps = np.diff(times)
    return bool((steps >= 0).all() or (steps <= 0).all())
