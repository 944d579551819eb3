"""Runs a range of seeds and sums them up."""

from collections import Counter
from dataclasses import dataclass, field

from tests.faults.timeline import Violation
from tests.faults.world import World


@dataclass
class Summary:
    failures: dict[int, str] = field(default_factory=dict)
    reached: Counter[str] = field(default_factory=Counter)  # seeds, by the paths that they took
    events: int = 0


def run_seeds(seeds, world_class=World):
    summary = Summary()
    for seed in seeds:
        world = world_class(seed)
        try:
            world.run()
        except Violation as violation:
            summary.failures[seed] = str(violation)
        except Exception as error:
            summary.failures[seed] = f"crash: {error!r}"
        summary.reached.update(world.timeline.reached.keys())
        summary.events += world.timeline.events
    return summary
