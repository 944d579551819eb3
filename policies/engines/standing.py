"""A plan's working copy of the engines: each as it stands, with the calls that the plan has given it."""

import copy
import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median

from policies.engines import constants as k
from policies.engines.demand import Demand
from policies.engines.engine import Engine, Run
from policies.engines.host import Host
from policies.engines.pace import CHUNK, TYPICAL, Pace
from policies.engines.residents import Claims
from policies.engines.snapshot import Call, Limit, Queue, Site

_HEADROOM = 256  # tokens of memory that are left free beyond a prompt
_LONGEST_TRUST = 300.0  # seconds


@dataclass(slots=True)
class Bookings:
    """What the plan has given away so far, in every network."""

    places: Counter[Hashable] = field(default_factory=Counter)  # by limit
    loads: dict[Host, Engine] = field(default_factory=dict)  # the model that each machine is to load next
    standings: dict[Engine, "Standing"] = field(default_factory=dict)


class Market:
    """One network's engines, and what their time is worth to the jobs that aren't on them."""

    def __init__(self, queue: Queue, bookings: Bookings, prices: bool, now: float) -> None:
        self.now = now
        self.prices = prices
        self.bookings = bookings
        known = [pace for site in queue.sites if (pace := site.engine.pace)]
        # Until a prompt has been timed, the most overdue one is taken to be half read.
        lateness = 0.0 if known else max((site.engine.lateness(now) for site in queue.sites), default=0.0)
        self.is_guessing = lateness > 1
        known = known or [TYPICAL.scaled(2 * lateness) if self.is_guessing else TYPICAL]
        self.typical = known[0] if len(known) == 1 else Pace(*map(median, zip(*known, strict=True)))
        self.fastest = min(known, key=lambda pace: pace.read * pace.step)
        # The waiting jobs, shared over the engines.
        share = 1 / max(1, len(queue.sites))
        self.waiting, self.waiting_weight = queue.rate * share, queue.weight * share
        self.waiting_tokens = queue.tokens * share
        self.standings = {site.id: Standing(site, self) for site in queue.sites}
        bookings.standings.update((one.engine, one) for one in self.standings.values())
        self.waiting_jobs, self.rate = queue.jobs, queue.first_rate + queue.rate  # on all the engines
        self.copies = sum(site.engine.host.is_loaded(site.engine) for site in queue.sites)  # of its model
        mean_price = share * sum(one.price for one in self.standings.values())
        # For each token read, the cost to jobs that are yet to come.
        self.future = k.FUTURE * mean_price * self.fastest.read

    @cached_property
    def least_occupancy(self) -> float:
        return min(one.occupancy for one in self.standings.values())

    @property
    def batch(self) -> float:
        """The jobs that a new one can expect to share an engine with, itself included."""
        return 1 + sum(one.jobs for one in self.standings.values()) / max(1, len(self.standings))

    @property
    def loading(self) -> float:
        """The seconds of loading that count as a job's work, which they do if its model is loaded nowhere."""
        engines = () if self.copies else (one.engine for one in self.standings.values())
        return k.LOADS * min((engine.host.load_seconds(engine) for engine in engines), default=0.0)

    @property
    def gap(self) -> float:
        """The typical time between one job's tokens."""
        gaps = [one.pace.gap(one.jobs + 1, one.context) * one.stretch for one in self.standings.values()]
        return median(gaps) if gaps else self.typical.step


