"""Memory and CPU of idle agents that have each run a job, with their child processes."""

import time
from contextlib import ExitStack

import psutil

from benchmarks.figures import show, verdict
from benchmarks.systems import scratch
from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto

BACKENDS = {"simulated": "simulated", "process": {"name": "process", "command": ["cat"]}}
SECONDS, RUNS = 10, 3


def usage(agent):
    family = [psutil.Process(agent.process.pid), *psutil.Process(agent.process.pid).children()]
    return sum(sum(one.cpu_times()[:2]) for one in family), sum(one.memory_info().rss for one in family) / 1e6


def main():
    with ExitStack() as stack:
        folder = stack.enter_context(scratch())
        url = stack.enter_context(Mosquitto(folder)).url
        networks = {name: {"capacity": 1, "users": {"ann": {}}} for name in BACKENDS}
        config = {"slot": "100ms", "capacity": 1, "mqtt": {"url": url}, "networks": networks}
        daemon = stack.enter_context(Daemon(folder, config))
        for name, backend in BACKENDS.items():
            agent = stack.enter_context(Agent(folder, url, name, name, backend))
            assert daemon.job(daemon.submit("ann", name), wait=60)["state"] == "completed"
            shares = []
            for _ in range(RUNS):
                before, _ = usage(agent)
                time.sleep(SECONDS)
                after, megabytes = usage(agent)
                shares.append(100 * (after - before) / SECONDS)
            share = show(f"{name} backend, CPU", shares, "%")
            verdict("under 60 MB and 1%", f"{megabytes:.0f} MB, {share:.1f}%", megabytes < 60 and share < 1)


if __name__ == "__main__":
    main()
