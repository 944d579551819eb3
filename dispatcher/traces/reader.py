"""Reads one trace file into compact arrays."""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dispatcher.traces import doubts, sessions
from dispatcher.traces.blocks import Blocks
from dispatcher.traces.cells import Cells
from dispatcher.traces.columns import Layout
from dispatcher.traces.errors import BadInput, bad_line
from dispatcher.traces.files.table import Row, Table
from dispatcher.traces.names import Names
from dispatcher.traces.summary import summary
from dispatcher.traces.trace import NONE, Reading, Trace

_SAMPLE = 100  # rows
_DETAILED = 100_000  # rows of an export, the newest, from which its machines are fitted
_MOST_LAYOUTS = 1000  # that are remembered for the summary
# An export's further numbers. The first are read in every row, and the others only in the detailed ones.
_SETTINGS = ("weight", "parallel", "block_tokens")
_DETAILS = ("preemptions", "cached_tokens", "capacity", "machine_slots", "machine_memory", "machine_slotted")
_FALSE = ("false", "0", "no")
# What `_Requests.read` makes of a row.
_FIELDS = np.dtype(
    [
        ("line", "i4"),
        ("time", "i8"),
        ("latency", "i8"),
        ("work", "f8"),
        ("censored", "?"),
        ("prompt_tokens", "i4"),
        ("output_tokens", "i4"),
        ("ending", "i1"),
        ("pausable", "?"),
        ("session", "i8"),
        ("delay", "f8"),
        ("user", "i4"),
        ("network", "i4"),
    ]
)


def read_trace(path: Path, reading: Reading, progress: Callable[[int, float], None] | None = None) -> Trace:
    """Raises `BadInput` at the first row that can't be understood, or if the whole looks misread.

    `progress` gets a count of rows, and the fraction of the file that they make up.
    """
    table = Table(path, reading.columns, reading.encoding)
    left_out: Counter[str] = Counter()
    with closing(table.rows(progress)) as every_row:
        rows = _requests_among(every_row, left_out)
        if not (sample := list(islice(rows, _SAMPLE))):
            raise BadInput(f"{path} has no requests" + "".join(f", only {what}" for what in left_out) + ".")
        timed = [row for row in sample if row.cells.get("time")]
        cells = Cells(table, reading, timed)
        doubts.check_clock(timed, cells, reading)
        requests = _Requests(cells, reading)
        fields = np.fromiter(map(requests.read, chain(sample, rows)), _FIELDS)

    layouts = list(requests.layouts)
    # A JSON field may be absent from some lines, but one that the user names must be in at least one.
    for role, name in reading.columns.items():
        if name and not any(role in layout.positions for layout in layouts):
            raise sample[0].error(str(layouts[0].problem))
    main = next((layout for layout in layouts if layout.size), layouts[0])
    trace = requests.trace(path, fields, main)
    doubts.check_times(trace, fields["line"], main, cells, reading)
    doubts.check_sizes(trace, main, sample, cells, reading)
    notes = summary(trace, layouts, left_out, cells, reading)
    trace.time[:] -= fields["latency"]
    return replace(trace, notes=notes)


def _requests_among(rows: Iterator[Row], left_out: Counter[str]) -> Iterator[Row]:
    """Counts the other rows in `left_out`."""
    first = list(islice(rows, _SAMPLE))
    has_starts = any(row.layout.start for row in first)
    for row in chain(first, rows):
        if what := row.layout.format.why_left_out(row.cells):
            left_out[what] += 1
        elif _never_started(row, has_starts):
            left_out["jobs that never started"] += 1
        else:
            yield row


def _never_started(row: Row, others_have_starts: bool) -> bool:
    layout, cells = row.layout, row.cells
    if layout.exported or cells.get("delay"):
        return False  # A request that the daemon took did come, and a session's later call needs no time.
    if layout.start == "started" and not cells.get("time"):
        return False  # It lacks its arrival too, so the row is damaged.
    if layout.start:
        return not cells[layout.start]
    # JSON may leave an empty field out.
    return others_have_starts and layout.size in (None, "finished")


