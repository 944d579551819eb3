"""The live daemon's weighted age with --demo at 50 ms slots, from its own metrics, beside replay's."""

import json
import statistics
import subprocess
import sys
import time

import yaml

from benchmarks.figures import verdict
from benchmarks.systems import scratch
from tests.support.daemon import Daemon
from tests.support.programs import ROOT

SCENARIO = ROOT / "examples/scenarios/paper-general.yaml"
WINDOWS, WINDOW_SECONDS = 10, 30


def totals(daemon):
    samples = {sample.name: sample.value for sample in daemon.samples()}
    return samples["dispatcher_weighted_age_slots_total"], samples["dispatcher_slots_total"]


def main():
    replay = [
        sys.executable,
        "-m",
        "dispatcher",
        "replay",
        "--config",
        SCENARIO,
        "--policy",
        "wimwf",
        "--json",
    ]
    expected = json.loads(subprocess.check_output(replay))["policies"]["wimwf"]["weighted_age"]
    config = {**yaml.safe_load(SCENARIO.read_text()), "slot": "50ms"}
    for network in config["networks"].values():
        network["simulate"] = {"machines": network["capacity"]}
    ages = []
    with scratch() as folder, Daemon(folder, config, "--demo") as daemon:
        time.sleep(10)
        age, slots = totals(daemon)
        for _ in range(WINDOWS):
            time.sleep(WINDOW_SECONDS)
            (age_before, slots_before), (age, slots) = (age, slots), totals(daemon)
            ages.append((age - age_before) / (slots - slots_before))
    live, error = statistics.mean(ages), statistics.stdev(ages) / WINDOWS**0.5
    print(f"  live {live:.2f} (standard error {error:.2f}), replay {expected:.2f}")
    verdict("within 5%", f"{live / expected - 1:+.1%}", abs(live / expected - 1) <= 0.05)


if __name__ == "__main__":
    main()
