"""Replays each NAME.yaml in a folder on its NAME.jsonl.gz, under `priced` and behind the plain routers."""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

from matplotlib.figure import Figure

from dispatcher.replay.on_engines.routers import ROUTERS

FIGURES = ("weighted_age_seconds", "first_token_p50", "completion_p99_seconds", "cache_hits", "preemptions")
# Round robin would dwarf the others.
PLOTTED = {
    "direct-least-open": "#9aa5b1",
    "direct-prefix": "#cc79a7",
    "direct-lmetric": "#e69f00",
    "priced": "#009e73",
}


def replay(config, policy):
    command = [
        "replay",
        "--config",
        config,
        "--trace",
        config.with_suffix(".jsonl.gz"),
        "--policy",
        policy,
        "--json",
    ]
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "dispatcher", *command], capture_output=True, check=True)
    return json.loads(done.stdout)["policies"][policy], time.perf_counter() - began


def plot(ages, path):
    """`ages` is by cluster and policy. Each bar is relative to that cluster's best router."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    axes = figure.subplots()
    for place, (policy, colour) in enumerate(PLOTTED.items()):
        ratios = [one[policy] / min(one[router] for router in ROUTERS) for one in ages.values()]
        places = [at + 0.2 * (place - 1.5) for at in range(len(ages))]
        bars = axes.bar(places, ratios, 0.19, color=colour, label=policy)
        axes.bar_label(bars, fmt="%.2f", fontsize=7.5, fontweight="bold" if policy == "priced" else "normal")
    axes.set_xticks(range(len(ages)), list(ages))
    axes.set_ylabel("Weighted age ÷ the best router's")
    axes.set_title("Replay on simulated engines. Lower is better", loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(PLOTTED), frameon=False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--policy", nargs="+", default=[*ROUTERS, "priced"])
    parser.add_argument("--plot", type=Path, help="an image to write; it needs every policy")
    args, ages = parser.parse_args(), {}
    print("cluster", "policy", *FIGURES, "seconds", sep="\t")
    for config in sorted(args.folder.glob("*.yaml")):
        for policy in args.policy:
            result, seconds = replay(config, policy)
            figures = (round(result[figure], 2) for figure in FIGURES)
            print(config.stem, policy, *figures, round(seconds, 1), sep="\t", flush=True)
            ages.setdefault(config.stem, {})[policy] = result["weighted_age_seconds"]
    if args.plot:
        plot(ages, args.plot)


if __name__ == "__main__":
    main()
