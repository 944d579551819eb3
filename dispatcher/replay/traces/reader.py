"""Reads one trace file into compact arrays."""

import hashlib
import math
import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter, ValidationError

from dispatcher.common.printable import printable
from dispatcher.config.fields import Name
from dispatcher.replay.errors import ReplayError
from dispatcher.replay.traces import doubts, formats
from dispatcher.replay.traces.blocks import BAILIAN_BLOCK, MOONCAKE_BLOCK, Blocks
from dispatcher.replay.traces.cells import Cells
from dispatcher.replay.traces.columns import Layout
from dispatcher.replay.traces.history import unguard
from dispatcher.replay.traces.sessions import NONE, UNTIMED, SessionColumns, ending_code
from dispatcher.replay.traces.summary import summary
from dispatcher.replay.traces.table import Row, Table
from dispatcher.replay.traces.trace import CALENDAR, NEVER, NOBODY, History, Reading, Trace
from policies.arrays import Ints

__all__ = ["Reading", "config_name", "read_trace"]

_SAMPLE = 100  # rows
_DETAILED = 100_000  # rows of an export, the newest, from which its machines are fitted
_MOST_LAYOUTS = 1000  # that are remembered for the summary
_UNDECODED = re.compile("[\udc80-\udcff]")
_NAME: TypeAdapter[str] = TypeAdapter(Name)


def read_trace(path: Path, reading: Reading, progress: Callable[[int, float], None] | None = None) -> Trace:
    """Raises `ReplayError` at the first row that can't be understood, or if the whole looks misread.

    `progress` gets a count of rows, and the fraction of the file that they make up.
    """
    table = Table(path, reading.columns, reading.encoding)
    left_out: Counter[str] = Counter()
    with closing(_requests(table, left_out, progress)) as rows:
        sample = list(islice(rows, _SAMPLE))
        if not sample:
            raise ReplayError(
                f"{path} has no requests" + "".join(f", only {what}" for what in left_out) + "."
            )
        timed = [row for row in sample if row.cells.get("time")]
        requests = _Requests(table, reading, timed)
        if timed and (doubt := doubts.doubt_of_clock(timed, requests.cells, reading)):
            raise ReplayError(f"{path}: {doubt}.")
        for row in chain(sample, rows):
            requests.add(row)
    layouts, cells = list(requests.layouts), requests.cells
    # A JSON field may be absent from some lines, but one that the user names must be in at least one.
    for role, name in reading.columns.items():
        if name and not any(role in layout.positions for layout in layouts):
            raise table.error(sample[0].line, str(layouts[0].problem))
    main = next((layout for layout in layouts if layout.size), layouts[0])
    trace = requests.trace(main)
    doubts.check_times(trace, np.asarray(requests.lines), main, cells, reading)
    doubts.check_sizes(trace, main, cells, reading)
    notes = summary(trace, layouts, left_out, cells, reading)
    return replace(trace, time=trace.time - np.asarray(requests.latency), notes=notes)


def config_name(text: str) -> str:
    """The text itself if a config can hold it as a name; otherwise a stand-in that is always the same."""
    text = unicodedata.normalize("NFC", text)
    try:
        return _NAME.validate_python(text)
    except ValidationError:
        digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:12]
        return f"{printable(text).strip()[:100]}~{digest}"


def _requests(
    table: Table, left_out: Counter[str], progress: Callable[[int, float], None] | None
) -> Generator[Row, None, None]:
    for count, row in enumerate(table, 1):
        if what := row.layout.format.left_out(row.cells):
            left_out[what] += 1
        else:
            yield row
        if progress and count % 4096 == 0:
            progress(count, table.done())


