import json
from dataclasses import replace

import numpy as np
import pytest

from policies.base import Guards
from policies.batch_simulator import simulate
from policies.batch_simulator.plan import settling_time
from policies.learning import Learner
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec
from policies.tuning import tune
from policies.tuning.model import model_of
from tests.support.buffered_jobs import REFERENCE_AGES, one_network, policy, scenario

GLANCE = 0.01  # an effort that only shows that tuning runs


def gain(system, tuning, slots):
    plain, tuned = (
        simulate(system, policy(name, system, tuning=tuning), slots=slots, seed=77).weighted_age.mean()
        for name in ("wimwf", "tuned")
    )
    return 1 - tuned / plain


def model(system, guards=None, scale=1):
    return model_of(system, guards or Guards(), scale=scale, users=100, settling=2_500)


def load(system):
    means = np.array([service.mean for service in system.services])
    return system.arrival @ means[system.service] / system.capacity


def test_tuning_comes_close_to_the_exact_optimum():
    system, reference = scenario("tiny-b"), REFERENCE_AGES["tiny-b"]["1"]
    stored = json.loads(json.dumps(tune(system, Guards(), effort=0.25), allow_nan=False))
    age = reference["wimwf"]["age"] * (1 - gain(system, stored, 2_000_000))
    assert age < 1.015 * reference["optimum"]


def test_tuning_saves_a_fifth_where_sizes_have_a_heavy_tail():
    system = scenario("azure-one-gpu")
    assert gain(system, tune(system, Guards(), effort=0.4), 2_000_000) > 0.2


def test_wimwf_is_kept_where_it_cannot_be_beaten():
    alike = one_network(Service.geometric(0.4), users=[(1, 0.3)] * 4)
    assert tune(alike, Guards(), effort=0.05)["knobs"] is None


@pytest.mark.parametrize(
    "system",
    [
        one_network(users=[]),
        one_network(users=[(1, 0.5)] * 2, capacity=2),
        one_network(users=[(1, 1e-12)] * 2),
        one_network([1], users=[(1, 1e-12)] * 200),
    ],
    ids=["no users", "a machine each", "no traffic", "a silent crowd"],
)
def test_wimwf_is_kept_where_nobody_waits(system):
    assert tune(system, Guards(), effort=GLANCE)["knobs"] is None


def test_the_seed_decides_the_result_and_progress_rises_to_one():
    system, reports = scenario("tiny-b"), []
    first = tune(system, Guards(), 3, reports.append, effort=GLANCE)
    assert first == tune(system, Guards(), 3, effort=GLANCE) != tune(system, Guards(), 4, effort=GLANCE)
    assert len(reports) > 50
    assert reports == sorted(reports)
    assert reports[-1] == 1


def test_a_small_system_is_its_own_model():
    system = scenario("paper-general")
    same = model(system, scale=2)
    assert same.exact
    assert same.system.capacity == 4
    assert same.system.network_capacity.tolist() == [2] * 6
    assert sorted(same.system.arrival) == sorted(system.arrival.tolist() * 2)


def test_learned_users_who_are_not_listed_are_modelled():
    listed = one_network(users=[(1, 0.5), (2, 0.1)])
    assert len(model(replace(listed, buffers={}, regulars=listed.buffers)).system.buffers) == 2


@pytest.mark.parametrize("capacity", [1, 4, 500])
def test_a_crowd_is_sampled_at_the_same_load(capacity):
    users = [(1 + number % 4, capacity * (1 + number % 3) / 60_000) for number in range(10_000)]
    system = one_network(users=users, capacity=capacity)
    sample = model(system)
    assert not sample.exact
    assert len(sample.system.buffers) <= 100
    assert load(sample.system) == pytest.approx(load(system), rel=0.1)
    assert sample.system.weight.mean() == pytest.approx(2.5, rel=0.1)


def test_small_networks_are_sampled_whole():
    small = NetworkSpec(1, Service.geometric(0.5), {str(user): UserSpec(1, 0.1) for user in range(5)})
    system = Learner().system(SystemSpec(200, {str(number): small for number in range(400)}))
    sample = model(system).system
    assert np.bincount(sample.network).tolist() == [5] * 20
    assert sample.capacity == 10


def test_slow_jobs_are_modelled_in_longer_slots():
    service = Service.from_pmf(np.exp(-np.arange(100_000) / 5_000))
    system = one_network(service, users=[(1, 5e-5)] * 4, resume_cost=100)
    coarse = model(system, Guards(min_run=5_000, max_wait=50_000))
    shrunk = coarse.system.services[0].mean / service.mean
    assert settling_time(coarse.system) < 3_000
    assert load(coarse.system) == pytest.approx(load(system), rel=0.03)
    assert coarse.guards.max_wait == pytest.approx(50_000 * shrunk, rel=0.03)
    assert coarse.system.spec.networks["0"].resume_cost == pytest.approx(100 * shrunk, rel=0.03)
