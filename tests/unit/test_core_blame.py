"""Outages, sick agents and poison jobs, on the real core."""

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.core.effects import WorkLost
from dispatcher.protocol.messages import EngineFacts
from policies.system import UserSpec
from tests.support.rig import Rig, network, plan


def site(*slots, mode="pinned", capacity=100, policy="wimwf", engine=None, **settings):
    chat = network(capacity, default_user=UserSpec(1, 0.3), backlog=100, parallel=8, heavy=1000)
    rig = Rig(plan(capacity, policy, chat=chat), **settings)
    machines = [rig.agent(f"m{n}", "chat", count, mode, engine=engine) for n, count in enumerate(slots)]
    return rig, *machines


def states(rig):
    return [agent.state for agent in rig.core.views.offers(rig.now)]


def cut_off(machine):
    machine.frozen = True
    for held in machine.held.values():
        held.state, held.suspended = "paused", True


def come_back(rig, machine):
    machine.frozen = False
    rig.report(machine, heartbeat=True)
    rig.settle()


def spoil(rig, machine, state="failed", users=None):
    """From now on it ends these users' jobs, or everyone's, as soon as they start."""
    obey = type(machine).obey

    def obey_badly(order):
        obey(machine, order)
        if order.action == "start" and (users is None or order.user in users):
            machine.held[order.job].state = state

    machine.obey = obey_badly


@pytest.mark.parametrize("mode", ["pinned", "portable"])
def test_work_is_taken_back_after_a_silence_and_spends_no_attempt(mode):
    rig, machine = site(1, mode=mode, max_attempts=1)
    job = rig.submit("ann", "chat", size=10)
    rig.run(5)
    machine.held[job.id].processed = 8
    cut_off(machine)
    rig.run(25)
    come_back(rig, machine)
    rig.run(2)
    assert (job.state, job.failures) == ("completed", 0)
    assert not any(isinstance(told, WorkLost) for told in rig.told)


def test_work_is_not_taken_back_once_another_has_been_given_the_job():
    rig, first, second = site(1, 1)
    job = rig.submit("ann", "chat")
    cut_off(first)
    rig.run(10)
    come_back(rig, first)
    assert not first.held and second.held[job.id].attempt == 2 and job.failures == 0


def test_the_first_agent_back_from_an_outage_is_not_given_the_others_work():
    rig, first, second = site(2, 2, max_attempts=1)
    jobs = [rig.submit(user, "chat") for user in ("ann", "bob")]
    cut_off(first), cut_off(second)
    for _ in range(100):
        rig.now += 1
        rig.core.expire(rig.now, connected=False)
        rig.settle()
    come_back(rig, first)
    rig.run()
    come_back(rig, second)
    assert [(job.state, job.attempt, job.agent) for job in jobs] == [
        ("running", 1, "m0"),
        ("running", 1, "m1"),
    ]


@pytest.mark.parametrize(("capacity", "silent_slots"), [(1, 1), (2, 1), (1, 64)])
def test_a_silent_agent_does_not_stop_preemption_after_a_restart(capacity, silent_slots):
    rig, _, silent = site(1, silent_slots, capacity=capacity)
    rig.submit("light", "chat")
    silent.frozen = True
    rig.restart()
    rig.run()
    assert rig.running() == {"light"}
    rig.submit("heavy", "chat")
    rig.run(2)
    assert rig.running() == {"heavy"}


@pytest.mark.parametrize("users", [1, 2, 10])
@pytest.mark.parametrize("sick_slots", [1, 4])
def test_a_sick_agent_is_caught_within_a_few_jobs_and_probed_ever_more_rarely(users, sick_slots):
    rig, _, sick = site(1, sick_slots, policy="fifo")
    spoil(rig, sick)
    jobs = [rig.submit(f"u{n % users}", "chat", size=1) for n in range(60)]
    assert sum(job.state == "failed" for job in jobs) == 3 and states(rig) == ["live", "set_aside"]
    rig.run(40)
    assert sum(job.state == "failed" for job in jobs) == 3 + 5  # probes after 1, 2, 4, 8 and 16 s
    del sick.obey
    rig.submit("u0", "chat")
    rig.run(60)
    rig.submit("u0", "chat", size=1)
    rig.run(2)
    assert states(rig) == ["live", "live"]