class _Requests:
    def __init__(self, table: Table, reading: Reading, sample: list[Row]) -> None:
        self._table = table
        self._slot = reading.slot
        self.cells = Cells(table, reading, sample)
        self.layouts: dict[Layout, None] = {}
        self.lines, self.latency, self._time = (array("q") for _ in range(3))
        self._prompt, self._output = array("i"), array("i")
        self._work, self._censored = array("d"), array("b")
        self._blocks = Blocks(reading.most_blocks)
        self._sessions = SessionColumns()
        self._ending, self._pausable = array("b"), array("b")
        self._history = _History(table, self.cells)
        self._users, self._networks = _Names(table, "user"), _Names(table, "network")

    def add(self, row: Row) -> None:
        cells, layout = self.cells, row.layout
        if len(self.layouts) < _MOST_LAYOUTS:
            self.layouts[layout] = None
        cut_short = layout.format.cut_short(row.cells)
        self.lines.append(row.line)
        delay = cells.delay(row)
        self._time.append(cells.time(row, "time") if row.cells.get("time") or math.isnan(delay) else UNTIMED)
        self._sessions.add(row.cells.get("session", ""), delay)
        self._ending.append(ending_code(row.cells.get("ending", "")))
        self._pausable.append(row.cells.get("pausable", "").casefold() not in ("false", "0", "no"))
        self.latency.append(cells.latency(row) if layout.logs_at_end else 0)
        self._work.append(cells.work(row, cut_short))
        self._censored.append(cut_short)
        self._prompt.append(cells.tokens(row, "input"))
        self._output.append(cells.tokens(row, "output"))
        self._blocks.append(row.values[layout.positions["blocks"]] if "blocks" in layout.positions else None)
        self._users.add(row)
        self._networks.add(row)
        if layout.exported:
            self._history.add(row)

    def trace(self, layout: Layout) -> Trace:
        prompt, work = np.asarray(self._prompt), np.asarray(self._work)
        history = self._history.whole(len(work))
        sessions, time = self._sessions.link(
            np.asarray(self._time),
            np.maximum(work, 0) * self._slot,
            history.finished if history else None,
            lambda row, problem: self._table.error(self.lines[row], problem),
        )

        def inherited(names: _Names) -> Ints:
            """A session's later rows needn't repeat its user and network."""
            codes = np.asarray(names.codes)
            return np.where((codes == NOBODY) & (sessions.follows != NONE), codes[sessions.session], codes)

        # Qwen-Bailian hashes each block by itself, so one id may follow different beginnings.
        self._blocks.chained = layout.format is not formats.BAILIAN
        return Trace(
            path=self._table.path,
            dated=bool(time.min() > CALENDAR),
            time=time,
            work=work,
            censored=np.asarray(self._censored).astype(np.bool_),
            history=history,
            prompt_tokens=prompt,
            output_tokens=np.asarray(self._output),
            blocks=self._blocks,
            block_tokens=self._blocks.size(prompt, MOONCAKE_BLOCK if self._blocks.chained else BAILIAN_BLOCK),
            sessions=sessions,
            ending=np.asarray(self._ending),
            pausable=np.asarray(self._pausable).astype(np.bool_),
            user=inherited(self._users),
            network=inherited(self._networks),
            users=self._users.lines,
            networks=self._networks.lines,
        )


class _History:
    def __init__(self, table: Table, cells: Cells) -> None:
        self._cells = cells
        self._times = {role: array("q") for role in ("started", "first_token", "finished")}
        self._numbers = {role: array("f") for role in formats.HISTORY_NUMBERS}
        self._machines = _Names(table, "machine")
        self._rows = 0

    def add(self, row: Row) -> None:
        self._rows += 1
        detailed = self._rows <= _DETAILED
        for role in self._times if detailed else ("finished",):
            self._times[role].append(self._cells.time(row, role) if row.cells.get(role) else NEVER)
        for role in self._numbers if detailed else ("weight", "parallel", "block_tokens"):
            self._numbers[role].append(self._cells.number(row, role))
        if detailed:
            self._machines.add(row)

    def whole(self, rows: int) -> History | None:
        if self._rows < rows:
            return None
        return History(
            **{role: np.asarray(times) for role, times in self._times.items()},
            machine=np.asarray(self._machines.codes),
            machines=list(self._machines.lines),
            numbers={role: np.asarray(numbers) for role, numbers in self._numbers.items()},
        )


class _Names:
    """One column's names, each held once."""

    def __init__(self, table: Table, role: str) -> None:
        self._table = table
        self._role = role
        self._known = {"": NOBODY}
        self.lines: dict[str, int] = {}
        self.codes = array("i")

    def add(self, row: Row) -> None:
        text = row.cells.get(self._role, "")
        if row.layout.exported:
            text = unguard(text)
        if text not in self._known:
            if _UNDECODED.search(text):
                raise self._table.error(
                    row.line,
                    f"the {self._role}'s name is not Unicode text. Save the file as UTF-8, "
                    "or give --encoding (such as cp1252)",
                )
            name = config_name(text)
            self._known[text] = self._known.setdefault(name, len(self.lines))
            self.lines.setdefault(name, row.line)
        self.codes.append(self._known[text])
