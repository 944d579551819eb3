"""What is believed of caches and sessions, against engines whose true caches the beliefs aren't shown."""

import itertools
import math
import random

import pytest

from dispatcher.beliefs.engine import Engine
from dispatcher.beliefs.generation import Generation
from dispatcher.beliefs.prompt import Prompt
from dispatcher.beliefs.sessions import Client, Sessions
from dispatcher.config.network import SimulatedEngine
from dispatcher.plan.snapshot import Pace
from dispatcher.protocol.messages import EngineFacts
from dispatcher.simulation import engine as simulation
from dispatcher.simulation.facts import facts

GPU = Pace(0.011, 1e-4, 8e-8, 1e-4)
TOKENS = 5120  # of a chat, in 40 blocks
CLOCK, JOBS = itertools.count(step=10), itertools.count()


def chat(number, blocks=40, shared=0):
    hashes = [block if block < shared else 1000 * (number + 1) + block for block in range(blocks)]
    return Generation(
        f"job{next(JOBS)}", Prompt(512 * blocks, hashes), prompt_tokens=128 * blocks, counted=True
    )


def engine(told=None, **more):
    believed = Engine("e")
    believed.describe(told or EngineFacts("m", **more))
    return believed


def serve(believed, generation, cached, seconds=0.0, most_blocks=10**6, slot=None):
    """`cached` is None if the engine doesn't tell."""
    now = next(CLOCK)
    run = believed.start(generation, slot, most_blocks, now)
    if cached is not None:
        believed.learn_cache(run, cached, now)
    run.written = 1
    believed.observe([(run, 1)], now + seconds)
    believed.stop(generation.id, now + seconds)


@pytest.mark.parametrize("shape", [{}, {"slotted": True, "batch": 2}])
def test_a_cache_knows_leading_blocks_in_bounded_memory(shape):
    believed = engine(**shape)
    for number in range(1000):
        serve(believed, chat(number), 0, most_blocks=400)
        assert len(believed.cache) <= 400
    prompts = chat(999, 60), chat(999, 4), chat(0)
    assert [believed.cache.cached(one) for one in prompts] == [TOKENS, 511, 0]


def test_a_shared_prefix_is_held_once_and_the_oldest_prompts_end_goes_first():
    believed = engine(memory=128 * (30 + 3 * 10 - 4) + 3)
    for number in range(3):
        serve(believed, chat(number, shared=30), None)
    held = [believed.cache.cached(chat(number, shared=30)) for number in range(3)]
    assert held == [128 * 36 + 1, TOKENS - 1, TOKENS - 1]


@pytest.mark.parametrize("told", [0, 3 * TOKENS, 50 * TOKENS])
@pytest.mark.parametrize("kept", [0, 20])
def test_a_caches_room_is_learned_whatever_the_engine_said(kept, told):
    believed, draws, used = engine(memory=told), random.Random(3), []
    for _ in range(600):
        number = draws.randrange(60)
        serve(believed, chat(number), TOKENS * (number in used[len(used) - kept :]))
        used = [*(other for other in used if other != number), number]
    assert believed.cache.room.tokens == pytest.approx(kept * TOKENS, abs=3 * TOKENS)


@pytest.mark.parametrize("shape", [{}, {"slotted": True, "batch": 4}])
def test_misses_that_strike_at_any_depth_are_no_shortage(shape):
    believed, draws = engine(**shape), random.Random(1)
    for turn in range(200):
        serve(believed, chat(draws.randrange(6)), TOKENS * (turn % 5 != 4))
        assert believed.cache.room.tokens == math.inf or turn < 20


@pytest.mark.parametrize("shape", [{}, {"slotted": True, "batch": 4}])
@pytest.mark.parametrize("was_down", [True, False])
def test_misses_after_an_outage_are_no_shortage(shape, was_down):
    believed = engine(**shape)
    for number in range(6):
        serve(believed, chat(number), 0)
    believed.down_at = next(CLOCK) if was_down else -math.inf
    for number in range(6):
        serve(believed, chat(number), 0)
    assert (believed.cache.room.tokens == math.inf) == was_down


def test_an_outage_that_was_no_restart_loses_nothing():
    serve(believed := engine(), chat(1), 0)
    believed.down_at = next(CLOCK)
    assert believed.cache.cached(chat(1)) == TOKENS - 1


