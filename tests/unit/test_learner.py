import json
from dataclasses import replace

import numpy as np
import pytest

from policies.batch_simulator import simulate
from policies.learning import Learner
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec
from tests.support.buffered_jobs import policy, scenario

OPEN = SystemSpec(1, {"net": NetworkSpec(1, None, {"a": UserSpec(2), "b": UserSpec(1)}, UserSpec(1))})


@pytest.fixture
def random():
    return np.random.default_rng(7)


def taught(sizes, user="a", learner=None):
    learner = learner or Learner()
    for size in sizes:
        learner.observe_service("net", user, size, finished=True)
    return learner


def mean_size(learner, user="a", unfinished=()):
    system = learner.system(OPEN, unfinished)
    return system.services[system.profile("net", user).service].mean


def arrival(learner, user="a"):
    return learner.system(OPEN).profile("net", user).arrival


def test_given_values_are_never_replaced():
    service = Service.geometric(0.5)
    spec = SystemSpec(1, {"net": NetworkSpec(1, service, {"a": UserSpec(2, 0.3)})})
    learner = taught([50] * 100, learner=taught([1] * 100, "b"))
    learner.observe_idle("net", "a", 1000)
    system = learner.system(spec)
    assert (system.services, system.buffers["net", "a"].arrival) == ((service,), 0.3)
    assert OPEN.is_learned and not spec.is_learned


def test_a_cold_start_is_soon_forgotten():
    assert (mean_size(Learner()), arrival(Learner())) == pytest.approx((10, 0.1))
    assert mean_size(taught([1] * 20)) == pytest.approx(1, rel=0.05)
    assert mean_size(taught([300] * 20)) == pytest.approx(300, rel=0.1)


def test_hazards_are_recovered_and_none_is_zero(random):
    learner = taught(random.choice([1, 2, 6], 2000, p=[0.5, 0.3, 0.2]))
    hazard = learner.system(OPEN).services[0].hazard
    assert hazard[:6] == pytest.approx([0.5, 0.6, 0, 0, 0, 1], abs=0.04)
    assert hazard.min() > 0 and hazard[-1] < 1


@pytest.mark.parametrize("size", [32, 33, 256, 300, 4096])
def test_sizes_that_pile_up_at_a_limit_end_there(size):
    service = taught([size] * 1000).system(OPEN).services[0]
    assert service.mean == pytest.approx(size, rel=0.04)
    assert np.prod(1 - service.hazard[:-1]) < 0.002


def test_noise_in_a_steady_hazard_is_smoothed_away(random):
    hazard = taught(random.geometric(0.1, 2000)).system(OPEN).services[0].hazard
    assert hazard[:40] == pytest.approx(0.1, rel=0.1)


def test_cancelled_jobs_count_as_censored(random):
    learner = Learner()
    for size, patience in zip(random.geometric(0.05, 2000), random.integers(0, 40, 2000), strict=True):
        learner.observe_service("net", "a", min(size, patience), finished=size <= patience)
    assert mean_size(learner) == pytest.approx(20, rel=0.1)


def test_open_jobs_raise_the_estimate_without_being_remembered():
    learner = taught([2] * 10)
    assert mean_size(learner, unfinished=[("net", "b", 100)] * 10 + [("gone", "a", 5)]) > 50
    assert mean_size(learner) < 3


@pytest.mark.parametrize("chance", [1, 0.3, 1e-4])
def test_arrivals_come_from_idle_time(random, chance):
    learner = Learner()
    for gap in random.geometric(chance, 1000):
        learner.observe_idle("net", "a", gap - 1)
        learner.observe_idle("net", "b", 10**6)
    assert arrival(learner) == pytest.approx(chance, rel=0.15)


def test_estimates_follow_drift(random):
    learner = Learner()
    for mean in 20, 4:
        for size, gap in random.geometric(1 / mean, (8000, 2)):
            learner.observe_service("net", "a", size, finished=True)
            learner.observe_idle("net", "a", gap - 1)
        assert (mean_size(learner), 1 / arrival(learner)) == pytest.approx((mean, mean), rel=0.12)


