"""Every policy on the Azure 2023 LLM traces, at their real arrival times, through the real core.

Give the folder that holds AzureLLMInferenceTrace_code.csv and AzureLLMInferenceTrace_conv.csv, from
the data/ folder of github.com/Azure/AzurePublicDataset. `whittle` is absent: it needs geometric sizes.
"""

import argparse
import functools
import math
import statistics
from pathlib import Path

from dispatcher.config.daemon import Config
from dispatcher.config.loader import load
from dispatcher.config.system import system_spec
from dispatcher.replay.study import Study
from dispatcher.replay.traces.reader import Reading, read_trace
from dispatcher.replay.traces.recording import Source, merge
from policies.base import PolicySpec
from policies.system import NetworkSpec, SystemSpec, UserSpec

SCENARIOS = Path(__file__).resolve().parents[1] / "examples" / "scenarios"
FILES = {"code": "AzureLLMInferenceTrace_code.csv", "chat": "AzureLLMInferenceTrace_conv.csv"}
POLICIES = ("tuned", "wimwf", "mwh", "mwl", "ngm", "fifo", "round-robin")
SLOT = 0.5  # seconds: 16 tokens at the default rate


def learned(capacity, users, weights, *networks):
    members = {f"u{number}": UserSpec(weights[number % len(weights)]) for number in range(users)}
    return SystemSpec(capacity, dict.fromkeys(networks, NetworkSpec(capacity, None, members)))


def systems():
    shipped = ("azure-one-gpu", "azure-busy")
    return {
        **{f"`{name}`": system_spec(load(SCENARIOS / f"{name}.yaml", Config)) for name in shipped},
        "Code, 6 machines": learned(6, 200, (1, 2, 3, 4), "code"),
        "Chat, 32 machines": learned(32, 200, (1,), "chat"),
        "Both, 40 machines": learned(40, 200, (1, 2, 3, 4), "code", "chat"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--policy", default=",".join(POLICIES))
    parser.add_argument("--seeds", type=int, default=3, help="each deals the rows to users anew")
    options = parser.parse_args()
    names = options.policy.split(",")

    @functools.cache
    def source(network):
        return Source(read_trace(options.folder / FILES[network], Reading(SLOT)), network)

    print("| System | " + " | ".join(f"`{name}`" for name in names) + " |")
    print("|---" * (len(names) + 1) + "|")
    for title, spec in systems().items():
        sources = [source(network) for network in spec.networks]
        runs = [
            Study(spec, list(map(PolicySpec, names)), recording=merge(sources, spec, SLOT, seed))
            .run()
            .results
            for seed in range(options.seeds)
        ]
        ages = {name: [run[name].weighted_age for run in runs] for name in names}
        best = min(names, key=lambda name: statistics.mean(ages[name]))
        cells = []
        for name in names:
            age, bold = statistics.mean(ages[name]), "**" * (name == best)
            digits = 1 if age < 1000 else 0
            spread = (max(ages[name]) - min(ages[name])) / 2
            drops = statistics.mean(run[name].drop_rate for run in runs)
            cells.append(f"{bold}{age:,.{digits}f}{bold} ±{math.ceil(spread):,} ({drops:.0%})")
        print(f"| {title} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
