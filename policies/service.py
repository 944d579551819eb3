"""Job-size distributions, in slots."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from policies.arrays import Floats


@dataclass(frozen=True, eq=False)
class Service:
    """A size Y >= 1, held as its hazards h(x) = P(Y = x+1 | Y > x).

    The last hazard repeats for ever, so a job that outruns a pmf meets a geometric tail.
    """

    hazard: Floats

    @classmethod
    def from_pmf(cls, pmf: Sequence[float] | Floats) -> Self:
        mass = np.trim_zeros(np.asarray(pmf, dtype=np.float64), "b")
        mass = mass / mass.sum()
        mean = float(mass @ np.arange(1, len(mass) + 1))
        # The pmf says nothing about a job that outran it: expect an average job's worth more.
        return cls(np.append(mass / np.cumsum(mass[::-1])[::-1], 1 / mean))

    @classmethod
    def geometric(cls, chance: float) -> Self:
        return cls(np.array([chance], dtype=np.float64))

    @property
    def is_geometric(self) -> bool:
        return bool((self.hazard == self.hazard[0]).all())

    @property
    def largest(self) -> int | None:
        """The greatest size that has any chance; None if there is no greatest."""
        certain = np.flatnonzero(self.hazard >= 1)
        return int(certain[0]) + 1 if len(certain) else None

    @cached_property
    def _moments(self) -> tuple[Floats, float]:
        tail = float(self.hazard[-1])
        mean, pairs = 1 / tail, (1 - tail) / tail**2
        means = [mean]
        for hazard in self.hazard[-2::-1].tolist():
            mean, pairs = 1 + (1 - hazard) * mean, (1 - hazard) * (pairs + mean)
            means.append(mean)
        return np.array(means[::-1]), pairs

    @property
    def residual(self) -> Floats:
        """m(x) = E[Y - x | Y > x], as long as `hazard`."""
        return self._moments[0]

    @property
    def mean(self) -> float:
        return float(self.residual[0])

    @property
    def pairs(self) -> float:
        """E[Y(Y-1)/2]: the age that a job gathers when it is served at once."""
        return self._moments[1]
