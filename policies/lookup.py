"""Reads the service distributions of many jobs at once."""

from collections.abc import Iterable, Sequence

import numpy as np

from policies.arrays import Floats, Ints
from policies.base import Jobs, Policy
from policies.service import Service


class ServiceTable:
    """All services' rows end to end. Past the end of its row, a job reads the row's last value."""

    def __init__(self, services: Sequence[Service]) -> None:
        lengths = np.array([len(service.hazard) for service in services], dtype=np.int64)
        self._last = lengths - 1
        self._start = np.cumsum(lengths) - lengths
        self._means = np.array([service.mean for service in services])
        self._pairs = np.array([service.pairs for service in services])
        self._single = len(services) == 1
        self.hazard = self.join(service.hazard for service in services)
        self.residual = self.join(service.residual for service in services)
        # A hazard of 1 stays finite here, so that differences still work for jobs that outran it.
        self._log_staying = np.log(np.maximum(1 - self.hazard, 1e-30))
        self._log_survival = np.cumsum(self._log_staying) - self._log_staying

    @staticmethod
    def join(rows: Iterable[Floats]) -> Floats:
        """A column to `take` from at `position`, given one row per service, each as long as its hazards."""
        return np.concatenate([np.empty(0), *rows])

    def position(self, service: Ints, processed: Ints) -> Ints:
        if self._single:
            return np.minimum(processed, len(self.hazard) - 1)
        position: Ints = np.minimum(processed, self._last.take(service)) + self._start.take(service)
        return position

    def mean(self, service: Ints) -> Floats | float:
        return self._means.item() if self._single else self._means.take(service)

    def pairs(self, service: Ints) -> Floats | float:
        return self._pairs.item() if self._single else self._pairs.take(service)

    def limited_residual(self, service: Ints, processed: Ints, limit: Ints) -> Floats:
        """E[min(Y, limit) - x | Y > x], at least 1. A limit of 0 is no limit."""
        end = np.maximum(limit, processed + 1)
        here, there = self.position(service, processed), self.position(service, end)
        slots_in_tail = (end - processed) - (there - here)
        log_reach = self._log_survival.take(there) - self._log_survival.take(here)
        reach = np.exp(log_reach + slots_in_tail * self._log_staying.take(there))
        cut = reach * self.residual.take(there) * (limit > 0)
        residual: Floats = np.maximum(self.residual.take(here) - cut, 1.0)
        return residual


class TabledPolicy(Policy):
    """A policy that knows the sizes of jobs."""

    def __init__(self, services: Sequence[Service]) -> None:
        self.table = ServiceTable(services)

    def typical_size(self, jobs: Jobs) -> Floats | float:
        return self.table.mean(jobs.service)
