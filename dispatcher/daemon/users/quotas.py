"""Each user's limits: requests at once, requests in a minute, and tokens in a day.

A user who goes on past their budget needs nothing special of the scheduler. Their weight falls so far that
anybody else goes first, and pauses their answers if need be. That holds for the jobs that they already have.
"""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from typing import Self

from dispatcher.beliefs.prompt import BYTES_PER_TOKEN
from dispatcher.config.daemon import Config
from dispatcher.config.network import TeamUser, User
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.jobs.tally import Tally
from dispatcher.core.views import Views
from dispatcher.daemon.users.directory import Directory
from dispatcher.store.base import DAY, Store, UsageQuery
from policies.guards import OUTWEIGHS

_MINUTE = 60.0
_SPARE = 0.1 / OUTWEIGHS  # of the lightest user's weight


def _today() -> int:
    """The Unix time at which it began, in UTC."""
    return int(time.time()) // DAY * DAY


def _tokens(tally: Tally) -> float:
    return tally.prompt_tokens + tally.output_tokens


class Quotas:
    def __init__(self, directory: Directory, day: int, spent: Mapping[str, float]) -> None:
        """`spent` has each user's tokens on that day."""
        self.directory = directory
        self.on_change: Callable[[], None] = lambda: None  # `applied_to` would now give other weights
        self._day, self._spent = day, defaultdict(float, spent)
        self._open: defaultdict[str, set[Job]] = defaultdict(set)
        self._admitted: defaultdict[str, deque[float]] = defaultdict(deque)  # when, in the last minute

    @classmethod
    async def load(cls, store: Store, directory: Directory, open_jobs: Iterable[Job]) -> Self:
        totals = await store.usage(UsageQuery(day := _today(), ["user"]))
        quotas = cls(directory, day, {str(user): _tokens(tally) for (user,), tally in totals})
        for job in open_jobs:
            quotas._open[job.user].add(job)
        return quotas

    def spent_today(self, user: str) -> float:
        return self._spent.get(user, 0.0)

    def is_on_spare(self, user: str, config: Config) -> bool:
        limits = config.limits_of(user)
        return limits.past_budget == "spare" and self._has_spent(user, limits)

    def applied_to(self, config: Config) -> Config:
        """With the stored users' settings, and the weights of those who are past their budgets."""
        config = config.with_users({name: one.settings for name, one in self.directory.accounts.items()})
        if not (users := [user for user in self._spent if self.is_on_spare(user, config)]):
            return config
        everyone: list[User | None] = [config.default_user, *config.users.values()]
        for network in config.networks.values():
            everyone += [network.default_user, *network.users.values()]
        weight = _SPARE * min((one.weight for one in everyone if one), default=1.0)
        return config.with_users({user: {"weight": weight} for user in users})

    def check(self, user: str, config: Config, views: Views) -> None:
        """Raises `Refused` unless the user may have one more job."""
        limits = config.limits_of(user)
        if limits.daily_tokens and not (limits.past_budget == "spare" and views.plan.policy.weighs):
            self._check_budget(user, limits.daily_tokens, views)
        if limits.at_once and len(self._open_jobs(user, views)) >= limits.at_once:
            raise Refused("limit_reached", f"{user!r} may have {limits.at_once} request(s) open at once", 1.0)
        if limits.per_minute and (wait := self._until_minute_frees(user, limits.per_minute)) > 0:
            raise Refused("rate_limited", f"{user!r} may make {limits.per_minute} request(s) a minute", wait)

    def add(self, job: Job, config: Config) -> None:
        self._open[job.user].add(job)
        if config.limits_of(job.user).per_minute:
            self._admitted[job.user].append(time.monotonic())

    def count(self, job: Job, tally: Tally, config: Config) -> None:
        """The job has finished."""
        self._open[job.user].discard(job)
        if not self._open[job.user]:
            del self._open[job.user]
        if tokens := _tokens(tally):
            was_on_spare = self.is_on_spare(job.user, config)
            self._spent[job.user] += tokens
            if self.is_on_spare(job.user, config) != was_on_spare:
                self.on_change()

    def tend(self) -> None:
        """Call it about once a second."""
        if self._day != _today():
            self._day = _today()
            self._spent.clear()
            self.on_change()
        for user, times in list(self._admitted.items()):
            while times and times[0] < time.monotonic() - _MINUTE:
                times.popleft()
            if not times:
                del self._admitted[user]

    def _has_spent(self, user: str, limits: TeamUser) -> bool:
        return limits.daily_tokens is not None and self.spent_today(user) >= limits.daily_tokens

    def _until_minute_frees(self, user: str, most: int) -> float:
        times = self._admitted[user]
        return times[-most] + _MINUTE - time.monotonic() if len(times) >= most else 0.0

    def _check_budget(self, user: str, budget: int, views: Views) -> None:
        """Open requests count by their prompts, or a burst of them could go far past the budget."""
        if (left := budget - self.spent_today(user)) <= 0:
            message = f"{user!r} has used today's budget of {budget:,} tokens; it is renewed at midnight UTC"
            raise Refused("over_budget", message, self._day + DAY - time.time())
        if (
            sum(job.prompt.size for job in self._open_jobs(user, views) if job.prompt)
            >= left * BYTES_PER_TOKEN
        ):
            message = f"the open requests of {user!r} may use the rest of today's budget of {budget:,} tokens"
            raise Refused("over_budget", message, 1.0)

    def _open_jobs(self, user: str, views: Views) -> set[Job]:
        """One that the store refused has gone without finishing."""
        jobs = self._open.get(user, set())
        jobs -= {job for job in jobs if views.job(job.id) is None}
        return jobs
