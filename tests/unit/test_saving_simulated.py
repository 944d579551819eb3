"""Saving sessions, against simulated engines with disks."""

import random
from unittest import mock

import pytest

from dispatcher.config.network import SimulatedEngine
from dispatcher.replay.on_engines import backends
from dispatcher.simulation.disk import Disk
from dispatcher.simulation.slot_cache import EMPTY
from tests.support.simulated_cluster import WEIGHTS, Ask, play

PROMPT, TOKEN_BYTES = 10_000, 100_000  # 20 s of prefill, and a file of 1 GB
DESKTOP = {"kind": "llamacpp", "step": 0.03, "per_token": 0.002}


def llama(shared=False, size="1TB", **settings):
    disk = {"token_bytes": TOKEN_BYTES, "shared": shared, "size": size}
    return SimulatedEngine(**{**DESKTOP, "slots": 2, "cache_tokens": 0, "disk": disk, **settings})


def sessions(count, calls=5, gap=20.0):
    asks = []
    for chat in range(count):
        asks.append(Ask(25 * chat, PROMPT, 30, chat=chat, ending="tool"))
        for call in range(1, calls):
            asks.append(Ask(gap, PROMPT + 600 * call, 30, chat=chat, follows=len(asks) - 1, ending="tool"))
    return asks


def run(engines, asks, **more):
    """The requests, and each engine's `DiskView` over time."""
    seen = []
    done = play(engines, asks, checked=False, watch=lambda views, now: look(views, now, seen), **more)
    return done, seen


def look(views, now, seen):
    if not seen or now >= seen[-1][0] + 1:
        seen.append((now, [one.engine.disk for one in views.offers(now)]))


def age(done):
    return sum(one.took**2 for one in done)


@pytest.mark.parametrize(
    "engines",
    [
        [llama()],
        [llama(slots=4, shared_context=True, cache_tokens=12_000)],
        [llama(shared=True, slots=1)] * 2,
    ],
    ids=["np", "shared context", "one folder"],
)
def test_saving_beats_holding_where_calls_are_far_apart(engines):
    asks = sessions(6)
    done, seen = run(engines, asks)
    held, _ = run(engines, asks, saving={"enabled": False})
    assert age(done) < 0.5 * age(held)
    assert sum(one.cached < PROMPT / 2 for one in done) <= 6 + len(engines)
    assert sum(disk.spared_seconds for disk in seen[-1][1]) > 100


def test_a_session_outlives_a_restart_of_its_engine():
    first, second = play([llama(restarts=[100])], sessions(1, calls=2, gap=200))
    assert second.cached > 0.9 * PROMPT and second.took < first.took / 4


def test_a_session_outlives_a_swap_of_its_model():
    engines = {name: [llama(machine="box", load=5)] for name in ("n", "other")}
    asks = [*sessions(1, calls=2, gap=40), Ask(22, network="other")]
    _, back, _ = play(engines, asks)
    assert back.loads == 2 and back.cached > 0.9 * PROMPT


def test_the_budget_and_the_daily_writes_are_kept():
    _, seen = run([llama()], sessions(6), saving={"budget": "3GB", "daily_writes": "9GB"})
    assert 2e9 < max(disk.bytes_kept for _, (disk,) in seen) <= 3e9
    (last,) = seen[-1][1]
    assert 7e9 < last.bytes_written <= 9e9 and "daily_writes" in last.trouble


def test_a_full_disk_costs_no_more_than_no_disk():
    asks = sessions(4)
    done, seen = run([llama(size="1MB")], asks)
    assert age(done) < 1.1 * age(run([llama()], asks, saving={"enabled": False})[0])
    assert seen[-1][1][0].failures and not seen[-1][1][0].restores


def test_it_stops_saving_for_a_model_whose_restores_spare_nothing():
    def take(disk, step, cache, take=Disk.take):
        outcome = take(disk, step, cache)
        if step.action == "restore":
            cache.idle[step.slot] = EMPTY
        return outcome

    with mock.patch.object(Disk, "take", take):
        _, seen = run([llama()], sessions(6))
    (last,) = seen[-1][1]
    assert 3 <= last.restores <= 4 and "all the same" in last.trouble
    assert last.saves == next(disk.saves for _, (disk,) in seen if disk.trouble)


def test_questions_that_never_return_are_soon_no_longer_saved():
    _, seen = run([llama()], [Ask(40 * number, PROMPT, 30) for number in range(30)])
    assert 0 < seen[-1][1][0].saves < 10


@pytest.mark.parametrize("seed", range(12))
def test_no_count_that_an_engine_tells_breaks_a_belief_or_loses_a_request(seed):
    draws = random.Random(seed)

    def told(settings, generation, ended):
        prompt = draws.choice((None, 0, 1, 7, generation.prompt, 3 * generation.prompt, 2**40))
        return prompt, draws.choice((None, 0, 1, generation.cached, generation.prompt, 2**40))

    fast = {"step": 0.01, "per_token": 1e-4}
    kinds = (
        llama(**fast),
        llama(slots=4, shared_context=True, **fast),
        SimulatedEngine(kind="ollama"),
        SimulatedEngine(),
    )
    asks = [
        Ask(
            draws.uniform(0, 20),
            draws.choice((1, 600, 5000)),
            draws.choice((1, 40)),
            user,
            draws.randrange(3),
        )
        for user in draws.choices(list(WEIGHTS), k=40)
    ]
    with mock.patch.object(backends, "told", told):
        assert len(play(draws.choices(kinds, k=draws.choice((1, 2))), asks)) == len(asks)
