"""Keeps the books of one run of the real core."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dispatcher.replay.result import Result, Stint
from dispatcher.replay.workload import Workload
from policies.arrays import Floats, Ints

_BATCHES = 20


@dataclass(slots=True)
class Task:
    buffer: int
    born: int
    buffered: int | None = None  # when it left the backlog, if it has


class Ledger:
    """A job costs its age in each slot in which it has a buffer, as in the daemon's metric."""

    def __init__(self, workload: Workload) -> None:
        self._workload = workload
        buffers = len(workload.buffers) * workload.scale
        self._jobs = array("q")  # four numbers each: buffer, arrival, end of its wait in the backlog, end
        self._dropped = np.zeros(buffers, dtype=np.int64)

    def drop(self, buffer: int, now: int) -> None:
        if now >= self._workload.warmup:
            self._dropped[buffer] += 1

    def leave(self, task: Task, now: int) -> None:
        self._jobs.extend((task.buffer, task.born, now if task.buffered is None else task.buffered, now))

    def close(
        self, end: int, unfinished: Iterable[Task], stints: Ints, weight: Floats, capacity: int
    ) -> Result:
        """`weight` and `capacity` are those of one copy."""
        workload, finished = self._workload, len(self._jobs) // 4
        for task in unfinished:
            self.leave(task, end)
        buffer, born, first, left = np.asarray(self._jobs).reshape(-1, 4).T
        start, count, scale = workload.warmup, len(workload.buffers), workload.scale
        buffer = buffer % count

        def gathered(since: int, until: int) -> Floats:
            """Each job's age, summed over these slots and averaged over them and the copies."""
            low, high = np.clip(first, since, until), np.clip(left, since, until)
            age: Floats = (high - low) * ((low + high - 1) / 2 - born) / ((until - since) * scale)
            return age

        edges = np.linspace(start, end, min(_BATCHES, end - start) + 1).astype(np.int64).tolist()
        samples = [(weight[buffer] * gathered(*batch)).sum() for batch in pairwise(edges)]
        age = np.bincount(buffer, gathered(start, end), count).astype(np.float64)
        counted = np.flatnonzero(left[:finished] > start)
        stints = stints.reshape(-1, len(Stint._fields))
        _, began, worked_from, stopped, preempted = stints.T
        began, worked_from = np.maximum(began, start), np.maximum(worked_from, start)
        return Result(
            buffers=workload.buffers,
            slots=end - start,
            scale=scale,
            capacity=capacity,
            weighted_age=float((weight * age).sum()),
            samples=np.array(samples),
            age=age,
            completed=np.bincount(buffer[counted], minlength=count),
            dropped=self._dropped.reshape(scale, count).sum(axis=0),
            completion_times=np.bincount((left - born)[counted]),
            preemptions=int(preempted[stopped >= start].sum()),
            busy=int((np.maximum(stopped, start) - began).sum()),
            resuming=int((worked_from - began).sum()),
            stints=stints,
        )
