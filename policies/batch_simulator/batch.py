"""The state of many replications, and the slot that moves them on."""

from typing import NamedTuple

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.base import Guards, Jobs, Policy
from policies.batch_simulator.draws import Draws
from policies.batch_simulator.selection import Selector
from policies.guards import priorities
from policies.system import System

_RUNNING = 1 << 61  # outranks any seniority in a tiebreak


class Slot(NamedTuple):
    """What happened in one slot. Arrays are (buffers, replications), as in `Draws`."""

    age: Ints  # what the slot charged; 0 for an empty buffer
    dropped: Bools
    served: Bools
    preempted: Bools
    stalled: Bools | None  # served without progress, to resume; None where resuming is free
    finished: Ints  # flat positions


class Batch:
    """Starts empty. Ties go to the running job, then to the one submitted first.

    `believed` is the system as the policy sees it: the same buffers, with other parameters.

    Resuming: each buffer keeps a debt. A resume sets it to its fractional part plus the network's
    cost, and a slot served with a debt of 1 or more pays 1 and makes no progress. In the first
    replication, debts start at 0.
    """

    def __init__(
        self,
        system: System,
        policy: Policy,
        draws: Draws,
        *,
        guards: Guards | None = None,
        believed: System | None = None,
    ) -> None:
        self.policy = policy
        self._guards = guards or Guards()
        self._draws = draws
        rows, replications = draws.shape[0], draws.replications
        scale = rows // len(system.buffers) if rows else 1
        self._selector = Selector(system, scale)

        believed = believed or system
        profiles = [believed.profile(*buffer) for buffer in system.buffers]
        if None in profiles:
            raise ValueError("The believed system lacks some of the true system's buffers.")
        seen = np.array(profiles * scale, dtype=np.float64).reshape(rows, 4).T[:, :, None]
        self._network, self._service = seen[:2].astype(np.int64)
        self._weight, self._arrival = np.ascontiguousarray(seen[2:])
        cost = np.array([network.resume_cost for network in system.spec.networks.values()], dtype=np.float64)
        self._resume_cost = cost[np.tile(system.network, scale), None] if cost.any() else None

        self._age, self._processed, self._size, self._stint = np.zeros((4, *draws.shape), dtype=np.int64)
        self._held, self._running = np.zeros((2, *draws.shape), dtype=np.bool_)
        self._seniority = np.ones(draws.shape, dtype=np.int64)
        # Debts start spread over [0, 1), or short runs would round most resume costs down.
        self._debt = np.zeros(draws.shape) + np.arange(draws.shape[1]) % replications / replications
        # Once glibc has freed a large block, it stops handing each step's temporaries back to the
        # kernel and faulting them in again, which otherwise takes most of the time.
        np.empty(16 << 20, dtype=np.uint8)

    def step(self) -> Slot:
        dropped = self._admit()
        served = self._select()
        changed = served ^ self._running
        preempted = changed & self._running
        stalled = None if self._resume_cost is None else self._stall(served, changed, self._resume_cost)
        self._processed += served if stalled is None else served & ~stalled
        finished = np.flatnonzero(served & (self._processed == self._size))

        age = self._age
        self._running = served.copy()
        self._held.ravel()[finished] = self._running.ravel()[finished] = False
        self._age = age + self._held
        self._stint *= ~changed
        self._stint += self._held
        for counter in (self._age, self._processed, self._stint):
            counter.ravel()[finished] = 0
        return Slot(age, dropped, served, preempted, stalled, finished)

    def _admit(self) -> Bools:
        came = self._draws.next_arrivals()
        dropped = came & self._held
        admitted = np.flatnonzero(came ^ dropped)
        sizes, tickets = self._draws.requests(admitted)
        self._size.ravel()[admitted] = sizes
        self._seniority.ravel()[admitted] = _RUNNING - tickets
        self._held |= came
        return dropped

    def _select(self) -> Bools:
        jobs = Jobs(
            age=self._age,
            processed=self._processed,
            weight=self._weight,
            arrival=self._arrival,
            network=self._network,
            service=self._service,
            running=self._running,
            stint=self._stint,
            resume_cost=self._resume_cost,
        )
        priority = np.where(self._held, priorities(self.policy, self._guards, jobs), -np.inf)
        return self._selector.select(priority, self._seniority + self._running * _RUNNING)

    def _stall(self, served: Bools, changed: Bools, cost: Floats) -> Bools:
        row, column = np.nonzero(served & changed & (self._processed > 0))
        self._debt[row, column] = self._debt[row, column] % 1 + cost[row, 0]
        stalled = served & (self._debt >= 1)
        self._debt -= stalled
        return stalled
