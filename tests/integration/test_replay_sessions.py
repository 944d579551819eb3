"""Sessions in a replay, and in the export and the fit that ask what other engines would have done."""

import gzip
import json
import random
import runpy
from array import array

import pytest
import yaml

from dispatcher.beliefs.prompt import Prompt
from dispatcher.config.daemon import Config
from dispatcher.config.network import SimulatedEngine
from dispatcher.config.system import system_spec
from dispatcher.core.jobs.job import Job, Usage
from dispatcher.replay.on_engines.cluster import Cluster
from dispatcher.replay.on_engines.routers import Router
from dispatcher.traces.export import HistoryWriter
from dispatcher.traces.placing import Source
from dispatcher.traces.reader import read_trace
from dispatcher.traces.recording import merge
from dispatcher.traces.trace import Reading
from tests.support.commands import json_lines, replay, run
from tests.support.programs import ROOT

EXAMPLE = ROOT / "examples" / "llm"
SHARED = ROOT.parent / "shared" / "sessions"
NOW = 1_741_078_800.0
ONE_A_SECOND = {"step": 1, "per_token": 0, "per_context": 0}  # tokens
HEADER = "session_id,user,timestamp,delay,input_length,output_length\n"


def settings(engines, **network):
    users = {"a": {"weight": 1}, "b": {"weight": 4}}
    chat = {"capacity": 64, "parallel": 64, "users": users, **network}
    simulate = {"simulate": {"engines": engines}} if engines else {}
    return {"slot": "1s", "capacity": 64, "networks": {"chat": chat | simulate}}


@pytest.fixture
def figures(tmp_path):
    def figures(trace, config, *options, policy="direct-prefix"):
        (tmp_path / "trace").write_text(trace)
        (tmp_path / "c.yaml").write_text(json.dumps(config))
        options = "--trace", tmp_path / "trace", "--tokens-per-second", 1, "--policy", policy, *options
        return replay(tmp_path / "c.yaml", *options)["policies"][policy]

    return figures


@pytest.mark.parametrize("policy", ["priced", "direct-prefix"])
def test_a_later_call_comes_its_delay_after_the_last_answer(figures, policy):
    trace = HEADER + "s,b,0,,9,2\nlone,a,100000,,9,5\ns,,,7000,9,3\ns,,,0,9,1"
    slow = figures(trace, settings([ONE_A_SECOND | {"step": 2}]), policy=policy)
    assert slow["weighted_age_per_request"] == pytest.approx((4 * (4**2 + 6**2 + 2**2) + 10**2) / 2 / 4)
    assert (slow["sessions"], slow["session_wait_mean"], slow["completion_max_seconds"]) == (1, 12, 10)
    alone = figures(trace.replace("lone,a,100000,,9,5\n", ""), settings([ONE_A_SECOND]), policy=policy)
    assert alone["slots"] == 2 + 7 + 3 + 1


@pytest.mark.parametrize(
    ("state", "ran", "output", "seconds"),
    [
        ("failed", 0.03, 0, 1.03),
        ("cancelled", 0, 0, 1.01),
        ("cancelled", 20, 0, 21),
        ("cancelled", 20, 1, 51),
    ],
)
def test_a_request_that_got_no_token_reads_only_for_as_long_as_it_ran(figures, state, ran, output, seconds):
    header = "timestamp,status,duration,input_length,output_length\n"
    trace = f"{header}0,{state},{ran},5000,{output}\n100000,completed,1,1,1"
    engine = ONE_A_SECOND | {"per_token": 0.01, "chunk": 8192}
    took = figures(trace, settings([engine]), "--column", "duration=duration")
    assert took["completion_max_seconds"] == pytest.approx(seconds, abs=0.02)


@pytest.mark.parametrize("scale", [1, 2])
def test_sessions_wait_for_their_answers_on_the_papers_machines_too(figures, scale):
    trace = HEADER + "other,b,0,,9,50\ns,a,1000,,9,2\ns,a,,7000,9,3"
    fifo = figures(trace, settings([], capacity=1), "--scale", scale, policy="fifo")
    assert (fifo["slots"], fifo["completed"]) == (50 + 2 + 7 + 3, 3 * scale)


