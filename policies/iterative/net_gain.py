"""NGM by subgradient ascent on the prices, over a state space that grows as jobs age."""

import math
from collections.abc import Sequence

import numpy as np

from policies.arrays import Floats
from policies.base import Jobs
from policies.iterative.kinds import Kinds
from policies.iterative.values import ValueIteration, require_affordable, require_given
from policies.lookup import TabledPolicy
from policies.service import Service
from policies.system import Profile, System

_FIRST_HORIZON = 16
_PAPER_Y_MAX = 10_000
_STEPS = 400
_STEP_SIZE = 0.5  # times a price that is high enough
_SWEEPS_PER_BISECTION = 10  # the ascent makes about this many times the sweeps that a bisection does


class IterativeNgm(TabledPolicy):
    """Tables grow on demand to age `y_max`. Each slot of age beyond that adds one weight to the gain."""

    idles = True

    def __init__(self, system: System, y_max: int | None) -> None:
        require_given(system)
        super().__init__(system.services)
        self._services = system.services
        self._y_max = _PAPER_Y_MAX if y_max is None else y_max
        self._kinds = Kinds(system)
        self._prices = subgradient_prices(system)
        self._gains = np.empty((0, 0, 0))  # by (age, processed, kind)

    def score(self, jobs: Jobs) -> Floats:
        kind = self._kinds.of(jobs)
        age = np.minimum(jobs.age, self._y_max)
        oldest = int(age.max(initial=0))
        if len(self._kinds) > self._gains.shape[2] or (len(self._kinds) and oldest >= len(self._gains)):
            self._gains = self._tabulate(2 * oldest + _FIRST_HORIZON)
        gain = self._gains[age, np.minimum(jobs.processed, self._gains.shape[1] - 1), kind]
        positive: Floats = np.maximum(gain + (jobs.age - age), 0.0) * jobs.weight
        return positive

    def _tabulate(self, ages: int) -> Floats:
        users = _Users(self._services, self._kinds.profiles)
        users.respond(self._prices)
        return users.net_gains(self._prices, ages)


def subgradient_prices(system: System) -> Floats:
    """lambda* + mu* for each network.

    The ascent ends up circling the optimum. At its lowest late price, ties are served, as in `Ngm`.
    """
    limits = system.network_capacity
    if not system.buffers:
        return np.zeros(len(limits))
    users = _Users(system.services, list(system.buffers.values()))

    def overload(prices: Floats) -> Floats:
        """The server's, then each network's, as a share of its capacity."""
        use = np.bincount(system.network, users.respond(prices), len(limits))
        excess: Floats = np.append(use.sum() / system.capacity, use / limits) - 1
        return excess

    enough = float(system.weight.min())
    while (overload(np.full(len(limits), enough)) > 0).any():
        enough *= 2

    multipliers, visited = np.zeros(1 + len(limits)), [np.zeros(len(limits))]
    for step in range(1, _STEPS + 1):
        slope = np.minimum(overload(visited[-1]), 1.0)
        multipliers = np.maximum(multipliers + _STEP_SIZE * enough / math.sqrt(step) * slope, 0.0)
        visited.append(multipliers[0] + multipliers[1:])
    prices: Floats = np.min(visited[-_STEPS // 10 :], axis=0)
    return prices


class _Users:
    def __init__(self, services: Sequence[Service], profiles: Sequence[Profile]) -> None:
        self._network = np.array([profile.network for profile in profiles])
        self._weight = np.array([profile.weight for profile in profiles])
        self._horizon = _FIRST_HORIZON
        self._states_per_age = len(profiles) * max(len(service.hazard) for service in services)
        self._check_size()
        arrival = np.array([profile.arrival for profile in profiles])
        self._process = ValueIteration([services[profile.service] for profile in profiles], arrival)

    def respond(self, prices: Floats) -> Floats:
        """Each user's use of a machine. Grows the state space until no job waits as far as its edge."""
        while True:
            self._process.solve(prices[self._network] / self._weight, self._horizon)
            if self._process.wait.max() < self._horizon - 1:
                return self._process.use
            self._horizon *= 2
            self._check_size()

    def net_gains(self, prices: Floats, ages: int) -> Floats:
        """By (age, processed, user), at weight 1."""
        gains = np.empty((self._horizon + ages, self._process.rows, len(self._weight)))
        self._process.solve(prices[self._network] / self._weight, len(gains), gains.__setitem__)
        return gains[:ages]

    def _check_size(self) -> None:
        states = self._states_per_age * self._horizon * _SWEEPS_PER_BISECTION
        require_affordable(states, "Use longer slots or fewer users")
