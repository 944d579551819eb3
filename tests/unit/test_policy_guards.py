import numpy as np
import pytest

from policies.base import Guards
from policies.batch_simulator import Batch, Draws, simulate
from policies.guards import priorities
from policies.service import Service
from tests.support.buffered_jobs import jobs, one_network, policy

NAMES = ["mwl", "mwh", "ngm", "whittle", "wimwf", "fifo", "round-robin"]
CROWDED = one_network(Service.geometric(0.25), users=[(1, 0.5)] * 8)


def test_default_guards_leave_the_score_alone():
    waiting = jobs([3, 9], running=[True, False])
    assert priorities(policy("wimwf"), Guards(), waiting).tolist() == policy("wimwf").score(waiting).tolist()


def test_fifo_keeps_a_running_job():
    assert priorities(policy("fifo"), Guards(), jobs([1, 9], running=[True, False])).tolist() == [np.inf, 9]


def test_ngm_forbids_jobs_that_would_lose():
    young, old = priorities(policy("ngm", CROWDED), Guards(), jobs([0, 500]))
    assert young == -np.inf and old > 0


def test_min_run_holds_a_job_for_that_long():
    held = jobs(5, stint=[2, 3, 2], running=[True, True, False])
    assert priorities(policy("mwh"), Guards(min_run=3), held).tolist() == [np.inf, 5, 5]


def test_a_margin_favours_the_running_job():
    assert priorities(policy("mwh"), Guards(margin=0.5), jobs(10, running=[True, False])).tolist() == [15, 10]


def test_a_resume_cost_raises_the_bar_but_a_far_better_job_clears_it():
    held = jobs(10, running=[True, True, False, False], weight=[1, 1, 1.2, 50], resume_cost=[0, 1.0, 1, 1])
    free, costly, slightly_better, far_better = priorities(policy("wimwf"), Guards(), held)
    assert free < slightly_better < costly < far_better


@pytest.mark.parametrize("name", NAMES)
def test_overdue_jobs_go_first_longest_wait_first(name):
    held = jobs(
        [6, 5, 10**9, 10**9],
        stint=[6, 5, 4, 50],
        weight=[1e-6, 1e-3, 1e9, 1e9],
        running=[False, False, False, True],
    )
    longest, overdue, *others = priorities(policy(name, CROWDED), Guards(max_wait=5), held)
    assert np.inf > longest > overdue > max(others)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("cost", [0, 3])
def test_max_wait_gets_a_starved_user_served_and_finished(name, cost):
    system = one_network(Service.geometric(0.2), users=[(1e-9, 1), (1e3, 1), (1e3, 1)], resume_cost=cost)
    draws = Draws(system, replications=8, seed=3)
    batch = Batch(system, policy(name, system), draws, guards=Guards(max_wait=20))
    waited, finished = np.zeros(8), 0
    for _ in range(600):
        slot = batch.step()
        waited = np.where(slot.served[0], 0, waited + 1)
        finished += np.count_nonzero(slot.finished < 8)
        assert waited.max() <= 20 + 2 * max(2 * cost, 1)  # both others may be overdue too
    assert finished >= 8 * 3


def test_round_robin_advances_when_resuming_takes_longer_than_a_slot():
    system = one_network([0] * 19 + [1], users=[(1, 1)] * 3, resume_cost=4)
    outcome = simulate(system, policy("round-robin", system), slots=8000, seed=1)
    assert outcome.completed.min() > 0
    assert outcome.resuming <= 0.51 * outcome.busy
