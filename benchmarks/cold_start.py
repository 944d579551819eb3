"""How much age does it cost to learn every parameter from a cold start?

The real core starts knowing only weights and capacities, and runs until 5,000 jobs have completed.
Its estimates are then frozen, and the batch simulator runs the policy on them and on the true
parameters, with the same draws, for 500,000 slots.
"""

import argparse
import statistics
import sys
from dataclasses import replace
from pathlib import Path

from dispatcher.config.daemon import Config
from dispatcher.config.loader import load
from dispatcher.config.system import system_spec
from dispatcher.replay.driver import run_core
from dispatcher.replay.planner import Planner, with_tuning
from dispatcher.replay.study import hidden
from dispatcher.replay.workload import synthetic
from policies.base import Guards, PolicySpec
from policies.batch_simulator import simulate
from policies.learning import Learner
from policies.registry import build_policy

SCENARIOS = Path(__file__).resolve().parents[1] / "examples" / "scenarios"
TARGET = 0.03


def learn(truth, policy, jobs, seed):
    """The plan that the core is using when about `jobs` jobs have completed, and the exact count."""
    pilot = simulate(truth, build_policy(policy, truth), slots=50_000, seed=seed)
    slots = round(jobs * pilot.slots / pilot.completed.sum())
    planner = Planner(hidden(truth.spec), replace(policy, tuning=None), Guards())
    result = run_core(planner, synthetic(truth, slots=slots, seed=seed, warmup=0))
    return planner.plan, int(result.completed.sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", type=Path, default=sorted(SCENARIOS.glob("*.yaml")))
    parser.add_argument("--policy", default="wimwf")
    parser.add_argument("--jobs", type=int, default=5000)
    parser.add_argument("--starts", type=int, default=3, help="cold starts, each with its own seed")
    parser.add_argument("--slots", type=int, default=500_000, help="for each measurement")
    options = parser.parse_args()

    print(f"| Scenario | `{options.policy}`, told | Jobs learned from | Learned, mean | Learned, worst |")
    print("|---|---|---|---|---|")
    missed = False
    for path in options.configs:
        truth = Learner().system(system_spec(load(path, Config)))
        policy = with_tuning(PolicySpec(options.policy), truth, Guards())
        told = simulate(truth, build_policy(policy, truth), slots=options.slots, seed=0).weighted_age.mean()
        excess, counts = [], []
        for seed in range(1, options.starts + 1):
            plan, count = learn(truth, policy, options.jobs, seed)
            outcome = simulate(truth, plan.policy, slots=options.slots, seed=0, believed=plan.system)
            excess.append(outcome.weighted_age.mean() / told - 1)
            counts.append(count)
        missed |= max(excess) > TARGET
        print(
            f"| `{path.stem}` | {told:.2f} | {min(counts):,} to {max(counts):,} "
            f"| {statistics.mean(excess):+.1%} | {max(excess):+.1%} |",
            flush=True,
        )
    return "Some start missed the target of 3%." if missed else 0


if __name__ == "__main__":
    sys.exit(main())
