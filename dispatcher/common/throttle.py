"""Keeps a trouble that repeats from flooding the log."""

import time
from collections.abc import Hashable

_SECONDS = 60.0


class LogThrottle:
    def __init__(self) -> None:
        self._until: dict[Hashable, float] = {}

    def allows(self, subject: Hashable) -> bool:
        """True at most once a minute for each subject."""
        now = time.monotonic()
        if now < self._until.get(subject, now):
            return False
        self._until = {known: until for known, until in self._until.items() if until > now}
        self._until[subject] = now + _SECONDS
        return True