@pytest.mark.parametrize("engines", [[], [ONE_A_SECOND]])
def test_a_session_goes_on_after_a_call_that_was_refused(figures, engines):
    trace = HEADER + "other,a,0,,9,5\ns,a,1000,,9,1\ns,a,,0,9,1\ns,a,,20000,9,2"
    fifo = figures(trace, settings(engines, parallel=1), policy="fifo")
    assert (fifo["completed"], fifo["dropped"], fifo["slots"]) == (2, 2, 23)


def test_a_cut_trace_brings_the_same_calls_however_slow_the_engines(figures):
    trace = HEADER + "s,a,0,,9,2\n" + "s,a,,3000,9,2\n" * 9
    for step in (0.1, 10):
        assert figures(trace, settings([ONE_A_SECOND | {"step": step}]), "--slots", 12)["completed"] == 3


def test_a_job_that_is_not_pausable_keeps_its_machine(figures):
    def preemptions(pausable):
        trace = f"time,slots,user,pausable\n0,9,a,{pausable}\n2,2,b,"
        return figures(trace, settings([], capacity=1), policy="round-robin")["preemptions"]

    assert preemptions("true") > preemptions("false") == 0


def test_the_example_is_what_its_script_makes_and_its_caches_are_scarce(tmp_path):
    made = runpy.run_path(EXAMPLE / "make_sessions.py")["trace"]()
    assert gzip.decompress((EXAMPLE / "sessions.jsonl.gz").read_bytes()).decode() == made
    options = "--trace", EXAMPLE / "sessions.jsonl.gz", "--policy", "direct-lmetric"
    assert replay(EXAMPLE / "sessions.yaml", *options)["policies"]["direct-lmetric"]["cache_hits"] < 0.5
    shown = run("replay", "--config", EXAMPLE / "sessions.yaml", *options, "--report", tmp_path / "r.html")
    for text in (shown.stdout, (tmp_path / "r.html").read_text()):
        assert all(words in text for words in ("24 sessions", "age per request", "session wait"))


@pytest.mark.skipif(not SHARED.is_dir(), reason="the reference sessions aren't beside this checkout")
def test_the_figures_agree_with_an_independent_implementation():
    rows = map(json.loads, (SHARED / "figures.jsonl").read_text().splitlines())
    expected = next(
        row for row in rows if (row["cluster"], row["policy"]) == ("agents-batch", "direct-lmetric")
    )
    options = "--trace", SHARED / "agents-batch.jsonl.gz", "--policy", "direct-lmetric"
    result = replay(SHARED / "agents-batch.yaml", *options)["policies"]["direct-lmetric"]
    for name in ("weighted_age_per_request", "session_wait_mean"):
        assert result[name] == pytest.approx(expected[name], rel=0.001)


