"""Compares the batch simulator and the lower bound with tests/data/ages.json. Exits 1 on a miss.

python benchmarks/reference_ages.py [--slots N] [--seed S] [SCENARIO ...]

That file comes from an independent implementation, for five policies on the paper's two scenarios at scales
1 to 50. With --slots 1000000, all 60 ages agree within 0.8%, and both bounds within 0.001.
"""

import json
import time
from pathlib import Path

import click

from dispatcher.config.daemon import Config
from dispatcher.config.loader import load
from dispatcher.config.system import system_spec
from policies.base import PolicySpec
from policies.batch_simulator import simulate
from policies.learning import Learner
from policies.registry import build_policy
from policies.relaxed import lower_bound

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = json.loads((ROOT / "tests/data/ages.json").read_text())
PAPER = ("paper-general", "paper-geometric")
TOLERANCE = {"fifo": 0.01, "mwl": 0.01, "mwh": 0.01, "ngm": 0.03, "wimwf": 0.01}
BOUND_TOLERANCE = 0.01


@click.command(help=__doc__)
@click.option("--slots", default=4_000_000, help="Measured slots at scale 1; divided by the scale.")
@click.option("--seed", default=1)
@click.argument("scenarios", nargs=-1, type=click.Choice(list(REFERENCE)))
def main(slots: int, seed: int, scenarios: tuple[str, ...]) -> None:
    misses = 0
    print("scenario         scale policy        age  stderr reference     off    slots/s")
    for name in scenarios or PAPER:
        system = Learner().system(system_spec(load(ROOT / f"examples/scenarios/{name}.yaml", Config)))
        bound, expected = lower_bound(system), REFERENCE[name]["1"]["lower_bound"]
        misses += abs(bound - expected) > BOUND_TOLERANCE
        print(f"{name:23}{'bound':7}{bound:10.3f}{expected:18.3f}")
        for scale, ages in REFERENCE[name].items():
            for policy_name, tolerance in TOLERANCE.items():
                policy = build_policy(PolicySpec(policy_name), system)
                started = time.process_time()
                outcome = simulate(system, policy, slots=slots // int(scale), seed=seed, scale=int(scale))
                rate = outcome.slots / (time.process_time() - started)
                age, expected = outcome.weighted_age.mean(), ages[policy_name]["age"]
                error = outcome.weighted_age.std(ddof=1) / outcome.plan.replications**0.5
                missed = abs(age / expected - 1) > tolerance
                misses += missed
                print(
                    f"{name:16}{scale:>6} {policy_name:7}{age:10.3f}{error:8.3f}{expected:10.3f}"
                    f"{age / expected - 1:+8.2%}{rate:11,.0f}{'  MISS' if missed else ''}",
                    flush=True,
                )
    raise SystemExit(bool(misses))


if __name__ == "__main__":
    main()
