"""`fit` recovers an engine from the history of what it served."""

import csv
import io
import random

import pytest
import yaml

from dispatcher.beliefs.prompt import Prompt
from dispatcher.config.daemon import Config
from dispatcher.config.network import SimulatedEngine
from dispatcher.core.jobs.job import Job, Usage
from dispatcher.model_apis.measure import measure
from dispatcher.simulation.engine import Batcher, Generation
from dispatcher.traces.export import HistoryWriter
from tests.support.commands import run

NOW = 1_741_078_800.0
USERS = {"ana": {"weight": 3}, "bob": {"weight": 0.5, "parallel": 2}, "eve": {"weight": 3}}
CONFIG = Config(slot=0.1, capacity=500, networks={"chat": {"capacity": 600, "parallel": 9, "users": USERS}})
FAST = SimulatedEngine(cache_tokens=40_000)
SLOW = SimulatedEngine(step=0.05, per_token=0.002, per_context=0.000002, memory_tokens=9000, slots=4)


def served(engine, name, rate, count=300):
    """Chats of several turns, sent straight to an engine."""
    chance, batcher, jobs, waiting = random.Random(0), Batcher(engine), {}, []
    sizes, at = [0] * 30, NOW
    for number in range(count):
        at += chance.expovariate(rate)
        chat = chance.randrange(len(sizes))
        sizes[chat] += chance.randint(50, 700)
        blocks = [chat * 1000 + block for block in range(sizes[chat] // 512)]
        generation = Generation(sizes[chat], chance.randint(1, 300), blocks)
        jobs[generation] = Job(
            f"{name}{number}", list(USERS)[chat % 3], "chat", b"", at, agent=name, started_at=at
        )
        jobs[generation].prompt = Prompt(4 * sizes[chat], blocks, 2048)
        waiting.append(generation)
    now = NOW
    while waiting or batcher.open:
        now = now if batcher.open else max(now, jobs[waiting[0]].submitted_at)
        while waiting and jobs[waiting[0]].submitted_at <= now:
            batcher.add(waiting.pop(0))
        now += batcher.begin_step()
        began, ended = batcher.end_step()
        for one in began:
            jobs[one].usage = Usage(
                now, one.prompt, one.cached, one.output, engine.slots, engine.memory_tokens
            )
        for one in ended:
            jobs[one].state, jobs[one].finished_at = "completed", now
    return list(jobs.values())


def exported(jobs):
    text = io.StringIO()
    HistoryWriter(text, CONFIG).write(jobs)
    return text.getvalue()


@pytest.fixture
def fit(tmp_path):
    def fit(jobs, *options):
        (tmp_path / "day.csv").write_text(exported(jobs))
        result = run("fit", tmp_path / "day.csv", *options)
        return Config.model_validate(yaml.safe_load(result.stdout)).networks["chat"]

    return fit


def step_seconds(engine):
    """Of steps that write for a few requests, and that read a prompt."""
    loads = (1, 1000), (4, 8000), (1000, 0)
    return [
        engine.step + engine.per_token * tokens + engine.per_context * context for tokens, context in loads
    ]


@pytest.mark.parametrize(("engine", "rate"), [(FAST, 0.05), (FAST, 3), (FAST, 12), (SLOW, 0.1), (SLOW, 1)])
def test_the_pace_is_recovered_whether_idle_busy_or_overloaded(fit, engine, rate):
    (fitted,) = fit(served(engine, "gpu", rate)).simulate.engines
    assert step_seconds(fitted) == pytest.approx(step_seconds(engine), rel=0.1)
    assert (fitted.memory_tokens, fitted.slots) == (engine.memory_tokens, engine.slots)


def test_the_cache_is_as_large_as_its_hits_show(fit):
    assert fit(served(FAST, "gpu", 1)).simulate.engines[0].cache_tokens == pytest.approx(40_000, rel=0.15)
    without = FAST.model_copy(update={"cache_tokens": 0})
    assert fit(served(without, "gpu", 1)).simulate.engines[0].cache_tokens == 0


def test_a_cache_that_never_lost_a_prompt_has_the_told_size_if_that_explains_its_hits(fit):
    ample = FAST.model_copy(update={"memory_tokens": 10**8, "cache_tokens": 10**8})
    assert fit(served(ample, "gpu", 1)).simulate.engines[0].cache_tokens == 10**8
    larger = FAST.model_copy(update={"memory_tokens": 40_000, "cache_tokens": 10**8})
    assert fit(served(larger, "gpu", 1)).simulate.engines[0].cache_tokens > 80_000


def test_the_notes_say_what_has_come_of_a_larger_cache_and_of_a_disk(tmp_path):
    (tmp_path / "day.csv").write_text(exported(served(FAST, "gpu", 1)))
    result = run("fit", tmp_path / "day.csv", "--cache", "900000", "--disk")
    (engine,) = Config.model_validate(yaml.safe_load(result.stdout)).networks["chat"].simulate.engines
    assert engine.cache_tokens == 900_000 and "set to 900,000 tokens, where it had" in result.stderr
    assert engine.disk is None and "It gets no disk" in result.stderr


def test_stalls_and_answers_that_were_not_streamed_leave_the_pace_alone(fit):
    jobs = served(FAST, "gpu", 0.2)
    for job in jobs[::30]:
        job.finished_at += 3
    for job in jobs[1::3]:
        job.usage = job.usage._replace(first_token_at=job.finished_at)
    assert step_seconds(fit(jobs).simulate.engines[0]) == pytest.approx(step_seconds(FAST), rel=0.1)


def test_the_settings_come_along_and_machines_can_be_added_or_dropped(fit):
    jobs = served(SLOW, "gpu2", 0.1, 40) + served(FAST, "gpu10", 1, 40)
    network = fit(jobs)
    assert (network.capacity, network.parallel, network.users["bob"].parallel) == (500, 9, 2)
    assert {name: user.weight for name, user in network.users.items()} == {"ana": 3, "bob": 0.5, "eve": 3}

    def fast(network):
        return [engine.step < 0.02 for engine in network.simulate.each_engine]

    assert fast(network) == [False, True]
    assert fast(fit(jobs, "--machines", "1")) == [True]
    more = fit(jobs, "--machines", "3")
    assert (fast(more), more.capacity) == ([False, True, True], 750)


def test_one_job_is_enough_and_jobs_that_never_ran_do_no_harm(fit):
    never = Job("never", "gone", "chat", b"", NOW, state="cancelled", finished_at=NOW + 1, prompt=Prompt(90))
    assert len(fit([*served(FAST, "gpu", 1, 1), never]).simulate.engines) == 1
    assert fit([never]).simulate is None


def test_hashes_show_shared_prefixes_within_one_export_and_nothing_else():
    prompts = [measure({"prompt": "secret " * 600 + ending * 3000}) for ending in "ab"]
    jobs = [Job(str(at), "ana", "chat", b"", NOW, prompt=prompt) for at, prompt in enumerate(prompts)]

    def hashes():
        return [yaml.safe_load(row["hash_ids"]) for row in csv.DictReader(io.StringIO(exported(jobs)))]

    one, other = hashes()
    shared = len("secret " * 600) // prompts[0].block_size
    assert one[:shared] == other[:shared]
    assert one[shared] != other[shared]
    assert not set(one) & {*hashes()[0], *prompts[0].blocks}


def test_a_long_export_gives_its_newest_machines_and_every_weight(fit, monkeypatch):
    monkeypatch.setattr("dispatcher.traces.reader._DETAILED", 20)
    newest = [job for job in served(FAST, "new", 1, 120) if job.user == "ana"][:20]
    network = fit(newest + served(SLOW, "old", 0.1, 20))
    assert (len(network.simulate.engines), network.users["bob"].weight) == (1, 0.5)
