import pickle

import numpy as np
import pytest

from policies.batch_simulator import Batch, Draws
from policies.gittins import gittins_index
from policies.service import Service
from policies.tuned import HIGHEST, LOWEST, VERSION, Knobs, Tuned, layout
from policies.whittle import Wimwf
from tests.support.buffered_jobs import jobs, one_network, policy, scenario

KEEN = Knobs(gittins=1.0, residual=1.5, head_start=-0.8, horizon=0.5, variance=0.7, stay=0.1)


def random_service(random):
    pmf = random.random(random.integers(1, 30)) ** 4
    pmf[:-1] *= random.random(len(pmf) - 1) < 0.7
    return Service.from_pmf(pmf)


def random_knobs(random):
    """Often on a bound."""
    return Knobs(*np.clip(random.uniform(np.array(LOWEST) - 1, np.array(HIGHEST) + 1), LOWEST, HIGHEST))


def tuning(system, knobs=KEEN):
    return {"version": VERSION, "layout": layout(system), "knobs": knobs._asdict()}


@pytest.mark.parametrize("seed", range(20))
def test_the_gittins_index_matches_its_definition(seed):
    random = np.random.default_rng(seed)
    service = random_service(random) if seed % 2 else Service(random.uniform(0.05, 0.9, 12))
    hazard = np.pad(service.hazard, (0, 2_000), mode="edge")
    for processed, index in enumerate(gittins_index(service)):
        alive = np.cumprod(np.append(1, 1 - hazard[processed:]))
        assert index == pytest.approx(((1 - alive[1:]) / np.cumsum(alive[:-1])).max())


def test_the_gittins_index_handles_a_very_long_table():
    service = Service.from_pmf(np.ones(100_000))
    assert np.allclose(gittins_index(service), 1 / service.residual)


def test_the_default_knobs_are_wimwf():
    services = scenario("paper-general").services
    waiting = jobs(np.arange(2, 62), processed=np.arange(60) % 3, service=np.arange(60) // 20, weight=3.0)
    assert Tuned(services, Knobs()).score(waiting) == pytest.approx(Wimwf(services).score(waiting), rel=0.015)


@pytest.mark.parametrize("seed", range(20))
def test_a_limit_counts_as_the_size_distribution_cut_off_there(seed):
    random = np.random.default_rng(seed)
    service = Service(random.uniform(0.02, 0.6, 10))
    limit = int(random.integers(1, 15))
    cut = Service(np.append(np.pad(service.hazard, (0, 9), mode="edge")[: limit - 1], 1.0))
    processed = np.arange(limit)
    bare = Knobs(gittins=1.0, horizon=0.0, variance=0.0)  # the score is (age + residual) · G
    score = Tuned([service], bare).score(jobs(20, processed=processed, limit=limit))
    assert score == pytest.approx((20 + cut.residual) * gittins_index(cut), rel=1e-4)


def test_a_limit_that_is_unknown_or_outrun_changes_nothing():
    tuned = Tuned([Service(np.array([0.5, 0.2, 0.05]))], KEEN)
    scores = tuned.score(jobs(9, processed=4, limit=[0, 3, 4]))
    assert scores == pytest.approx([tuned.score(jobs(9, processed=4)).item()] * 3, rel=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_waiting_lifts_any_job_past_any_young_one(seed):
    random = np.random.default_rng(seed)
    tuned = Tuned([random_service(random), random_service(random)], random_knobs(random))
    ages = 40 * 4 ** np.arange(24)
    waiting = tuned.score(jobs(ages, processed=random.integers(40), arrival=1.0))
    rivals = tuned.score(jobs(40, processed=np.arange(40), service=1, weight=5.0, running=True))
    assert (np.diff(waiting) > 0).all()
    assert waiting[-1] > rivals.max()


@pytest.mark.parametrize("seed", range(10))
def test_scores_stay_finite_at_the_ends_of_every_range(seed):
    tuned = Tuned(
        [Service.geometric(1e-9), Service.geometric(1.0)], random_knobs(np.random.default_rng(seed))
    )
    grid = np.meshgrid([0, 10**10], [1e-300, 1e12], [1e-12, 1], [0, 1], [0, 1, 10**9])
    age, weight, arrival, service, limit = (axis.ravel() for axis in grid)
    score = tuned.score(
        jobs(age, processed=age, weight=weight, arrival=arrival, service=service, limit=limit)
    )
    assert np.isfinite(score).all()
    assert (score > 0).all()


def test_a_light_users_long_jobs_finish_in_a_flood_that_starves_them_under_mwl():
    system = one_network([0.9, *[0] * 8, 0.1], users=[(1, 1), (5, 1), (5, 1), (5, 1)])

    def oldest(scorer):
        batch = Batch(system, scorer, Draws(system, replications=16, seed=0))
        return max(batch.step().age.max() for _ in range(2_000))

    assert oldest(Tuned(system.services, KEEN)) < 250
    assert oldest(policy("mwl", system)) > 250


def test_a_tuning_carries_over_to_new_users_and_estimates():
    before, after = one_network(), one_network(Service.geometric(0.1), users=[(1, 0.1), (7, 0.9)])
    built = pickle.loads(pickle.dumps(policy("tuned", after, tuning=tuning(before))))
    waiting = jobs([0, 5, 50])
    assert np.array_equal(built.score(waiting), Tuned(after.services, KEEN).score(waiting))


@pytest.mark.parametrize(
    "change",
    [
        {"version": VERSION + 1},
        {"layout": layout(one_network(capacity=2))},
        {"knobs": None},
        {"knobs": [1, 2]},
        {"knobs": {"gittins": 1}},
        {"knobs": KEEN._replace(horizon=-5)._asdict()},
        {"knobs": KEEN._replace(idle=float("nan"))._asdict()},
        {"knobs": KEEN._replace(idle="much")._asdict()},
    ],
)
def test_a_tuning_that_does_not_fit_means_wimwf(change):
    system = one_network()
    assert isinstance(policy("tuned", system, tuning=tuning(system) | change), Wimwf)


def test_no_tuning_means_wimwf():
    waiting = jobs([0, 3, 9], weight=[3.0, 2.0, 1.0])
    assert np.array_equal(policy("tuned").score(waiting), policy("wimwf").score(waiting))
