import pytest

from dispatcher.config.network import SimulatedEngine
from dispatcher.simulation.engine import Batcher, Generation
from dispatcher.simulation.facts import facts, told


def engine(**settings):
    return Batcher(SimulatedEngine(step=1, per_token=0.01, per_context=0.001, chunk=100, **settings))


def steps(batcher, count):
    return [(round(batcher.begin_step(), 6), *map(len, batcher.end_step())) for _ in range(count)]


def test_a_step_reads_a_chunk_and_writes_a_token_for_each_request_that_is_read():
    batcher = engine()
    batcher.add(Generation(150, 3))
    batcher.add(Generation(80, 1))
    assert steps(batcher, 4) == [(2, 0, 0), (2, 1, 0), (1.461, 1, 1), (1.162, 0, 1)]
    assert batcher.open == 0


def test_a_request_waits_for_memory_unless_nothing_is_held():
    batcher = engine(memory_tokens=300)
    for prompt in (400, 10):
        batcher.add(Generation(prompt, 2))
    assert [began for _, began, _ in steps(batcher, 6)] == [0, 0, 0, 1, 0, 1]


def test_the_cache_skips_leading_blocks_and_loses_a_prompts_end_first():
    batcher = engine(cache_tokens=4 * 512)
    for prompt, blocks in ((1536, [1, 2, 3]), (1024, [8, 9])):
        batcher.add(Generation(prompt, 1, blocks))
    steps(batcher, 26)
    assert batcher.cached(Generation(1536, 1, [1, 2, 3])) == 1024
    assert batcher.cached(Generation(1024, 1, [8, 9])) == 1023
    assert batcher.cached(Generation(1024, 1, [7, 9])) == 0


@pytest.mark.parametrize(("taken", "cached"), [(1, 0), (11, 1024)])
def test_a_prompt_that_is_stopped_leaves_only_what_was_read_in_the_cache(taken, cached):
    batcher, generation = engine(), Generation(2048, 1, [1, 2, 3, 4])
    batcher.add(generation)
    steps(batcher, taken)
    batcher.remove(generation)
    assert batcher.cached(generation) == cached


def chat(name, blocks, output=1, **more):
    """Prompts of one name begin alike."""
    return Generation(512 * blocks + 1, output, [1000 * name + block for block in range(blocks)], **more)


def run(batcher, *generations):
    """Serves them one after another, and returns how many blocks each found cached."""
    for generation in generations:
        batcher.add(generation)
        while batcher.open:
            steps(batcher, 1)
    return [generation.cached // 512 for generation in generations]


def test_a_running_requests_blocks_take_room_and_are_the_newest_when_it_ends():
    batcher = engine(cache_tokens=4 * 512)
    for generation in (chat(1, 3, output=100), chat(2, 2), chat(3, 1)):
        batcher.add(generation)
    steps(batcher, 50)
    assert [batcher.cached(chat(name, 3)) // 512 for name in (1, 2, 3)] == [3, 0, 1]
    steps(batcher, 100)
    assert run(batcher, chat(4, 2), chat(1, 3)) == [0, 2]


def test_stopping_a_request_leaves_the_blocks_that_another_uses():
    batcher, stopped = Batcher(SimulatedEngine()), chat(1, 8)
    batcher.add(chat(1, 1, output=100))
    steps(batcher, 1)
    batcher.add(stopped)
    steps(batcher, 1)
    batcher.remove(stopped)
    assert batcher.cached(stopped) == 5 * 512


def test_a_slot_keeps_one_conversation_whatever_its_size():
    batcher = engine(slotted=True, slots=2, cache_tokens=0)
    assert run(batcher, chat(1, 20), chat(2, 1), chat(1, 21), chat(2, 2)) == [0, 0, 20, 1]
    # A short chat takes the least recently used slot, and the long session with it.
    assert run(batcher, chat(3, 0), chat(2, 2), chat(1, 21)) == [0, 2, 0]


def test_a_conversation_that_loses_its_slot_is_saved_while_there_is_room():
    batcher = engine(slotted=True, slots=1, cache_tokens=9 * 512)
    assert run(batcher, chat(1, 4), chat(2, 4), chat(1, 4), chat(2, 4)) == [0, 0, 4, 4]
    assert run(batcher, chat(3, 4), chat(1, 4)) == [0, 0]


def test_a_request_that_names_a_slot_waits_for_it_and_overwrites_it():
    batcher = engine(slotted=True, slots=2, cache_tokens=0)
    first, second, other = chat(1, 1, output=30, slot=0), chat(2, 1, slot=0), chat(3, 1, slot=1)
    for generation in (first, second, other):
        batcher.add(generation)
    steps(batcher, 60)
    assert other.first_step < first.first_step + 30 < second.first_step
    assert run(batcher, chat(2, 1, slot=1), chat(2, 1, slot=0), chat(1, 1)) == [0, 1, 0]


@pytest.mark.parametrize(("settings", "hit"), [({}, 0), ({"slots": 4}, 4)], ids=["defaults", "np"])
def test_a_named_slot_is_empty_where_the_slots_share_a_context(settings, hit):
    batcher = engine(kind="llamacpp", **settings)
    assert run(batcher, chat(1, 4, slot=0), chat(2, 4, slot=1), chat(1, 4, slot=0)) == [0, 0, hit]


def test_llamacpp_reads_the_prompt_in_its_lowest_slot_first():
    batcher, early, late = engine(kind="llamacpp", slots=2), chat(1, 2, slot=1), chat(2, 2, slot=0)
    batcher.add(early)
    steps(batcher, 1)
    run(batcher, late)
    assert late.first_step < early.first_step


def test_ollama_uses_one_slot_for_requests_that_come_one_after_another():
    batcher = Batcher(SimulatedEngine(kind="ollama", slots=4))
    assert run(batcher, chat(1, 4), chat(1, 5), chat(2, 4), chat(1, 5)) == [0, 4, 0, 0]


@pytest.mark.parametrize(
    ("kind", "batch", "at_first_token", "at_end"),
    [
        ("llamacpp", 4, (1025, 512), (1025, 512)),
        ("ollama", 0, (None, None), (1025, None)),
        ("vllm", 0, (1025, None), (1025, None)),
        (None, 4, (None, None), (1025, 512)),
    ],
)
def test_an_engine_tells_only_what_its_kind_does(kind, batch, at_first_token, at_end):
    settings, generation = SimulatedEngine(kind=kind, slots=4), chat(1, 2)
    assert facts(settings, "m").batch == batch and told(settings, generation, False) == (None, None)
    run(Batcher(settings), chat(1, 1), generation)
    assert (told(settings, generation, False), told(settings, generation, True)) == (at_first_token, at_end)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"kind": "ollama", "slotted": True}, "contradicts"), ({"shared_context": True}, "only llama.cpp")],
)
def test_settings_that_no_engine_has_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        SimulatedEngine(**settings)
