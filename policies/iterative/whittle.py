"""WIMWF by bisection on the price, with the max-weight fallback past `y_max`."""

import math

import numpy as np

from policies.arrays import Bools, Floats
from policies.base import Jobs
from policies.iterative.kinds import Kinds
from policies.iterative.values import ValueIteration, require_affordable, require_given
from policies.lookup import TabledPolicy
from policies.max_weight import drift_weight
from policies.service import Service
from policies.system import System

_PAPER_Y_MAX = 50
_MAX_DOUBLINGS = 60
_HALVINGS = 27  # a relative error under 1e-8
_TIE = 1e-10  # where a hazard is 0, both actions tie over a range of prices, and the index is the lowest


class IterativeWimwf(TabledPolicy):
    def __init__(self, system: System, y_max: int | None) -> None:
        require_given(system)
        super().__init__(system.services)
        self._services = system.services
        self._y_max = _PAPER_Y_MAX if y_max is None else y_max
        self._kinds = Kinds(system)
        self._solved: dict[tuple[int, float], Floats] = {}
        self._columns = min(max(len(service.hazard) for service in system.services), self._y_max + 1)
        problems = {(kind.service, kind.arrival) for kind in self._kinds.profiles}
        states = sum(_sweep_size(system.services[service], self._y_max) for service, _ in problems)
        require_affordable(states, "Lower `y_max`, use longer slots or fewer distinct arrival rates")
        self._indices = self._tabulate()

    def score(self, jobs: Jobs) -> Floats:
        kind = self._kinds.of(jobs)
        if len(self._kinds) > len(self._indices):
            self._indices = self._tabulate()
        age = np.maximum(jobs.age, jobs.processed)  # the model has no job with more service than age
        index = self._indices[
            kind, np.minimum(age, self._y_max), np.minimum(jobs.processed, self._columns - 1)
        ]
        return np.where((age > self._y_max) | np.isnan(index), drift_weight(self.table, jobs), index)

    def _tabulate(self) -> Floats:
        indices = np.empty((len(self._kinds), self._y_max + 1, self._columns))
        for number, kind in enumerate(self._kinds.profiles):
            problem = kind.service, kind.arrival
            if problem not in self._solved:
                self._solved[problem] = _bisect(self._services[kind.service], kind.arrival, self._y_max)
            table = self._solved[problem]
            indices[number] = kind.weight * np.pad(
                table, ((0, 0), (0, self._columns - table.shape[1])), "edge"
            )
        return indices


def _horizon(service: Service, y_max: int) -> int:
    """Far enough past `y_max` that cutting the state space there distorts no index."""
    return y_max + math.ceil(float(service.residual.max())) + 2


def _sweep_size(service: Service, y_max: int) -> int:
    columns = min(len(service.hazard), y_max + 1)
    states = columns * (y_max + 1) - columns * (columns - 1) // 2
    return states * len(service.hazard) * _horizon(service, y_max)


def _bisect(service: Service, arrival: float, y_max: int) -> Floats:
    """The index by (age, processed) at weight 1, all states at once. NaN where no root was found."""
    table = np.full((y_max + 1, min(len(service.hazard), y_max + 1)), np.nan)
    ages, processed = np.tril_indices(table.shape[0], m=table.shape[1])
    of_age = [np.flatnonzero(ages == age) for age in range(y_max + 1)]
    process = ValueIteration([service], np.array([arrival]))
    gain = np.empty(len(ages))

    def record(age: int, gains: Floats) -> None:
        if age <= y_max:
            gain[of_age[age]] = gains[processed[of_age[age]], of_age[age]]

    def worth_serving(price: Floats) -> Bools:
        process.solve(price, _horizon(service, y_max), record)
        return gain > _TIE * (1 + price)

    low = np.zeros(len(ages))
    high = np.where(worth_serving(low), np.maximum(ages - 1.0, 1.0), 0.0)
    for _ in range(_MAX_DOUBLINGS):
        unbounded = worth_serving(high)
        if not unbounded.any():
            break
        low, high = np.where(unbounded, high, low), np.where(unbounded, 2 * high, high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = worth_serving(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    table[ages, processed] = np.where(unbounded, np.nan, (low + high) / 2)
    return table
