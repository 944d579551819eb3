"""Recent job sizes in bounded memory, and the service distribution that they suggest."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from policies.arrays import Floats, Ints
from policies.service import Service

_PRECISION = 5  # bits: sizes to 32 have a bin each, and larger bins are at most 1/16 of their size wide
_MEMORY = 2048  # jobs; on reaching it, everything seen so far counts half
_FORGOTTEN = 1e-3
_EVIDENCE = 4.0  # the gain in log-likelihood that shows a change of hazard to be more than noise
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


def _steady_runs(completions: Floats, exposure: Floats) -> list[int]:
    """The first bin of each run that can share one hazard, found by splitting where evidence is best."""
    reached = int(np.count_nonzero(exposure))
    totals = np.cumsum(np.pad([completions, exposure], ((0, 0), (1, 0))), axis=1)
    firsts, pending = {0, min(reached, len(exposure) - 1)}, [(0, reached)]
    while pending:
        low, high = pending.pop()
        if high - low < 2:
            continue
        before, after = totals[:, low + 1 : high + 1] - totals[:, [low]], totals[:, [high]]
        fit = _log_likelihood(*before) + _log_likelihood(*(after - totals[:, low + 1 : high + 1]))
        best = int(fit.argmax())
        if fit[best] - fit[-1] > _EVIDENCE:  # the last "split" leaves the run whole
            split = low + 1 + best
            firsts.add(split)
            pending += [(low, split), (split, high)]
    return sorted(firsts)


def _log_likelihood(completions: Floats, exposure: Floats) -> Floats:
    hazard = np.clip(completions / np.maximum(exposure, 1e-12), 1e-15, 1 - 1e-15)
    fit: Floats = completions * np.log(hazard) + (exposure - completions) * np.log1p(-hazard)
    return fit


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
        """A hazard is the completions in a run of bins over the slots spent there, as in a life table.

        `unfinished` are the processed slots of open jobs. Past `horizon`, a power of two, one hazard holds.
        """
        seen = self.copy()
        for slots in unfinished:
            seen._count(slots, 1.0, 0.0)
        if not seen.bins:
            return Service.geometric(1 / _PRIOR_MEAN)

        widths, completions, exposure = seen._life_table(horizon)
        # One imagined job passes through every bin, so no hazard is 0 and the tail has one. It expects
        # an average job's worth of work more, or half as much again as it has had if that is longer.
        mean = (exposure.sum() + _PRIOR_MEAN) / (sum(counts.finished for counts in seen.bins.values()) + 1)
        prior = 1 / np.maximum(max(mean, 1.0), (np.cumsum(widths) - widths) / 2)
        runs = _steady_runs(completions, exposure)
        hazard = np.add.reduceat(completions + widths * prior, runs) / np.add.reduceat(
            exposure + widths, runs
        )
        return Service(np.repeat(np.minimum(hazard, 1.0), np.add.reduceat(widths, runs)))

    def _life_table(self, horizon: int) -> tuple[Ints, Floats, Floats]:
        """By bin: its width, its completions and the slots spent in it. The last is the endless tail."""
        edges, last = [0], min(max(self.bins), horizon - 1)
        while edges[-1] <= last:
            edges.append(edges[-1] + _bin_width(edges[-1]))
        starts = np.array(edges)
        widths = np.append(np.diff(starts), 1)

        held = np.array(list(self.bins), dtype=np.float64)
        place = np.searchsorted(starts, held, "right") - 1
        counts = np.array(list(self.bins.values()))
        counts[:, 2] += counts[:, 0] * (held - starts[place])
        table = np.zeros((len(starts), 3))
        np.add.at(table, place, counts)
        ended, finished, inside = table.T
        passed = np.append(np.cumsum(ended[:0:-1])[::-1], 0.0)
        exposure = passed * widths + inside

        # Sizes pile up at token limits. A plain rate would carry many jobs past such a bin, so count the
        # completions that let the right share through. A job cut short was at risk for half of its bin.
        through = passed + (ended - finished) * (widths + 1) / (2 * widths) + 1
        completions = (1 - (through / (through + finished)) ** (1 / widths)) * (exposure + widths)
        return widths, np.append(completions[:-1], finished[-1]), exposure

    def _count(self, slots: int, jobs: float, finished: float) -> None:
        start = _bin_start(slots - 1)
        old = self.bins.get(start) or Bin()
        self.bins[start] = Bin(old.jobs + jobs, old.finished + finished, old.slots + jobs * (slots - start))
        self.jobs += jobs
