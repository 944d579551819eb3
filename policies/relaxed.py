"""The relaxed problem, in which capacities hold on average only: a lower bound, and prices for `ngm`.

Each user mixes waiting times, which makes a linear program. It stays tiny under column generation:
one column is the best response of all of a network's users to one price.
"""

from typing import NamedTuple

import numpy as np

from policies.arrays import Floats
from policies.base import PolicyError
from policies.index import best_response
from policies.system import System

_GAP = 1e-11
_MAX_ROUNDS = 200


class Relaxation(NamedTuple):
    bound: float
    prices: Floats  # of a slot on each network: the paper's lambda* + mu*


class _Response(NamedTuple):
    """By network: the weighted age that its users gather, and the machines that they keep busy."""

    cost: Floats
    use: Floats


def lower_bound(system: System) -> float:
    """A weighted age that no policy can beat with the listed users. Loose on small or idle systems."""
    return solve_relaxed(system).bound


def solve_relaxed(system: System) -> Relaxation:
    users = _Users(system)
    limits = system.network_capacity
    prices = np.zeros(len(limits))
    free = users.respond(prices)
    best = Relaxation(float(free.cost.sum()), prices)
    if free.use.sum() <= system.capacity and (free.use <= limits).all():
        return best

    feasible = _feasible_response(system, users)
    master = _Master(system, unit=float(feasible.cost.mean()))
    master.add(free)
    master.add(feasible)
    for _ in range(_MAX_ROUNDS):
        upper, server_price, network_prices = master.solve()
        prices = server_price + network_prices
        response = users.respond(prices)
        # The dual function, so a true bound at any prices, whatever the solver's tolerances.
        rent = server_price * system.capacity + network_prices @ limits
        bound = float(response.cost.sum() + prices @ response.use - rent)
        if bound >= best.bound:
            best = Relaxation(bound, prices)
        if upper - bound <= _GAP * upper or not master.add(response):
            break
    return best


class _Users:
    def __init__(self, system: System) -> None:
        self._system = system
        self._mean = np.array([service.mean for service in system.services])[system.service]
        self._pairs = np.array([service.pairs for service in system.services])[system.service]

    def respond(self, prices: Floats) -> _Response:
        system, mean, pairs = self._system, self._mean, self._pairs
        _, wait = best_response(prices[system.network], system.weight, system.arrival, mean, pairs)
        cycle = wait + mean + (1 / system.arrival - 1)
        cost = system.weight * (wait * (mean + (wait - 1) / 2) + pairs) / cycle

        def by_network(values: Floats) -> Floats:
            return np.bincount(system.network, values, len(prices)).astype(np.float64)

        return _Response(by_network(cost), by_network(mean / cycle))


def _feasible_response(system: System, users: _Users) -> _Response:
    """Raises the prices until every capacity holds."""
    if system.capacity < 1 or system.network_capacity.min() < 1:
        raise PolicyError("the lower bound and policy 'ngm' need every capacity to be at least 1")
    prices = np.full(len(system.network_capacity), system.weight.min())
    while True:
        response = users.respond(prices)
        over = response.use > system.network_capacity
        if not over.any() and response.use.sum() <= system.capacity:
            return response
        prices = np.where(over, 4 * prices, prices) if over.any() else 4 * prices


class _Master:
    """Mixes each network's known responses at least cost. Costs are counted in `unit`s, to stay near 1."""

    def __init__(self, system: System, unit: float) -> None:
        from ortools.linear_solver import pywraplp  # slow to import, and most runs never need it

        self._unit = unit
        self._solver = solver = pywraplp.Solver.CreateSolver("GLOP")
        solver.SetSolverSpecificParametersAsString("use_preprocessing: false")
        self._server = solver.Constraint(-solver.infinity(), system.capacity)
        self._networks = [solver.Constraint(-solver.infinity(), n) for n in system.network_capacity.tolist()]
        self._mixes = [solver.Constraint(1, 1) for _ in self._networks]
        self._known: set[tuple[int, float]] = set()

    def add(self, response: _Response) -> bool:
        """False if it held nothing new."""
        known = len(self._known)
        for network, (cost, use) in enumerate(np.column_stack(response).tolist()):
            if (network, use) in self._known:
                continue
            self._known.add((network, use))
            share = self._solver.NumVar(0, self._solver.infinity(), "")
            self._solver.Objective().SetCoefficient(share, cost / self._unit)
            self._server.SetCoefficient(share, use)
            self._networks[network].SetCoefficient(share, use)
            self._mixes[network].SetCoefficient(share, 1)
        return len(self._known) > known

    def solve(self) -> tuple[float, float, Floats]:
        """The least cost, the server's price and the networks' prices."""
        if self._solver.Solve() != self._solver.OPTIMAL:
            raise PolicyError("the relaxed problem could not be solved. Bring the weights closer together.")
        duals = np.array([row.dual_value() for row in (self._server, *self._networks)])
        prices = np.maximum(-duals, 0.0) * self._unit
        return self._solver.Objective().Value() * self._unit, float(prices[0]), prices[1:]
