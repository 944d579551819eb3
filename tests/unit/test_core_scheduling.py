import pytest

from dispatcher.core.effects import WorkLost
from dispatcher.core.jobs.refusal import Refused
from policies.base import Guards
from policies.system import UserSpec
from tests.support.rig import Rig, network, plan


def one_machine(mode="portable", policy="wimwf", guards=None, **options):
    rig = Rig(plan(1, policy, guards, chat=network(light=1, heavy=100, **options)))
    rig.agent("a", "chat", mode=mode)
    return rig


def why(rig, job):
    return rig.core.views.explain(job, rig.now)


def test_a_job_served_at_once_costs_what_the_model_says():
    rig = one_machine()
    job = rig.submit("heavy", "chat", size=4)
    assert job.state == "running"
    assert rig.run(6) == 100 * 4 * 3 / 2
    assert (job.state, job.result, job.finished_at) == ("completed", b'"done"', 4)


def test_missed_boundaries_still_count_their_age():
    rig = one_machine()
    rig.submit("light", "chat")
    assert rig.core.tick(5.0, slots=3) == 3 + 4 + 5
    assert rig.core.tick(5.0, slots=9) == 1 + 2 + 3 + 4 + 5


@pytest.mark.parametrize("policy", ["wimwf", "mwh", "mwl"])
def test_an_urgent_arrival_runs_within_two_slots_and_light_users_still_finish(policy):
    rig = one_machine(policy=policy)
    light = rig.submit("light", "chat", size=4)
    rig.run()
    heavy = rig.submit("heavy", "chat", size=3)
    rig.run(2)
    assert rig.running() == {"heavy"}
    for _ in range(2000):
        if light.finished:
            break
        if heavy.finished:
            heavy = rig.submit("heavy", "chat", size=3)
        rig.run()
    assert light.state == "completed"


@pytest.mark.parametrize("mode", ["portable", "pinned"])
def test_age_and_progress_survive_any_number_of_preemptions(mode):
    rig = one_machine(mode, "round-robin")
    first, second = rig.submit("light", "chat", size=40), rig.submit("heavy", "chat", size=40)
    rig.run(79)
    assert (first.state, first.processed, first.preemptions, first.attempt) == ("completed", 40, 39, 1)
    assert first.finished_at - first.submitted_at == 79
    assert second.processed == 39
    assert len(first.history) <= 32


def test_a_job_that_cannot_be_placed_blocks_nobody():
    rig = Rig(plan(1, nowhere=network(heavy=1000), chat=network(light=1)))
    rig.agent("a", "chat")
    stuck, job = rig.submit("heavy", "nowhere"), rig.submit("light", "chat", size=3)
    rig.run(3)
    assert (stuck.state, job.state, job.preemptions) == ("queued", "completed", 0)
    assert "no agent" in why(rig, stuck).reason


def test_a_job_tied_to_a_busy_machine_blocks_nobody():
    rig = Rig(plan(2, chat=network(2, tied=10, urgent=1000, light=1)))
    rig.agent("a", "chat", mode="pinned")
    tied = rig.submit("tied", "chat")
    rig.submit("urgent", "chat")
    rig.run()
    rig.agent("b", "chat", mode="pinned")
    rig.submit("light", "chat")
    rig.run(2)
    assert rig.running() == {"urgent", "light"}
    assert (why(rig, tied).limit.level, why(rig, tied).limit.name) == ("agent", "a")


def test_both_capacities_and_the_agents_slots_hold():
    users = {f"u{n}": n + 1 for n in range(5)}
    rig = Rig(plan(4, a=network(2, **users), b=network(9, **users), c=network(9, **users)))
    machines = [rig.agent("a", "a", slots=5), rig.agent("b", "b", slots=1), rig.agent("c", "c", slots=5)]
    for name in "abc":
        for user in users:
            rig.submit(user, name, size=3)
    counts = []
    for _ in range(15):
        counts.append([sum(held.state == "running" for held in m.held.values()) for m in machines])
        rig.run()
    assert max(map(sum, counts)) == 4
    assert [max(column) for column in zip(*counts, strict=True)][:2] == [2, 1]
    assert not rig.core.state.entries


def test_a_preempted_job_keeps_its_place_until_the_agent_confirms():
    rig = one_machine()
    spare = rig.agent("b", "chat")
    light = rig.submit("light", "chat")
    rig.machines[light.agent, "first"].frozen = True
    heavy = rig.submit("heavy", "chat")
    rig.run(9)
    assert heavy.state == "queued" and not spare.held
    rig.run(1)
    assert (heavy.state, heavy.agent, light.state) == ("running", "b", "queued")


def test_a_slow_pause_does_not_cause_a_second_preemption():
    rig = Rig(plan(2, chat=network(2, one=1, two=2, heavy=100)), lease=100)
    slow, _ = rig.agent("a", "chat"), rig.agent("b", "chat")
    rig.submit("one", "chat")
    second = rig.submit("two", "chat")
    slow.frozen = True
    rig.submit("heavy", "chat")
    rig.run(5)
    assert second.preemptions == 0
    rig.run(10)
    assert second.preemptions == 1


def test_an_atomic_job_is_never_preempted():
    rig = one_machine("atomic")
    light, heavy = rig.submit("light", "chat", size=5), rig.submit("heavy", "chat")
    rig.run(4)
    assert "nothing that runs there can be preempted" in why(rig, heavy).reason
    rig.run()
    assert (light.state, light.preemptions, heavy.state) == ("completed", 0, "running")


