"""From launching the daemon with 10,000 distinct users until /readyz says that it is ready."""

import random
import time

from benchmarks.figures import show, verdict
from benchmarks.systems import scratch
from tests.support.daemon import Daemon

USERS, NETWORKS, RUNS = 10_000, 4, 5


def distinct_users(count, most_arrival):
    rng = random.Random(0)
    return {
        f"user{number}": {"weight": rng.uniform(1, 5), "arrival": rng.uniform(0.1, 1) * most_arrival}
        for number in range(count)
    }


def start(policy):
    users = list(distinct_users(USERS, 0.02).items())
    networks = {
        f"n{number}": {
            "capacity": 100,
            "service": {"pmf": [0.1, 0.2, 0.1, 0.1, 0.4, 0.1]},
            "users": dict(users[number::NETWORKS]),
        }
        for number in range(NETWORKS)
    }
    with scratch() as folder:
        daemon = Daemon(folder, {"slot": "100ms", "capacity": 250, "policy": policy, "networks": networks})
        began = time.perf_counter()
        with daemon:
            return time.perf_counter() - began


def main():
    for policy in ("wimwf", "ngm"):
        seconds = show(policy, [start(policy) for _ in range(RUNS)], "s")
        verdict("ready in 3 s", f"{seconds:.2f} s", seconds <= 3)


if __name__ == "__main__":
    main()