class Standing:
    def __init__(self, site: Site, market: Market) -> None:
        engine, load, now = site.engine, site.engine.load, market.now
        self.site, self.engine, self.market = site, engine, market
        self.pace = pace = _doubted(engine, market)
        self.jobs, self.context = len(engine.runs), load.context
        self.left = load.weighted_left / load.weight if load.weight else 0.0  # their mean tokens to write
        self.memory = engine.memory
        self.claims = Claims()
        self.added: list[Demand] = []  # the calls that the plan has given it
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
    def occupancy(self) -> float:
        return self.engine.occupancy(self.market.now).share

    @property
    def is_reading(self) -> bool:
        """A guess holds nothing back, since an overdue prompt may really be a silent answer."""
        return self.unread > self._lead and not self.market.is_guessing

    @property
    def is_open(self) -> bool:
        """Whether it could begin a small call now."""
        is_busy = self.market.prices and (self.is_reading or self.is_finishing)
        return not is_busy and self.full_limit() is None

    def gap_for(self, demand: Demand) -> float:
        """The time between a call's tokens here."""
        return self.pace.gap(self.jobs + 1, self.context + demand.context + demand.left / 2) * self.stretch

    def full_limit(self) -> Limit | None:
        taken = self.market.bookings.places
        for limit in self.site.limits:
            if limit.free + (limit.name in self.freed) <= taken.get(limit.name, 0):
                return limit
        return None

    def wait_for_place(self, call: Call, limit: Limit) -> float:
        assert call.demand is not None
        sharing = [self] if limit is self.site.limits[0] else self.market.standings.values()
        turnover = sum(one.engine.load.turnover for one in sharing) or 1 / call.demand.left
        return self._at_least_again(call, (self.queued + 1) * self.gap_for(call.demand) / turnover)

    def lacking_memory(self, demand: Demand) -> float:
        """The tokens by which the call wouldn't fit beside the others."""
        if not self.jobs or self.memory == math.inf:
            return 0.0
        lacking = self.context + demand.context - self.memory
        # Other engines make a request wait, but llama.cpp breaks off every answer when its memory is full.
        if self.engine.facts and self.engine.facts.slotted:
            running = (run.demand for run in self.engine.runs.values())
            return lacking + sum(one.ample_answer for one in (*running, *self.added, demand))
        if not self.market.prices or lacking + _HEADROOM <= 0:
            return 0.0
        return lacking + _HEADROOM - self.engine.shared_tokens([*self.added, demand])

    def wait_for_memory(self, call: Call, lacking: float) -> float:
        assert call.demand is not None
        release = self.engine.load.release or self.context / call.demand.left
        return self._at_least_again(call, min(lacking, self.context) / release * self.gap_for(call.demand))

    def add(self, demand: Demand, rate: float) -> None:
        """A call will run here, so later ones see it."""
        self.left += (demand.left - self.left) * rate / (self.price + rate)
        self.added.append(demand)
        self.jobs, self.context, self.price = self.jobs + 1, self.context + demand.context, self.price + rate

    def without(self, run: Run | None, limits: tuple[Hashable, ...]) -> "Standing":
        """With one job out of the way. Its steps stay as long, since that job or another will be back."""
        after = copy.copy(self)
        after.freed = limits
        if run:
            after.memory = self.memory + run.demand.context
            after.claims = replace(self.claims, stopping=run.resident)
            if run in self.engine.readers:
                after.unread = max(0.0, self.unread - self.engine.reading_time(self.pace, run.uncached))
        return after

    def before(self, run: Run) -> "Standing":
        """As it would stand if this job weren't on it."""
        before, demand = self.without(run, tuple(limit.name for limit in self.site.limits)), run.demand
        before.jobs, before.context = self.jobs - 1, self.context - demand.context
        rate = run.weight * (self.market.now - run.born + demand.left * self.gap_for(demand))
        before.price = max(0.0, self.price - rate)
        return before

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


def _doubted(engine: Engine, market: Market) -> Pace:
    """An engine that is thought slow gets no jobs, so without doubt it could never show that it isn't.

    Unused, it comes to pass for the fastest: the sooner, the fewer of its prompts we have timed.
    """
    pace = engine.pace
    if pace is None:
        return market.typical
    trusted = min(4.0 ** min(engine.fit.prompts - 1, 8), _LONGEST_TRUST)
    unused = market.now - max(engine.fitted_at, engine.wrote_at)
    if engine.runs or unused < trusted / 10:
        return pace
    trust = math.exp2(-unused / trusted)
    return Pace(*(own**trust * best ** (1 - trust) for own, best in zip(pace, market.fastest, strict=True)))
