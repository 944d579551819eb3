"""Makes the snapshot from which `policies.engines.plan` decides. Which engines may run a job is said here."""

import heapq
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache

import numpy as np

from dispatcher.core.entities import Assignment, Entry, Network, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.places import SERVER
from dispatcher.core.machines.suitability import context_for, may_take, suits
from dispatcher.core.transitions import STOPPING
from policies.arrays import Floats
from policies.engines.snapshot import Call, Limit, Queue, Rival, Site, Snapshot
from policies.engines.standing import Bookings, Market
from policies.guards import OVERDUE

# These bound the work of one slot.
_ESTIMATES = 4  # waiting jobs whose size is estimated again
_MOVERS = 2

_MOST_RESTARTS = 3  # a restart loses all of a job's work, so without a limit it might never end
_SETTLING_SECONDS = 1.0  # a job isn't moved sooner, and each engine offers its jobs this often


class Survey:
    def __init__(self, jobs: Lifecycle, priority: Callable[[float], Floats]) -> None:
        self._jobs = jobs
        self._ranking = jobs.ranking
        self._fleet = jobs.fleet
        self._priority = priority
        self._offers: dict[int, Offer] = {}  # by `Site.id`
        self._movers: list[Assignment] = []
        self._turn = 0

    def refresh(self, now: float) -> None:
        """At a slot boundary: renew the ranking's estimates, and choose the jobs to offer for a move."""
        ranking = self._ranking
        self._turn += 1
        self._movers.clear()
        for position, name in enumerate(ranking.plan.system.spec.networks):
            network = self._fleet.networks[name]
            if not (network.generates and ranking.entries):
                continue
            if ranking.waiting:
                market = self.market(network, now)
                ranking.set_pace(position, market.typical, market.batch, market.gap, market.loading)
            if ranking.plan.policy.prices and len(network.offers) > 1 and network.idle:
                self._movers += self._dearest(network, now)
        for entry in list(itertools.islice(ranking.generations, _ESTIMATES)):
            del ranking.generations[entry]  # it goes to the back, so that each has its turn
            self._jobs.estimate(entry)

    def has_a_choice(self, at_boundary: bool) -> bool:
        """Whether a plan could decide anything."""
        if at_boundary:
            return bool(self._ranking.generations or self._movers)
        return bool(self._ranking.generations) and any(
            network.generates and network.idle for network in self._fleet.networks.values()
        )

    def market(self, network: Network, now: float) -> Market:
        """The network's engines, as they would stand in a plan with no job waiting."""
        return Market(Queue(self._sites(network, now)), Bookings(), self._ranking.plan.policy.prices, now)

    def offer_at(self, site: Site) -> Offer:
        return self._offers[site.id]

    def call(self, entry: Entry, now: float) -> Call:
        sites = self._sites(self._fleet.networks[entry.job.network], now)
        return self._call(entry, float(self._priority(now)[entry.row]), self._fitting(entry, sites), now)

    def snapshot(self, others: Sequence[Entry], at_boundary: bool, now: float) -> Snapshot:
        """`others` are waiting jobs that are no generations."""
        ranking = self._ranking
        waiting = [*ranking.generations, *others]
        movers = [one for one in self._movers if one.entry and one.state == "running"] if at_boundary else []
        if len(waiting) == 1 and not (at_boundary or ranking.plan.policy.idles or self._fleet.pausing):
            # One job needs no rank, which keeps the usual request quick.
            name = waiting[0].job.network
            sites = self._sites(self._fleet.networks[name], now)
            call = self._call(waiting[0], 0.0, self._fitting(waiting[0], sites), now)
            return Snapshot(now, {name: Queue(sites)}, [call], lambda *_: (), (), ranking.plan.policy.prices)

        priority = self._priority(now)
        rows = np.array([entry.row for entry in waiting], dtype=np.int64)
        rows = rows[np.lexsort((ranking.tiebreak[rows], -priority[rows]))]
        rows = rows[priority[rows] > -np.inf]
        queues = {}
        moving = {one.offer.network for one in movers}
        for position, name in enumerate(ranking.plan.system.spec.networks):
            network = self._fleet.networks[name]
            own = rows[ranking.network[rows] == position] if network.generates else rows[:0]
            if len(own) or network in moving:
                queues[name] = ranking.queue(self._sites(network, now), own, now)

        @cache
        def stoppable(limit: Hashable) -> list[tuple[float, Assignment]]:
            return self._stoppable(limit, priority, at_boundary, now)

        def rivals(limit: Hashable, below: float) -> Iterator[Rival]:
            for rank, assignment in itertools.takewhile(lambda pair: pair[0] < below, stoppable(limit)):
                yield self._rival(assignment, rank, (), now)

        return Snapshot(
            now,
            queues,
            self._calls(rows.tolist(), priority, queues, now),
            rivals,
            [self._mover(one, queues[one.offer.network.name].sites, now) for one in movers],
            ranking.plan.policy.prices,
            at_boundary,
            ranking.outweighs,
            ranking.plan.guards.margin,
        )

    # Engines

    def _sites(self, network: Network, now: float) -> tuple[Site, ...]:
        shared = self._limits(network.group)
        return tuple(self._site(offer, shared, now) for offer in network.offers if offer.pooled)

    def _site(self, offer: Offer, shared: list[Limit], now: float) -> Site:
        self._offers[offer.group], engine = offer, offer.engine
        free, running = self._fleet.places.free(offer.group), len(engine.runs)
        own = min(free, engine.concurrency.limit - running)
        if not offer.shares_engine:
            limits = Limit(offer.group, int(own)), *shared
        else:
            # Where the machine is full, a job of any of its models is in the way.
            is_crowded = (
                free <= 0 and offer.lent > offer.lent_alike and running + offer.lent_alike < offer.ceiling
            )
            mine, machine = Limit((offer.engine_key, offer.model), int(own)), Limit(offer.engine_key, free)
            limits = (machine, mine, *shared) if is_crowded else (mine, machine, *shared)
        return Site(
            offer.group,
            engine,
            limits,
            offer.engine_key if offer.shares_engine else None,
            offer.agent.round_trip,
            free > 0 and engine.concurrency.may_test(running, now),
        )

    def _limits(self, group: int) -> list[Limit]:
        places, limits = self._fleet.places, []
        while group >= 0:
            limits.append(Limit(group, places.free(group)))
            group = places.parent[group]
        return limits

    def _fitting(self, entry: Entry, sites: Sequence[Site]) -> tuple[Site, ...]:
        assert entry.demand is not None
        offers, model = self._offers, entry.demand.model
        fitting = [site for site in sites if suits(offers[site.id], entry)]
        if entry.job.output and model:
            # An answer goes on with the model that began it, while any engine still serves that.
            fitting = [site for site in fitting if offers[site.id].model == model] or fitting
        fitting = [site for site in fitting if may_take(offers[site.id], entry)]
        if entry.suspicion:
            untried = [site for site in fitting if not entry.avoids(offers[site.id])]
            fitting = untried if any(site.limits[0].free > 0 for site in untried) else fitting
        return tuple(fitting)

    # Waiting jobs

    def _calls(
        self, rows: list[int], priority: Floats, queues: dict[str, Queue], now: float
    ) -> Iterator[Call]:
        """Made one at a time, since a plan seldom gets far down a long queue."""
        alike: dict[Hashable, tuple[Site, ...]] = {}
        for row in rows:
            entry = self._ranking.entries[row]
            if entry not in self._ranking.generations:
                call = self._call(entry, float(priority[row]), (), now)
                yield call._replace(demand=None, limits=self._limits(self._ranking.waiting[entry]))
                continue
            if (needs := self._needs(entry)) not in alike:
                alike[needs] = self._fitting(entry, queues[entry.job.network].sites)
            yield self._call(entry, float(priority[row]), alike[needs], now)

    def _needs(self, entry: Entry) -> Hashable:
        """Jobs with equal needs fit the same engines. One with a past is like no other."""
        job, network = entry.job, self._fleet.networks[entry.job.network]
        assert job.prompt is not None
        if job.agent is not None or job.output:
            return entry
        smallest, _, largest = network.contexts
        context = smallest if smallest == largest else max(context_for(network, entry), smallest)
        return job.network, job.prompt.engine, job.prompt.machine, context

    def _call(self, entry: Entry, priority: float, sites: tuple[Site, ...], now: float) -> Call:
        job, max_wait = entry.job, self._ranking.plan.guards.max_wait
        overdue = priority >= OVERDUE or (
            max_wait is not None and now - entry.since >= max_wait * self._jobs.settings.slot
        )
        age = max(0.0, now - entry.ranked_from)
        return Call(
            job.id, job.network, entry.profile.weight, age, priority, entry.demand, sites, (), overdue
        )

    # Running jobs

    def _stoppable(
        self, limit: Hashable, priority: Floats, at_boundary: bool, now: float
    ) -> list[tuple[float, Assignment]]:
        """The jobs with a place in this limit that are stopping, and then those that may be stopped."""
        making_way = self._fleet.making_way(now, self._jobs.settings.lease)
        ranked = [(-np.inf, one) for one in making_way if one.entry and limit in _limit_names(one.offer)]
        if at_boundary:
            own = self._offers.get(limit) if isinstance(limit, int) else None
            offers = [own] if own and own.pooled else self._fleet.offers
            ranked += [
                (float(priority[one.entry.row]), one)
                for offer in offers
                if limit in _limit_names(offer)
                for one in offer.assignments.values()
                if one.entry and self._may_stop(one.entry, now)
            ]
        return sorted(ranked, key=lambda pair: pair[0])

    def _may_stop(self, entry: Entry, now: float) -> bool:
        assignment, job, rules = entry.assignment, entry.job, self._ranking.plan
        if not (assignment and assignment.state == "running" and assignment.offer.usable and entry.row >= 0):
            return False
        if assignment.mode != "atomic":
            return True
        # A generation has no side effects, so it can begin again while its client has seen nothing.
        unseen = job.id in assignment.offer.engine.runs and assignment.offer.engine.facts and not job.output
        settled = now - entry.since >= rules.guards.min_run * self._jobs.settings.slot
        return bool(rules.policy.prices and unseen and settled and job.preemptions < _MOST_RESTARTS)

    def _rival(self, assignment: Assignment, priority: float, sites: tuple[Site, ...], now: float) -> Rival:
        entry, offer = assignment.entry, assignment.offer
        assert entry is not None
        run = offer.engine.runs.get(assignment.job_id)
        if assignment.mode == "atomic":
            redo = now - entry.since
        else:
            redo = 0.0 if run in offer.engine.readers else assignment.resume_cost
        redo = max(redo + 2 * offer.agent.round_trip, self._ranking.least_resume_cost(entry))
        call = self._call(entry, priority, sites, now)._replace(
            demand=run.demand if run else None, overdue=False
        )
        return Rival(call, offer.group, _limit_names(offer), run, redo, assignment.state in STOPPING)

    def _mover(self, assignment: Assignment, sites: Sequence[Site], now: float) -> Rival:
        assert assignment.entry is not None
        return self._rival(assignment, 0.0, self._fitting(assignment.entry, sites), now)

    def _dearest(self, network: Network, now: float) -> list[Assignment]:
        """Each engine in turn offers the jobs that would gain the most from a faster one."""
        slot = self._jobs.settings.slot
        turn = self._turn % max(len(network.offers), round(_SETTLING_SECONDS / slot))
        offer = next(itertools.islice(network.offers, turn, None), None)
        if offer is None or not offer.pooled:
            return []
        settled = now - max(_SETTLING_SECONDS, self._ranking.plan.guards.min_run * slot)
        gains = {
            offer.assignments[job_id]: run.weight * run.demand.left**2 / run.demand.context
            for job_id, run in offer.engine.runs.items()
            if run.written and run.started_at <= settled and offer.assignments[job_id].mode == "portable"
        }
        return heapq.nlargest(_MOVERS, gains, key=gains.__getitem__)


def _limit_names(offer: Offer) -> tuple[Hashable, ...]:
    own = ((offer.engine_key, offer.model), offer.engine_key) if offer.shares_engine else (offer.group,)
    return *own, offer.network.group, SERVER
