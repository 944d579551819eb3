"""A sum in which the past counts less and less."""

import math


class Fading:
    """An amount counts for 1/e of itself after `seconds`."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._total, self._at = 0.0, -math.inf

    def add(self, amount: float, now: float) -> None:
        self._total, self._at = self.total(now) + amount, now

    def total(self, now: float) -> float:
        return self._total * math.exp((self._at - now) / self._seconds)

    def per_second(self, now: float) -> float:
        return self.total(now) / self._seconds

    def clear(self) -> None:
        self._total = 0.0
