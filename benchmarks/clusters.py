"""Replays each NAME.yaml in some folders on its NAME.jsonl.gz, under `priced` and behind the plain routers.

With --ablate, it instead takes each of the plan's terms out in turn, and gives the age relative to the whole.
"""

import argparse
import io
import json
import math
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

from dispatcher.cli.main import main as dispatcher
from dispatcher.plan import constants
from dispatcher.replay.on_engines.routers import ROUTERS

FIGURES = (
    "weighted_age_seconds",
    "weighted_age_per_request",
    "session_wait_mean",
    "first_token_p50",
    "completion_p99_seconds",
    "cache_hits",
    "preemptions",
    "model_loads",
)
# The value at which each constant has no effect.
WITHOUT = {
    "MARGIN": 0,
    "PAUSE_MARGIN": 1,
    "ALLOWANCE": math.inf,
    "FUTURE": 0,
    "MOST_PREFILL": 0,
    "LEAD_SECONDS": math.inf,
    "PATIENCE": 0,
    "MOST_OUTWEIGHED": math.inf,
    "SMALL": 0,
    "SPREAD": math.inf,
}


def figures(config, trace, *policies):
    """Each policy's, as `dispatcher replay --json` gives them."""
    options = [f"--config={config}", f"--trace={trace}", f"--policy={','.join(policies)}"]
    printed = io.StringIO()
    sys.argv = ["dispatcher", "replay", *options, "--json"]
    with redirect_stdout(printed), redirect_stderr(errors := io.StringIO()), suppress(SystemExit):
        dispatcher()
    assert printed.getvalue(), errors.getvalue()
    return json.loads(printed.getvalue())["policies"]


def replay(config, policy, changes):
    for name, value in changes.items():
        setattr(constants, name, value)
    return figures(config, config.with_suffix(".jsonl.gz"), policy)[policy] | {"seconds": time.process_time()}


def compare(pool, configs, policies):
    runs = [(one, policy, pool.submit(replay, one, policy, {})) for one in configs for policy in policies]
    print("cluster", "policy", *FIGURES, "seconds", sep="\t")
    for config, policy, run in runs:
        values = (run.result()[name] for name in (*FIGURES, "seconds"))
        print(config.stem, policy, *(one and round(one, 2) for one in values), sep="\t", flush=True)


def ablate(pool, configs, terms):
    """A term is a constant's name, or NAME=VALUE."""
    changes = {"": {}}
    for term in terms:
        name, _, value = term.partition("=")
        changes[term] = {name: float(value) if value else WITHOUT[name]}
    runs = {term: [pool.submit(replay, one, "priced", changes[term]) for one in configs] for term in changes}
    whole = [run.result()["weighted_age_per_request"] for run in runs.pop("")]
    print("without", *(config.stem for config in configs), sep="\t")
    for term, row in runs.items():
        ages = [run.result()["weighted_age_per_request"] for run in row]
        print(
            term,
            *(f"{age / base - 1:+.0%}" for age, base in zip(ages, whole, strict=True)),
            sep="\t",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+", help="folders, or configs")
    parser.add_argument("--policy", nargs="+", default=[*ROUTERS, "priced"])
    parser.add_argument("--ablate", nargs="*", metavar="CONSTANT[=VALUE]", help="left empty: all of them")
    parser.add_argument("--processes", type=int, default=None, help="left out: one for each core")
    args = parser.parse_args()
    configs = [
        one for path in args.paths for one in (sorted(path.glob("*.yaml")) if path.is_dir() else [path])
    ]
    configs = [one for one in configs if one.with_suffix(".jsonl.gz").exists()]
    # Each run has a new process, so that it starts from the real constants.
    with ProcessPoolExecutor(
        args.processes, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        if args.ablate is None:
            compare(pool, configs, args.policy)
        else:
            ablate(pool, configs, args.ablate or WITHOUT)


if __name__ == "__main__":
    main()
