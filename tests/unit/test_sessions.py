"""Keeping sessions in the cache, against simulated engines whose true state the core isn't told."""

import re

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.config.network import SimulatedEngine
from dispatcher.protocol.messages import EngineFacts
from policies.base import Guards
from tests.support.rig import Rig, network, plan
from tests.support.simulated_cluster import Ask, play

PROMPT = 20_000  # two seconds of reading
ROOM_FOR_TWO = SimulatedEngine(memory_tokens=50_000, cache_tokens=50_000)
TWO_SLOTS = SimulatedEngine(slots=2, slotted=True, cache_tokens=0)
SHAPES = pytest.mark.parametrize("engine", [ROOM_FOR_TWO, TWO_SLOTS], ids=["tokens", "slots"])


def sessions(count, calls=12, gap=1.0, ending="tool", first_at=0.0):
    asks = []
    for chat in range(count):
        asks.append(Ask(first_at + chat, PROMPT, 20, chat=chat, ending=ending))
        for call in range(1, calls):
            asks.append(Ask(gap, PROMPT + 200 * call, 20, chat=chat, follows=len(asks) - 1, ending=ending))
    return asks


def hits(asks, done):
    return sum(one.cached for one in done) / sum(ask.prompt for ask in asks)


@SHAPES
@pytest.mark.parametrize("ending", ["tool", "end"])
def test_some_sessions_wait_so_that_the_others_stay_cached(engine, ending):
    asks = sessions(5, gap=0.5, ending=ending)
    held, unheld = (play([engine], asks, policy, checked=False) for policy in ("priced", "fifo"))
    assert hits(asks, held) > 0.7 > 0.3 > hits(asks, unheld)
    for power in (1, 2):  # the time, and the age
        assert sum(one.took**power for one in held) < 0.6 * sum(one.took**power for one in unheld)


@SHAPES
def test_sessions_that_fit_are_never_held_for_room(engine):
    held = []
    asks = sessions(4)
    done = play(
        [engine] * 2, asks, watch=lambda views, now: held.extend(a.engine.held for a in views.offers(now))
    )
    assert not any(held) and sum(not one.cached for one in done) == 4


def test_an_engine_with_spare_memory_beyond_its_slots_is_given_more_sessions_than_slots():
    asks = sessions(5)
    done = play([SimulatedEngine(slots=2, slotted=True, cache_tokens=10**6)], asks, checked=False)
    assert sum(not one.cached for one in done) == 5 and max(one.took for one in done) < 12


@pytest.mark.parametrize(("count", "gap"), [(3, 0.3), (4, 0.5), (6, 1)])
def test_holding_takes_no_credit_for_a_cache_that_is_larger_than_its_engine_tells(count, gap):
    engine, asks = SimulatedEngine(memory_tokens=50_000, cache_tokens=10**6), sessions(count, 30, gap)
    ours, plain = (play([engine], asks, policy, checked=False) for policy in ("priced", "fifo"))
    assert sum(one.took**2 for one in ours) < 1.15 * sum(one.took**2 for one in plain)


def newcomer(engine, ask, watch=lambda views, now: None, **guards):
    """What becomes of a request at 60 s, when two sessions that go on and on have the room."""
    teaching = [ask._replace(chat=10 + ask.chat) for ask in sessions(3, calls=6, gap=0.5)]
    busy = [
        one._replace(follows=one.follows + len(teaching)) if one.follows >= 0 else one
        for one in sessions(2, calls=70, gap=1, first_at=40)
    ]
    return play([engine], [*teaching, *busy, ask], watch=watch, checked=False, **guards)[-1]


@SHAPES
def test_a_cold_call_waits_by_its_weight_and_a_short_chat_not_at_all(engine):
    light, middle = (newcomer(engine, Ask(60, PROMPT, 20, user)) for user in ("light", "middle"))
    assert 3 < light.starts[0][0] - 60 < 60  # the sessions go on for longer
    assert middle.starts[0][0] - 60 < 1
    assert newcomer(engine, Ask(60, 600, 20)).first_token < 1


def test_max_wait_ends_a_hold():
    assert newcomer(ROOM_FOR_TWO, Ask(60, PROMPT, 20), max_wait=20).starts[0][0] == pytest.approx(62, abs=0.3)


def test_a_held_call_is_told_that_it_waits_for_room_and_the_engine_shows_why():
    seen = []

    def watch(views, now):
        for job in views.jobs() if 62 < now < 62.15 else ():
            if job.submitted_at == 60:
                seen.append((views.explain(job, now).reason, views.offers(now)[0].engine))

    began = newcomer(ROOM_FOR_TWO, Ask(60, PROMPT, 20), watch).starts[0][0]
    reason, engine = seen[0]
    assert "held for sim-n-1" in reason and "no room for it" in reason
    assert began - 62 < 1.5 * float(re.findall(r"([\d.]+) s\.", reason)[-1]) < 10 * (began - 62)
    assert (engine.held, round(engine.residents)) == (1, 2)
    assert engine.room_tokens == pytest.approx(50_000, rel=0.2) and engine.reread_seconds > 0


def test_a_request_that_cannot_pause_is_not_paused_in_replay():
    light, heavy = play([SimulatedEngine(slots=1)], [Ask(0, 100, 500, pausable=False), Ask(1, user="heavy")])
    assert light.preemptions == 0 and heavy.first_token > 4


@pytest.mark.parametrize(("size", "keeps_place"), [(4000, True), (4001, False)])
def test_a_client_that_gives_up_and_asks_again_keeps_its_place(size, keeps_place):
    rig = Rig(plan(9, "priced", Guards(live=True), chat=network(9, parallel=9, ann=1, bob=1)))
    rig.agent("only", "chat", engine=EngineFacts("m"), mode="pinned")
    rig.core.drain("only", True)
    first = rig.submit("ann", "chat", prompt=Prompt(4000, range(7)))
    rig.run(50)
    other = rig.submit("bob", "chat", prompt=Prompt(4000, range(100, 107)))
    rig.run(50)
    rig.core.cancel(first.id, rig.now)
    rig.run(5)
    again = rig.submit("ann", "chat", prompt=Prompt(size, range(7)))
    rig.core.drain("only", False)
    rig.run()
    assert (again.state, other.state) == (("running", "queued") if keeps_place else ("queued", "running"))


def test_a_jobs_record_names_its_session_and_the_gap_before_it():
    rig = Rig(plan(9, "priced", chat=network(9, ann=1)))
    rig.agent("only", "chat", engine=EngineFacts("m"))
    first = rig.submit("ann", "chat", size=2, prompt=Prompt(4000, range(7)))
    rig.run(9)
    second = rig.submit("ann", "chat", size=2, prompt=Prompt(5000, range(9)))
    rig.run(3)
    assert (first.usage.session, second.usage.session, second.usage.gap) == (None, first.id, 7)


def test_a_call_that_goes_on_from_an_open_one_goes_to_its_cache_though_that_is_the_fuller():
    asks = [Ask(0, PROMPT, 2000, chat=0), Ask(5, PROMPT + 2000, 20, chat=0)]
    assert play([ROOM_FOR_TWO] * 2, asks)[1].cached > 0.9 * PROMPT


def test_a_call_that_could_not_be_stored_leaves_its_session_idle():
    rig, prompt = Rig(plan(1, "priced", chat=network(ann=1))), Prompt(2048, [1, 2, 3, 4])
    rig.disk_works = False
    job = rig.submit("ann", "chat", prompt=prompt)
    session = rig.core.state.entries[job.id].generation.session
    rig.core.withdraw(job.id, rig.now)
    assert session.chance(10, rig.now) < 1
