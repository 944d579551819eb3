"""One decision of `priced` among 1,000 waiting generations and 100 engines that batch and cache."""

import gc
import random
import statistics
import time

from benchmarks.figures import show, verdict
from dispatcher.config.network import SimulatedEngine
from dispatcher.core.scheduler import Scheduler
from tests.support.simulated_cluster import Ask, play

ENGINES, WAITING = 100, 1000


def main():
    """A burst keeps the queue long for a while. Only decisions with about 1,000 jobs or more in it count."""
    gc.set_threshold(20_000)  # as the daemon does
    rng = random.Random(0)
    asks = [
        Ask(
            at,
            rng.randint(2000, 20_000),
            rng.randint(20, 400),
            rng.choice(("light", "middle")),
            rng.randrange(1500),
        )
        for at in sorted([0.0] * 1300 + [rng.uniform(0, 8) for _ in range(900)])
    ]
    fleet = [SimulatedEngine(), SimulatedEngine(step=0.03, per_token=0.0003)] * (ENGINES // 2)
    at_boundaries, between, ticked = [], [], [0.0]
    tick, effects = Scheduler.tick, Scheduler.effects

    def timed_tick(core, *arguments):
        began = time.perf_counter()
        cost = tick(core, *arguments)
        ticked[0] = time.perf_counter() - began
        return cost

    def timed_effects(core, now):
        waiting, began = len(core.state.ranking.waiting), time.perf_counter()
        result = effects(core, now)
        if waiting >= WAITING and (result or ticked[0]):
            (at_boundaries if ticked[0] else between).append(ticked[0] + time.perf_counter() - began)
        ticked[0] = 0.0
        if waiting < WAITING and now > 1:
            raise StopIteration
        return result

    Scheduler.tick, Scheduler.effects = timed_tick, timed_effects
    try:
        play(fleet, asks, capacity=10_000, checked=False)
    except StopIteration:
        slot = show("at a slot boundary: order, preempt, move and place", at_boundaries, "ms", 1e3)
        show("between boundaries: place", between, "ms", 1e3)
        show(
            "  the 99th percentile of both",
            [statistics.quantiles(at_boundaries + between, n=100)[-1]],
            "ms",
            1e3,
        )
        verdict("under 10 ms", f"{slot * 1e3:.1f} ms", slot < 0.010)


if __name__ == "__main__":
    main()
