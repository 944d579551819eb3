"""What an engine can run and has loaded, found out from its behaviour."""

import random

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.config.network import SimulatedEngine
from dispatcher.protocol.messages import EngineFacts
from policies.base import Guards
from tests.support.rig import Rig, network, plan
from tests.support.simulated_cluster import FAST, Ask, play

UNTOLD, OLLAMA = {"batch": 0}, {"batch": 0, "kind": "ollama"}
TEACHING = [Ask(0, 100, 300) for _ in range(6)]


@pytest.mark.parametrize("policy", ["priced", "wimwf"])
@pytest.mark.parametrize("slots", [1, 3])
def test_a_queue_inside_an_engine_is_found_so_that_weights_count(policy, slots):
    asks = [*TEACHING, *[Ask(30, 100, 2000)] * slots, Ask(33, user="heavy")]
    assert play([SimulatedEngine(slots=slots)], asks, policy, facts=UNTOLD)[-1].first_token < 0.5


def test_ollama_is_taken_to_write_one_answer_at_a_time_until_it_shows_more():
    asks = [Ask(0, 100, 2000), Ask(1, user="heavy")]
    assert play([SimulatedEngine(slots=1)], asks, facts=OLLAMA)[-1].first_token < 0.5
    done = play([SimulatedEngine(slots=8)], [Ask(0, 100, 2000)] * 8, facts=OLLAMA)
    assert max(one.first_token for one in done) < 1


def test_chats_do_not_queue_on_one_machine_beside_an_idle_one():
    asks = [*TEACHING, *(Ask(30 + 0.1 * number, 3000, 500, chat=1) for number in range(2))]
    first, second = play([SimulatedEngine(slots=1)] * 2, asks, facts=UNTOLD)[-2:]
    assert first.starts[0][1] != second.starts[0][1] and second.first_token < 1


def test_an_engine_that_tells_no_limit_and_has_none_is_given_everything_at_once():
    done = play([FAST], [Ask(0.1 * number, 50, 300) for number in range(200)], facts=UNTOLD, checked=False)
    assert max(one.first_token for one in done) < 0.3


def rig_with(*facts, slots=16):
    rig = Rig(plan(99, "priced", Guards(live=True), chat=network(99, parallel=99, ann=1)))
    return rig, [rig.agent(f"m{at}", "chat", slots=slots, engine=one) for at, one in enumerate(facts)]


@pytest.mark.parametrize(("shared", "running"), [(True, 8), (False, 2)])
def test_a_prefix_that_running_requests_share_takes_memory_once(shared, running):
    rig, (machine,) = rig_with(EngineFacts("m", memory=20_000))
    for number in range(8):
        first = 0 if shared else 100 * number
        rig.submit("ann", "chat", prompt=Prompt(32_100, range(first, first + 62)))
    rig.run(12)
    assert len(machine.held) == running


def test_slots_that_share_one_context_get_only_the_answers_that_fit_in_it():
    rig, (machine,) = rig_with(EngineFacts("m", context=256, memory=256, batch=4, slotted=True))
    for _ in range(3):
        rig.submit("ann", "chat", prompt=Prompt(200, limit=70))
    rig.run(3)
    assert len(machine.held) == 2


def test_a_silent_answer_keeps_nobody_from_its_engine():
    rig, (machine,) = rig_with(EngineFacts("m", batch=16))
    silent = rig.submit("ann", "chat", prompt=Prompt(400))
    machine.held[silent.id].tokens = -100  # the rig adds one in each slot
    rig.run(3)
    assert rig.submit("ann", "chat", prompt=Prompt(400)).state == "running" and not silent.preemptions


def test_a_large_limit_does_not_send_every_request_to_the_largest_context():
    rig, machines = rig_with(*(EngineFacts("m", size, batch=2, kind="vllm") for size in (8192, 8192, 65536)))
    for _ in range(6):
        rig.submit("ann", "chat", prompt=Prompt(400, limit=32_000))
    rig.run()
    assert [len(machine.held) for machine in machines] == [2, 2, 2]


def test_an_answer_waits_for_a_context_that_can_hold_it():
    rig, (large, small) = rig_with(EngineFacts("m", 4096, kind="vllm"), EngineFacts("m", 100, kind="vllm"))
    job = rig.submit("ann", "chat", prompt=Prompt(2000, limit=300))
    large.held[job.id].output = [b"1"]
    rig.run(2)
    rig.report(large, leaving=True)
    large.frozen = True
    rig.run(3)
    assert job.state == "preempted" and not small.held
    rig.agent("again", "chat", engine=EngineFacts("m", 4096, kind="vllm"))
    rig.run()
    assert (job.state, job.agent) == ("running", "again")


