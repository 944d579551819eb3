"""Net-gain maximisation."""

import numpy as np

from policies.arrays import Floats
from policies.base import Jobs
from policies.index import best_response
from policies.lookup import TabledPolicy
from policies.relaxed import solve_relaxed
from policies.system import System

# At the optimal prices some user's gain is exactly 0. Whatever the rounding, its job is served, last.
_TIE = 1e-7


class Ngm(TabledPolicy):
    """Serves the jobs that gain most over the relaxed problem's prices, and none that would lose."""

    idles = True

    def __init__(self, system: System) -> None:
        super().__init__(system.services)
        self._prices = solve_relaxed(system).prices

    def score(self, jobs: Jobs) -> Floats:
        table, service = self.table, jobs.service
        price = self._prices.take(jobs.network)
        theta, _ = best_response(price, jobs.weight, jobs.arrival, table.mean(service), table.pairs(service))
        overdue = table.residual.take(table.position(service, jobs.processed)) + jobs.age - theta
        tie = _TIE * theta
        return np.where(overdue >= -tie, jobs.weight * np.maximum(overdue, tie), 0.0)
