"""One slot's whole decision in the real core: ages, indices, selection, preemption and the new placements."""

import math
import time

import numpy as np

from benchmarks.figures import show, timings, verdict
from dispatcher.core.jobs.job import Job
from tests.support.rig import Rig, network, plan

NETWORKS, AGENTS, SLOTS_EACH, SLOTS = 4, 5, 5, 40


def crowded(waiting):
    rng = np.random.default_rng(0)
    capacity = NETWORKS * AGENTS * SLOTS_EACH * 4 // 5
    users = [f"u{number}" for number in range((waiting + capacity) // NETWORKS)]
    networks = {
        f"n{number}": network(
            AGENTS * SLOTS_EACH,
            rng.dirichlet(np.ones(60)).tolist(),
            **dict(zip(users, rng.uniform(1, 5, len(users)).tolist(), strict=True)),
        )
        for number in range(NETWORKS)
    }
    rig = Rig(plan(capacity, **networks), check=False, lease=1e9)
    rig.now = 200.0
    for name in networks:
        for user in users:
            rig.core.submit(Job(f"{name}-{user}", user, name, b"1000", rng.uniform(0, 200)), rig.now)
    rig.settle()
    for name in networks:
        for number in range(AGENTS):
            rig.agent(f"{name}-{number}", name, SLOTS_EACH)
    return rig


def slot_seconds(rig):
    """The time spent in the core, until every preempted job's place has been handed on."""
    spent = 0.0

    def timed(method):
        def call(*arguments):
            nonlocal spent
            began = time.perf_counter()
            result = method(*arguments)
            spent += time.perf_counter() - began
            return result

        return call

    rig.core.tick, rig.core.effects = timed(rig.core.tick), timed(rig.core.effects)
    rig.run()
    del rig.core.tick, rig.core.effects
    return spent


def main():
    ours, sort = {}, {}
    for waiting in (1000, 10_000, 100_000):
        rig = crowded(waiting)
        ours[waiting] = show(f"{waiting:,} waiting", [slot_seconds(rig) for _ in range(SLOTS)], "ms", 1e3)
        preemptions = sum(entry.job.preemptions for entry in rig.core.state.entries.values())
        show("  preemptions a slot", [preemptions / SLOTS], "")
        arrays = iter(np.random.default_rng(1).random((SLOTS, waiting)))
        sort[waiting] = show(
            "  numpy.argsort", timings(lambda a=arrays: np.argsort(next(a)), SLOTS), "ms", 1e3
        )
    ratio = ours[100_000] / sort[100_000]
    verdict("within 3× of argsort at 100,000", f"{ratio:.2f}×", ratio <= 3)
    growth, allowed = ours[100_000] / ours[10_000], 10 * math.log(100_000) / math.log(10_000)
    verdict(f"growth from 10,000 no worse than n log n ({allowed:.1f}×)", f"{growth:.1f}×", growth <= allowed)


if __name__ == "__main__":
    main()
