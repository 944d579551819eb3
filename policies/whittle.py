"""The two Whittle index policies."""

from collections.abc import Sequence

import numpy as np

from policies.arrays import Floats
from policies.base import Jobs, PolicyError
from policies.blocks import in_blocks
from policies.index import whittle_index
from policies.lookup import TabledPolicy
from policies.max_weight import drift_weight
from policies.service import Service
from policies.system import System

# Alone, a limit lowers the index of a job known to be short, which costs under light load.
# This exponent gives some back; it did best in simulations of light and heavy load.
_SHORT_JOB_BONUS = 0.25


class Whittle(TabledPolicy):
    """The paper's Theorem 2, which holds for geometric service only."""

    def __init__(self, system: System) -> None:
        for name, network in system.spec.networks.items():
            if network.service is None or not network.service.is_geometric:
                kind = "learned" if network.service is None else "not geometric"
                raise PolicyError(
                    f"policy 'whittle' needs geometric service, and that of network {name!r} is {kind}. "
                    "Use 'wimwf': it is the same index, for any service distribution."
                )
        super().__init__(system.services)

    def score(self, jobs: Jobs) -> Floats:
        q, idle = 1 / self.table.mean(jobs.service), 1 / jobs.arrival
        return jobs.weight * ((q / 2 * jobs.age + (1 - q / 2 + q * idle)) * jobs.age + idle)


class Wimwf(TabledPolicy):
    """The Whittle index for any service. With `y_max`, older jobs get the paper's max-weight fallback."""

    def __init__(self, services: Sequence[Service], y_max: int | None = None) -> None:
        super().__init__(services)
        self._y_max = y_max

    def score(self, jobs: Jobs) -> Floats:
        return in_blocks(self._score, jobs)

    def _score(self, jobs: Jobs) -> Floats:
        table, service = self.table, jobs.service
        residual, weight = table.residual.take(table.position(service, jobs.processed)), jobs.weight
        if jobs.limit is not None:
            limited = table.limited_residual(service, jobs.processed, jobs.limit)
            residual, weight = limited, weight * (residual / limited) ** _SHORT_JOB_BONUS
        mean, pairs = table.mean(service), table.pairs(service)
        index = np.maximum(whittle_index(residual + jobs.age, weight, jobs.arrival, mean, pairs), 0.0)
        if self._y_max is None:
            return index
        return np.where(jobs.age > self._y_max, drift_weight(table, jobs), index)