def small_sessions():
    """Nine sessions with prompts of 2 to 6 kB, in blocks of 512 bytes."""
    chance, rows = random.Random(1), []
    for number in range(9):
        prompt, when = chance.randint(500, 900), {"timestamp": 2000 * number}
        for _ in range(10):
            sizes = {"input_length": prompt, "output_length": chance.randint(10, 30)}
            blocks = [1000 * number + block for block in range(prompt // 128)]
            rows.append({"session_id": number, "user": "ab"[number % 2], **when, **sizes, "hash_ids": blocks})
            prompt, when = prompt + 60, {"delay": chance.randint(300, 1500)}
    return json_lines(rows)


def history(folder, trace, engine):
    """The jobs that a daemon would have stored, had it sent the trace straight on to one engine."""
    (folder / "live").write_text(trace)
    spec = system_spec(Config(**settings([])))
    recording = merge([Source(read_trace(folder / "live", Reading(1.0)))], spec, 1.0, 0)
    cluster, jobs = Cluster({"chat": [engine]}, recording, range(len(recording.time)), 1.0), {}
    for call in cluster.play(Router("direct-prefix", cluster)):
        job = Job(
            str(call.row), call.user, "chat", b"", NOW + call.arrived_at, state="completed", agent="gpu"
        )
        before = jobs.get(recording.follows[call.row])
        # An engine with slots gets a job only once one is free.
        ends = sorted((other.finished_at for other in jobs.values()), reverse=True)
        has_slot = not engine.slots or len(ends) < engine.slots
        job.started_at = job.submitted_at if has_slot else max(job.submitted_at, ends[engine.slots - 1])
        job.finished_at = NOW + call.finished_at
        job.prompt = Prompt(4 * call.prompt, recording.blocks(call.row))
        job.usage = Usage(
            NOW + call.first_token_at,
            call.prompt,
            call.cached,
            call.output,
            engine.slots,
            engine.memory_tokens,
            engine.slotted,
            session=before and (before.usage.session or before.id),
            gap=before and job.submitted_at - before.finished_at,
        )
        jobs[call.row] = job
    return list(jobs.values())


def export(folder, jobs):
    with (folder / "day.csv").open("w") as file:
        HistoryWriter(file, Config(**settings([]))).write(reversed(jobs))
    return folder / "day.csv"


SMALL = {"step": 0.03, "per_token": 0.004, "per_context": 0, "memory_tokens": 8192}


@pytest.mark.parametrize(
    "engine",
    [SMALL | {"cache_tokens": 6500}, SMALL | {"cache_tokens": 4500, "slots": 2, "slotted": True}],
    ids=["tokens", "slotted"],
)
def test_an_export_tells_what_more_cache_or_another_machine_would_have_done(tmp_path, figures, engine):
    trace = small_sessions()
    day = export(tmp_path, history(tmp_path, trace, SimulatedEngine(**engine))).read_text()
    questions = {
        (): engine,
        ("--cache", "3x"): engine | {"cache_tokens": 3 * engine["cache_tokens"]},
        ("--cache", "0"): engine | {"cache_tokens": 0},
        ("--machines", "2"): engine | {"count": 2},
        ("--disk",): engine | ({"disk": {}} if engine.get("slotted") else {}),
    }
    waits = []
    for options, other in questions.items():
        fitted = yaml.safe_load(run("fit", tmp_path / "day.csv", *options).stdout)
        assert fitted["networks"]["chat"]["simulate"]["engines"][0].get("slotted") == engine.get("slotted")
        waits.append(figures(trace, settings([other]))["session_wait_mean"])
        assert figures(day, fitted)["session_wait_mean"] == pytest.approx(waits[-1], rel=0.15), options
    assert waits[1] < 0.6 * waits[0]


def call(name, start, end, session=None, gap=None, **usage):
    job = Job(name, "a", "chat", b"", NOW + start, state="completed", finished_at=NOW + end)
    job.usage = Usage(output_tokens=1, session=session, gap=gap, **usage)
    return job


def test_an_exported_call_follows_the_answer_that_it_waited_for(tmp_path):
    jobs = [
        call("in mid-session", 0, 5, "=before", 2, ending="tool", pausable=False),
        call("its helper", 1, 20, "=before", 3, ending="limit"),
        call("another", 2, 6),
        call("after the first", 8, 9, "=before", 3),
        call("also after the first", 10, 11, "=before", 5),
        call("after the helper", 20, 21, "=before", 0),
    ]
    path = export(tmp_path, jobs)
    assert '"=' not in path.read_text()
    recording = merge([Source(read_trace(path, Reading(1.0)))], system_spec(Config(**settings([]))), 1.0, 0)
    assert recording.followers == {0: [3, 4], 1: [5]}
    assert recording.delay[3:].tolist() == [3, 5, 0]
    assert recording.session.tolist() == [0, 0, 2, 0, 0, 0]
    assert (recording.ending[:3].tolist(), recording.pausable[:2].tolist()) == ([1, 2, 0], [False, True])


@pytest.mark.parametrize("size", [1500, 4 * 2**20])
def test_a_prompt_keeps_its_cache_hits_in_an_export_whatever_its_size(tmp_path, figures, size):
    jobs = [call("first", 0, 1), call("second", 2, 3, "first", 1)]
    for job in jobs:
        job.prompt = Prompt(size, array("I", range(size // 512)))
    result = figures(export(tmp_path, jobs).read_text(), settings([{"cache_tokens": 10**7}]))
    assert result["cache_hits"] == pytest.approx(size // 512 * 512 / size / 2, rel=0.001)


def test_an_export_of_the_release_before_is_fitted_and_replayed(figures):
    path = ROOT / "tests" / "data" / "logs" / "export_without_sessions.csv"
    result = figures(path.read_text(), yaml.safe_load(run("fit", path).stdout))
    assert (result["completed"], result["session_wait_mean"]) == (6, None)
    assert result["cache_hits"] > 0
