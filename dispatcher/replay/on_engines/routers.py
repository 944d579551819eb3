"""Plain routers to compare with. Each sends a request on at once, and sees the engines' true state."""

import itertools
import math
from collections.abc import Callable, Sequence

from dispatcher.core.jobs.job import Job
from dispatcher.replay.on_engines.cluster import Cluster, Machine
from dispatcher.simulation.engine import Generation

_Rule = Callable[[Sequence[Machine], Generation, int], int]  # given the request's number; returns an engine's

_PREFIX_SHARE = 0.3
_IMBALANCE, _IMBALANCE_RATIO = 16, 1.5


def _round_robin(engines: Sequence[Machine], request: Generation, number: int) -> int:
    return number % len(engines)


def _least_open(engines: Sequence[Machine], request: Generation, number: int) -> int:
    return _least([engine.open for engine in engines])


def _prefix(engines: Sequence[Machine], request: Generation, number: int) -> int:
    """The shape of SGLang's cache-aware router."""
    opened = [engine.open for engine in engines]
    cached = [engine.batcher.cached(request) for engine in engines]
    uneven = max(opened) - min(opened) > _IMBALANCE and max(opened) > _IMBALANCE_RATIO * min(opened)
    if uneven or max(cached) <= _PREFIX_SHARE * request.prompt:
        return _least(opened)
    return cached.index(max(cached))


def _lmetric(engines: Sequence[Machine], request: Generation, number: int) -> int:
    """Zhang et al., "Simple is Better: Multiplication May Be All You Need for LLM Request Scheduling"."""
    return _least(
        [
            (one.batcher.unread + request.prompt - one.batcher.cached(request)) * (one.open + 1)
            for one in engines
        ]
    )


def _least(values: list[int]) -> int:
    return values.index(min(values))


ROUTERS: dict[str, _Rule] = {
    "direct-round-robin": _round_robin,
    "direct-least-open": _least_open,
    "direct-prefix": _prefix,
    "direct-lmetric": _lmetric,
}


class Router:
    def __init__(self, name: str, cluster: Cluster) -> None:
        self._rule = ROUTERS[name]
        self._cluster = cluster
        self._networks: dict[str, list[Machine]] = {}
        for machine in cluster.machines:
            self._networks.setdefault(machine.network, []).append(machine)
        self._numbers = {network: itertools.count() for network in self._networks}

    def submit(self, job: Job, now: float) -> bool:
        request = self._cluster.open[job.id]
        machines, number = self._networks[request.network], next(self._numbers[request.network])
        machines = [one for one in machines if not one.is_down] or machines
        chosen = self._rule(machines, Machine.generation_for(request), number)
        self._cluster.send(machines[chosen], request)
        return True

    def decide(self, now: float) -> float:
        return math.inf