@pytest.mark.parametrize("agents", [1, 2, 6])
def test_one_users_bad_jobs_never_take_the_networks_last_agents(agents):
    rig, *machines = site(*[1] * agents)
    for machine in machines:
        spoil(rig, machine, users={"bad"})
    for _ in range(50):
        assert rig.submit("bad", "chat").state == "failed"
        assert states(rig).count("live") >= agents / 2
    rig.run()
    assert states(rig) == ["live"] * agents


def test_a_last_agent_that_fails_everyones_jobs_does_not_draw_the_queue():
    rig, machine = site(1)
    spoil(rig, machine)
    jobs = [rig.submit(f"u{n}", "chat") for n in range(20)]
    assert sum(job.state == "failed" for job in jobs) == 5 and states(rig) == ["set_aside"]


def test_jobs_that_sick_agents_lose_end_up_on_the_healthy_one():
    rig, *sick, _ = site(2, 2, 1, max_attempts=1)
    for machine in sick:
        spoil(rig, machine, "lost")
    jobs = [rig.submit(f"u{n}", "chat", size=2) for n in range(10)]
    rig.run(30)
    assert {(job.state, job.agent) for job in jobs} == {("completed", "m2")}


def test_a_job_that_breaks_every_engine_fails_in_the_end():
    rig, *machines = site(*[1] * 20, max_attempts=2)
    for machine in machines:
        spoil(rig, machine, "lost")
    job = rig.submit("ann", "chat")
    assert job.error.startswith("gave up after 2 attempts") and job.attempt == 10


@pytest.mark.parametrize(
    ("policy", "engine"), [("wimwf", None), ("fifo", None), ("priced", EngineFacts("m"))]
)
@pytest.mark.parametrize("slots", [2, 32])
def test_a_poison_job_is_found_among_its_neighbours(slots, policy, engine):
    rig, machine = site(slots, mode="portable", policy=policy, engine=engine, max_attempts=2, lease=3)
    prompt = Prompt(400) if engine else None
    poison = rig.submit("poison", "chat", prompt=prompt)
    others = [rig.submit(f"u{n}", "chat", size=4, prompt=prompt) for n in range(slots - 1)]
    for boot in range(400):
        if poison.id in machine.held:
            machine.frozen = True
            rig.run(3)
            machine = rig.agent("m0", "chat", slots, "portable", boot=str(boot), engine=engine)
        else:
            rig.run()
    assert poison.error.startswith("gave up after 2 attempts") and poison.attempt <= 6
    assert {(job.state, job.failures) for job in others} == {("completed", 0)}


def test_a_suspect_that_outlasts_the_suspicion_gives_its_machine_back():
    rig, machine = site(2, lease=3)
    jobs = [rig.submit(user, "chat") for user in ("ann", "bob")]
    for boot in "23":
        machine.frozen = True
        rig.run(3)
        machine = rig.agent("m0", "chat", 2, boot=boot)
    assert len(machine.held) == 1
    assert any("apart" in rig.core.views.explain(job, rig.now).reason for job in jobs)
    rig.run(10)
    assert [held.state for held in machine.held.values()] == ["running"] * 2


def test_a_suspect_goes_where_the_least_work_is_at_stake():
    rig, dying = site(1, lease=3)
    suspect = rig.submit("ann", "chat")
    dying.frozen = True
    rig.run(3)
    dying = rig.agent("m0", "chat", boot="2")
    old, new = rig.agent("old", "chat", 1, "pinned"), rig.agent("new", "chat", 2, "portable")
    for user in ("bob", "cy", "dee"):
        rig.submit(user, "chat")
    dying.frozen = True
    rig.run(5)
    assert list(new.held) == [suspect.id] and [held.state for held in old.held.values()] == ["running"]
