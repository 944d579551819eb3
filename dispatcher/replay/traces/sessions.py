"""Sessions: chains of calls, in which a call with a delay comes that long after the answer before it."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispatcher.protocol.messages import Ending
from policies.arrays import Floats, Ints

ENDINGS: tuple[Ending, ...] = ("end", "tool", "limit")
NONE = -1  # in place of a row or a session
UNTIMED = -(2**62)  # the time of a row that gives only a delay
_CLOCK_SLACK = 100_000  # microseconds by which a recorded delay may miss the answer that it counts from

# As OpenAI, Anthropic and the daemon spell them. Any other reason ends the turn.
_REASONS: dict[Ending, str] = {
    "tool": "tool tool_calls function_call tool_use",
    "limit": "limit length max_tokens max_output_tokens model_context_window_exceeded",
}
_CODES = {reason: ENDINGS.index(ending) for ending, reasons in _REASONS.items() for reason in reasons.split()}


def ending_code(reason: str) -> int:
    """The position in `ENDINGS` for a `finish_reason`."""
    return _CODES.get(reason.casefold(), 0)


@dataclass(frozen=True, eq=False)
class Sessions:
    """One element a request."""

    session: Ints  # the row of its session's first call, or `NONE`
    follows: Ints  # the row whose answer it waits for, or `NONE` if it comes at its own time
    delay: Floats  # seconds after that answer


class Linked(NamedTuple):
    sessions: Sessions
    time: Ints  # as given, or else when the call would come if none before it had to wait


class SessionColumns:
    """Gathers each row's session and delay."""

    def __init__(self) -> None:
        self._ids = array("q")  # Hashes stand for the names, since a log may have one for every row.
        self._delays = array("d")

    def add(self, name: str, delay: float) -> None:
        """A blank `name` is no session, and a `delay` of NaN is none."""
        self._ids.append(hash(name) if name else NONE)
        self._delays.append(delay)

    def link(
        self, time: Ints, seconds: Floats, finished: Ints | None, refuse: Callable[[int, str], Exception]
    ) -> Linked:
        """`seconds` is each call's service, and `finished` its end. `refuse` makes the error for a row."""
        ids, delay, time = np.asarray(self._ids), np.asarray(self._delays), time.copy()
        session, follows = np.full((2, len(ids)), NONE)
        # A session's calls go by their times if all have one, and otherwise in the file's order.
        rows = np.flatnonzero(ids != NONE)
        in_file_order = np.isin(ids[rows], ids[time == UNTIMED])
        rows = rows[np.lexsort((np.where(in_file_order, 0, time[rows]), ids[rows]))]
        _, firsts, number = np.unique(ids[rows], return_index=True, return_inverse=True)
        session[rows] = rows[firsts][number]
        waits = (session[rows] != rows) & ~np.isnan(delay[rows])
        if finished is None or in_file_order.any():
            follows[rows[waits]] = np.roll(rows, 1)[waits]
        else:
            asked = time[rows[waits]]
            answered = np.minimum(asked - delay[rows[waits]] * 1e6 + _CLOCK_SLACK, asked).astype(np.int64)
            ended = rows[finished[rows] > time[rows]]
            follows[rows[waits]] = _last_to_end(session, ended, finished[ended], rows[waits], answered)

        if len(orphans := np.flatnonzero((time == UNTIMED) & (follows == NONE))):
            raise refuse(
                int(orphans[0]),
                "this row has a delay and no time, but its session has no first row above it. "
                "Give a session's first row a time, and keep its rows in order",
            )
        for row in rows[follows[rows] != NONE].tolist():
            before = follows[row]
            if time[row] == UNTIMED:
                time[row] = time[before] + round((seconds[before] + delay[row]) * 1e6)
            time[row] = max(time[row], time[before])
        return Linked(Sessions(session, follows, delay), time)


def _last_to_end(session: Ints, ended: Ints, ends: Ints, asking: Ints, moments: Ints) -> Ints:
    """For each asking row, the row of its session that had last ended at its moment, or `NONE`.

    This needn't be the row before it, since a session's calls overlap where it starts helpers.
    """
    rows = np.concatenate([ended, asking])
    order = np.lexsort((np.concatenate([ends, moments]), session[rows]))
    latest = np.maximum.accumulate(np.where(order < len(ended), np.arange(len(rows)), 0))
    found = np.where(
        (order[latest] < len(ended)) & (session[rows[order[latest]]] == session[rows[order]]),
        rows[order[latest]],
        NONE,
    )
    return np.asarray(found[np.argsort(order)][len(ended) :])
