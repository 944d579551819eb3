"""What is believed of caches and sessions, against engines whose true caches the beliefs aren't shown."""

import math
import random

import pytest

from dispatcher.protocol.messages import EngineFacts
from dispatcher.protocol.prompt import Prompt
from policies.engines.demand import Demand
from policies.engines.engine import Engine
from policies.engines.pace import Pace
from policies.engines.residents import Claims
from policies.engines.sessions import Sessions

GPU = Pace(0.011, 1e-4, 8e-8, 1e-4)
TOKENS = 5120  # of a chat, in 40 blocks


def chat(number, blocks=40, shared=0):
    hashes = [block if block < shared else 1000 * (number + 1) + block for block in range(blocks)]
    return Demand(Prompt(512 * blocks, hashes), prompt_tokens=128 * blocks, counted=True)


def engine(**facts):
    believed = Engine(0)
    believed.describe(EngineFacts("m", **facts))
    return believed


def serve(believed, demand, cached, now=0.0, seconds=0.0, most_blocks=10**6):
    """`cached` is a number, None if the engine doesn't tell, or a function of the slot that was named."""
    spot = believed.cache.spot(demand, Claims(), 0, now)
    run = believed.start("job", demand, 1, now, spot, most_blocks, now)
    believed.observe([(run, 1)], False, now + seconds)
    believed.learn_cache(run, cached(spot.slot if spot.named else None) if callable(cached) else cached, now)
    believed.stop("job", now + seconds)
    return spot


def test_a_cache_knows_leading_blocks_in_bounded_memory():
    believed = engine()
    for number in range(1000):
        serve(believed, chat(number), 0, most_blocks=400)
        assert len(believed.cache) <= 400
    prompts = chat(999, 60), chat(999, 4), chat(0), chat(5, 0)
    assert [believed.cache.held(one) for one in prompts[:3]] == [TOKENS, 511, 0]
    assert believed.cache.match(prompts[3]).tokens == 0


def test_a_shared_prefix_is_held_once_and_the_oldest_prompts_end_goes_first():
    believed = engine(memory=128 * (30 + 3 * 10 - 4))
    for number in range(3):
        serve(believed, chat(number, shared=30), None)
    held = [believed.cache.held(chat(number, shared=30)) for number in range(3)]
    assert held == [128 * 36, TOKENS - 1, TOKENS - 1]


@pytest.mark.parametrize("told", [0, 3 * TOKENS, 50 * TOKENS])
@pytest.mark.parametrize("kept", [0, 20])
def test_a_caches_room_is_learned_whatever_the_engine_said(kept, told):
    believed, draws, used = engine(memory=told), random.Random(3), []
    for _ in range(600):
        number = draws.randrange(60)
        serve(believed, chat(number), TOKENS * (number in used[len(used) - kept :]))
        used = [*(other for other in used if other != number), number]
    assert believed.cache.room == pytest.approx(kept * TOKENS, abs=3 * TOKENS)


@pytest.mark.parametrize(("seconds", "still_held"), [(0.05, True), (0.6, False)])
def test_with_no_count_of_cached_tokens_the_first_tokens_time_tells_a_miss(seconds, still_held):
    believed = engine()
    believed.fit.pace = GPU
    for now in range(0, 200, 10):
        serve(believed, chat(1), None, now, seconds)
    assert (believed.uncached(chat(1)) < 1000) == still_held
    assert (believed.cache.room == math.inf) == still_held


