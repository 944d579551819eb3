import json
import pickle

import numpy as np
import pytest

from policies.base import Jobs, PolicyError
from policies.index import best_response, whittle_index
from policies.lookup import ServiceTable
from policies.service import Service
from policies.tables import index_table
from tests.support.buffered_jobs import ROOT, jobs, one_network, policy, scenario

UNTUNED = ["mwl", "mwh", "ngm", "whittle", "wimwf", "fifo", "round-robin"]


def test_wimwf_matches_the_reference_indices():
    cases = [json.loads(line) for line in (ROOT / "tests/data/indices.jsonl").read_text().splitlines()]
    assert cases
    for case in cases:
        wimwf, expected = policy("wimwf", one_network(case.pop("pmf"))), case.pop("index")
        assert wimwf.score(jobs(**case)) == pytest.approx([expected], abs=1e-4)


@pytest.mark.parametrize("name", ["whittle", "wimwf"])
@pytest.mark.parametrize(("q", "p"), [(0.3, 0.4), (1.0, 1.0), (0.01, 0.9), (0.7, 1e-6)])
def test_geometric_service_gives_theorem_2(name, q, p):
    age = np.array([0, 1, 2, 50, 10**6])
    theorem = 3 * (q * age**2 / 2 + (1 - q / 2 + q / p) * age + 1 / p)
    score = policy(name, one_network(Service.geometric(q))).score
    assert score(jobs(age, processed=age // 2, weight=3.0, arrival=p)) == pytest.approx(theorem, rel=1e-9)


@pytest.mark.parametrize(("service", "reason"), [([0.5, 0.5], "not geometric"), (None, "learned")])
def test_whittle_points_to_wimwf_for_other_service(service, reason):
    with pytest.raises(PolicyError, match=f"'net' is {reason}. Use 'wimwf'"):
        policy("whittle", one_network(service))


def test_best_response_inverts_the_index():
    random = np.random.default_rng(1)
    price, weight = 10 ** random.uniform(-3, 9, 500), random.uniform(0.1, 9, 500)
    arrival, service = 10 ** random.uniform(-6, 0, 500), Service.from_pmf([0.8, 0, 0, 0, 0, 0.2])
    theta, wait = best_response(price, weight, arrival, service.mean, service.pairs)
    assert whittle_index(theta, weight, arrival, service.mean, service.pairs) == pytest.approx(price)
    assert (wait == np.maximum(np.ceil(theta - service.mean), 0)).all()


def test_max_weight_scores():
    waiting = jobs([4, 4, 4], processed=[0, 1, 2], weight=2.0)
    assert policy("mwl").score(waiting) == pytest.approx([10 * 0.2, 10 * 0.3 / 0.8, 10])
    assert policy("mwh").score(waiting).tolist() == [8, 8, 8]


def test_round_robin_takes_the_longest_wait_and_drops_the_longest_run():
    score = policy("round-robin").score(jobs(9, stint=[5, 0, 1, 7], running=[False, False, True, True]))
    assert (np.diff(score) < 0).all()


def test_round_robin_prefers_a_new_arrival_to_the_job_just_paused():
    arrival, paused = policy("round-robin").score(jobs([0, 4], processed=[0, 1]))
    assert arrival > paused


def test_y_max_falls_back_to_max_weight_only_past_that_age():
    waiting = jobs([50, 51])
    expected = [policy("wimwf").score(waiting)[0], policy("mwl").score(waiting)[1]]
    assert policy("wimwf", y_max=50).score(waiting).tolist() == expected


def test_a_heavy_tail_gives_young_jobs_an_index_of_zero_not_less():
    wimwf = policy("wimwf", one_network([0.99, *[0] * 98, 0.01]))
    young, old = wimwf.score(jobs([0, 100]))
    assert young == 0 < old


@pytest.mark.parametrize("name", ["mwl", "ngm", "wimwf"])
@pytest.mark.parametrize("limit", [{}, {"limit": 2}])
def test_a_job_that_outran_its_pmf_keeps_gaining(name, limit):
    score = policy(name).score(jobs([5, 50, 10**9], processed=10**6, **limit))
    assert score[0] > 0 and (np.diff(score) > 0).all() and np.isfinite(score).all()


@pytest.mark.parametrize("name", UNTUNED)
def test_scores_survive_broadcasting_pickling_and_no_jobs(name):
    system = scenario("paper-geometric")
    scorer = policy(name, system)
    age, processed, stint = np.random.default_rng(2).integers(0, 20, (3, 4, len(system.buffers)))
    profile = system.weight, system.arrival, system.network, system.service
    together = scorer.score(Jobs(age, processed, *profile, stint > 9, stint))
    copy = pickle.loads(pickle.dumps(scorer))
    for row in range(4):
        alone = copy.score(Jobs(age[row], processed[row], *profile, stint[row] > 9, stint[row]))
        assert together[row].tolist() == alone.tolist()
    assert scorer.score(jobs(np.empty(0, dtype=int))).shape == (0,)


def test_many_jobs_score_as_they_do_a_few_at_a_time():
    age, score = np.arange(30_001), policy("wimwf").score
    parts = [score(jobs(part, limit=part % 4)) for part in np.array_split(age, 7)]
    assert np.array_equal(score(jobs(age, limit=age % 4)), np.concatenate(parts))


@pytest.mark.parametrize("which", [0, 1])
def test_a_limit_truncates_the_residual(which):
    services = [Service.from_pmf([0.1, 0, 0.4, 0.2, 0.3]), Service(np.array([0.5, 0.1]))]
    staying = 1 - np.pad(services[which].hazard, (0, 500), "edge")
    table = ServiceTable(services)
    for processed in range(9):
        alive = np.cumprod(np.append(1, staying[processed:]))
        limits = np.arange(12)
        expected = [alive[: max(limit - processed, 1) if limit else None].sum() for limit in limits]
        assert table.limited_residual(np.array(which), np.array(processed), limits) == pytest.approx(expected)


def test_a_limit_changes_wimwf_only_where_it_can_bind():
    plain = policy("wimwf").score(jobs(30))[0]
    unknown, loose, tight = policy("wimwf").score(jobs(30, limit=[0, 3, 1]))
    assert [unknown, loose] == pytest.approx([plain, plain])
    assert tight > plain


def test_an_index_table_holds_the_reachable_states():
    system = one_network([0.5, 0.5], users=[(2, 0.3)])
    wimwf = policy("wimwf", system)
    table = index_table(wimwf, system.buffers["net", "u0"], system.services[0], max_age=2)
    assert list(zip(table.age, table.processed, strict=True)) == [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1)]
    expected = wimwf.score(jobs(table.age, processed=table.processed, weight=2, arrival=0.3))
    assert table.score.tolist() == expected.tolist()
