"""A plan's working copy of the engines: each as it stands, with the calls that the plan has given it."""

import copy
import math
from collections import Counter
from collections.abc import Hashable
from statistics import median

from policies.engines import constants as k
from policies.engines.demand import Demand
from policies.engines.engine import Engine, Run
from policies.engines.pace import CHUNK, TYPICAL, Pace
from policies.engines.residents import Claims
from policies.engines.snapshot import Call, Limit, Queue, Site

_DOUBT_SECONDS = 300.0  # after this long unused, a slow engine's pace is taken to be halfway to the usual


class Market:
    """One network's engines, and what their time is worth to the jobs that aren't on them."""

    def __init__(self, queue: Queue, taken: Counter[Hashable], prices: bool, now: float) -> None:
        self.now = now
        self.prices = prices
        self.taken = taken  # the places that the plan has given away, by limit
        known = [pace for site in queue.sites if (pace := site.engine.pace)] or [TYPICAL]
        self.typical = known[0] if len(known) == 1 else Pace(*map(median, zip(*known, strict=True)))
        # The waiting jobs, shared over the engines.
        share = 1 / max(1, len(queue.sites))
        self.waiting, self.waiting_weight = queue.rate * share, queue.weight * share
        self.waiting_tokens = queue.tokens * share
        self.standings = {site.id: Standing(site, self) for site in queue.sites}
        mean_price = share * sum(one.price for one in self.standings.values())
        fastest = min((one.pace.read for one in self.standings.values()), default=0.0)
        self.future = k.FUTURE * mean_price * fastest  # for each token read, the cost to jobs yet to come
        self.smallest_held = math.inf  # the fewest new tokens of a call that is held for room

    @property
    def batch(self) -> float:
        """The jobs that a new one can expect to share an engine with, itself included."""
        return 1 + sum(one.jobs for one in self.standings.values()) / max(1, len(self.standings))

    @property
    def gap(self) -> float:
        """The typical time between one job's tokens."""
        gaps = [one.pace.gap(one.jobs + 1, one.context) * one.stretch for one in self.standings.values()]
        return median(gaps) if gaps else self.typical.step


class Standing:
    def __init__(self, site: Site, market: Market) -> None:
        engine, load, now = site.engine, site.engine.load, market.now
        self.site, self.engine, self.market = site, engine, market
        self.pace = pace = _doubted(engine, market.typical, now)
        self.jobs, self.context = len(engine.runs), load.context
        self.left = load.weighted_left / load.weight if load.weight else 0.0  # their mean tokens to write
        self.claims = Claims()
        self.queued = 0  # the calls that are held for a place here
        self.freed: tuple[Hashable, ...] = ()  # the limits in which a job is taken to have stopped
        gap = pace.gap(self.jobs, self.context)
        self._lead = k.LEAD_STEPS * gap + 2 * site.round_trip
        self.unread = max(0.0, engine.unread(pace, now))  # seconds until it has read its prompts
        # Prompts that arrive later will lengthen its steps by this factor.
        self.stretch = 1 / (1 - min(engine.reading.at(now) * pace.read, k.MOST_READING))
        ages = load.weight * (now + self.unread - engine.origin) - load.weighted_birth
        self.price = max(0.0, ages + load.weighted_left * gap * self.stretch)
        self.is_finishing = self._should_finish_answers()

    @property
    def is_reading(self) -> bool:
        return self.unread > self._lead

    @property
    def is_open(self) -> bool:
        """Whether it could begin a small call now."""
        is_busy = self.market.prices and (self.is_reading or self.is_finishing)
        return not is_busy and self.full_limit() is None

    def gap_for(self, demand: Demand) -> float:
        """The time between a call's tokens here."""
        return self.pace.gap(self.jobs + 1, self.context + demand.context + demand.left / 2) * self.stretch

    def full_limit(self) -> Limit | None:
        taken = self.market.taken
        for limit in self.site.limits:
            if limit.free + (limit.name in self.freed) <= taken.get(limit.name, 0):
                return limit
        return None

    def wait_for_place(self, call: Call, limit: Limit) -> float:
        assert call.demand is not None
        sharing = [self] if limit is self.site.limits[0] else self.market.standings.values()
        turnover = sum(one.engine.load.turnover for one in sharing) or 1 / call.demand.left
        return self._at_least_again(call, (self.queued + 1) * self.gap_for(call.demand) / turnover)

    def wait_for_memory(self, call: Call, lacking: float) -> float:
        assert call.demand is not None
        release = self.engine.load.release or self.context / call.demand.left
        return self._at_least_again(call, min(lacking, self.context) / release * self.gap_for(call.demand))

    def add(self, demand: Demand, rate: float) -> None:
        """A call will run here, so later ones see it."""
        self.left += (demand.left - self.left) * rate / (self.price + rate)
        self.jobs, self.context, self.price = self.jobs + 1, self.context + demand.context, self.price + rate

    def without(self, run: Run | None, limits: tuple[Hashable, ...]) -> "Standing":
        """As it would stand once a job had stopped, which has a place in these limits."""
        after = copy.copy(self)
        after.freed = limits
        if run:
            demand, age = run.demand, self.market.now - run.born
            after.jobs, after.context = self.jobs - 1, self.context - demand.context
            after.price = max(0.0, self.price - run.weight * (age + demand.left * self.gap_for(demand)))
            if run in self.engine.readers:
                after.unread = max(0.0, self.unread - self.engine.reading_time(self.pace, run.uncached))
        return after

    def _at_least_again(self, call: Call, seconds: float) -> float:
        """Answers can far outlast our estimates, so a call that has waited in vain expects as long again."""
        runs = self.engine.runs
        unchanged = self.market.now - next(reversed(runs.values())).started_at if runs else 0.0
        return max(seconds, min(unchanged, call.age))

    def _should_finish_answers(self) -> bool:
        """Whether its answers should end before it reads its share of the waiting prompts.

        A step with no prompt in it delays the waiting jobs. But an answer that would have ended among
        their prompts is then spared one step's reading.
        """
        engine, market, pace = self.engine, self.market, self.pace
        if not (self.left and market.waiting_tokens * pace.read > k.BACKLOG_STEPS * pace.step):
            return False
        is_writing = engine.facts is not None and market.now - engine.wrote_at < self._lead
        is_efficient = engine.stepping.at(market.now) * pace.step < k.MOST_STEPPING
        spared = pace.read * min(CHUNK, market.waiting_tokens / self.left)
        return is_writing and is_efficient and k.FINISHING * self.price * spared > market.waiting * pace.step


def _doubted(engine: Engine, typical: Pace, now: float) -> Pace:
    """An engine that is thought slow gets no jobs, so without doubt it could never show that it isn't."""
    pace, unused = engine.pace, now - engine.fitted_at
    if pace is None:
        return typical
    if engine.runs or unused < _DOUBT_SECONDS / 10:
        return pace
    trust = math.exp2(-unused / _DOUBT_SECONDS)
    return Pace(
        *(min(own, trust * own + (1 - trust) * 0.9 * usual) for own, usual in zip(pace, typical, strict=True))
    )
