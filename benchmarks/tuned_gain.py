"""Tunes each system, then measures `tuned` against `wimwf` on fresh draws. Exits 1 on a missed target.

python benchmarks/tuned_gain.py [--seeds N] [--cells N] [SYSTEM ...]
"""

import json
import time
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np

from dispatcher.config.daemon import Config
from dispatcher.config.loader import load
from dispatcher.config.system import system_spec
from policies.base import Guards, PolicySpec
from policies.batch_simulator import simulate
from policies.learning import Learner
from policies.registry import build_policy
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec
from policies.tuning import tune

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = json.loads((ROOT / "tests/data/ages.json").read_text())
ABOVE_OPTIMUM = {"tiny-a": 0.005, "tiny-b": 0.015}
LEAST_GAIN = {"azure-one-gpu": 0.2}
MEASURING_SEED = 1_000


def lognormal(median: float, sigma: float, longest: int) -> Service:
    sizes = np.arange(1, longest + 1)
    return Service.from_pmf(np.exp(-(np.log(sizes / median) ** 2) / (2 * sigma**2)) / sizes)


def pareto(shape: float, longest: int) -> Service:
    return Service.from_pmf(np.arange(1.0, longest + 1) ** -(shape + 1))


def bimodal(short: int, long: int, long_share: float) -> Service:
    return Service.from_pmf(np.bincount([short - 1, long - 1], [1 - long_share, long_share]))


def network(service: Service, users: int, machines: int, load: float, resume_cost: float = 0) -> NetworkSpec:
    """Users with unequal weights and rates, who together offer `load` times what the machines can serve."""
    random = np.random.default_rng(users)
    weights, rates = random.integers(1, 6, users), random.uniform(0.3, 1.7, users)
    arrivals = np.minimum(rates / rates.sum() * load * machines / service.mean, 1)
    members = {f"u{n}": UserSpec(float(weights[n]), float(arrivals[n])) for n in range(users)}
    return NetworkSpec(machines, service, members, resume_cost=resume_cost)


def server(capacity: int, *networks: NetworkSpec) -> SystemSpec:
    return SystemSpec(capacity, {f"n{number}": each for number, each in enumerate(networks)})


SYNTHETIC: dict[str, Callable[[], SystemSpec]] = {
    "pareto": lambda: server(1, network(pareto(1.5, 200), 6, 1, 0.7)),
    "bimodal-light": lambda: server(1, network(bimodal(2, 30, 0.1), 5, 1, 0.3)),
    "bimodal-3-machines": lambda: server(3, network(bimodal(1, 20, 0.15), 20, 3, 1.0)),
    "fixed-sizes": lambda: server(
        1, network(bimodal(3, 3, 0), 3, 1, 0.5), network(bimodal(9, 9, 0), 2, 1, 0.5)
    ),
    "mixed-overload": lambda: server(
        4, network(pareto(1.2, 100), 20, 3, 2), network(lognormal(8, 0.6, 60), 15, 3, 2)
    ),
    "long-jobs": lambda: server(2, network(lognormal(60, 1, 2_000), 10, 2, 0.9)),
    "long-jobs-costly": lambda: server(2, network(lognormal(60, 1, 2_000), 10, 2, 0.9, resume_cost=5)),
    "costly-resume": lambda: server(1, network(pareto(1.2, 100), 8, 1, 0.8, resume_cost=1.5)),
    "fast-and-slow": lambda: server(
        2, network(pareto(2, 20), 6, 2, 0.4), network(lognormal(100, 0.5, 600), 4, 2, 0.6)
    ),
    "40-networks": lambda: server(30, *[network(pareto(1.3, 80), 5, 1, 0.9)] * 40),
    "300-users-overload": lambda: server(8, network(lognormal(4, 1, 100), 300, 8, 1.6)),
    "2000-users": lambda: server(4, network(lognormal(3, 1.2, 150), 2_000, 4, 0.85)),
    "10000-users": lambda: server(200, network(lognormal(4, 1, 100), 10_000, 200, 1.1)),
}


@click.command(help=__doc__)
@click.option("--seeds", default=1, help="Tunings of each system.")
@click.option("--cells", default=100_000_000, help="Measured slots times buffers, for each policy.")
@click.argument("names", nargs=-1, type=click.Choice([*REFERENCE, *SYNTHETIC]))
def main(seeds: int, cells: int, names: tuple[str, ...]) -> None:
    misses = 0
    print(
        f"{'system':20}{'seed':>4}{'seconds':>8}{'trial':>8}{'wimwf':>11}{'tuned':>11}{'gain':>8}{'stderr':>8}"
    )
    for name in names or [*REFERENCE, *SYNTHETIC]:
        scenario = ROOT / f"examples/scenarios/{name}.yaml"
        spec = SYNTHETIC[name]() if name in SYNTHETIC else system_spec(load(scenario, Config))
        system = Learner().system(spec)
        run = {"slots": cells // len(system.buffers), "seed": MEASURING_SEED}
        plain = simulate(system, build_policy(PolicySpec("wimwf"), system), **run).weighted_age
        for seed in range(seeds):
            started = time.process_time()
            tuning = tune(system, Guards(), seed)
            seconds = time.process_time() - started
            policy = build_policy(PolicySpec("tuned", tuning=tuning), system)
            tuned = simulate(system, policy, **run).weighted_age if tuning["knobs"] else plain
            saved = (plain - tuned) / plain.mean()
            gain, error = saved.mean(), saved.std(ddof=1) / len(saved) ** 0.5
            missed = gain < LEAST_GAIN.get(name, -2 * error)
            note = "" if tuning["knobs"] else "  kept wimwf"
            if name in ABOVE_OPTIMUM:
                gap = tuned.mean() / REFERENCE[name]["1"]["optimum"] - 1
                missed |= gap > ABOVE_OPTIMUM[name]
                note += f"  {gap:.2%} above the optimum"
            misses += missed
            print(
                f"{name:20}{seed:4}{seconds:8.1f}{tuning['gain']:8.1%}{plain.mean():11.3f}{tuned.mean():11.3f}"
                f"{gain:8.2%}{error:8.2%}{note}{'  MISS' if missed else ''}",
                flush=True,
            )
    raise SystemExit(bool(misses))


if __name__ == "__main__":
    main()
