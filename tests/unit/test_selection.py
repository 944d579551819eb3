import numpy as np
import pytest
from ortools.sat.python import cp_model

from policies.selection import select


def random_case(seed, jobs):
    """A server, its networks, and agents under some of them."""
    rng = np.random.default_rng(seed)
    networks, agents = int(rng.integers(1, 6)), int(rng.integers(0, 8))
    parent = [-1, *[0] * networks, *rng.integers(1, networks + 1, agents).tolist()]
    room = [int(rng.integers(1, 14)), *rng.integers(0, 6, networks + agents).tolist()]
    priority = rng.integers(0, rng.choice([3, 1000]), jobs).astype(float)
    priority[rng.random(jobs) < 0.1] = -np.inf
    return priority, rng.permutation(jobs), rng.integers(1, len(parent), jobs), parent, room


def ancestors(group, parent):
    while group >= 0:
        yield group
        group = parent[group]


def best_total(priority, group, parent, room):
    model = cp_model.CpModel()
    taken = {job: model.new_bool_var(str(job)) for job in np.flatnonzero(priority > -np.inf)}
    for node, size in enumerate(room):
        model.add(sum(take for job, take in taken.items() if node in ancestors(group[job], parent)) <= size)
    model.maximize(sum(int(priority[job]) * take for job, take in taken.items()))
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    assert solver.solve(model) == cp_model.OPTIMAL
    return solver.objective_value


@pytest.mark.parametrize("jobs", [1, 12, 40, 700])
def test_selection_equals_an_exact_solve(jobs):
    for seed in range(25 if jobs < 100 else 8):
        priority, tiebreak, group, parent, room = random_case(seed, jobs)
        chosen = select(priority, tiebreak, group, parent, list(room))
        assert priority[chosen].sum() == best_total(priority, group, parent, room)
        for node, size in enumerate(room):
            assert sum(node in ancestors(group[job], parent) for job in chosen) <= size


def test_large_inputs_break_ties_as_a_full_sort_would():
    for seed in range(20):
        priority, tiebreak, group, parent, room = random_case(seed, 3000)
        left, expected = list(room), []
        for job in np.lexsort((tiebreak, -priority)):
            path = list(ancestors(group[job], parent))
            if priority[job] > -np.inf and all(left[node] > 0 for node in path):
                expected.append(job)
                for node in path:
                    left[node] -= 1
        assert select(priority, tiebreak, group, parent, room) == expected


def test_a_crowded_network_does_not_hide_a_low_job_elsewhere():
    priority = np.append(np.arange(5000.0) + 1, 0.0)
    group = np.append(np.full(5000, 1), 2)
    assert select(priority, np.arange(5001), group, [-1, 0, 0], [2, 1, 1]) == [4999, 5000]
