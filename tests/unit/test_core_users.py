"""Several buffers for a user, the backlog, and the guards that make weight count."""

import statistics

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.core.jobs.refusal import Refused
from dispatcher.protocol.messages import EngineFacts
from policies.base import Guards
from policies.system import UserSpec
from tests.support.rig import Rig, network, plan

LIVE = Guards(live=True)
HEAVY_TAIL = (0.97, *[0.0] * 998, 0.03)
both = pytest.mark.parametrize("policy", ["wimwf", "priced"])


def one_machine(policy, mode="portable", guards=LIVE, engine=None, **options):
    rig = Rig(plan(1, policy, guards, chat=network(light=1, other=1, ten=10, heavy=1000, **options)))
    rig.agent("a", "chat", mode=mode, engine=engine)
    return rig


def test_parallel_jobs_compete_and_the_rest_queue_or_are_refused():
    chat = network(9, parallel=2, backlog=1, default_user=UserSpec(1, parallel=4), ann=1)
    rig = Rig(plan(9, chat=chat))
    rig.agent("a", "chat", slots=9)
    anns, guests = (
        [rig.submit(user, "chat", size=2) for _ in range(n)] for user, n in (("ann", 3), ("guest", 5))
    )
    assert [job.state == "running" for job in anns + guests] == [1, 1, 0, 1, 1, 1, 1, 0]
    with pytest.raises(Refused, match="`parallel` is 2"):
        rig.submit("ann", "chat")
    rig.core.cancel(anns[1].id, rig.now)
    rig.settle()
    assert anns[2].state == "running"


def test_raising_parallel_lets_the_backlog_in():
    rig = Rig(plan(9, chat=network(9, backlog=2, ann=1)))
    rig.agent("a", "chat", slots=9)
    jobs = [rig.submit("ann", "chat") for _ in range(3)]
    rig.core.replan(plan(9, chat=network(9, parallel=3, ann=1)), rig.now)
    rig.settle()
    assert [job.state for job in jobs] == ["running"] * 3


@both
def test_a_flooded_backlog_does_not_slow_a_heavier_user(policy):
    def mean_time(backlog):
        rig, times = one_machine(policy, backlog=backlog, pmf=[0.1] * 10), []
        job = rig.submit("ten", "chat", size=10)
        for _ in range(600):
            while len(rig.core.state.buffers.queues.get(("chat", "light"), ())) <= backlog:
                rig.submit("light", "chat", size=10)
            rig.run()
            if job.finished and rig.now >= job.finished_at + 15:
                times.append(job.finished_at - job.submitted_at)
                job = rig.submit("ten", "chat", size=10)
        return statistics.mean(times)

    assert mean_time(16) == pytest.approx(mean_time(0), rel=0.05)


def test_max_wait_counts_the_wait_in_the_backlog():
    rig = one_machine("mwh", guards=Guards(max_wait=5), backlog=3)
    rig.submit("heavy", "chat")
    jobs = [rig.submit("light", "chat", size=1) for _ in range(4)]
    rig.run(9)
    assert [job.finished_at for job in jobs] == [6, 7, 8, 9]


def test_max_wait_lets_a_job_out_of_the_backlog_where_a_machine_is_free():
    rig = Rig(plan(2, guards=Guards(max_wait=5), chat=network(2, backlog=1, ann=1)))
    rig.agent("a", "chat", slots=2)
    rig.submit("ann", "chat")
    second = rig.submit("ann", "chat")
    rig.run(6)
    assert second.started_at == 5


def test_the_open_age_counts_every_job_to_the_moment_and_follows_new_weights():
    rig = one_machine("wimwf", backlog=1)
    rig.submit("ten", "chat", size=3)
    rig.submit("ten", "chat", size=4)
    rig.run(5)
    assert rig.core.take_open_age(rig.now) == 10 * (3**2 + 5**2) / 2
    rig.core.replan(plan(chat=network(ten=1e12)), rig.now)
    rig.run(9)
    assert rig.core.take_open_age(rig.now) == 1e12 * (7**2 - 5**2) / 2
    assert rig.core.take_open_age(rig.now + 1e6) == 0


@both
@pytest.mark.parametrize("mode", ["portable", "pinned"])
@pytest.mark.parametrize("pmf", [HEAVY_TAIL, (1.0,), None])
def test_a_far_heavier_user_starts_within_three_slots_and_is_left_to_finish(policy, mode, pmf):
    rig = one_machine(policy, mode, pmf=pmf, resume_cost=50)
    for user in ("light", "other"):
        rig.submit(user, "chat", size=10**6)
    rig.now += 5000
    rig.core.state.fleet.agents[next(iter(rig.core.state.fleet.agents))].expires_at = 1e9
    rig.core.state.fleet.agents[next(iter(rig.core.state.fleet.agents))].deaf_at = 1e9
    rig.run()
    heavy = rig.submit("heavy", "chat", size=20)
    rig.run(23)
    assert heavy.started_at - heavy.submitted_at <= 3
    assert (heavy.state, heavy.preemptions) == ("completed", 0)


def test_weight_counts_for_a_young_job_under_a_heavy_tail_but_only_live():
    def first(guards):
        rig = Rig(plan(1, "wimwf", guards, chat=network(pmf=HEAVY_TAIL, light=1, ten=10)))
        rig.submit("light", "chat"), rig.submit("ten", "chat")
        rig.agent("a", "chat")
        return rig.running()

    assert (first(LIVE), first(Guards())) == ({"ten"}, {"light"})


@both
@pytest.mark.parametrize("engine", [None, EngineFacts("m")])
@pytest.mark.parametrize("pmf", [HEAVY_TAIL, [0.02] * 50])
def test_a_smaller_limit_never_means_a_longer_wait(policy, engine, pmf):
    def wait(limit):
        rig = one_machine(policy, engine=engine, pmf=pmf)
        rig.submit("light", "chat", size=30, prompt=Prompt(400))
        rig.run(4)
        rig.submit("other", "chat", size=9, prompt=Prompt(400))
        job = rig.submit("ten", "chat", size=1, size_limit=limit, prompt=Prompt(400, limit=limit))
        rig.run(45)
        return job.started_at

    waits = [wait(limit) for limit in (1, 3, 10, 40, 1000, None)]
    assert waits == sorted(waits)


@both
@pytest.mark.parametrize("pmf", [(*[0.0] * 9, 1.0), HEAVY_TAIL, None])
def test_equal_jobs_are_not_cycled(policy, pmf):
    rig, jobs = one_machine(policy, pmf=pmf, parallel=9), []
    for _ in range(6):
        jobs.append(rig.submit("light", "chat", size=10))
        rig.run()
    rig.run(54)
    assert [(job.state, job.preemptions) for job in jobs] == [("completed", 0)] * 6


@pytest.mark.parametrize("policy", ["wimwf", "priced", "round-robin"])
def test_frozen_jobs_are_bounded_with_room_left_for_a_far_heavier_user(policy):
    users = {f"u{number}": 1.25**number for number in range(20)}
    rig = Rig(plan(1, policy, LIVE, chat=network(heavy=1e5, **users)))
    machine = rig.agent("a", "chat", mode="pinned")
    for user in users:
        rig.submit(user, "chat")
        rig.run(10)
    assert len(machine.held) == 3
    heavy = rig.submit("heavy", "chat")
    rig.run(3)
    assert len(machine.held) <= 4 and (heavy.state == "running" or policy == "round-robin")