class Llama:
    """Two slots that hold whole chats, with llama.cpp's habits."""

    def __init__(self, spare, finds=True, empties_idle=False):
        self.slots, self.order, self.saved = [None, None], [1, 0], []
        self.spare, self.finds, self.empties_idle = spare, finds, empties_idle

    def ask(self, number, slot):
        if slot is None and self.finds and number in self.slots:
            slot = self.slots.index(number)
        elif slot is None:
            slot = self.order[0]
            self.save(slot)
            self.slots[slot] = number if number in self.saved else None
        hit, self.slots[slot] = self.slots[slot] == number, number
        self.saved = [other for other in self.saved if other != number]
        self.order = [*(other for other in self.order if other != slot), slot]
        if self.empties_idle:
            self.save(1 - slot)
        self.saved = self.saved[max(0, len(self.saved) - self.spare) :]
        return TOKENS * hit

    def save(self, slot):
        self.saved += [self.slots[slot]] * (self.slots[slot] is not None)
        self.slots[slot] = None


def hits_on(llama, chats):
    believed, draws, hits, named = engine(batch=2, slotted=True), random.Random(1), [], []
    for _ in range(100):
        number = draws.randrange(chats)

        def ask(slot, number=number):
            hits.append(llama.ask(number, slot) > 0)
            named.append(slot is not None)
            return TOKENS * hits[-1]

        serve(believed, chat(number), ask)
    return hits, named, believed


@pytest.mark.parametrize("empties_idle", [False, True])
def test_slots_are_never_named_while_the_engines_own_choice_loses_nothing(empties_idle):
    hits, named, _ = hits_on(Llama(spare=9, empties_idle=empties_idle), chats=6)
    assert hits.count(False) == 6 and not any(named)


def test_a_session_is_kept_in_its_slot_where_the_engine_would_not_find_it():
    hits, named, _ = hits_on(Llama(spare=0, finds=False), chats=2)
    assert all(hits[20:]) and all(named[20:])


def test_slots_that_turn_out_empty_when_named_are_no_longer_named():
    _, named, believed = hits_on(Llama(spare=1, empties_idle=True), chats=3)
    assert any(named) and not any(named[50:]) and believed.cache.spare.room < 4 * TOKENS


def test_a_shared_system_prompt_does_not_draw_a_session_into_anothers_slot():
    believed = engine(batch=2, slotted=True)
    first, second = (serve(believed, chat(number, shared=20), 0) for number in range(2))
    assert second.named and second.slot != first.slot


def converse(sessions, name, times, ending):
    """Each answer takes no time. Returns the session after the last."""
    for calls, now in enumerate(times):
        blocks = [(hash(name) + block) % 2**32 for block in range(10 + calls)]
        session = sessions.arrive(f"{name}-{calls}", 1, blocks, now)
        sessions.rest(session, blocks, ending, now)
    return session


def test_a_prompt_continues_a_session_though_its_last_block_changed_and_a_second_one_forks():
    sessions = Sessions()
    first = sessions.arrive("a", 1, [1, 2, 3, 4], 0)
    sessions.rest(first, [1, 2, 3, 4], "tool", 5)
    assert sessions.arrive("c", 1, [1, 2, 9], 7).name == "c"
    assert sessions.arrive("d", 1, [1, 2, 3, 8, 9], 8) is first and first.waited == 3
    assert sessions.arrive("e", 1, [1, 2, 3, 4, 5], 9).name == "e"


def test_how_soon_a_session_returns_is_learned_by_how_its_answer_ended():
    sessions = Sessions()
    loop = converse(sessions, 10**6, range(0, 3000, 5), "tool")
    talk = converse(sessions, 2 * 10**6, range(0, 3000, 200), "end")
    assert loop.chance(10, 2995) > 0.95 > 0.1 > talk.chance(10, 2800)
    assert talk.chance(300, 2800) > 0.8
    assert loop.chance(10, 3015) < 0.01  # it has stayed away far longer than ever before


def test_one_off_prompts_are_not_expected_back_and_only_so_many_are_remembered():
    sessions = Sessions()
    all_of = [converse(sessions, 100 * number, [number], "end") for number in range(5000)]
    assert all_of[-1].chance(60, 5000) < 0.01
    assert sum(not one.forgotten for one in all_of) == len(sessions._idle) == 1024
