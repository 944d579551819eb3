import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.faults.faults import FAULTS
from tests.faults.planted import BUGS
from tests.faults.saving import SavingWorld
from tests.faults.seeds import run_seeds

ROOT = Path(__file__).parents[2]
QUICK = range(500)

PATHS = {
    "agent gone: lease_expired",
    "agent gone: left",
    "agent restored",
    "agent set aside",
    "answer: cancelled",
    "answer: completed",
    "answer: failed",
    "command of a former leader",
    "command withheld",
    "connection ended with its daemon",
    "history: found running",
    "history: preempted",
    "history: requeued",
    "job in a backlog",
    "job moved with its log",
    "job restarted for another",
    "job started over",
    "jobs side by side",
    "last will",
    "log asked for again",
    "message lost",
    "message repeated",
    "model loaded",
    "offer refused: model_differs",
    "outcome: cancelled",
    "outcome: completed",
    "outcome: deadline",
    "outcome: failed",
    "outcome: gave up",
    "output in parts",
    "pause declined",
    "pinned job thawed",
    "poison killed its agent",
    "prompt too long",
    "refused: buffer_full",
    "start in parts",
    "submission withdrawn",
    "suspect run apart",
    "takeover",
    "write failed",
    "write failed but committed",
    "write fenced",
} | {f"fault: {fault.__name__.replace('_', ' ')}" for fault in FAULTS}


def simulate(*arguments, hash_seed="0"):
    command = [sys.executable, "-m", "tests.faults", *arguments]
    environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
    return subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True
    ).stdout


def test_a_quick_set_of_seeds_keeps_every_promise_and_takes_every_path():
    summary = run_seeds(QUICK)
    assert summary.failures == {}
    assert {path for path in PATHS if summary.reached[path] < 3} == set()


def test_saves_and_restores_that_fail_or_are_cut_off_break_no_promise():
    summary = run_seeds(range(60), SavingWorld)
    assert summary.failures == {}
    ways = {f"{action} {state}" for action in ("save", "restore") for state in ("done", "failed")}
    assert {"save cut off", "empty done", "transfer fenced", *ways} <= summary.reached.keys()


@pytest.mark.parametrize("path", ["guardian ended work", "guardian froze work", "job held for room"])
def test_some_seed_takes_a_rare_path(path):
    assert any(run_seeds([seed]).reached[path] for seed in range(2000))


@pytest.mark.parametrize(
    ("install", "breaks", "first", "world"), [pytest.param(*bug[1:], id=bug[0]) for bug in BUGS]
)
def test_a_planted_bug_is_caught(monkeypatch, install, breaks, first, world):
    install(monkeypatch)
    seeds = range(first, first + 2000)
    failures = (failure for seed in seeds for failure in run_seeds([seed], world).failures.values())
    assert any(failure.partition(":")[0] in breaks for failure in failures)


def test_a_seed_tells_the_same_story_in_any_process():
    story = simulate("--seed", "7", hash_seed="1")
    assert "[fault: " in story and story.endswith("seed 7 passed\n")
    assert story == simulate("--seed", "7", hash_seed="2")


def test_the_command_shares_seeds_between_processes():
    assert simulate("--seeds", "4", "--jobs", "2").startswith("4 of 4 seeds passed")


def test_a_generation_that_a_plain_job_outranks_only_while_it_runs_still_ends():
    assert run_seeds(range(8550, 8551)).failures == {}
