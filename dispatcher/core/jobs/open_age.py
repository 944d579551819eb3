"""The weighted age of every open job, backlog included, summed over time."""

# Whole numbers don't drift, however far apart the weights are and however long the daemon runs.
_WEIGHT_UNITS = 2**64
_TIME_UNITS = 2**20


class OpenAge:
    """A job of weight w that is open for T seconds adds w·T²/2."""

    def __init__(self) -> None:
        self._weight = 0
        self._weighted_birth = 0
        self._twice_area = 0
        self._at = 0

    def add(self, weight: float, born: float, now: float) -> None:
        """A negative weight takes a job out again."""
        self._advance(now)
        units = int(weight * _WEIGHT_UNITS)
        self._weighted_birth += units * int(born * _TIME_UNITS)
        self._weight += units

    def take(self, now: float) -> float:
        """What has been added since the last call."""
        self._advance(now)
        twice_area, self._twice_area = self._twice_area, 0
        return max(0.0, twice_area / (2 * _WEIGHT_UNITS * _TIME_UNITS**2))

    def _advance(self, now: float) -> None:
        at = int(now * _TIME_UNITS)
        self._twice_area += (at - self._at) * (self._weight * (at + self._at) - 2 * self._weighted_birth)
        self._at = at
