import random

import pytest

from dispatcher.protocol.messages import EngineFacts
from dispatcher.protocol.prompt import BLOCK_BYTES, Prompt, measure
from policies.engines.demand import Demand
from policies.engines.engine import Engine
from policies.engines.lengths import Lengths
from policies.engines.pace import Pace, PaceFit, Work

GPU, CPU = Pace(0.011, 1e-4, 8e-8, 1e-4), Pace(0.01, 0.008, 2e-6, 0.006)


def teach(fit, pace, spans, chance):
    for _ in range(spans):
        steps, batch = chance.randint(1, 40), chance.randint(1, 20)
        work = Work(
            steps, steps * batch, steps * batch * chance.randint(100, 9000), chance.choice((0, 300, 900))
        )
        fit.add(sum(a * b for a, b in zip(work, pace, strict=True)) * chance.uniform(0.95, 1.05), work)


@pytest.mark.parametrize("pace", [GPU, CPU])
def test_the_fit_finds_an_engines_pace(pace):
    teach(fit := PaceFit(), pace, 300, random.Random(1))
    assert fit.pace.read == pytest.approx(pace.read, rel=0.15)
    assert fit.pace.gap(8, 20_000) == pytest.approx(pace.gap(8, 20_000), rel=0.1)


def test_the_fit_shrugs_off_wild_spans_and_follows_a_real_change():
    chance, fit = random.Random(2), PaceFit()
    fit.add(1e-9, Work(1e15, 1e15, 1e30, 0))
    teach(fit, GPU, 200, chance)
    for seconds, work in ((1e9, Work(1, 1, 1, 0)), (0.001, Work(1e15, 0, 0, 1e15)), (0, Work(0, 0, 0, 0))):
        fit.add(seconds, work)
    teach(fit, GPU, 40, chance)
    assert fit.pace.gap(8, 20_000) == pytest.approx(GPU.gap(8, 20_000), rel=0.3)
    teach(fit, GPU.scaled(10), 60, chance)
    assert fit.pace.gap(8, 20_000) == pytest.approx(10 * GPU.gap(8, 20_000), rel=0.3)


def test_two_prompts_that_were_read_side_by_side_do_not_make_reading_seem_free():
    engine, runs = Engine(0), []
    engine.describe(EngineFacts("m", batch=2))
    for job, now in (("a", 0), ("b", 4)):
        demand = Demand(Prompt(2800))
        demand.prompt_tokens = 700
        runs.append(engine.start(job, demand, 1, now, None, 100, now))
        engine.observe([], True, now)
    engine.observe([(runs[0], 1)], True, 9.5)
    engine.observe([(run, 10) for run in runs], True, 10)
    assert engine.fit.prompts == 2 and 0.5 < engine.pace.read / (10 / 1400) < 2


@pytest.mark.parametrize(("tokens", "seconds", "read"), [(32, 0.5, 0.008), (700, 0.35, 0.0003)])
def test_a_first_prompt_is_put_down_to_a_load_only_if_the_next_is_read_far_faster(tokens, seconds, read):
    fit = PaceFit()
    fit.add(6.2, Work(1, 1, 700, 700))
    fit.add(0.37, Work(15, 15, 10_000, 0))
    fit.add(seconds, Work(9, 9, 7000, tokens))
    assert fit.pace.read == pytest.approx(read, rel=0.3)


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
