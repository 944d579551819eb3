"""Arrivals and job sizes. They depend on the seed alone, so every policy meets the same ones."""

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.system import System

_SIZE_BITS = 40  # the resolution of a size's draw; the bits above it name the service


class Draws:
    """Arrays are (buffers, replications). At a scale, copy c of buffer b is row c * len(buffers) + b.

    With `lanes`, the replications repeat that many times side by side, draw for draw.
    """

    def __init__(
        self, system: System, *, replications: int, seed: int, scale: int = 1, lanes: int = 1
    ) -> None:
        self._random = np.random.default_rng([abs(seed), seed < 0])
        self._arrival = np.tile(system.arrival, scale)
        self._service = np.tile(system.service, scale)
        self._lanes = lanes
        self._uniform = np.ones((len(self._arrival), replications))
        self.shape = (len(self._arrival), replications * lanes)

        # One sorted table holds every service's P(Y <= y), so one search serves them all.
        survival = [np.cumprod(np.append(1, 1 - service.hazard[:-1])) for service in system.services]
        self._steps = np.concatenate(
            [_keys(np.array(number), 1 - alive) for number, alive in enumerate(survival)]
        )
        self._length = np.array([len(alive) for alive in survival])
        self._first = np.cumsum(self._length) - self._length
        self._tail_mass = np.array([alive[-1] for alive in survival])
        tail_hazard = np.array([service.hazard[-1] for service in system.services])
        self._tail_decay = np.log1p(-np.minimum(tail_hazard, 1 - 1e-16))

    def next_sizes(self) -> Ints:
        """Move on one slot: the size of each buffer's request, or 0 where none came."""
        cells = np.flatnonzero(self.next_arrivals())
        sizes = np.zeros(self.shape, dtype=np.int64)
        sizes.ravel()[cells] = self.sizes(cells)
        return sizes

    def next_arrivals(self) -> Bools:
        """Move on one slot: where a request came."""
        self._random.random(out=self._uniform)
        came = self._uniform < self._arrival[:, None]
        return came if self._lanes == 1 else np.tile(came, self._lanes)

    def sizes(self, cells: Ints) -> Ints:
        """The sizes of this slot's requests at these flat positions."""
        row = cells // self.shape[1]
        if self._lanes > 1:
            replications = self._uniform.shape[1]
            cells = row * replications + cells % replications
        # Given an arrival, its draw is still uniform below the arrival chance.
        quantile = self._uniform.ravel()[cells] / self._arrival[row]
        service = self._service[row]
        found = self._steps.searchsorted(_keys(service, quantile), "right")
        sizes: Ints = found - self._first[service]
        beyond = np.flatnonzero(sizes == self._length[service])
        if beyond.size:
            service = service[beyond]
            depth = np.log(np.clip((1 - quantile[beyond]) / self._tail_mass[service], 1e-300, 1))
            sizes[beyond] += (depth / self._tail_decay[service]).astype(np.int64)
        return sizes


def _keys(service: Ints, chance: Floats) -> Ints:
    keys: Ints = (service << (_SIZE_BITS + 1)) + (chance * 2.0**_SIZE_BITS).astype(np.int64)
    return keys
