"""Sessions: chains of calls, in which a call with a delay comes that long after the answer before it."""

import numpy as np

from dispatcher.protocol.messages import Ending
from dispatcher.traces.trace import NONE
from policies.arrays import Floats, Ints

ENDINGS: tuple[Ending, ...] = ("end", "tool", "limit")
UNTIMED = -(2**62)  # the time of a row that gives only a delay

# As OpenAI, Anthropic and the daemon spell them. Any other reason ends the turn.
_REASONS: dict[Ending, str] = {
    "tool": "tool tool_calls function_call tool_use",
    "limit": "limit length max_tokens max_output_tokens model_context_window_exceeded",
}
ENDING_CODES = {reason: ENDINGS.index(ending) for ending, each in _REASONS.items() for reason in each.split()}
_CLOCK_SLACK = 100_000  # microseconds by which a recorded delay may miss the answer that it counts from


def link(ids: Ints, time: Ints, delay: Floats, finished: Floats | None) -> tuple[Ints, Ints]:
    """Each row's `session` and `follows`, as `Trace` has them. `ids` are equal within a session."""
    session, follows = np.full((2, len(ids)), NONE, np.int32)
    # A session's calls go by their times if all have one, and otherwise in the file's order.
    rows = np.flatnonzero(ids != NONE)
    in_file_order = np.isin(ids[rows], ids[time == UNTIMED])
    rows = rows[np.lexsort((np.where(in_file_order, 0, time[rows]), ids[rows]))]
    _, firsts, number = np.unique(ids[rows], return_index=True, return_inverse=True)
    session[rows] = rows[firsts][number]

    waits = (session[rows] != rows) & ~np.isnan(delay[rows])
    later = rows[waits]
    if finished is None or in_file_order.any():
        follows[later] = np.roll(rows, 1)[waits]
    else:
        # A session's calls overlap where it starts helpers, so the answer needn't be that of the row before.
        answered = np.minimum(time[later] - delay[later] * 1e6 + _CLOCK_SLACK, time[later])
        ended = rows[finished[rows] > time[rows]]
        follows[later] = _last_to_end(np.asarray(session), ended, finished[ended], later, answered)
    return np.asarray(session), np.asarray(follows)


def estimate_times(time: Ints, follows: Ints, delay: Floats, seconds: Floats) -> None:
    """Gives `UNTIMED` rows the times that they would have if each call took just its `seconds`."""
    if (time == UNTIMED).any():
        for row in np.flatnonzero(follows != NONE).tolist():
            before = follows[row]
            if time[row] == UNTIMED:
                time[row] = time[before] + round((max(seconds[before], 0) + delay[row]) * 1e6)
            time[row] = max(time[row], time[before])


def _last_to_end(session: Ints, ended: Ints, ends: Floats, asking: Ints, moments: Floats) -> Ints:
    """For each asking row, the row of its session that had last ended at its moment, or `NONE`."""
    if not len(ended):
        return np.full(len(asking), NONE)
    # Complex numbers sort by their real part first: here by session, and then by time.
    keys = session[ended] + 1j * ends
    order = np.argsort(keys)
    place = np.searchsorted(keys[order], session[asking] + 1j * moments, side="right") - 1
    found = ended[order[place]]
    return np.where((place >= 0) & (session[found] == session[asking]), found, NONE)