@pytest.mark.parametrize(("seconds", "still_held"), [(0.05, True), (0.6, False)])
def test_with_no_count_of_cached_tokens_the_first_tokens_time_tells_a_miss(seconds, still_held):
    believed = engine()
    believed.restore(GPU)
    serve(believed, chat(1), None, 0.52)
    for _ in range(20):
        serve(believed, chat(1), None, seconds)
    assert (believed.cache.cached(chat(1)) > 4000) == still_held
    assert (believed.cache.room.tokens == math.inf) == still_held
    assert believed.pace.prefill == pytest.approx(GPU.prefill, rel=0.5)


@pytest.mark.parametrize(
    ("settings", "least"),
    [
        ({"kind": "llamacpp"}, 0.99),
        ({"kind": "llamacpp", "slots": 3}, 0.95),
        ({"kind": "llamacpp", "cache_tokens": 12_000}, 0.85),
        ({"kind": "llamacpp", "slots": 2, "cache_tokens": 0}, 0.95),
        ({"kind": "ollama"}, 0.99),
        ({"kind": "vllm", "memory_tokens": 15_000, "cache_tokens": 15_000}, 0.95),
    ],
    ids=str,
)
def test_an_engines_hits_are_foreseen_from_its_own_rules(settings, least):
    settings, draws = SimulatedEngine(**settings), random.Random(2)
    believed, true, right = engine(facts(settings, "m")), simulation.empty_cache(settings), []
    for _ in range(300):
        number = draws.randrange(6)
        generation = chat(number, shared=25 * (number < 2))
        real = simulation.Generation(TOKENS, 1, generation.prompt.blocks, 128)
        expected, cached = believed.cache.cached(generation), true.begin(real)
        true.end(real, 1)
        serve(believed, generation, cached)
        right.append(abs(expected - cached) < 0.15 * TOKENS)
    assert sum(right) >= least * len(right)


def returning(generation, sessions=None):
    """Its session has made a call, and has another waiting."""
    generation.session = (sessions or Sessions()).arrive("job", Client(), 1, generation.prompt.blocks, 1, 0)
    return generation


@pytest.mark.parametrize(
    ("told", "names_slot", "offered"),
    [
        (EngineFacts("m", slotted=True, batch=2), True, True),
        (EngineFacts("m", slotted=True, batch=2), False, False),
        (EngineFacts("m", slotted=True, batch=4), True, False),
        (EngineFacts("m", kind="ollama"), True, False),
    ],
    ids=["np", "messages", "shared context", "ollama"],
)
def test_an_empty_slot_is_offered_where_a_shared_prompt_would_draw_a_call_into_anothers(
    told, names_slot, offered
):
    believed, first, second = engine(told), returning(chat(1, shared=25)), returning(chat(2, shared=25))
    serve(believed, first, 0)
    first.session.is_waiting, second.names_slot = True, names_slot
    own, *named = believed.cache.hits(second, GPU, 0)
    assert (own.cached, round(own.evicted, -1)) == (25 * 128, 15 * 128)
    assert [(one.slot, one.cached, one.evicted) for one in named] == [(0, 0, 0)] * offered


def test_a_conversations_slot_is_offered_where_the_engine_does_not_find_it():
    believed = engine(slotted=True, batch=2)
    serve(believed, chat(1), 0)
    assert [way.slot for way in believed.cache.hits(chat(1), GPU, 0)] == [None]
    for _ in range(3):
        serve(believed, chat(1), 0)
    own, named = believed.cache.hits(chat(1), GPU, 0)
    assert (own.cached, named.cached, named.slot) == (0, TOKENS - 1, 1)


def test_an_ollama_that_has_run_two_requests_at_once_is_believed_to_keep_both():
    believed, calls = engine(kind="ollama"), [chat(0), chat(1)]
    for _ in range(2):
        runs = [believed.start(call, None, 10**6, 0) for call in calls]
        for now in (1, 2):
            believed.observe([(run, 1) for run in runs], now)
        for call in calls:
            believed.stop(call.id, 3)
    assert [believed.cache.cached(call) for call in calls] == [TOKENS - 1] * 2


def converse(sessions, name, times, ending, client=None):
    """Each answer takes no time. Returns the session after the last."""
    client = client or Client()
    for calls, now in enumerate(times):
        blocks = [name + block for block in range(10 + calls)]
        session = sessions.arrive(f"{name}-{calls}", client, 1, blocks, len(blocks), now)
        sessions.rest(session, blocks, ending, now)
    return session


