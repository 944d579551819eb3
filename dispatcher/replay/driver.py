"""One policy on the paper's machines, behind the real core, on a clock on which a slot lasts one second."""

import math
from collections import Counter

import numpy as np

from dispatcher.replay.dispatch import Dispatch
from dispatcher.replay.loop import play
from dispatcher.replay.machines import Machines
from dispatcher.replay.planner import Fraction, Planner
from dispatcher.replay.result import Result
from dispatcher.replay.workload import Workload

_CALM_STEP = 1 / 1024  # a trace may have jobs of millions of slots
_MOST_MACHINES = 100_000  # in a network


def run_core(planner: Planner, workload: Workload, progress: Fraction | None = None) -> Result:
    """The planner's system must be `scaled` as the workload is."""
    dispatch = Dispatch(planner, 1.0, every_slot=False, calm_step=_CALM_STEP if workload.drains else 0.0)
    machines = Machines(workload, dispatch, progress)
    for name, count in _machines_needed(planner, machines.buffers).items():
        for _ in range(count):
            machines.add(name, planner.spec.networks[name].resume_cost)
    dispatch.connect()
    end = int(play(workload.arrivals(), machines, dispatch, math.inf if workload.drains else workload.end))
    unfinished = machines.halt(end)
    profiles = [planner.plan.system.profile(*buffer) for buffer in workload.buffers]
    weight = np.array([profile.weight if profile else 0.0 for profile in profiles])
    capacity = planner.spec.capacity // workload.scale
    return machines.ledger.close(end, unfinished, np.asarray(machines.stints), weight, capacity)


def _machines_needed(planner: Planner, buffers: list[tuple[str, str]]) -> dict[str, int]:
    """By network: as many as could ever run a job at once."""
    spec, most_jobs = planner.spec, Counter[str]()
    for name, user in buffers:
        rescued = 0 if planner.plan.guards.max_wait is None else spec.networks[name].backlog
        most_jobs[name] += spec.networks[name].buffers(user) + rescued
    return {
        name: min(spec.networks[name].capacity, spec.capacity, jobs, _MOST_MACHINES)
        for name, jobs in most_jobs.items()
    }
