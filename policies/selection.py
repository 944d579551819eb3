"""Choosing the best jobs under nested capacities."""

from collections.abc import Sequence

import numpy as np

from policies.arrays import Floats, Ints

_SORT_OUTRIGHT = 256


def select(
    priority: Floats, tiebreak: Ints, group: Ints, parent: Sequence[int], room: list[int]
) -> list[int]:
    """The positions of the jobs to serve, best first.

    Capacities form a tree: a job needs a place in its `group` and in every group above it, up to
    group 0, whose parent is -1. Nested capacities are a matroid, so the greedy choice maximises the
    total priority. The lower `tiebreak` wins a tie, and -inf is never chosen. `room` is used up.
    """
    chosen: list[int] = []
    left = np.flatnonzero(priority > -np.inf)
    batch = max(2 * room[0], _SORT_OUTRIGHT)
    while len(left) and room[0] > 0:
        if len(left) > _SORT_OUTRIGHT:
            left = left[_open_groups(parent, room)[group[left]]]
        best, left = _split_best(left, priority, tiebreak, batch)
        best = best[np.lexsort((tiebreak[best], -priority[best]))]
        for position, leaf in zip(best.tolist(), group[best].tolist(), strict=True):
            node = leaf
            while node >= 0 and room[node] > 0:
                node = parent[node]
            if node >= 0:
                continue
            while leaf >= 0:
                room[leaf] -= 1
                leaf = parent[leaf]
            chosen.append(position)
            if room[0] <= 0:
                break
        batch *= 2
    return chosen


def _open_groups(parent: Sequence[int], room: Sequence[int]) -> np.ndarray:
    is_open = np.append(np.array(room) > 0, True)  # the extra element is the root's parent, -1
    above = np.array([*parent, -1])
    while (above >= 0).any():
        is_open &= is_open[above]
        above = above[above]
    return is_open


def _split_best(positions: Ints, priority: Floats, tiebreak: Ints, count: int) -> tuple[Ints, Ints]:
    """The best `count` positions and the rest, in linear time even when most priorities are equal."""
    if len(positions) <= count:
        return positions, positions[:0]
    values = priority[positions]
    cut = np.partition(values, -count)[-count]
    best = values > cut
    tied = np.flatnonzero(values == cut)
    wanted = count - int(np.count_nonzero(best))
    best[tied[np.argpartition(tiebreak[positions[tied]], wanted - 1)[:wanted]]] = True
    return positions[best], positions[~best]