def test_a_user_who_differs_gets_its_own_service_until_it_conforms(random):
    learner = Learner()
    for odd_mean, services in (50, 2), (5, 1):
        for user in random.integers(0, 10, 20_000 if services == 1 else 3000):
            taught([random.geometric(1 / (odd_mean if user == 0 else 5))], f"user{user}", learner)
        system = learner.system(OPEN)
        assert (system.profile("net", "user0").service > 0) == (services == 2)
        assert mean_size(learner, "user0") == pytest.approx(odd_mean, rel=0.2)


def test_identical_users_share_one_service_even_as_all_drift(random):
    learner = Learner()
    for mean in 3, 30:
        for user, size in zip(random.integers(0, 100, 5000), random.geometric(1 / mean, 5000), strict=True):
            taught([size], str(user), learner)
        assert len(learner.system(OPEN).services) == 1


def test_own_services_are_bounded():
    learner = Learner()
    for _ in range(40):
        for user in range(300):
            taught([1 if user % 2 else 100], str(user), learner)
    assert len(learner.system(OPEN).services) == 1 + 64


def test_junk_names_neither_fill_memory_nor_push_out_real_users():
    learner = Learner()
    for _ in range(100):
        learner.observe_idle("net", "a", 1)
    for junk in range(60_000):
        learner.observe_idle("net", f"junk{junk}", 500)
    assert len(learner.dump()["networks"]["net"]["visitors"]) <= 20_000
    assert arrival(learner) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("mean", [10**5, 10**9])
def test_huge_sizes_take_little_room(random, mean):
    learner = taught(random.geometric(1 / mean, 2000))
    assert mean_size(learner) == pytest.approx(mean, rel=0.1)
    assert len(learner.system(OPEN).services[0].hazard) <= 2**17 + 1
    assert len(json.dumps(learner.dump())) < 20_000


@pytest.fixture
def seasoned(random):
    learner = Learner()
    for _ in range(300):
        for user, mean in ("a", 40), ("b", 400):
            learner.observe_service("net", user, random.geometric(1 / mean), finished=True)
            learner.observe_idle("net", user, mean)
    return learner


def test_what_was_learned_survives_json(seasoned):
    loaded = Learner.load(json.loads(json.dumps(seasoned.dump(), sort_keys=True)))
    assert taught([9], learner=loaded).dump() == taught([9], learner=seasoned).dump()
    assert loaded.system(OPEN).buffers == seasoned.system(OPEN).buffers
    assert loaded.observations == 1201


@pytest.mark.parametrize("damage", [{"version": 99}, {"networks": {"net": {}}}, {"networks": 3}])
def test_damaged_estimates_are_refused(seasoned, damage):
    with pytest.raises(ValueError, match="saved estimates can't be read"):
        Learner.load(seasoned.dump() | damage)


def test_a_copy_is_independent(seasoned):
    copy, before = seasoned.copy(), seasoned.dump()
    taught([7] * 50, learner=seasoned)
    assert copy.dump() == before != seasoned.dump()


@pytest.mark.parametrize("factor", [0.25, 10])
def test_estimates_convert_to_another_slot_length(seasoned, factor):
    size, gap = mean_size(seasoned, "b"), 1 / arrival(seasoned, "b")
    seasoned.rescale(factor)
    assert mean_size(seasoned, "b") == pytest.approx(size * factor, rel=0.05)
    assert 1 / arrival(seasoned, "b") == pytest.approx(gap * factor, rel=0.05)


@pytest.mark.parametrize("name", ["paper-general", "paper-geometric", "tiny-b"])
def test_five_thousand_jobs_teach_nearly_all_there_is_to_know(random, name):
    true, learner = scenario(name), Learner()
    for _ in range(5000 // len(true.buffers)):
        for (network, user), profile in true.buffers.items():
            hazard, size = true.services[profile.service].hazard, 1
            while random.random() >= hazard[min(size, len(hazard)) - 1]:
                size += 1
            learner.observe_service(network, user, size, finished=True)
            learner.observe_idle(network, user, random.geometric(profile.arrival) - 1)
    blank = {
        key: replace(net, service=None, users={user: UserSpec(it.weight) for user, it in net.users.items()})
        for key, net in true.spec.networks.items()
    }
    learned_age, true_age = (
        simulate(
            true, policy("wimwf", believed), slots=100_000, seed=1, believed=believed
        ).weighted_age.mean()
        for believed in (learner.system(replace(true.spec, networks=blank)), true)
    )
    assert learned_age < 1.03 * true_age
