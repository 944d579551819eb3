"""The whole `dispatcher replay` command on paper-general, start-up and warm-up included."""

import subprocess
import sys

from benchmarks.figures import show, timings, verdict
from tests.support.programs import ROOT


def slots_per_second(engine, slots):
    command = [sys.executable, "-m", "dispatcher", "replay", "--policy", "wimwf", "--json"]
    command += [
        "--config",
        ROOT / "examples/scenarios/paper-general.yaml",
        "--engine",
        engine,
        "--slots",
        str(slots),
    ]
    seconds = timings(lambda: subprocess.run(command, capture_output=True, check=True), 3)
    return show(f"--engine {engine}, {slots:,} slots", [slots / run for run in seconds], "slots/s")


def main():
    rate = slots_per_second("batch", 8_000_000)
    slots_per_second("core", 50_000)
    verdict("1 million slots/s", f"{rate / 1e6:.2f} million", rate >= 1e6)


if __name__ == "__main__":
    main()
