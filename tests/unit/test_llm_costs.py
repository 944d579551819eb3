"""The cost of a resume is learned from the resumes that are seen."""

import pytest

from dispatcher.agent.engines.costs import Costs, Stopwatch
from tests.support.engines_driver import work_on

TOKEN, PREFILL, CONTEXT = 0.01, 0.005, 2000
COLD = PREFILL * CONTEXT


class Machine:
    def __init__(self):
        self.now = 0.0
        self.costs = Costs(lambda: self.now)

    def run(self, job, resumed, uncached):
        work = work_on({}, [{"text": "a"}] if resumed else [], job)
        stopwatch = Stopwatch(self.costs, work)
        stopwatch.lap(0, CONTEXT, uncached)
        self.now += uncached * PREFILL
        for _ in range(5):
            self.now += TOKEN
            stopwatch.lap(1, CONTEXT)
        stopwatch.settle()
        return work


@pytest.fixture
def machine():
    machine = Machine()
    first = machine.run("a", resumed=False, uncached=CONTEXT)
    assert first.overhead == 0
    assert TOKEN < first.resume_cost < COLD / 10
    return machine


def test_the_pace_leaves_out_the_prompt(machine):
    assert machine.costs.tokens_per_second == pytest.approx(1 / TOKEN)


def test_warm_resumes_make_preemption_cheap(machine):
    work = machine.run("a", resumed=True, uncached=0)
    assert work.overhead == pytest.approx(0, abs=1e-9)
    assert work.resume_cost < 2 * TOKEN


def test_a_cold_resume_makes_preemption_dear_until_it_is_forgotten(machine):
    work = machine.run("a", resumed=True, uncached=CONTEXT)
    assert work.overhead == pytest.approx(COLD)
    assert work.resume_cost == pytest.approx(COLD, rel=0.02)
    machine.now += 3 * 3600
    assert machine.costs.resume_cost(CONTEXT) < COLD / 10


def test_a_job_from_another_machine_loses_work_but_says_nothing_of_this_cache(machine):
    work = machine.run("b", resumed=True, uncached=CONTEXT)
    assert work.overhead == pytest.approx(COLD)
    assert work.resume_cost < COLD / 10


def test_a_resume_that_is_cut_before_its_first_token_is_all_lost(machine):
    work = work_on({}, [{"text": "a"}], "a")
    stopwatch = Stopwatch(machine.costs, work)
    machine.now += 3
    stopwatch.settle()
    assert work.overhead == pytest.approx(3 - TOKEN)
