"""Scores a long list of jobs piece by piece."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from policies.arrays import Floats
from policies.base import Jobs

# Temporaries of this size stay in the cache and are reused. Large ones are fetched anew from the system.
_BLOCK = 8192


def in_blocks(score: Callable[[Jobs], Floats], jobs: Jobs) -> Floats:
    """The same as `score(jobs)`, for a score that looks at each job alone."""
    count = jobs.age.size
    if count <= 2 * _BLOCK:
        return score(jobs)
    columns = [getattr(jobs, field.name) for field in fields(jobs)]
    if any(column is not None and column.shape != (count,) for column in columns):
        return score(jobs)
    scores = np.empty(count)
    for start in range(0, count, _BLOCK):
        block = slice(start, start + _BLOCK)
        part: list[Any] = [None if column is None else column[block] for column in columns]
        scores[block] = score(Jobs(*part))
    return scores
