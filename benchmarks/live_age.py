"""The live daemon's weighted age with --demo at 50 ms slots, from its own metrics, beside replay's.

With `--mosquitto`, the simulated engines' agents go through that broker.
"""

import json
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack

import yaml

from benchmarks.figures import verdict
from benchmarks.systems import scratch
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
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
    with ExitStack() as stack:
        folder = stack.enter_context(scratch())
        if "--mosquitto" in sys.argv:
            config["mqtt"] = {"url": stack.enter_context(Mosquitto(folder)).url}
        daemon = stack.enter_context(Daemon(folder, config, "--demo"))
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
