"""Where a plain router does well, so does `priced`, on simulated engines that behave as the real ones."""

import re
from itertools import pairwise

import pytest

from dispatcher.config.network import SimulatedEngine
from tests.support.simulated_cluster import Ask, play

DESKTOP = {"step": 0.03, "per_token": 0.002}
OLLAMA = SimulatedEngine(kind="ollama", **DESKTOP)
LLAMA = SimulatedEngine(kind="llamacpp", **DESKTOP)
FAST = SimulatedEngine(kind="ollama", step=0.015, per_token=0.0005)
CPU = SimulatedEngine(kind="ollama", step=0.15, per_token=0.025)


def chain(asks, *more):
    """Each of `more` follows the one before."""
    for place, ask in enumerate(more):
        asks.append(ask._replace(follows=len(asks) - 1) if place else ask)
    return asks


def test_a_lone_users_new_chat_starts_at_once():
    turns = [Ask(3, 8000 + 300 * turn, chat=chat) for chat in range(3) for turn in range(4)]
    done = play([OLLAMA], chain([], *turns), checked=False)
    alone = play([OLLAMA], chain([], *turns), "fifo", checked=False)
    assert [one.took for one in done] == pytest.approx([one.took for one in alone])


@pytest.mark.parametrize("fleet", [(FAST, CPU), (CPU, FAST)], ids=["fast first", "slow first"])
def test_no_long_prompt_is_the_test_of_a_slow_machine(fleet):
    done = play(list(fleet), [Ask(30 * at, 20_000) for at in range(5)], checked=False)
    assert {engine for one in done for _, engine in one.starts} == {fleet.index(FAST) + 1}
    assert max(one.took for one in done) < 12


@pytest.mark.parametrize("count", [2, 3])
def test_sessions_under_one_long_prompt_spread_over_engines_that_keep_one_each(count):
    asks = []
    for chat in range(count):
        calls = (
            Ask(5, 12_000 + 1000 * call, 30, chat=chat, ending="tool", shared=10_000) for call in range(8)
        )
        chain(asks, *calls)
    done = play([FAST] * count, asks, checked=False)
    assert len({one.starts[-1][1] for one in done[7::8]}) == count


@pytest.mark.parametrize("engine", [OLLAMA, LLAMA], ids=["ollama", "llamacpp"])
def test_a_long_prompt_beside_a_script_takes_at_most_about_twice_its_turn(engine):
    asks = []
    for _ in range(6):
        chain(asks, *[Ask(0, 300, 20)] * 14)
    asks.append(Ask(8, 10_000, 20))
    ours, in_turn = (play([engine], asks, policy, checked=False)[-1] for policy in ("priced", "fifo"))
    assert ours.took < 2 * in_turn.took


def test_a_long_prompt_beside_a_crowd_takes_at_most_about_twice_its_turn():
    """Short requests come faster than they are served, so there is always one that could overtake it."""
    asks = [*(Ask(0.4 * at, 300, 20) for at in range(40)), Ask(2.1, 5000, 20)]
    ours, in_turn = (play([OLLAMA], asks, policy, checked=False)[-1] for policy in ("priced", "fifo"))
    assert 1.1 * in_turn.took < ours.took < 2.2 * in_turn.took


def test_every_wait_has_a_time_whose_range_never_narrows_and_widens_again():
    told = {}

    def watch(views, now):
        for job in views.jobs():
            if job.state == "queued":
                reason = views.explain(job, now).reason
                found = re.search(r"It should start (at any moment|.*?([\d.]+) s)\.", reason)
                assert found, reason
                told.setdefault(job.id, []).append(now + float(found[2] or 0))

    play([OLLAMA], [Ask(at, 500, 400 - 70 * at) for at in range(5)], watch=watch, checked=False)
    assert len(told) >= 3
    for latest in told.values():
        assert all(after > before - 1.1 for before, after in pairwise(latest))