def test_a_job_resumes_on_the_machine_that_last_ran_it():
    rig = one_machine()
    for name in "bcd":
        rig.agent(name, "chat")
    light = rig.submit("light", "chat")
    home = light.agent
    rig.submit("heavy", "chat", size=2)
    rig.run(3)
    assert (light.state, light.preemptions, light.agent) == ("running", 1, home)


def test_a_costly_resume_deters_preemption_and_is_counted():
    rig = one_machine()
    light = rig.submit("light", "chat")
    held = rig.machines["a", "first"].held[light.id]
    held.resume_cost, held.overhead = 1e6, 0.5
    rig.submit("heavy", "chat")
    rig.run(5)
    assert light.preemptions == 0
    assert [told for told in rig.told if isinstance(told, WorkLost)] == [WorkLost("chat", "preemption", 0.5)]


def test_max_wait_rescues_a_job_that_the_policy_would_leave():
    rig = one_machine(policy="mwh", guards=Guards(max_wait=5))
    rig.submit("heavy", "chat")
    light = rig.submit("light", "chat", size=1)
    rig.run(6)
    assert light.state == "completed"


def test_a_full_buffer_drops_and_a_backlog_queues_in_order():
    rig = one_machine(backlog=2)
    jobs = [rig.submit("light", "chat", size=2) for _ in range(3)]
    with pytest.raises(Refused) as refusal:
        rig.submit("light", "chat")
    assert refusal.value.code == "buffer_full" and refusal.value.retry_after == 2.5
    assert "behind 2" in why(rig, jobs[2]).reason
    rig.core.cancel(jobs[1].id, rig.now)
    rig.run(4)
    assert [(job.state, job.finished_at) for job in jobs] == [
        ("completed", 2),
        ("cancelled", 0),
        ("completed", 4),
    ]


def test_only_a_default_user_admits_strangers_and_only_so_many():
    rig = Rig(plan(closed=network(ann=1), open=network(default_user=UserSpec(2))), max_unlisted_users=1)
    rig.submit("ann", "open")
    for user, name, code in [
        ("bob", "closed", "unknown_user"),
        ("ann", "other", "unknown_network"),
        ("bob", "open", "limit_reached"),
    ]:
        with pytest.raises(Refused) as refusal:
            rig.submit(user, name)
        assert refusal.value.code == code
    assert rig.submit("ann", "closed").state == "queued"


def test_a_waiting_job_is_told_the_cutoff_and_the_capacity_that_binds():
    rig = Rig(plan(1, chat=network(heavy=100), code=network(light=1)))
    rig.agent("a", "chat")
    rig.agent("b", "code")
    heavy, light = rig.submit("heavy", "chat"), rig.submit("light", "code")
    rig.run(2)
    answer = why(rig, light)
    assert (answer.limit.level, answer.limit.used, answer.ahead) == ("server", 1, 0)
    assert answer.index < answer.cutoff == why(rig, heavy).index


def test_a_new_plan_changes_weights_and_capacity_and_loses_no_job():
    rig = Rig(plan(2, chat=network(2, ann=1, bob=5, gone=1)))
    rig.agent("a", "chat", slots=2)
    jobs = [rig.submit(user, "chat", size=6) for user in ("ann", "bob", "gone")]
    with pytest.raises(Refused, match="still has open jobs"):
        rig.core.replan(plan(1, code=network(ann=1)), rig.now)
    rig.core.replan(plan(1, code=network(ann=1), chat=network(2, ann=500, bob=5)), rig.now)
    rig.run()
    assert rig.running() == {"ann"}
    rig.run(20)
    assert [job.state for job in jobs] == ["completed"] * 3


@pytest.mark.parametrize(("mode", "finishes_on"), [("portable", "b"), ("pinned", "a")])
def test_draining_moves_what_can_move_and_finishes_the_rest(mode, finishes_on):
    rig = one_machine(mode)
    job = rig.submit("light", "chat", size=5)
    rig.agent("b", "chat", mode=mode)
    rig.core.drain("a", True)
    rig.run(5)
    assert (job.state, job.agent) == ("completed", finishes_on)
    assert rig.submit("heavy", "chat").agent == "b"


def test_sizes_and_idle_times_reach_the_learner():
    rig = Rig(plan(chat=network(pmf=None, default_user=UserSpec(1))))
    rig.agent("a", "chat")
    for _ in range(150):
        rig.submit("ann", "chat", size=3)
        rig.run(3 + 4)
    system = rig.core.state.learner.system(rig.core.state.ranking.plan.system.spec)
    profile = system.profile("chat", "ann")
    assert system.services[profile.service].mean == pytest.approx(3, rel=0.1)
    assert profile.arrival == pytest.approx(1 / 5, rel=0.1)


@pytest.mark.parametrize(("round_trip", "preemptions"), [(0.0, 1), (0.2, 0)])
def test_a_slight_gain_is_not_worth_a_slow_agents_round_trips(round_trip, preemptions):
    rig = Rig(plan(1, "mwh", chat=network(ann=10, bob=11)))
    agent = rig.core.state.fleet.agents[rig.agent("a", "chat").id]
    for _ in range(100):
        agent.time_order(round_trip)
    first = rig.submit("ann", "chat")
    rig.submit("bob", "chat")
    rig.run(3)
    assert first.preemptions == preemptions
