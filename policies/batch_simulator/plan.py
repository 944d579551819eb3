"""How long to warm up, and how to split a run into replications."""

import math
from typing import NamedTuple

import numpy as np

from policies.arrays import Ints
from policies.service import Service
from policies.system import System

_MIN_REPLICATIONS = 8  # for a confidence interval
_MAX_CELLS = 16_000  # buffers times replications: larger arrays fall out of the cache
STEP_CELLS = 4_000  # a step's fixed cost, in cells
_MAX_WARMUP_CELLS = 3_000_000_000  # about a minute
_NEGLIGIBLE = 1e-3


class Plan(NamedTuple):
    replications: int
    warmup: int  # slots of each replication that aren't counted
    length: int  # slots of each replication that are
    settled: bool  # False: the system needs a longer warm-up than the run can afford, so ages read low


def plan_run(system: System, slots: int, *, scale: int = 1) -> Plan:
    """The same for every policy. Rounds `slots` up where no fit number of replications divides it."""
    if slots < 1 or scale < 1:
        raise ValueError(f"slots and scale must be at least 1, not {slots} and {scale}.")
    buffers = max(1, len(system.buffers) * scale)
    needed = settling_time(system)
    # More replications share a step's fixed cost, but each one must warm up.
    ideal = min(math.sqrt(slots * STEP_CELLS / (needed * buffers)), _MAX_CELLS / buffers)
    # Each should also outlast the system's rhythms, which all replications begin in step.
    most = min(max(min(int(ideal), slots // needed), _MIN_REPLICATIONS), slots)
    fewest = max(most // 2, min(most, _MIN_REPLICATIONS))
    replications = next((count for count in range(most, fewest - 1, -1) if slots % count == 0), most)
    length = -(-slots // replications)
    affordable = max(length, _MAX_WARMUP_CELLS // (STEP_CELLS + buffers * replications))
    return Plan(replications, min(needed, affordable), length, needed <= affordable)


def settling_time(system: System) -> int:
    """Slots after which a system that started empty has forgotten it, on the generous side."""
    if not system.buffers:
        return 1
    mean = np.array([service.mean for service in system.services])[system.service]
    longest = np.array([_long_job(service) for service in system.services])[system.service]
    offered = mean / (mean + 1 / np.maximum(system.arrival, 1e-12) - 1)
    # Under load, an index lets a job wait in proportion to this.
    patience = np.sqrt(mean / np.maximum(system.weight, system.weight.max() * 1e-4 + 1e-300))

    def queueing(members: slice | Ints, capacity: int) -> float:
        if len(mean[members]) <= capacity:
            return 0.0
        longest_wait = patience[members].max() * (mean / patience)[members].sum() / capacity
        load = offered[members].sum() / capacity
        if load >= 1:
            return float(longest_wait)
        return float(min(longest_wait, longest[members].max() * load / capacity / (1 - math.sqrt(load)) ** 2))

    order = np.argsort(system.network, kind="stable")
    networks = np.split(
        order, np.searchsorted(system.network[order], np.arange(1, len(system.network_capacity)))
    )
    wait = max(
        queueing(slice(None), system.capacity), *map(queueing, networks, system.network_capacity.tolist())
    )
    return math.ceil(20 + 5 * float(longest.max()) + 10 * wait)


def _long_job(service: Service) -> float:
    """A size that jobs pass so rarely that the age gathered beyond it is negligible."""
    alive = np.cumprod(np.append(1, 1 - service.hazard[:-1]))
    gathered = np.cumsum(alive * np.arange(len(alive)))
    enough = (1 - _NEGLIGIBLE) * service.pairs
    if gathered[-1] >= enough:
        return float(np.searchsorted(gathered, enough) + 1)
    return len(alive) - math.log(_NEGLIGIBLE) / float(service.hazard[-1])
