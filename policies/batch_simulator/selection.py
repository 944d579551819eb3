"""Greedy selection under both capacities, in every replication at once."""

from collections import defaultdict

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.system import System

_FEW = 3  # up to this many winners, taking maxima one by one beats partitioning


class Selector:
    """Keeps each network's best jobs, then the best of those: the same set as a greedy pass."""

    def __init__(self, system: System, scale: int) -> None:
        self._capacity = system.capacity * scale
        buffers = len(system.buffers)
        members: dict[int, list[int]] = defaultdict(list)
        for row, network in enumerate(system.network.tolist()):
            members[network].append(row)

        # Networks of the same shape are handled in one step, as rows[member, network].
        alike: dict[tuple[int, int], list[Ints]] = defaultdict(list)
        for network, rows in members.items():
            capacity = int(system.network_capacity[network])
            if capacity < min(len(rows), self._capacity):
                alike[len(rows), capacity].append(np.add.outer(rows, np.arange(scale) * buffers))
        self._networks = [(np.hstack(blocks), capacity) for (_, capacity), blocks in alike.items()]

    def select(self, priority: Floats, tiebreak: Ints) -> Bools:
        """`priority` is used up. `tiebreak` is positive, and distinct among a replication's jobs."""
        for rows, capacity in self._networks:
            contenders = priority[rows]
            priority[rows] = np.where(_best(contenders, tiebreak[rows], capacity), contenders, -np.inf)
        allowed = priority > -np.inf
        return allowed & _best(priority, tiebreak, self._capacity)


def _best(priority: Floats, tiebreak: Ints, count: int) -> Bools:
    """Marks the `count` highest along the first axis. Priorities of -inf may be marked besides."""
    losers = len(priority) - count
    if losers <= 0:
        return np.ones(priority.shape, dtype=np.bool_)
    if count <= _FEW:
        return _best_in_turn(priority, tiebreak, count)
    cut = np.partition(priority, losers, axis=0)[losers]
    best: Bools = priority >= cut
    tied = (best.sum(axis=0) > count) & (cut > -np.inf)
    if tied.any():
        priority, cut = priority[:, tied], cut[tied]
        rank = tiebreak[:, tied] * (priority == cut) + (priority > cut) * np.iinfo(np.int64).max
        best[:, tied] = rank >= np.partition(rank, losers, axis=0)[losers]
    return best


def _best_in_turn(priority: Floats, tiebreak: Ints, count: int) -> Bools:
    best = np.zeros(priority.shape, dtype=np.bool_)
    for turn in range(count):
        if turn:
            priority = np.where(best, -np.inf, priority)
        rank = tiebreak * (priority == priority.max(axis=0))
        best |= rank == rank.max(axis=0)
    return best
