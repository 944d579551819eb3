"""When a trace's requests come. A session's later calls come only once the call before them has ended."""

import heapq
import math
from collections.abc import Sequence

from dispatcher.replay.traces.recording import Recording
from dispatcher.replay.traces.sessions import NONE


class Arrivals:
    """Hands out `rows` of a recording, given in order of time, on a clock where a slot lasts `slot`."""

    def __init__(self, recording: Recording, rows: Sequence[int], slot: float) -> None:
        self._due: list[tuple[float, int, int]] = []  # a heap of (time, place among the rows, row)
        # The same with a delay for the time, by the row that they follow.
        self._waiting: dict[int, list[tuple[float, int, int]]] = {}
        columns = recording.time[rows] * slot, recording.follows[rows], recording.delay[rows] * slot
        for place, (time, follows, delay) in enumerate(
            zip(*(each.tolist() for each in columns), strict=True)
        ):
            if follows == NONE:
                self._due.append((time, place, rows[place]))
            else:
                self._waiting.setdefault(follows, []).append((delay, place, rows[place]))
        self.next_time = math.inf
        self._look_ahead()

    def take(self, now: float) -> list[int]:
        """The rows that have come by now."""
        rows = []
        while self._due and self._due[0][0] <= now:
            rows.append(heapq.heappop(self._due)[2])
        self._look_ahead()
        return rows

    def ended(self, row: int, now: float) -> None:
        """Its session goes on even if it was refused, so that every policy meets the same calls."""
        for delay, place, follower in self._waiting.pop(row, ()):
            heapq.heappush(self._due, (now + delay, place, follower))
        self._look_ahead()

    def _look_ahead(self) -> None:
        self.next_time = self._due[0][0] if self._due else math.inf
