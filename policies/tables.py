"""A policy's scores for one buffer, state by state."""

from typing import NamedTuple

import numpy as np

from policies.arrays import Floats, Ints
from policies.base import Jobs, Policy
from policies.service import Service
from policies.system import Profile


class IndexTable(NamedTuple):
    """Columns, ordered by age and then by processed slots."""

    age: Ints
    processed: Ints
    score: Floats


def index_table(
    policy: Policy, profile: Profile, service: Service, max_age: int, min_age: int = 0
) -> IndexTable:
    """Every state that a waiting job can be in: no more processed slots than its age or its size allow."""
    ages = np.arange(min_age, max_age + 1)
    counts = np.minimum(ages + 1, service.largest or max_age + 1)
    age = np.repeat(ages, counts)
    processed = np.arange(len(age)) - np.repeat(np.cumsum(counts) - counts, counts)
    jobs = Jobs(
        age=age,
        processed=processed,
        weight=np.array([profile.weight], dtype=np.float64),
        arrival=np.array([profile.arrival], dtype=np.float64),
        network=np.array([profile.network]),
        service=np.array([profile.service]),
        running=np.array([False]),
        stint=age - processed,
    )
    return IndexTable(age, processed, np.broadcast_to(policy.score(jobs), age.shape))
