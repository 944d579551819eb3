"""How long an agent may go on working without word from the daemon."""

import math
from collections import deque

# The daemon waits a whole lease from when it received the report. The rest of it covers
# a slow clock here, and the time that work takes to stop.
_SHARE = 0.8
_HEARTBEATS = 5
_SEARCH_INTERVAL = 0.5
_REMEMBERED_REPORTS = 2**14


class Lease:
    def __init__(self) -> None:
        self.held = False
        self.until = -math.inf
        self._seconds = 0.0
        self._seq = 0
        self._sent: deque[float] = deque(maxlen=_REMEMBERED_REPORTS)

    @property
    def heartbeat_interval(self) -> float:
        return self._seconds / _HEARTBEATS if self.held else _SEARCH_INTERVAL

    def number_report(self, now: float) -> int:
        """Note that a report is being sent, and give its `seq`."""
        self._sent.append(now)
        self._seq += 1
        return self._seq

    def renew(self, ack: int, seconds: float, now: float) -> bool:
        """Count from when report `ack` was sent, so that no delay on the way can stretch the lease."""
        self._seconds = seconds
        behind = self._seq - ack
        if not 0 <= behind < len(self._sent):
            return False
        until = self._sent[-1 - behind] + _SHARE * seconds
        if until <= max(self.until, now):
            return False
        self.held, self.until = True, until
        return True

    def lapse(self, now: float) -> bool:
        """Give the lease up if its time has come, and say whether that just happened."""
        lapsed = self.held and now >= self.until
        if lapsed:
            self.held = False
        return lapsed
