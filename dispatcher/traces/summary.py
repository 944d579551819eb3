"""Says what was read from a trace, so that a wrong reading can be seen."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta

import numpy as np

from dispatcher.traces.cells import Cells
from dispatcher.traces.columns import Layout
from dispatcher.traces.sizes import in_slots, mean_size, size_pmf
from dispatcher.traces.times import unix_unit
from dispatcher.traces.trace import NONE, Reading, Trace
from dispatcher.traces.wording import count, figure, length, quote

_UNITS = {
    "d": "days",
    "h": "hours",
    "min": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}
_NAMED = ("user", "network", "session", "ending", "state", "error")  # roles that need no unit


def summary(
    trace: Trace, layouts: Iterable[Layout], left_out: Mapping[str, int], cells: Cells, reading: Reading
) -> list[str]:
    """The lines of a JSON trace may differ in their layouts."""
    layouts, name = list(layouts), trace.path.name
    sources: dict[str, dict[str, None]] = {}
    for layout in layouts:
        for role, source in _sources(trace, layout, cells, reading).items():
            sources.setdefault(role, {})[source] = None
    kinds = " and ".join(dict.fromkeys(layout.format.name for layout in layouts if layout.format.name))
    columns = "; ".join(f"{role} from {' or '.join(each)}" for role, each in sources.items())
    notes = [
        f"{name}{f' ({kinds})' if kinds else ''}: {columns}.",
        f"{name}: {_traffic(trace)}. {_sizes(trace, reading)}.",
    ]
    if ends := next((layout for layout in layouts if layout.logs_at_end), None):
        notes.append(
            f"{name}: a request is logged when it ends, so it arrives {quote(ends.name('latency'))} earlier "
            "(--column latency= turns this off)."
        )
    return notes + [f"{name}: left out {count(rows, 'row')}: {what}." for what, rows in left_out.items()]


def _sources(trace: Trace, layout: Layout, cells: Cells, reading: Reading) -> dict[str, str]:
    columns = {role: quote(layout.name(role)) for role in layout.positions}
    units = {role: _UNITS[str(cells.unit(layout, role))] for role in ("delay", "duration")}
    sources = {}
    if "time" in columns and cells.times["time"].kind == "date":
        sources["time"] = f"{columns['time']} (dates)"
    elif "time" in columns:
        unit = cells.unit(layout, "time") or unix_unit(cells.times["time"].last_number)
        sources["time"] = f"{columns['time']} ({'Unix ' * trace.dated}{_UNITS[unit]})"
    if "delay" in columns and "session" in columns:
        sources["delay"] = f"{columns['delay']} ({units['delay']})"
    if layout.size == "output":
        sources["size"] = f"{columns['output']} (tokens, at {reading.tokens_per_second:g} a second)"
    elif layout.size == "duration":
        sources["size"] = f"{columns['duration']} ({units['duration']})"
    elif layout.size == "finished":
        sources["size"] = f"{columns['finished']} less {columns.get('started', columns['time'])}"
    elif layout.size:
        sources["size"] = f"{columns['slots']} (slots)"
    if "input" in columns:
        timed = reading.prefill_per_second and layout.size == "output"
        rate = f", at {reading.prefill_per_second:g} a second" if timed else ""
        sources["prompt"] = f"{columns['input']} (tokens{rate})"
    if "blocks" in columns and not layout.exported:
        sources["blocks"] = f"{columns['blocks']} ({trace.block_tokens[0]} tokens each)"
    return sources | {role: columns[role] for role in _NAMED if role in columns}


def _traffic(trace: Trace) -> str:
    requests, seconds = len(trace.time), int(np.ptp(trace.time)) / 1e6
    text = count(requests, "request") + (f" over {length(seconds)}" if seconds else " at one moment")
    if trace.dated and (first := int(trace.time.min())) < 2e17:
        text += (
            f" from {datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=first):%Y-%m-%d %H:%M:%S} UTC"
        )
    if seconds:
        text += f", {figure(requests / seconds)} a second"
    if not trace.users:
        return f"{text}, with no user named"
    unnamed = int(np.count_nonzero(trace.user == NONE))
    return f"{text}, by {count(len(trace.users), 'user')}" + (
        f" ({unnamed:,} with none named)" if unnamed else ""
    )


def _sizes(trace: Trace, reading: Reading) -> str:
    mean = float(in_slots(trace.work).mean())
    text = f"The mean size is {figure(mean)} slots ({length(mean * reading.slot)})"
    if not (cut := int(np.count_nonzero(trace.censored))):
        return text
    if (pmf := size_pmf(trace.work, trace.censored)) is None:
        return f"{text}, but every job was cut short"
    return f"{text}, or {figure(mean_size(pmf))} slots allowing for the {count(cut, 'job')} cut short"
