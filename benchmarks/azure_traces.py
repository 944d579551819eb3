"""Every policy on the Azure 2023 LLM traces, at their real arrival times, through the real core.

Give the folder that holds AzureLLMInferenceTrace_code.csv and AzureLLMInferenceTrace_conv.csv, from
the data/ folder of github.com/Azure/AzurePublicDataset. `whittle` is absent: it needs geometric sizes.

`azure-one-gpu` meets the code trace, and `azure-busy` both. The traces name no users, so rows are dealt to
them with seed 0. The figures don't depend on the hardware.
"""

import argparse
import functools
from pathlib import Path

from dispatcher.config.daemon import Config
from dispatcher.config.loader import load
from dispatcher.config.system import system_spec
from dispatcher.replay.study import Study
from dispatcher.traces.placing import Source
from dispatcher.traces.reader import read_trace
from dispatcher.traces.recording import merge
from dispatcher.traces.trace import Reading
from policies.base import PolicySpec
from policies.system import NetworkSpec, SystemSpec, UserSpec

SCENARIOS = Path(__file__).resolve().parents[1] / "examples" / "scenarios"
FILES = {"code": "AzureLLMInferenceTrace_code.csv", "chat": "AzureLLMInferenceTrace_conv.csv"}
POLICIES = ("tuned", "wimwf", "mwh", "mwl", "ngm", "fifo", "round-robin")
SLOT = 0.5  # seconds: 16 tokens at the default rate


def learned(capacity, users, weights, network):
    members = {f"u{number}": UserSpec(weights[number % len(weights)]) for number in range(users)}
    return SystemSpec(capacity, {network: NetworkSpec(capacity, None, members)})


def systems():
    shipped = ("azure-one-gpu", "azure-busy")
    return {
        **{f"`{name}`": system_spec(load(SCENARIOS / f"{name}.yaml", Config)) for name in shipped},
        "Code, 6 machines": learned(6, 200, (1, 2, 3, 4), "code"),
        "Chat, 32 machines": learned(32, 200, (1,), "chat"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--policy", default=",".join(POLICIES))
    parser.add_argument("--seed", type=int, default=0, help="for dealing the rows to users")
    options = parser.parse_args()
    names = options.policy.split(",")

    @functools.cache
    def source(network):
        return Source(read_trace(options.folder / FILES[network], Reading(SLOT)), network)

    print("| System | " + " | ".join(f"`{name}`" for name in names) + " |")
    print("|---" * (len(names) + 1) + "|")
    for title, spec in systems().items():
        sources = [source(network) for network in spec.networks]
        recording = merge(sources, spec, SLOT, options.seed)
        results = Study(spec, list(map(PolicySpec, names)), recording=recording).run().results
        best = min(result.weighted_age for result in results.values())
        cells = []
        for result in results.values():
            age, bold = result.weighted_age, "**" * (result.weighted_age == best)
            cells.append(f"{bold}{age:,.{int(age < 1000)}f}{bold} ({result.drop_rate:.1%})")
        print(f"| {title} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
