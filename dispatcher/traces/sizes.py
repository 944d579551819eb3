"""The sizes of recorded jobs, and their distribution."""

import math

import numpy as np

from policies.arrays import Bools, Floats, Ints


def in_slots(work: Floats) -> Ints:
    return np.maximum(np.ceil(work - 1e-9), 1).astype(np.int64)


def size_pmf(work: Floats, censored: Bools) -> Floats | None:
    """The Kaplan-Meier estimate: the plain histogram if nothing is censored. None if everything is."""
    if censored.all():
        return None
    sizes = in_slots(work[~censored])
    outlived = (work[censored] + 1e-9).astype(np.int64)  # these needed more than so many slots
    length = max(sizes.max(), outlived.max(initial=0)) + 1
    ended = np.bincount(sizes, minlength=length)
    at_risk = np.cumsum((ended + np.bincount(outlived, minlength=length))[::-1])[::-1]
    hazard = ended[1:] / at_risk[1:]
    alive = np.cumprod(np.append(1, 1 - hazard))
    pmf: Floats = alive[:-1] * hazard
    if alive[-1] > 0:
        # The longest job was cut short: expect an average job's worth more.
        pmf = np.concatenate([pmf, np.zeros(math.ceil(sizes.mean()) - 1), alive[-1:]])
    return pmf


def mean_size(pmf: Floats) -> float:
    return float(pmf @ np.arange(1, len(pmf) + 1))
