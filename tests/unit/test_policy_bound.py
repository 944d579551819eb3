from dataclasses import replace

import numpy as np
import pytest
from ortools.linear_solver import pywraplp

from policies.batch_simulator import simulate
from policies.learning import Learner
from policies.relaxed import lower_bound, solve_relaxed
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec
from tests.support.buffered_jobs import REFERENCE_AGES, jobs, one_network, policy, scenario


@pytest.mark.parametrize("name", REFERENCE_AGES)
def test_bounds_match_the_reference(name):
    assert lower_bound(scenario(name)) == pytest.approx(REFERENCE_AGES[name]["1"]["lower_bound"], abs=1e-3)


def test_the_bound_scales_with_copies_of_the_system():
    base = scenario("paper-general")
    networks = {f"{name}-{copy}": net for name, net in base.spec.networks.items() for copy in range(50)}
    copies = Learner().system(replace(base.spec, capacity=50 * base.capacity, networks=networks))
    assert lower_bound(copies) == pytest.approx(50 * lower_bound(base))


def written_out(system):
    """The same program, with a variable for every user and waiting time."""
    solver = pywraplp.Solver.CreateSolver("GLOP")
    costs, uses = [], [[] for _ in system.network_capacity]
    for user in system.buffers.values():
        service, shares = system.services[user.service], [solver.NumVar(0, 1, "") for _ in range(120)]
        solver.Add(solver.Sum(shares) == 1)
        for wait, share in enumerate(shares):
            cycle = wait + service.mean + (1 - user.arrival) / user.arrival
            gathered = wait * (wait - 1) / 2 + wait * service.mean + service.pairs
            costs.append(share * (user.weight * gathered / cycle))
            uses[user.network].append(share * (service.mean / cycle))
    for use, capacity in zip(uses, system.network_capacity.tolist(), strict=True):
        solver.Add(solver.Sum(use) <= capacity)
    solver.Add(solver.Sum([solver.Sum(use) for use in uses]) <= system.capacity)
    solver.Minimize(solver.Sum(costs))
    assert solver.Solve() == solver.OPTIMAL
    return solver.Objective().Value()


@pytest.mark.parametrize("seed", range(10))
def test_column_generation_solves_the_whole_program(seed):
    random = np.random.default_rng(seed)

    def network():
        users = {str(n): UserSpec(random.uniform(1, 5), random.uniform(0.05, 1)) for n in range(4)}
        return NetworkSpec(int(random.integers(1, 4)), Service.from_pmf(random.random(4)), users)

    system = Learner().system(SystemSpec(seed % 6 + 1, {name: network() for name in "abc"}))
    assert lower_bound(system) == pytest.approx(written_out(system), rel=1e-7)


def test_no_users_cost_nothing():
    relaxation = solve_relaxed(one_network(users=()))
    assert (relaxation.bound, relaxation.prices.tolist()) == (0, [0])


@pytest.mark.parametrize("users", [1, 2, 10_000])
def test_users_who_always_ask_take_turns(users):
    # With one-slot jobs the ages are always 0, 1, ... users - 1.
    system = one_network([1], users=[(1, 1)] * users)
    assert lower_bound(system) == pytest.approx(users * (users - 1) / 2)


@pytest.mark.parametrize("seed", range(20))
def test_parameters_may_differ_by_many_magnitudes(seed):
    random = np.random.default_rng(seed)

    def network():
        weights, arrivals = 10 ** random.uniform(-3, 3, 50), 10 ** random.uniform(-12, 0, 50)
        users = dict(enumerate(map(UserSpec, weights * 10 ** random.uniform(-3, 3), arrivals)))
        return NetworkSpec(int(random.integers(1, 4)), Service.geometric(10 ** random.uniform(-6, 0)), users)

    spec = SystemSpec(seed % 6 + 1, {name: network() for name in "abcd"})
    bounds = [lower_bound(Learner().system(replace(spec, capacity=spec.capacity + n))) for n in (0, 1)]
    assert np.inf > bounds[0] >= bounds[1] * (1 - 1e-6) > 0


def test_ngm_holds_young_jobs_back_and_then_gains_a_weight_per_slot():
    gain = policy("ngm", one_network(users=[(2, 0.5)] * 6)).score(jobs(np.arange(30), weight=2.0))
    assert gain[0] == 0
    assert np.diff(gain[gain > 0]) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("name", ["paper-general", "paper-geometric", "tiny-a", "tiny-b"])
def test_ngm_settles_its_ties_as_the_reference_does(name):
    system = scenario(name)
    age = simulate(system, policy("ngm", system), slots=200_000, seed=1).weighted_age.mean()
    assert age == pytest.approx(REFERENCE_AGES[name]["1"]["ngm"]["age"], rel=0.03)
