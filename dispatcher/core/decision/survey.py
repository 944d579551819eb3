"""Makes the snapshot from which `dispatcher.plan` decides.

The work of one plan is bounded for each network. Of a long queue it lists only the requests that could be
next, and of the running jobs only those that would be the first to pause.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import numpy as np

from dispatcher.beliefs import outlook
from dispatcher.beliefs.outlook import Typical
from dispatcher.core.decision.engines import Engines, limits_of
from dispatcher.core.entities import Assignment, Entry, Network, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.suitability import context_for, may_take, suits
from dispatcher.core.transitions import STOPPING
from dispatcher.plan import constants as k
from dispatcher.plan.plan import Pause
from dispatcher.plan.snapshot import Request, Running, Snapshot
from policies.arrays import Floats
from policies.guards import OUTWEIGHS, OVERDUE


class Survey:
    def __init__(self, jobs: Lifecycle, priority: Callable[[float], Floats]) -> None:
        self._jobs = jobs
        self._ranking = jobs.ranking
        self._fleet = jobs.fleet
        self._priority = priority
        self._turn = 0  # of the engines that offer their jobs for a move

    def snapshot(
        self,
        others: Sequence[Entry],
        leaving: Mapping[Entry, Pause],
        at_boundary: bool,
        moves: bool,
        now: float,
    ) -> tuple[Snapshot, Engines]:
        """`others` are waiting jobs that are no generations. With `moves`, running ones may be moved."""
        ranking, guards, networks = self._ranking, self._ranking.plan.guards, self._fleet.networks
        queues: defaultdict[Network, list[Entry]] = defaultdict(list)
        for entry in ranking.generations:
            queues[networks[entry.job.network]].append(entry)
        moving = [network for network in networks.values() if moves and self.may_move_within(network)]
        left = (networks[entry.job.network] for entry in leaving)
        engines = Engines(self._fleet, dict.fromkeys([*queues, *moving, *left]), now)
        for network, typical in engines.typical.items():
            ranking.set_pace(network.name, typical)

        # One job needs no rank, which keeps the usual request quick.
        is_alone = len(ranking.waiting) == 1 and not (
            at_boundary or ranking.plan.policy.idles or self._fleet.pausing
        )
        priority = np.zeros(len(ranking.entries)) if is_alone else self._priority(now)
        listed: list[tuple[Entry, Sequence[Offer]]] = [(entry, ()) for entry in others]
        listed += [pair for queue in queues.values() for pair in self._next_up(queue, priority, engines)]
        listed.sort(key=lambda pair: (pair[0].ranked_from, pair[0].order))
        waiting = [
            self._waiting(entry, offers, priority[entry.row], engines, now) for entry, offers in listed
        ]

        running = dict.fromkeys(self._fleet.making_way(now, self._jobs.settings.lease), False)
        running |= {entry.assignment: True for entry in leaving if entry.assignment}
        if at_boundary and queues:
            highest = max((request.rank for request in waiting), default=-math.inf)
            running = dict.fromkeys(self._first_to_pause(priority, highest, now), False) | running
        for network in moving:
            running |= dict.fromkeys(self._to_offer(network, engines, now), True)
        jobs = [
            self._running(one, one.entry, may_move, leaving.get(one.entry), priority, engines, now)
            for one, may_move in running.items()
            if one.entry and one.entry.row >= 0
        ]
        sums = {network.name: ranking.queue(queue, now) for network, queue in queues.items()}
        snapshot = Snapshot(
            engines.described(sums),
            waiting,
            jobs,
            sums,
            engines.places,
            ranking.plan.policy.prices,
            OUTWEIGHS if ranking.outweighs else math.inf,
            guards.margin,
        )
        return snapshot, engines

    def may_move_within(self, network: Network) -> bool:
        """Any policy takes jobs from an engine that answers no checks, but only `priced` moves others."""
        if not (network.generates and len(network.offers) > 1 and self._fleet.places.used[network.group]):
            return False
        is_priced = self._ranking.plan.policy.prices
        return bool(is_priced and network.idle) or any(map(_is_stalled, network.offers))

    # Waiting jobs

    def _next_up(
        self, queue: list[Entry], priority: Floats, engines: Engines
    ) -> Iterator[tuple[Entry, Sequence[Offer]]]:
        """The highest-ranked and the oldest of each kind of request, with the offers that could run them.

        Requests of one kind fit the same engines, so however many of them can't start, they block no others.
        """
        network = self._fleet.networks[queue[0].job.network]
        kinds: defaultdict[Hashable, list[Entry]] = defaultdict(list)
        ranks = priority.tolist() if len(queue) > k.SOME else priority
        for entry in queue:
            if ranks[entry.row] > -math.inf:
                kinds[_needs(entry, network, engines.taking_jobs[network])].append(entry)
        most = max(2, min(k.OPTIONS // max(1, len(network.offers)), k.SOME) // 2)
        for entries in kinds.values():
            if not (offers := _fitting(entries[0], engines.taking_jobs[network])):
                continue
            if len(entries) > 2 * most:
                highest = sorted(entries, key=lambda entry: (-ranks[entry.row], entry.order))[:most]
                entries = list(dict.fromkeys([*highest, *_oldest(entries, most)]))
            yield from ((entry, offers) for entry in entries)

    def _waiting(
        self, entry: Entry, offers: Sequence[Offer], rank: float, engines: Engines, now: float
    ) -> Request:
        if entry.generation and (bound_for := entry.generation.restoring_on):
            offers = [offer for offer in offers if offer.engine.name == bound_for] or offers
        request = self._request(entry, offers, rank, engines, now)
        if not offers:
            return request._replace(limits=engines.places_above(self._ranking.waiting[entry]))
        generation, max_wait = entry.generation, self._ranking.plan.guards.max_wait
        assert generation is not None
        found = (way for ways in request.hits.values() for way in ways if way.slot is None)
        cached = max((way.cached for way in found), default=0.0)
        if abs(generation.context - cached - generation.uncached) >= 1:
            generation.uncached = generation.context - cached
            self._jobs.refresh(entry)
        has_waited = max_wait is not None and now - entry.since >= max_wait * self._jobs.settings.slot
        return request._replace(overdue=True) if rank >= OVERDUE or has_waited else request

    def _request(
        self, entry: Entry, offers: Sequence[Offer], rank: float, engines: Engines, now: float
    ) -> Request:
        job, generation, age = entry.job, entry.generation, max(0.0, now - entry.ranked_from)
        network, weight = self._fleet.networks[job.network], entry.profile.weight
        if generation is None or not network.generates:
            return Request(job.id, weight=weight, age=age, rank=float(rank))
        generation.weight, generation.born = weight, entry.ranked_from
        typical, theirs = engines.typical.get(network, Typical()), [offer.engine for offer in offers]
        seconds = typical.seconds(generation)
        return Request(
            job.id,
            generation.context,
            generation.left,
            [engine.name for engine in theirs],
            outlook.hits(generation, theirs, engines.by_name, now),
            weight,
            age,
            float(rank),
            network.name,
            engines.lines.get(network),
            seconds,
            typical.work(generation),
            loads=2 * typical.load,
            ample_output=generation.ample_output,
            # Without our bets it would take `age + seconds - delay`, and they may add as much again.
            slack=age + seconds - 2 * generation.delay,
            turnaround=network.traffic.turnaround(generation),
            promised=generation.promised,
            may_transfer=generation.transfers < k.MOST_RESTARTS,
            reloads=[one.name for one in theirs if one.must_reload_for(generation.prompt)]
            if job.prompt and job.prompt.context
            else (),
        )

    # Running jobs

    def _first_to_pause(self, priority: Floats, below: float, now: float) -> Iterator[Assignment]:
        """The lowest-ranked of each offer's jobs that may be paused."""
        ranking, taken = self._ranking, Counter[int]()
        rows = np.flatnonzero(ranking.running & (priority < below))
        rows = rows[np.argsort(priority[rows], kind="stable")]
        most = max(1, k.SOME // max(1, len(self._fleet.offers)))
        for row, group in zip(rows.tolist(), ranking.group[rows].tolist(), strict=True):
            if taken[group] < most and (one := ranking.entries[row].assignment) and self._may_pause(one, now):
                taken[group] += 1
                yield one

    def _may_pause(self, assignment: Assignment, now: float) -> bool:
        entry, offer, rules = assignment.entry, assignment.offer, self._ranking.plan
        if not (entry and assignment.state == "running" and (offer.usable or _is_stalled(offer))):
            return False
        if assignment.mode != "atomic":
            return True
        # A generation has no side effects, so it can begin again while its client has seen nothing.
        job, may_restart = entry.job, rules.policy.prices or _is_stalled(offer)
        is_unseen = job.id in offer.engine.runs and offer.facts and not job.output
        is_settled = now - entry.since >= rules.guards.min_run * self._jobs.settings.slot
        return bool(may_restart and is_unseen and is_settled and job.preemptions < k.MOST_RESTARTS)

    def _to_offer(self, network: Network, engines: Engines, now: float) -> Iterator[Assignment]:
        """All the jobs of late engines, and then for each engine in turn the one with most to gain."""
        self._turn += 1
        offers = [
            offer for offer in network.offers if offer.engine.runs and offer.engine.name in engines.by_name
        ]
        turn = self._turn % max(1, len(offers))
        late = [one for one in offers if engines.by_name[one.engine.name].late or one.engine.pace is None]
        if not self._ranking.plan.policy.prices:
            offers, late = [], list(filter(_is_stalled, late))
        each = itertools.chain(
            (one for offer in late for one in self._movable(offer, now)),
            (
                one
                for offer in offers[turn:] + offers[:turn]
                for one in self._movable(offer, now, settled=True)[:1]
            ),
        )
        return itertools.islice(each, max(1, k.OPTIONS // len(network.offers)))

    def _movable(self, offer: Offer, now: float, settled: bool = False) -> list[Assignment]:
        """With `settled`, not those that were spread to it, since they came for their later calls' sake."""
        before = now - max(k.LOOK_SECONDS, self._ranking.plan.guards.min_run * self._jobs.settings.slot)
        gains: dict[Assignment, float] = {}
        for job_id, run in offer.engine.runs.items():
            generation, assignment = run.generation, offer.assignments[job_id]
            if run.started_at > before or generation.moves >= k.MOST_RESTARTS or assignment.mode == "pinned":
                continue
            is_spread = generation.decision and generation.decision.reason == "spread"
            if self._may_pause(assignment, now) and not (settled and is_spread):
                left = generation.left + run.uncached * (run in offer.engine.prefilling) / k.SOME
                gains[assignment] = generation.weight * left**2 / generation.context
        return sorted(gains, key=gains.__getitem__, reverse=True)

    def _running(
        self,
        assignment: Assignment,
        entry: Entry,
        may_move: bool,
        leaves: Pause | None,
        priority: Floats,
        engines: Engines,
        now: float,
    ) -> Running:
        offer, network = assignment.offer, assignment.offer.network
        run, elsewhere = offer.engine.runs.get(assignment.job_id), list[Offer]()
        if run and may_move and leaves in (None, "draining"):
            others = [one for one in engines.taking_jobs[network] if one is not offer]
            elsewhere = _fitting(entry, others, is_moving=True)
        request = self._request(entry, elsewhere, priority[entry.row], engines, now)
        job = Running(request, None, limits_of(offer), stopping=assignment.state in STOPPING)
        job = job._replace(
            draining=leaves == "draining", outranked=leaves == "outranked", missed=leaves == "missed"
        )
        if run is None:
            return job._replace(request=request._replace(limits=engines.places_above(network.pool)[:1]))
        prefill = engines.prefills(offer).get(run, 0.0)
        redo = now - entry.since if assignment.mode == "atomic" else offer.engine.redo(run, now)
        redo = max(
            redo + 2 * offer.agent.round_trip, assignment.resume_cost, self._ranking.least_resume_cost(entry)
        )
        seconds = prefill + request.output * engines.typical.get(network, Typical()).gap
        return job._replace(
            request=request._replace(seconds=seconds), engine=offer.engine.name, prefill=prefill, redo=redo
        )


def _is_stalled(offer: Offer) -> bool:
    """Its engine answers no checks, while its agent still obeys."""
    return bool(offer.facts and offer.facts.busy and offer.engine.runs and offer.agent.accepting)


def _needs(entry: Entry, network: Network, offers: Sequence[Offer]) -> Hashable:
    """Jobs with equal needs fit the same engines. A job that has run before is tried against each."""
    job, generation = entry.job, entry.generation
    assert job.prompt and generation
    if job.agent is not None or job.output:
        return tuple(_fitting(entry, offers))
    smallest, _, largest = network.contexts
    context = smallest if smallest == largest else max(context_for(network, entry), smallest)
    return job.prompt.engine, job.prompt.machine, job.prompt.context, context, generation.hold is None


def _fitting(entry: Entry, offers: Sequence[Offer], is_moving: bool = False) -> list[Offer]:
    generation = entry.generation
    assert generation is not None
    fitting = [offer for offer in offers if suits(offer, entry)]
    if entry.job.output and generation.model:
        # An answer goes on with the model that began it, while any engine still serves that.
        fitting = [one for one in fitting if one.model == generation.model] or ([] if is_moving else fitting)
    fitting = [offer for offer in fitting if may_take(offer, entry)]
    if entry.suspicion:
        untried = [offer for offer in fitting if not entry.avoids(offer)]
        fitting = untried if any(offer in offer.network.idle for offer in untried) else fitting
    return [offer for offer in fitting if offer.engine.name != generation.left_engine] or fitting


def _oldest(entries: list[Entry], count: int) -> Iterator[Entry]:
    """Those that could be overtaken: so many, and then each that is heavier than all before it."""
    heaviest = 0.0
    for place, entry in enumerate(sorted(entries, key=lambda entry: (entry.ranked_from, entry.order))):
        if place < count or entry.profile.weight > heaviest:
            heaviest = max(heaviest, entry.profile.weight)
            yield entry
