"""Recent job sizes in bounded memory, and the service distribution that they suggest."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from policies.service import Service

_PRECISION = 5  # bits: sizes to 32 have a bin each, and larger bins are at most 1/16 of their size wide
_MEMORY = 2048  # jobs; on reaching it, everything seen so far counts half
_FORGOTTEN = 1e-3
_PRIOR_MEAN = 10.0  # slots, before any job has been seen


class Bin(NamedTuple):
    jobs: float = 0.0  # whose last known slot fell in this bin
    finished: float = 0.0
    slots: float = 0.0  # that those jobs spent inside this bin


def _bin_start(processed: int) -> int:
    shift = max(processed.bit_length() - _PRECISION, 0)
    return processed >> shift << shift


def _bin_width(start: int) -> int:
    return 1 << max(start.bit_length() - _PRECISION, 0)


@dataclass(slots=True)
class Histogram:
    bins: dict[int, Bin] = field(default_factory=dict)  # by the processed slots at which each starts
    jobs: float = 0.0

    def add(self, slots: int, finished: bool) -> None:
        """Counts a job that ran `slots` >= 1 slots, and fades the past."""
        if self.jobs >= _MEMORY:
            self.jobs /= 2
            self.bins = {
                start: Bin(old.jobs / 2, old.finished / 2, old.slots / 2)
                for start, old in self.bins.items()
                if old.jobs > _FORGOTTEN
            }
        self._count(slots, 1.0, float(finished))

    def copy(self) -> Self:
        return type(self)(self.bins.copy(), self.jobs)

    def rescaled(self, factor: float) -> Self:
        scaled = type(self)()
        for start, old in self.bins.items():
            # On average a job used half of its last slot.
            length = start + old.slots / old.jobs - 0.5
            scaled._count(max(math.ceil(length * factor), 1), old.jobs, old.finished)
        return scaled

    def estimate(self, unfinished: Iterable[int], horizon: int) -> Service:
        """Each bin's hazard is its completions over the slots that jobs spent in it, as in a life table.

        `unfinished` are the processed slots of open jobs. Past `horizon`, a power of two, one hazard holds.
        """
        seen = self.copy()
        for slots in unfinished:
            seen._count(slots, 1.0, 0.0)
        if not seen.bins:
            return Service.geometric(1 / _PRIOR_MEAN)

        edges = [0]
        while edges[-1] <= min(max(seen.bins), horizon - 1):
            edges.append(edges[-1] + _bin_width(edges[-1]))
        starts = np.array(edges)  # the last bin is the tail, which has no end
        widths = np.append(np.diff(starts), 1)

        held = np.array(list(seen.bins), dtype=np.float64)
        jobs, finished, inside = np.array(list(seen.bins.values())).T
        place = np.searchsorted(starts, held, "right") - 1
        ended = np.bincount(place, jobs, len(starts))
        passed = np.append(np.cumsum(ended[:0:-1])[::-1], 0.0)
        exposure = passed * widths + np.bincount(place, inside + jobs * (held - starts[place]), len(starts))
        completions = np.bincount(place, finished, len(starts))

        # One imagined job passes through every bin, so no hazard is 0 and the tail has one. It expects
        # an average job's worth of work more, or half as much again as it has had if that is longer.
        mean = (exposure.sum() + _PRIOR_MEAN) / (completions.sum() + 1)
        prior = 1 / np.maximum(max(mean, 1.0), starts / 2)
        hazard = (completions + widths * prior) / (exposure + widths)
        return Service(np.repeat(np.minimum(hazard, 1.0), widths))

    def _count(self, slots: int, jobs: float, finished: float) -> None:
        start = _bin_start(slots - 1)
        old = self.bins.get(start) or Bin()
        self.bins[start] = Bin(old.jobs + jobs, old.finished + finished, old.slots + jobs * (slots - start))
        self.jobs += jobs