def test_an_engine_whose_first_request_was_slow_is_soon_tried_again():
    loads_first = SimulatedEngine(slots=4, machine="m", load=8)
    engines = {"other": [loads_first], "n": [loads_first, SimulatedEngine(slots=4)]}
    asks = [Ask(0, 200, 30), Ask(0, 200, 30), *(Ask(10 + 0.1 * number, 200) for number in range(150))]
    done = play(engines, asks, checked=False, facts={"loaded": True})  # it doesn't say that it loads
    assert max(one.first_token for one in done[:2]) > 5
    assert sum(one.starts[0][1] == 1 for one in done) > 50


def models(machines, load=1.0):
    """The first model is loaded on every machine at the start."""
    return {name: [SimulatedEngine(slots=1, machine="m", load=load)] * machines for name in "ab"}


def test_a_first_swap_is_not_undone_before_anyone_knows_that_it_is_one():
    slots = {name: [SimulatedEngine(slots=4, machine="m", load=1)] for name in "ab"}
    asks = [Ask(0, 100, 300, network="a"), Ask(1, network="b"), Ask(1.5, network="a"), Ask(2, network="b")]
    assert play(slots, asks)[0].loads == 2


def test_each_model_gets_a_machine_and_then_nothing_is_loaded_again():
    done = play(models(2), [Ask(2 * number, network="ab"[number % 2]) for number in range(20)])
    assert done[0].loads == 1


@pytest.mark.parametrize("facts", [{}, {"holds": 1}])
def test_one_load_serves_several_requests_and_no_model_waits_for_ever(facts):
    asks = [Ask(0.5 * number, 100, 60, network="ab"[number % 2]) for number in range(60)]
    done = play(models(1), asks, facts=facts)
    assert done[0].loads < 15 and max(one.took for one in done) < 30
    steady = [Ask(0.5 * number, 100, 45, network="a") for number in range(200)]
    assert play(models(1), [*steady, Ask(10, network="b")], facts=facts)[-1].took < 8


@pytest.mark.parametrize("policy", ["priced", "wimwf"])
def test_another_model_is_asked_for_only_once_the_running_answers_have_ended(policy):
    reasons = []

    def watch(views, now):
        reasons.extend(views.explain(job, now).reason for job in views.jobs() if job.network == "b")

    asks = [Ask(0, 100, 500, network="a"), Ask(1, network="b")]
    first, second = play(models(1), asks, policy, watch=watch, facts={"holds": 1})
    assert second.starts[0][0] >= first.took and not first.preemptions
    assert "another model's answers" in reasons[0]


def test_a_far_heavier_user_has_the_answers_of_another_model_paused():
    light, heavy = play(
        models(1), [Ask(0, 100, 2000, network="a"), Ask(1, user="heavy", network="b")], facts={"holds": 1}
    )
    assert light.preemptions == 1 and heavy.first_token < 1.5


def at_random(per_second, networks):
    draws, at, asks = random.Random(1), 0.0, []
    for _ in range(150):
        at += draws.expovariate(per_second)
        asks.append(Ask(at, 100, 90, network=draws.choice(networks)))
    return asks


def squared_times(engines, asks):
    return sum(one.took**2 for one in play(engines, asks, facts=OLLAMA, checked=False))


@pytest.mark.parametrize(
    ("per_second", "networks", "share"), [(1.3, "ab", 1.2), (1.9, "ab", 1.2), (1.3, "aaaaaaaaab", 0.5)]
)
def test_swapping_does_as_well_as_a_machine_for_each_model_and_better_if_one_is_wanted_more(
    per_second, networks, share
):
    asks, fixed = at_random(per_second, networks), {name: [SimulatedEngine(slots=1)] for name in "ab"}
    assert squared_times(models(2), asks) < share * squared_times(fixed, asks)


def test_before_any_prompt_is_timed_the_next_goes_where_the_least_is_left_to_read():
    crawling = SimulatedEngine(per_token=0.01, slots=2, slotted=True, cache_tokens=0)
    first, second, third = play([crawling] * 2, [Ask(0, 480, 5), Ask(2, 730, 5), Ask(4, 490, 5)])
    assert third.starts[0][1] == first.starts[0][1] != second.starts[0][1]


@pytest.mark.parametrize(("engines", "preemptions"), [(1, 0), (2, 1)])
def test_a_job_leaves_an_engine_that_answers_no_checks_only_for_a_free_one(engines, preemptions):
    rig, machines = rig_with(*[EngineFacts("m", batch=4)] * engines)
    job = rig.submit("ann", "chat", prompt=Prompt(400))
    busy = next(machine for machine in machines if machine.held)
    busy.held[job.id].tokens = -1000  # the rig adds one in each slot
    busy.tell(facts=EngineFacts("m", batch=4, busy=True))
    rig.run(100)
    assert job.preemptions == preemptions and (job.id in busy.held) == (not preemptions)
