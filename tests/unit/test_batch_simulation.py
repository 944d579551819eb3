import numpy as np
import pytest

from policies.base import Guards
from policies.batch_simulator import Batch, Draws, plan_run, simulate
from policies.batch_simulator.selection import Selector
from policies.learning import Learner
from policies.selection import select
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec
from tests.support.buffered_jobs import REFERENCE_AGES, one_network, policy, scenario


def run(system, name="wimwf", *, slots=40_000, seed=1, **options):
    return simulate(system, policy(name, system), slots=slots, seed=seed, **options)


def stderr(outcome):
    return outcome.weighted_age.std(ddof=1) / np.sqrt(outcome.plan.replications)


@pytest.mark.parametrize(
    ("name", "scale", "policy_name", "tolerance"),
    [
        ("paper-general", 1, "wimwf", 0.01),
        ("paper-general", 1, "ngm", 0.03),
        ("paper-general", 5, "mwl", 0.01),
        ("paper-geometric", 1, "fifo", 0.01),
        ("paper-geometric", 2, "mwh", 0.01),
        ("paper-geometric", 50, "wimwf", 0.01),
    ],
)
def test_ages_match_the_independent_reference(name, scale, policy_name, tolerance):
    outcome = run(scenario(name), policy_name, slots=400_000 // scale, scale=scale)
    expected = REFERENCE_AGES[name][str(scale)][policy_name]["age"]
    assert outcome.weighted_age.mean() == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("service", [Service.from_pmf([0.5, 0, 0, 0.5]), Service.geometric(0.2)])
def test_a_lone_user_has_the_age_that_renewal_theory_gives(service):
    outcome = run(one_network(service, users=[(3, 0.25)]), slots=400_000)
    cycle = service.mean + 0.75 / 0.25
    assert outcome.weighted_age.mean() == pytest.approx(3 * service.pairs / cycle, abs=4 * stderr(outcome))
    assert outcome.completed.sum() / outcome.slots == pytest.approx(1 / cycle, rel=0.02)
    assert outcome.busy / outcome.slots == pytest.approx(service.mean / cycle, rel=0.02)
    assert (outcome.completed + outcome.dropped).sum() / outcome.slots == pytest.approx(0.25, rel=0.02)


def test_two_users_who_take_turns_are_counted_exactly():
    outcome = run(one_network([0, 0, 1], users=[(1, 1), (2, 1)]), "fifo", slots=48)
    assert outcome.plan.length == 6
    assert outcome.age.tolist() == [2.5, 2.5]
    assert set(outcome.weighted_age) == {7.5}
    assert outcome.completion_times.tolist() == [0] * 6 + [16]
    assert (outcome.completed.tolist(), outcome.dropped.tolist()) == ([8, 8], [40, 40])
    assert (outcome.busy, outcome.preemptions, outcome.resuming) == (48, 0, 0)


def test_sizes_follow_each_service_into_its_tail():
    services = [Service.from_pmf([0.2, 0, 0.8]), Service(np.array([0.5, 0.0, 0.1])), Service.geometric(1.0)]
    networks = {str(n): NetworkSpec(1, each, {"u": UserSpec(1, 0.4)}) for n, each in enumerate(services)}
    sizes = Draws(Learner().system(SystemSpec(1, networks)), replications=200_000, seed=3).next_sizes()
    shares = [np.bincount(row, minlength=6)[:6] / len(row) for row in sizes]
    expected = [[0.6, 0.08, 0, 0.32, 0, 0], [0.6, 0.2, 0, 0.02, 0.018, 0.0162], [0.6, 0.4, 0, 0, 0, 0]]
    assert np.allclose(shares, expected, atol=0.004)
    assert sizes[1][sizes[1] > 0].mean() == pytest.approx(services[1].mean, rel=0.02)


def test_the_order_of_submission_favours_no_buffer_and_no_size():
    draws = Draws(one_network([0.5, 0.5], users=[(1, 1), (1, 1)]), replications=1, seed=0)
    slot, row, size = (column[::2] for column in draws.next_submissions(2_000))
    assert slot.tolist() == list(range(2_000))
    assert row.mean() == pytest.approx(0.5, abs=0.04)
    assert size.mean() == pytest.approx(1.5, abs=0.04)


def test_lanes_repeat_the_same_draws():
    system = scenario("paper-general")
    alone, thrice = (Draws(system, replications=5, seed=2, lanes=lanes) for lanes in (1, 3))
    for _ in range(10):
        assert np.array_equal(np.tile(alone.next_sizes(), 3), thrice.next_sizes())


@pytest.mark.parametrize("name", ["fifo", "wimwf", "ngm"])
def test_every_policy_meets_the_same_requests(name):
    system = scenario("paper-general")
    draws = Draws(system, replications=4, seed=5)
    batch = Batch(system, policy(name, system), Draws(system, replications=4, seed=5))
    owed = np.zeros(draws.shape, dtype=np.int64)
    for _ in range(200):
        sizes, slot = draws.next_sizes(), batch.step()
        assert np.array_equal(slot.dropped, (sizes > 0) & (owed > 0))
        owed = np.where(owed > 0, owed, sizes) - slot.served
        assert np.array_equal(slot.finished, np.flatnonzero(slot.served & (owed == 0)))


def test_the_seed_alone_decides_the_outcome():
    first, again, other = (run(scenario("tiny-a"), seed=seed).weighted_age for seed in (7, 7, -7))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("seed", range(30))
def test_selection_agrees_with_the_live_rule(seed):
    random = np.random.default_rng(seed)
    networks = {
        str(number): NetworkSpec(
            int(random.integers(1, 6)),
            Service.geometric(0.5),
            {str(user): UserSpec(1, 0.5) for user in range(random.integers(0, 9))},
        )
        for number in range(random.integers(1, 5))
    }
    system, scale = Learner().system(SystemSpec(int(random.integers(1, 8)), networks)), 1 + seed % 3
    rows = len(system.buffers) * scale
    priority = random.choice([-np.inf, -1, 0, 0, 1, 2, np.inf], (rows, 20))
    tiebreak = random.permuted(np.tile(np.arange(1, rows + 1)[:, None], 20), axis=0)
    served = Selector(system, scale).select(priority.copy(), tiebreak)

    group = 1 + np.add.outer(np.arange(scale) * len(networks), system.network).ravel()
    for column in range(20):
        room = [system.capacity * scale, *system.network_capacity.tolist() * scale]
        chosen = select(priority[:, column], -tiebreak[:, column], group, [-1] + [0] * (len(room) - 1), room)
        assert np.flatnonzero(served[:, column]).tolist() == sorted(chosen)


def test_a_short_run_has_no_cold_start_bias():
    system = one_network([0] * 9 + [1], users=[(1, 0.5)] * 12)
    short, long = run(system, "fifo", slots=800), run(system, "fifo", slots=40_000)
    assert short.plan.length < 120  # less than one job's wait
    assert short.weighted_age.mean() == pytest.approx(long.weighted_age.mean(), rel=0.01)


@pytest.mark.parametrize("slots", [1, 7, 1_000, 100_003, 8_000_000])
def test_the_replications_share_the_slots(slots):
    plan = plan_run(scenario("paper-general"), slots)
    assert 0 <= plan.replications * plan.length - slots < plan.replications
    assert plan.replications >= min(slots, 8)


def test_a_crowd_gets_few_replications_and_owns_up_to_a_short_warm_up():
    plan = plan_run(one_network(Service.geometric(0.01), users=[(1, 0.1)] * 10_000), 1_000)
    assert plan.replications == 8
    assert not plan.settled


def test_a_run_of_no_slots_is_refused():
    with pytest.raises(ValueError, match="at least 1"):
        plan_run(scenario("tiny-a"), 0)


def test_a_system_without_users_has_no_age():
    outcome = run(one_network(users=[]), slots=100)
    assert not outcome.weighted_age.any()
    assert outcome.busy == 0


@pytest.mark.parametrize("cost", [0.25, 2.0])
def test_each_resume_holds_the_machine_for_its_cost(cost):
    system = one_network([0] * 7 + [1], users=[(1, 0.05), (30, 0.02)], resume_cost=cost)
    outcome = run(system, slots=200_000)
    assert outcome.preemptions > 500
    assert outcome.resuming / outcome.preemptions == pytest.approx(cost, rel=0.05)
    assert outcome.busy - outcome.resuming == pytest.approx(8 * outcome.completed.sum(), rel=0.01)


def test_guards_apply():
    system = scenario("tiny-a")
    assert run(system).preemptions > 0
    assert run(system, guards=Guards(min_run=6)).preemptions == 0


def test_a_policy_acts_on_its_beliefs_and_is_charged_by_the_truth():
    true, believed = one_network(users=[(9, 0.5), (1, 0.5)]), one_network(users=[(1, 0.5), (9, 0.5)])
    right, wrong = run(true), run(true, believed=believed)
    assert wrong.age == pytest.approx(right.age[::-1], rel=0.05)
    assert wrong.weighted_age.mean() == pytest.approx(wrong.age @ [9, 1])


def test_beliefs_must_cover_every_buffer():
    with pytest.raises(ValueError, match="lacks"):
        run(one_network(users=[(1, 0.5)] * 2), believed=one_network())


def test_progress_rises_to_one():
    reports = []
    run(scenario("tiny-a"), progress=reports.append)
    assert len(reports) > 2
    assert reports == sorted(reports)
    assert reports[-1] == 1
