"""Runs a batch past its warm-up and counts what happens."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from policies.arrays import Floats, Ints
from policies.base import Guards, Policy
from policies.batch_simulator.batch import Batch, Slot
from policies.batch_simulator.draws import Draws
from policies.batch_simulator.plan import Plan, plan_run
from policies.system import System

_PROGRESS_EVERY = 64  # slots


@dataclass(frozen=True, eq=False)
class Outcome:
    """Ages are means per slot and per copy. Counts are totals over all copies and replications."""

    plan: Plan
    weighted_age: Floats  # by replication
    age: Floats  # by buffer, in the order of `System.buffers`; an empty buffer counts as 0
    completed: Ints  # by buffer
    dropped: Ints  # by buffer
    completion_times: Ints  # element n: the jobs that took n slots from arrival to result
    preemptions: int
    busy: int  # machine slots, `resuming` included
    resuming: int

    @property
    def slots(self) -> int:
        return self.plan.replications * self.plan.length


def simulate(
    system: System,
    policy: Policy,
    *,
    slots: int,
    seed: int,
    scale: int = 1,
    guards: Guards | None = None,
    believed: System | None = None,
    progress: Callable[[float], None] | None = None,
) -> Outcome:
    """Measure `slots` slots in all, on `scale` copies of every network under `scale` times the capacity.

    `policy` is built for the unscaled system, or for `believed`. `progress` gets the fraction done.
    """
    plan = plan_run(system, slots, scale=scale)
    draws = Draws(system, replications=plan.replications, seed=seed, scale=scale)
    batch = Batch(system, policy, draws, guards=guards, believed=believed)
    tally = _Tally(draws.shape)
    steps = plan.warmup + plan.length
    for step in range(steps):
        slot = batch.step()
        if step >= plan.warmup:
            tally.add(slot)
        if progress and (step % _PROGRESS_EVERY == 0 or step == steps - 1):
            progress((step + 1) / steps)
    return tally.outcome(system, plan, scale)


class _Tally:
    def __init__(self, shape: tuple[int, int]) -> None:
        self._age, self._completed, self._dropped = np.zeros((3, *shape), dtype=np.int64)
        self._completion_times = np.zeros(1, dtype=np.int64)
        self._preemptions = self._busy = self._resuming = 0

    def add(self, slot: Slot) -> None:
        self._age += slot.age
        self._dropped += slot.dropped
        self._completed.ravel()[slot.finished] += 1
        self._preemptions += int(np.count_nonzero(slot.preempted))
        self._busy += int(np.count_nonzero(slot.served))
        if slot.stalled is not None:
            self._resuming += int(np.count_nonzero(slot.stalled))
        times = slot.age.ravel()[slot.finished] + 1
        if (longest := int(times.max(initial=0))) >= len(self._completion_times):
            self._completion_times = np.pad(self._completion_times, (0, longest))
        np.add.at(self._completion_times, times, 1)

    def outcome(self, system: System, plan: Plan, scale: int) -> Outcome:
        by_copy = (scale, len(system.buffers), plan.replications)
        age = self._age.reshape(by_copy).mean(axis=0) / plan.length
        return Outcome(
            plan=plan,
            weighted_age=(system.weight[:, None] * age).sum(axis=0),
            age=age.mean(axis=1),
            completed=self._completed.reshape(by_copy).sum(axis=(0, 2)),
            dropped=self._dropped.reshape(by_copy).sum(axis=(0, 2)),
            completion_times=np.trim_zeros(self._completion_times, "b"),
            preemptions=self._preemptions,
            busy=self._busy,
            resuming=self._resuming,
        )
