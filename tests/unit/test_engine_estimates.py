import random

import pytest

from dispatcher.beliefs.engine import Engine
from dispatcher.beliefs.generation import Generation
from dispatcher.beliefs.lengths import Lengths
from dispatcher.beliefs.machine import Loads, Machine
from dispatcher.beliefs.pace import PaceFit, Work
from dispatcher.beliefs.prompt import BLOCK_BYTES, Prompt
from dispatcher.model_apis.measure import measure
from dispatcher.plan.snapshot import Pace
from dispatcher.protocol.messages import EngineFacts

GPU, CPU = Pace(0.011, 1e-4, 8e-8, 1e-4), Pace(0.01, 0.008, 2e-6, 0.006)


def teach(fit, pace, spans, chance):
    for _ in range(spans):
        steps, batch = chance.randint(1, 40), chance.randint(1, 20)
        work = Work(
            steps, steps * batch, steps * batch * chance.randint(100, 9000), chance.choice((0, 300, 900))
        )
        fit.add(sum(a * b for a, b in zip(work, pace, strict=True)) * chance.uniform(0.95, 1.05), work, 0)


@pytest.mark.parametrize("pace", [GPU, CPU])
def test_the_fit_finds_an_engines_pace(pace):
    teach(fit := PaceFit(), pace, 300, random.Random(1))
    assert fit.pace.prefill == pytest.approx(pace.prefill, rel=0.15)
    assert fit.pace.gap(8, 20_000) == pytest.approx(pace.gap(8, 20_000), rel=0.1)


def test_the_fit_shrugs_off_wild_spans_and_follows_a_real_change():
    chance, fit = random.Random(2), PaceFit()
    fit.add(1e-9, Work(1e15, 1e15, 1e30, 0), 0)
    teach(fit, GPU, 200, chance)
    for seconds, work in ((1e9, Work(1, 1, 1, 0)), (0.001, Work(1e15, 0, 0, 1e15)), (0, Work(0, 0, 0, 0))):
        fit.add(seconds, work, 0)
    teach(fit, GPU, 40, chance)
    assert fit.pace.gap(8, 20_000) == pytest.approx(GPU.gap(8, 20_000), rel=0.3)
    teach(fit, Pace(*(10 * seconds for seconds in GPU)), 60, chance)
    assert fit.pace.gap(8, 20_000) == pytest.approx(10 * GPU.gap(8, 20_000), rel=0.3)


def test_a_restored_pace_is_the_one_that_was_kept_and_soon_gives_way_to_what_is_seen():
    (fit := PaceFit()).restore(CPU)
    assert fit.pace == pytest.approx(CPU, rel=0.05)
    teach(fit, GPU, 25, random.Random(1))
    assert fit.pace.prefill == pytest.approx(GPU.prefill, rel=0.3)


def started(engine, job, tokens, now, **prompt):
    return engine.start(Generation(job, Prompt(4 * tokens, **prompt), prompt_tokens=tokens), None, 100, now)


def test_two_prompts_that_were_prefilled_side_by_side_do_not_make_prefill_seem_free():
    (engine := Engine("e")).describe(EngineFacts("m", batch=2))
    runs = started(engine, "a", 700, 0), started(engine, "b", 700, 4)
    engine.observe([(runs[0], 1)], 9.5)
    engine.observe([(run, 10) for run in runs], 10.8)
    engine.observe([(run, 10) for run in runs], 11.5)
    assert 0.5 < engine.pace.prefill / (10 / 1400) < 2


@pytest.mark.parametrize(("tokens", "seconds", "load"), [(8000, 8.5, 5.0), (50, 8.5, 8.5)])
def test_a_long_first_prompts_prefill_is_not_taken_for_its_models_load(tokens, seconds, load):
    (engine := Engine("e")).describe(EngineFacts("m", kind="ollama", loaded=False))
    engine.observe([(started(engine, "a", tokens, 0), 1)], seconds)
    assert engine.machine.load_seconds("m") == pytest.approx(load, abs=0.1)


@pytest.mark.parametrize(("ends", "limit"), [((3, 6), 1), ((3, 3.2), float("inf")), ((3.2, 3), float("inf"))])
def test_answers_that_come_in_one_piece_show_whether_they_ran_together(ends, limit):
    (engine := Engine("e")).describe(EngineFacts("m", kind="ollama"))
    engine.restore(Pace(0.03, 1e-4, 1e-8, 1e-4))
    runs = [started(engine, job, 10, 0, counted_at_end=True) for job in "ab"]
    for now, run in sorted(zip(ends, runs, strict=True), key=lambda pair: pair[0]):
        run.written = 100
        engine.completed(run, now)
        engine.stop(run.generation.id, now)
    assert engine.concurrency == limit


