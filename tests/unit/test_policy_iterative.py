"""The closed forms against the paper's own procedures."""

import numpy as np
import pytest

from policies.base import PolicyError
from policies.iterative.net_gain import subgradient_prices
from policies.relaxed import solve_relaxed
from policies.service import Service
from tests.support.buffered_jobs import jobs, one_network, policy, scenario


def states(max_age, **fields):
    age, processed = np.tril_indices(max_age + 1)
    return jobs(age, processed=processed, **fields)


@pytest.mark.parametrize("seed", range(12))
def test_bisection_finds_the_closed_form_and_the_same_fallback(seed):
    random = np.random.default_rng(seed)
    pmf = np.append(random.random(seed % 7) * (random.random(seed % 7) < 0.7), random.random())
    weight, arrival = random.uniform(0.5, 5), min(random.uniform(0.02, 1.3), 1)
    system = one_network(pmf, users=[(weight, arrival)])
    waiting = states(15, weight=weight, arrival=arrival)
    iterative = policy("wimwf", system, method="iterative", y_max=12).score(waiting)
    assert iterative == pytest.approx(policy("wimwf", system, y_max=12).score(waiting), rel=1e-6, abs=1e-6)


def test_bisection_agrees_on_the_zero_indices_of_a_heavy_tail():
    system = one_network([0.95, *[0] * 18, 0.05])
    closed = policy("wimwf", system).score(states(8))
    assert (closed == 0).any()
    assert policy("wimwf", system, method="iterative", y_max=8).score(states(8)) == pytest.approx(closed)


def test_subgradient_ascent_finds_the_linear_programs_prices():
    system = scenario("paper-general")
    assert subgradient_prices(system) == pytest.approx(solve_relaxed(system).prices, rel=0.01)


@pytest.mark.parametrize("name", ["ngm", "wimwf"])
def test_iterative_tables_grow_for_older_jobs_and_new_users(name):
    system = one_network([0.1, 0.5, 0, 0.4], users=[(2, 0.5), (1, 0.9), (3, 0.2)])
    closed, iterative = policy(name, system, y_max=50), policy(name, system, method="iterative", y_max=50)
    for waiting in states(3, weight=2.0), states(120, weight=2.0), states(20, weight=1.5, arrival=0.11):
        assert iterative.score(waiting) == pytest.approx(closed.score(waiting), abs=0.1)


def test_value_iteration_gives_the_net_gain_exactly_when_the_prices_are_exact():
    system = one_network([0.8, 0, 0, 0, 0, 0.2], users=[(2, 0.9)])
    waiting = states(30, weight=2.0, arrival=0.9)
    iterative = policy("ngm", system, method="iterative").score(waiting)
    assert iterative == pytest.approx(policy("ngm", system).score(waiting), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "system", "message"),
    [
        ("mwl", one_network(), "no method 'iterative'.*ngm, wimwf"),
        ("ngm", one_network(None), "Give every `service` and `arrival`"),
        ("wimwf", one_network(Service.from_pmf(np.ones(5000))), "Lower `y_max`"),
    ],
)
def test_what_the_iterative_method_cannot_do_is_refused_at_once(name, system, message):
    with pytest.raises(PolicyError, match=message):
        policy(name, system, method="iterative")
