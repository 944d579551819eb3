"""Relative value iteration for one user's decision process, many cases side by side, at weight 1."""

from collections.abc import Callable, Sequence

import numpy as np

from policies.arrays import Floats
from policies.base import PolicyError
from policies.service import Service
from policies.system import System

_TOLERANCE = 1e-12
_MAX_SWEEPS = 100
_MAX_STATES = 400_000_000  # visited by one sweep over all cases; a few minutes in all


def require_given(system: System) -> None:
    if system.spec.is_learned:
        raise PolicyError(
            "method 'iterative' is too slow to follow learned parameters. "
            "Give every `service` and `arrival`, or leave `method` out."
        )


def require_affordable(states: int, remedy: str) -> None:
    if states > _MAX_STATES:
        raise PolicyError(
            f"method 'iterative' would sweep {states:,} states at a time, and its limit is {_MAX_STATES:,}. "
            f"{remedy}, or leave `method` out: the closed form gives the same values."
        )


class ValueIteration:
    """States are (age, processed), and values are relative to the moment that a job ends.

    Age only grows, so a Gauss-Seidel sweep from old to young settles all values for a given average
    cost, which is then corrected. A job that reaches the `horizon` is served to its end.
    Arrays are (processed, cases); `services` has one service for each case, or one for all.
    """

    def __init__(self, services: Sequence[Service], arrival: Floats) -> None:
        self.rows = max(len(service.hazard) for service in services)
        hazards = [np.pad(one.hazard, (0, self.rows - len(one.hazard)), "edge") for one in services]
        self._staying = 1 - np.stack(hazards, axis=1)
        self._after = np.minimum(np.arange(self.rows) + 1, self.rows - 1)
        self._idle = 1 / arrival - 1
        self._average: Floats | float = 0.0
        self._work_left, self._ageing_left = self._served_to_the_end()
        self.sojourn = self._work_left[0]

    @property
    def use(self) -> Floats:
        """The share of slots in which the last solution serves."""
        use: Floats = self._work_left[0] / (self.sojourn + self._idle)
        return use

    @property
    def wait(self) -> Floats:
        """The mean slots for which the last solution leaves a job unserved."""
        wait: Floats = self.sojourn - self._work_left[0]
        return wait

    def solve(self, price: Floats, horizon: int, record: Callable[[int, Floats], None] | None = None) -> None:
        """`record` gets each age's net gains, Q(wait) - Q(serve). Its last call for an age is final."""
        for _ in range(_MAX_SWEEPS):
            value = self._sweep(price, horizon, record)
            correction = (value - self._average * self._idle) / (self.sojourn + self._idle)
            self._average = self._average + correction
            if (np.abs(correction) <= _TOLERANCE * (1 + np.abs(self._average))).all():
                return
        raise PolicyError("value iteration did not converge. Leave `method` out to use the closed form.")

    def _sweep(self, price: Floats, horizon: int, record: Callable[[int, Floats], None] | None) -> Floats:
        value = (horizon + price - self._average) * self._work_left + self._ageing_left
        slots = np.broadcast_to(self._work_left, value.shape)
        for age in range(horizon - 1, -1, -1):
            serving = price + self._staying * value[self._after]
            gain = value - serving
            slots = 1 + np.where(gain > 0, self._staying * slots[self._after], slots)
            value = np.minimum(value, serving) + (age - self._average)
            if record:
                record(age, gain)
        self.sojourn = slots[0]
        fresh: Floats = value[0]
        return fresh

    def _served_to_the_end(self) -> tuple[Floats, Floats]:
        """For a remaining size R: E[R] and E[R(R-1)/2]."""
        work, ageing = np.empty((2, *self._staying.shape))
        work[-1] = 1 / (1 - self._staying[-1])
        ageing[-1] = self._staying[-1] * work[-1] ** 2
        for row in range(self.rows - 2, -1, -1):
            work[row] = 1 + self._staying[row] * work[row + 1]
            ageing[row] = self._staying[row] * (ageing[row + 1] + work[row + 1])
        return work, ageing