def test_a_machine_is_taken_to_load_like_the_others_until_it_has_shown_its_own_way():
    anywhere = Loads()
    first, second = Machine(anywhere), Machine(anywhere)

    def load_b(machine, seconds, a_stays):
        machine.tell("a", True)
        machine.tell("b", False)
        machine.begin_load("b", 0)
        machine.end_load("b", seconds, 0)
        machine.tell("a", a_stays)
        machine.tell("b", True)
        machine.review(10)
        return machine.load_seconds("b")

    assert 0 < second.excludes("b", "a", 0) < 1
    assert load_b(first, 1.0, a_stays=False) == second.load_seconds("b") == 1.0
    assert second.excludes("b", "a", 20) == 1
    assert load_b(second, 9.0, a_stays=True) == 9.0 and first.load_seconds("b") == 1.0
    assert (second.excludes("b", "a", 20), first.excludes("a", "b", 20)) == (0, 1)


@pytest.mark.parametrize(("tokens", "seconds", "read"), [(32, 0.5, 0.008), (700, 0.35, 0.0002)])
def test_a_first_prompt_is_put_down_to_a_load_only_if_the_next_is_read_far_faster(tokens, seconds, read):
    fit = PaceFit()
    fit.add(6.2, Work(1, 1, 700, 700), 0)
    fit.add(0.37, Work(15, 15, 10_000, 0), 0)
    fit.add(seconds, Work(9, 9, 7000, tokens), 0)
    assert fit.pace.prefill == pytest.approx(read, rel=0.3)


def test_lengths_depend_on_the_prompts_class_on_progress_and_on_the_limit():
    lengths, short, long = Lengths(), Lengths.kind(100), Lengths.kind(10_000)
    for number in range(400):
        lengths.observe(short, 0, 1000 if number % 10 == 0 else 10, ended=True)
        lengths.observe(long, 0, 400, ended=True)
    assert lengths.left(short, 0) == pytest.approx(109, rel=0.25)
    assert lengths.left(short, 50) == pytest.approx(950, rel=0.25)
    assert lengths.left(long, 100) == pytest.approx(300, rel=0.25)
    assert lengths.left(long, 100, limit=120) == pytest.approx(20, rel=0.05)
    assert lengths.left(long, 10**12, limit=5) == 1


def test_answers_that_were_cut_short_are_not_taken_for_short_ones():
    lengths = Lengths()
    for _ in range(200):
        lengths.observe(0, 0, 16, ended=False)
    assert lengths.left(0, 0) > Lengths().left(0, 0)


def test_prompts_share_hashes_for_as_long_as_they_share_text():
    def chat(*texts):
        return measure({"messages": [{"role": "user", "content": text} for text in texts]})

    first, longer, other = chat("é" * 2000), chat("é" * 2000, "b" * 2000), chat("x" + "é" * 2000)
    assert len(first.blocks) == 4000 // BLOCK_BYTES and longer.blocks[: len(first.blocks)] == first.blocks
    assert not set(first.blocks) & set(other.blocks)
    assert chat([{"type": "image_url", "image_url": {"url": "data:," + "A" * 10**6}}]).size < 3000
    assert len(chat("a" * 10**7).blocks) == 4096
    assert measure({"prompt": [2**31 - 1] * 1000}).size == pytest.approx(4000, abs=100)


TASK, SYSTEM = "Mend the parser. " * 100, "Be careful. " * 100
TOOL = {"name": "read", "input_schema": {"type": "object"}}
MARK = {"cache_control": {"type": "ephemeral"}}


def text(words, **more):
    return {"type": "text", "text": words, **more}


def stamp(number):
    return f"x-anthropic-billing-header: cc_version=1; cch={number};"


@pytest.mark.parametrize(
    "change",
    [
        {"system": [text(SYSTEM)]},
        {"system": [text(stamp(1)), text(SYSTEM, **MARK)]},
        {"system": f"{stamp(22)}\n{SYSTEM}"},
        {"tools": [TOOL | MARK]},
        {"messages": [{"content": [text(TASK, **MARK)], "role": "user"}]},
        {
            "messages": [
                {"id": "msg_7", "type": "message", "status": "completed", "role": "user", "content": TASK}
            ]
        },
        {"messages": None, "input": TASK},
    ],
)
def test_what_the_engine_ignores_changes_no_hash(change):
    body = {"tools": [TOOL], "system": SYSTEM, "messages": [{"role": "user", "content": TASK}]}
    assert measure(body | change) == measure(body) and len(measure(body).blocks) == 5


@pytest.mark.parametrize(
    "change",
    [{"cache_salt": "ann"}, {"cache_salt": ""}, {"tools": [TOOL | {"input_schema": {"type": "array"}}]}],
)
def test_a_salt_or_another_schema_changes_every_hash(change):
    body = {"tools": [TOOL], "messages": [{"role": "user", "content": TASK}], "cache_salt": "bob"}
    assert not set(measure(body | change).blocks) & set(measure(body).blocks)
