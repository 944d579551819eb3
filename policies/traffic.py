"""What one network's users have been seen to do. Each observation takes constant time."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from policies.histogram import Histogram

_PRIOR_GAP = 10.0  # slots to an arrival, before any has been seen
_MEMORY = 400  # observations that a running mean spans
_MAX_USERS = 20_000  # in each of a network's two pools
_REGULAR = 4  # observations that make a visitor a regular

_MAX_DISTINCT = 64
_MIN_JOBS = 8  # before a user is compared with the rest, and again before its own sizes are used
_MIN_DIFFERENCE = 0.1  # in mean log size
_DISTINCT_Z, _ALIKE_Z = 4.5, 2.0
_DORMANT = 4096  # jobs of others, after which a distinct user may lose its place


class Habits(NamedTuple):
    """Running means for one user, each beside the number of observations in it."""

    arrivals: int = 0
    idle: float = 0.0
    jobs: int = 0
    deviation: float = 0.0  # of log size from the network's mean at the time, so that shared drift cancels


class Distinct(NamedTuple):
    sizes: Histogram
    last_job: int  # `Traffic.jobs` at the time


@dataclass(slots=True)
class Traffic:
    sizes: Histogram = field(default_factory=Histogram)
    jobs: int = 0
    log_size: float = 0.0
    log_size_variance: float = 0.0
    arrivals: int = 0
    log_gap: float = math.log(_PRIOR_GAP)
    # Two pools, least recently seen first, so that a flood of one-off names can't push out real users.
    visitors: dict[str, Habits] = field(default_factory=dict)
    regulars: dict[str, Habits] = field(default_factory=dict)
    distinct: dict[str, Distinct] = field(default_factory=dict)  # users whose sizes differ from the rest's

    def observe_service(self, user: str, slots: int, finished: bool) -> None:
        self.sizes.add(slots, finished)
        habits = self._habits(user)
        deviation = math.log(slots) - self.log_size
        # A job cut short says how a user compares only if it was already longer than most.
        if finished or deviation > 0:
            self.jobs += 1
            share = 1 / min(self.jobs, _MEMORY)
            self.log_size += share * deviation
            self.log_size_variance = (1 - share) * (self.log_size_variance + share * deviation**2)
            jobs = min(habits.jobs + 1, _MEMORY)
            mean = habits.deviation + ((1 - share) * deviation - habits.deviation) / jobs
            habits = Habits(habits.arrivals, habits.idle, jobs, mean)
            self._remember(user, habits)
        self._follow_if_distinct(user, habits, slots, finished)

    def observe_idle(self, user: str, slots: int) -> None:
        old = self._habits(user)
        arrivals = min(old.arrivals + 1, _MEMORY)
        idle = old.idle + (slots - old.idle) / arrivals
        self._remember(user, Habits(arrivals, idle, old.jobs, old.deviation))
        self.arrivals += 1
        self.log_gap += (math.log1p(idle) - self.log_gap) / min(self.arrivals + 1, _MEMORY)

    def arrival(self, user: str | None) -> float:
        """The user's chance of a request per idle slot. None stands for a user never seen."""
        habits = _UNSEEN if user is None else self._habits(user)
        # The network's typical gap counts as one observation. In logs, since gaps differ by magnitudes.
        return math.exp(-(habits.arrivals * math.log1p(habits.idle) + self.log_gap) / (habits.arrivals + 1))

    def own_sizes(self) -> dict[str, Histogram]:
        """Of the users who differ, and have been followed for long enough to say how."""
        return {user: own.sizes for user, own in self.distinct.items() if own.sizes.jobs >= _MIN_JOBS}

    def copy(self) -> Self:
        return replace(
            self,
            sizes=self.sizes.copy(),
            visitors=self.visitors.copy(),
            regulars=self.regulars.copy(),
            distinct={user: Distinct(own.sizes.copy(), own.last_job) for user, own in self.distinct.items()},
        )

    def rescale(self, factor: float) -> None:
        self.sizes = self.sizes.rescaled(factor)
        self.log_size = max(self.log_size + math.log(factor), 0.0)
        self.log_gap = math.log1p(math.expm1(self.log_gap) * factor)
        for pool in self.visitors, self.regulars:
            pool.update({user: habits._replace(idle=habits.idle * factor) for user, habits in pool.items()})
        for user, own in self.distinct.items():
            self.distinct[user] = Distinct(own.sizes.rescaled(factor), own.last_job)

    def _habits(self, user: str) -> Habits:
        return self.regulars.get(user) or self.visitors.get(user) or _UNSEEN

    def _remember(self, user: str, habits: Habits) -> None:
        self.visitors.pop(user, None)
        self.regulars.pop(user, None)
        pool = self.regulars if habits.arrivals + habits.jobs >= _REGULAR else self.visitors
        pool[user] = habits
        if len(pool) > _MAX_USERS:
            # Many at once: finding a dict's first key gets slow after repeated deletions at its front.
            for stale in list(pool)[: _MAX_USERS // 10]:
                del pool[stale]

    def _follow_if_distinct(self, user: str, habits: Habits, slots: int, finished: bool) -> None:
        own = self.distinct.pop(user, None)
        if not self._differs(habits, _ALIKE_Z if own else _DISTINCT_Z):
            return
        if len(self.distinct) >= _MAX_DISTINCT:
            quietest = next(iter(self.distinct))
            if self.jobs - self.distinct[quietest].last_job < _DORMANT:
                return
            del self.distinct[quietest]
        sizes = own.sizes if own else Histogram()
        sizes.add(slots, finished)
        self.distinct[user] = Distinct(sizes, self.jobs)

    def _differs(self, habits: Habits, z: float) -> bool:
        if habits.jobs < _MIN_JOBS:
            return False
        standard_error = math.sqrt(self.log_size_variance / habits.jobs)
        return abs(habits.deviation) > max(z * standard_error, _MIN_DIFFERENCE)


_UNSEEN = Habits()
