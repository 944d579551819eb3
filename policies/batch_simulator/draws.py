"""Arrivals and job sizes. They depend on the seed alone, so every policy meets the same ones."""

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.system import System

_SIZE_BITS = 40  # the resolution of a size's draw; the bits above it name the service
_MOMENTS = 1024  # a slot's requests come in random order, so that no buffer wins every tie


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
        self.replications = replications
        self._lanes = lanes
        self._slot = 0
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
        sizes.ravel()[cells] = self.requests(cells)[0]
        return sizes

    def next_submissions(self, slots: int) -> tuple[Ints, Ints, Ints]:
        """Move on so many slots of one replication: each request's slot, row and size, the earliest first."""
        first, self._slot = self._slot, self._slot + slots
        uniform = self._random.random((slots, len(self._arrival)))
        slot, row = (uniform < self._arrival).nonzero()
        sizes, tickets = self._read(uniform[slot, row], row, first + slot + 1)
        order = tickets.argsort()
        return first + slot[order], row[order], sizes[order]

    def next_arrivals(self) -> Bools:
        """Move on one slot: where a request came."""
        self._slot += 1
        self._random.random(out=self._uniform)
        came = self._uniform < self._arrival[:, None]
        return came if self._lanes == 1 else np.tile(came, self._lanes)

    def requests(self, cells: Ints) -> tuple[Ints, Ints]:
        """For this slot's requests at these flat positions: sizes, and tickets that rise with time."""
        row = cells // self.shape[1]
        if self._lanes > 1:
            cells = row * self.replications + cells % self.replications
        return self._read(self._uniform.ravel()[cells], row, self._slot)

    def _read(self, uniform: Floats, row: Ints, slot: Ints | int) -> tuple[Ints, Ints]:
        # One draw does all. Given an arrival it is still uniform below the arrival chance, and its
        # last bits are independent of the rest.
        moment = (uniform * 2.0**53).astype(np.int64) & (_MOMENTS - 1)
        tickets = (moment + slot * _MOMENTS) * self.shape[0] + row
        return self._sizes(self._service[row], uniform / self._arrival[row]), tickets

    def _sizes(self, service: Ints, quantile: Floats) -> Ints:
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