class _Requests:
    def __init__(self, cells: Cells, reading: Reading) -> None:
        self._cells = cells
        self._slot = reading.slot
        self.layouts: dict[Layout, None] = {}
        self._blocks = Blocks(reading.most_blocks)
        self._users, self._networks, self._machines = Names("user"), Names("network"), Names("machine")
        self._history = {role: array("d") for role in ("started", "first_token", "finished")}
        self._history |= {role: array("f") for role in ("machine", *_SETTINGS, *_DETAILS)}

    def read(self, row: Row) -> tuple[float, ...]:
        cells, layout, text = self._cells, row.layout, row.cells.get
        if len(self.layouts) < _MOST_LAYOUTS:
            self.layouts[layout] = None
        cut_short = layout.format.is_cut_short(row.cells)
        delay = cells.delay(row) if text("delay") else math.nan
        fields = (
            row.line,
            cells.time(row, "time") if text("time") or math.isnan(delay) else sessions.UNTIMED,
            cells.latency(row) if layout.logs_at_end else 0,
            cells.work(row, cut_short),
            cut_short,
            cells.tokens(row, "input") if text("input") else NONE,
            cells.tokens(row, "output") if text("output") else NONE,
            sessions.ENDING_CODES.get(reason.casefold(), 0) if (reason := text("ending")) else 0,
            flag.casefold() not in _FALSE if (flag := text("pausable")) else True,
            hash(name) if (name := text("session")) else NONE,  # A log may have a name for every row.
            delay,
            self._users.code(row) if text("user") else NONE,
            self._networks.code(row) if text("network") else NONE,
        )
        self._blocks.append(row.values[layout.positions["blocks"]] if "blocks" in layout.positions else None)
        if layout.exported:
            self._add_history(row)
        return fields

    def _add_history(self, row: Row) -> None:
        history, cells = self._history, self._cells
        detailed = len(history["finished"]) < _DETAILED
        for role in ("started", "first_token", "finished") if detailed else ("finished",):
            history[role].append(cells.time(row, role) if row.cells.get(role) else math.nan)
        for role in _SETTINGS + _DETAILS if detailed else _SETTINGS:
            history[role].append(cells.number(row, role) if row.cells.get(role) else math.nan)
        if detailed:
            history["machine"].append(self._machines.code(row))

    def trace(self, path: Path, fields: np.ndarray, layout: Layout) -> Trace:
        exported = len(self._history["finished"]) == len(fields)
        history = {role: np.asarray(values) for role, values in self._history.items() if exported}
        time, delay = fields["time"], fields["delay"]
        session, follows = sessions.link(fields["session"], time, delay, history.get("finished"))
        if (orphans := (time == sessions.UNTIMED) & (follows == NONE)).any():
            raise bad_line(
                path,
                fields["line"][orphans][0],
                "this row has a delay and no time, but its session has no first row above it. "
                "Give a session's first row a time, and keep its rows in order",
            )
        sessions.estimate_times(time, follows, delay, fields["work"] * self._slot)
        # A session's later rows needn't repeat its user and network.
        for codes in (fields["user"], fields["network"]):
            blank = (codes == NONE) & (follows != NONE)
            codes[blank] = codes[session[blank]]

        self._blocks.chained = layout.format.chained
        usual = self._blocks.size(fields["prompt_tokens"], layout.format.block_tokens)
        told = history.pop("block_tokens", np.zeros(len(fields), np.float32))
        return Trace(
            path=path,
            **{
                name: fields[name].copy()
                for name in _FIELDS.names or ()
                if name not in ("line", "latency", "session")
            },
            blocks=self._blocks,
            block_tokens=np.where(told >= 1, np.minimum(told, 2**20), usual).astype(np.int32),
            session=session,
            follows=follows,
            users=self._users.lines,
            networks=self._networks.lines,
            history=history,
            machines=list(self._machines.lines),
            notes=(),
        )