def test_a_prompt_continues_a_session_though_its_last_block_changed_and_a_second_one_forks():
    sessions, ann = Sessions(), Client()
    first = sessions.arrive("a", ann, 1, [1, 2, 3, 4], 4, 0)
    sessions.rest(first, [1, 2, 3, 4], "tool", 5)
    assert sessions.arrive("c", ann, 1, [1, 2, 9, 10], 4, 7).name == "c"
    assert sessions.arrive("d", ann, 1, [1, 2, 3, 8, 9], 5, 8) is first and first.gap == 3
    assert sessions.arrive("e", ann, 1, [1, 2, 3, 4, 5], 5, 9).name == "e"


def test_two_users_calls_are_never_one_session():
    sessions = Sessions()
    sessions.rest(sessions.arrive("ann's", Client(), 1, [1, 2, 3], 3, 0), [1, 2, 3], "end", 1)
    assert sessions.arrive("bob's", Client(), 1, [1, 2, 3, 4], 4, 2).name == "bob's"


def test_a_users_last_chat_is_left_for_their_next_until_they_have_gone_back_to_one():
    sessions, ann = Sessions(), Client()
    first, second = (converse(sessions, name, [0, 1], "end", ann) for name in (100, 200))
    assert first.is_left_for(second) and not first.is_left_for(converse(sessions, 300, [2], "end"))
    assert sessions.arrive("back", ann, 1, range(100, 120), 20, 3) is first
    assert not second.is_left_for(first)


def test_how_soon_a_session_returns_is_learned_by_how_its_answer_ended():
    sessions = Sessions()
    loop = converse(sessions, 10**6, range(0, 3000, 5), "tool")
    talk = converse(sessions, 2 * 10**6, range(0, 3000, 200), "end")
    assert loop.chance(10, 2995) > 0.95 > 0.1 > talk.chance(10, 2800)
    assert talk.chance(300, 2800) > 0.8
    assert loop.chance(10, 3015) < 0.01  # it has stayed away far longer than ever before


def test_no_return_is_counted_on_without_evidence_but_after_a_tool_call():
    assert converse(Sessions(), 100, [0], "end").chance(600, 0) == 0
    assert converse(Sessions(), 100, [0], "tool").chance(600, 0) > 0.9


def test_one_off_prompts_are_not_expected_back_and_only_so_many_are_remembered():
    sessions = Sessions()
    converse(sessions, 0, [0, 1], "end")
    all_of = [converse(sessions, 100 * number, [number], "end") for number in range(2, 5000)]
    assert all_of[500].chance(60, 502) < 0.01 and len(sessions._idle) <= 2048


@pytest.mark.parametrize("workers", [1, 8])
def test_a_script_is_known_by_asking_again_at_once(workers):
    script = Client()
    for _ in range(workers):
        script.arrive(0)
    for now in range(1, 4):
        script.leave(now)
        script.arrive(now + 0.05)
    assert script.turnaround == pytest.approx(0.05)


def test_requests_that_come_at_random_are_seldom_taken_for_a_script():
    client, draws, taken = Client(open=1000), random.Random(1), 0
    for now in range(4000):
        (client.arrive if draws.random() < 0.5 else client.leave)(now / 100)
        taken += client.turnaround < math.inf
    assert taken < 600


def test_a_call_that_turns_out_to_be_in_another_slot_has_displaced_that_ones_conversation():
    believed = engine(slotted=True, batch=2)
    believed.cache.room.tokens = 0
    for number in (1, 2):
        serve(believed, chat(number), 0)
    run = believed.start(chat(3), None, 10**6, next(CLOCK))
    assert [believed.cache.cached_in_slot(chat(number)) > 0 for number in (1, 2)] == [False, True]
    believed.took_slot(run, 0)
    assert [believed.cache.cached_in_slot(chat(number)) > 0 for number in (1, 2)] == [True, False]


@pytest.mark.parametrize("slots", [1, 2])
def test_the_call_that_loads_a_routers_model_is_remembered_once_its_slots_are_told(slots):
    believed, now = engine(slotted=True, loaded=False), next(CLOCK)
    run = believed.start(chat(1), None, 10**6, now)
    believed.took_slot(run, 0)
    believed.describe(EngineFacts("m", slotted=True, batch=slots))
    run.written = 1
    believed.observe([(run, 1)], now)
    believed.stop(run.generation.id, now)
    assert believed.cache.idle[0] is run.conversation and believed.cache.cached(chat(1)) == TOKENS - 1


@pytest.mark.parametrize(("others", "has_missed"), [(0, False), (4, True)])
def test_only_a_miss_that_the_room_explains_shows_a_cache_to_be_short(others, has_missed):
    believed = engine(memory=2 * TOKENS)
    for number in range(1 + others):
        serve(believed, chat(number), 0)
    serve(believed, chat(0), 0)
    assert believed.cache.room.has_missed == has_missed
