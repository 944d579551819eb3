"""Placing, holding, preempting and moving, against engines whose true state the core isn't told."""

import random

import pytest

from dispatcher.config.network import SimulatedEngine
from tests.support.simulated_cluster import FAST, SLOW, WEIGHTS, Ask, play

# Enough at once for every engine to get some, and so to be measured.
WARM_UP = [Ask(0.3 * number, 1000 + 500 * (number % 5), 100) for number in range(12) for _ in range(4)]
LATER = 40.0


def age(asks, done):
    return sum(WEIGHTS[ask.user] * one.took**2 / 2 for ask, one in zip(asks, done, strict=True))


def test_each_engines_pace_is_learned_from_timings_alone():
    seen = []
    play([FAST, SLOW], [*WARM_UP, Ask(LATER)], watch=lambda views, now: seen.append(views.offers(now)))
    for agent, true in zip(seen[-1], (FAST, SLOW), strict=True):
        assert agent.engine.read_tokens_per_second == pytest.approx(1 / true.per_token, rel=0.25)
        assert agent.engine.write_tokens_per_second == pytest.approx(1 / true.step, rel=0.2)


@pytest.mark.parametrize("policy", ["priced", "wimwf", "fifo"])
def test_a_job_goes_to_the_faster_of_two_idle_engines(policy):
    assert play([SLOW, FAST], [*WARM_UP, Ask(LATER)], policy)[-1].starts == [(LATER, 2)]


@pytest.mark.parametrize("policy", ["priced", "wimwf", "fifo"])
def test_a_chats_next_turn_finds_its_cache_among_many_engines(policy):
    openings = [Ask(0, 20_000, chat=chat) for chat in range(12)]
    done = play([FAST] * 12, openings + [Ask(9, 21_000, chat=chat) for chat in reversed(range(12))], policy)
    assert [one.cached for one in done[12:]] == [19_968] * 12


def test_a_prompt_is_held_while_its_engine_reads_and_a_dearer_one_passes_it():
    asks = [*WARM_UP, *[Ask(LATER, 8000)] * 4, Ask(LATER + 0.5, 8000, user="middle")]
    *cheap, dear = play([FAST], asks)[len(WARM_UP) :]
    assert sum(one.first_token < dear.first_token + 0.5 for one in cheap) <= 1
    assert max(one.starts[0][0] for one in cheap) > LATER + 2


def test_a_held_job_is_told_what_it_waits_for_and_a_running_one_why_it_is_there():
    reasons = {}

    def watch(views, now):
        for job in views.jobs() if 3 < now < 3.15 else ():
            reasons[job.id] = views.explain(job, now).reason

    play(
        [FAST, FAST],
        [
            Ask(0, 9000, 5, chat=1),
            *(Ask(2.9 + more / 10**4, 40_000 + more, chat=1) for more in (0, 200, 500)),
        ],
        watch=watch,
    )
    assert "held 8,704 of its 40,000 prompt tokens in its cache" in reasons["1"]
    assert "held for sim-n-1, which probably has 39,936 of its tokens cached" in reasons["3"]
    assert "other prompts to prefill" in reasons["3"]


@pytest.mark.parametrize(("after", "preempted"), [(0.1, True), (9.0, False)])
def test_a_prompt_that_would_be_lost_gives_way_early_in_its_prefill_but_not_late(after, preempted):
    asks = [*WARM_UP, Ask(3 * LATER, 100_000), Ask(3 * LATER + after, user="middle")]
    done = play([SimulatedEngine(kind="ollama", chunk=2048)], asks, checked=False)
    assert done[-2].preemptions == preempted


def test_a_cheap_job_makes_room_in_memory_for_a_dear_one():
    small = SimulatedEngine(memory_tokens=5000)
    light, dear = play([small], [Ask(0, 3000, 1500), Ask(5, 3000, 20, "middle")])
    assert light.preemptions == 1 and dear.first_token < 0.7


def test_a_long_job_leaves_a_slow_engine_once_a_fast_one_is_free():
    crowd = [Ask(LATER, 2000, 30, "middle")] * 30
    asks = [*WARM_UP, *crowd, *[Ask(LATER + 0.01, 100, 2000)] * 3]
    long = play([FAST, SLOW], asks)[-3:]
    assert any(one.starts[0][1] == 2 for one in long)
    assert all(one.starts[-1][1] == 1 and one.preemptions <= 1 for one in long)


@pytest.mark.parametrize("policy", ["priced", "wimwf"])
@pytest.mark.parametrize("prompt", [100, 400_000])
def test_a_far_heavier_user_starts_within_three_slots_however_old_or_dear_the_running_job(policy, prompt):
    _, heavy = play([FAST], [Ask(0, prompt, 5000), Ask(35, user="heavy")], policy, capacity=1)
    assert heavy.first_token < 0.3


@pytest.mark.parametrize("policy", ["priced", "wimwf"])
def test_equal_jobs_are_not_cycled(policy):
    done = play([FAST], [Ask(0.2 * number, 200, 300) for number in range(12)], policy, capacity=2)
    assert sum(one.preemptions for one in done) == 0


def test_too_high_a_ceiling_of_slots_does_no_harm():
    burst = [
        Ask(0.01 * number, 500 + 900 * (number % 7), 20, ["light", "middle"][number % 2])
        for number in range(60)
    ]
    ages = [age(burst, play([FAST], burst, capacity=capacity)) for capacity in (4, 16, 4096)]
    assert ages[-1] <= 1.05 * min(ages)


def test_a_job_stops_waiting_for_a_full_engine_whose_answers_overrun():
    engines = [SimulatedEngine(slots=20), SimulatedEngine(slots=20, step=0.014)]
    endless = [Ask(LATER + 0.01 * number, 100, 2000) for number in range(40)]
    done = play(engines, [*WARM_UP, *endless], checked=False)[len(WARM_UP) :]
    assert max(one.first_token for one in done) < 10  # the first of them ends after 30 s


def test_a_prompt_is_not_stopped_in_every_slot_on_an_engine_that_reads_slowly(monkeypatch):
    monkeypatch.setitem(WEIGHTS, "middle", 3)
    cpu, draws = SimulatedEngine(step=0.009, per_token=0.0085, slots=4, chunk=64), random.Random(3)

    def ask():
        at, prompt, output = draws.uniform(0, 160), draws.randint(600, 1500), draws.choice([8, 48, 150])
        return Ask(at, prompt, output, draws.choice(["light", "middle"]), draws.randrange(20))

    done = play([cpu, cpu], sorted(ask() for _ in range(40)), checked=False)
    assert max(one.preemptions for one in done) <= 3
