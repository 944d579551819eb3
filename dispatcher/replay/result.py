"""What one policy did on one workload."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from policies.arrays import Floats, Ints

# Student's t at 97.5%, by degrees of freedom from 1.
_T = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365)


class Stint(NamedTuple):
    """A job's time on a machine, from a start or resume until it stopped."""

    buffer: int
    start: int
    works_from: int  # later than `start` by the cost of resuming
    end: int
    preempted: bool


@dataclass(frozen=True)
class EngineUse:
    name: str
    completed: int
    busy: float  # the share of the time in which it had a request


@dataclass(frozen=True)
class EngineFigures:
    """A run on simulated engines. Times are seconds, and every open request counts, waiting or not."""

    weighted_age_seconds: float
    weighted_age_per_request: float  # in seconds squared
    sessions: int  # of two or more calls
    session_wait_mean: float | None  # the sum of such a session's completion times
    completion_mean_seconds: float
    completion_p50_seconds: float
    completion_p99_seconds: float
    completion_max_seconds: float
    first_token_mean: float
    first_token_p50: float
    first_token_p99: float
    cache_hits: float  # the share of prompt tokens that weren't read
    model_loads: int
    machines: list[EngineUse]


@dataclass(frozen=True, eq=False)
class Result:
    """Ages are means per slot and per copy. Counts are totals over all copies."""

    buffers: Sequence[tuple[str, str]]  # (network, user)
    slots: int
    scale: int
    capacity: int  # of one copy
    weighted_age: float
    samples: Floats  # the weighted age of each replication, or of each batch of one long run
    age: Floats  # by buffer
    completed: Ints  # by buffer
    dropped: Ints  # by buffer
    completion_times: Ints  # element n: the jobs that took n slots from arrival to result
    preemptions: int
    busy: int  # machine slots, `resuming` included
    resuming: int
    stints: Ints | None = None  # rows of `Stint`; only the real core keeps them
    engines: EngineFigures | None = None

    @property
    def objective(self) -> float:
        """What policies are compared by. With sessions the span depends on the policy, so it is left out."""
        if self.engines and self.engines.sessions:
            return self.engines.weighted_age_per_request
        return self.engines.weighted_age_seconds if self.engines else self.weighted_age

    @property
    def ci95(self) -> float | None:
        """Half the width of the 95% confidence interval of `weighted_age`."""
        freedom = len(self.samples) - 1
        if freedom < 1:
            return None
        t = _T[freedom - 1] if freedom <= len(_T) else 1.96 + 2.37 / freedom + 3.2 / freedom**2
        return t * float(self.samples.std(ddof=1)) / math.sqrt(len(self.samples))

    @property
    def drop_rate(self) -> float:
        return _share(int(self.dropped.sum()), int(self.dropped.sum() + self.completed.sum()))

    @property
    def throughput(self) -> float:
        """Jobs completed in a slot, by one copy."""
        return int(self.completed.sum()) / (self.slots * self.scale)

    @property
    def use(self) -> float:
        return self.busy / (self.slots * self.scale * self.capacity)

    @property
    def resume_share(self) -> float:
        """The part of the machines' work that went on resuming."""
        return _share(self.resuming, self.busy)

    def completion_time(self, quantile: float) -> int | None:
        jobs = np.cumsum(self.completion_times)
        if not len(jobs) or not jobs[-1]:
            return None
        return int(np.searchsorted(jobs, quantile * jobs[-1]))

    def as_json(self, by_user: bool = True) -> dict[str, Any]:
        summary: dict[str, Any] = {
            "weighted_age": self.weighted_age,
            "ci95": self.ci95,
            "completed": int(self.completed.sum()),
            "dropped": int(self.dropped.sum()),
            "preemptions": self.preemptions,
            "drop_rate": self.drop_rate,
            "completion_p50": self.completion_time(0.5),
            "completion_p99": self.completion_time(0.99),
            "throughput": self.throughput,
            "use": self.use,
            "resume_share": self.resume_share,
            "slots": self.slots,
            **(asdict(self.engines) if self.engines else {}),
        }
        if by_user:
            columns = self.buffers, self.age.tolist(), self.completed.tolist(), self.dropped.tolist()
            summary["users"] = [
                {"network": network, "user": user, "age": age, "completed": completed, "dropped": dropped}
                for (network, user), age, completed, dropped in zip(*columns, strict=True)
            ]
        return summary


def _share(part: int, whole: int) -> float:
    return part / whole if whole else 0.0
