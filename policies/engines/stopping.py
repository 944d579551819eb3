"""Running jobs as a cost: stopping one that is in a call's way, or moving one to a better engine."""

import heapq
from collections.abc import Container, Iterator
from itertools import islice

from policies.engines import constants as k
from policies.engines.prices import Quote, quote
from policies.engines.residents import Spot
from policies.engines.snapshot import Call, Rival, Snapshot
from policies.engines.standing import Market
from policies.guards import OUTWEIGHS

_VICTIMS = 4  # that are weighed against one call, which bounds the work of a plan
_MEASURED_SPANS = 8  # with fewer, an engine's reading can still pass for slow writing


def with_a_stop(call: Call, quotes: list[Quote], snapshot: Snapshot, stopped: Container[str]) -> Quote:
    """The first of the quotes, or a better one for which a job that ranks below the call must stop."""
    assert call.demand is not None
    pairs = (
        (waiting, rival)
        for waiting in quotes
        for rival in islice(_in_the_way(call, waiting, snapshot, stopped), _VICTIMS)
    )
    if snapshot.prices:
        weighed = list(islice(pairs, _VICTIMS))
    else:
        weighed = heapq.nsmallest(1, pairs, key=lambda pair: pair[1].call.priority)
    options = []
    for waiting, rival in weighed:
        standing = waiting.standing
        run = rival.run if rival.site == standing.site.id else None
        after = quote(call, call.demand, standing.without(run, rival.limits))
        cost = after.cost + k.STOPPING * _loss(rival, call, waiting, after, snapshot.margin)
        pays = cost < quotes[0].cost and after.obstacle is None
        if pays or _must_yield(rival, call, snapshot):
            options.append(after._replace(cost=cost, standing=standing, victim=rival))
    if not options:
        return quotes[0]
    return min(options + [one for one in quotes if not one.obstacle], key=lambda option: option.cost)


def pays_to_move(rival: Rival, market: Market) -> bool:
    call, home = rival.call, market.standings[rival.site]
    assert call.demand and rival.run
    elsewhere = (quote(call, call.demand, market.standings[site.id]) for site in call.sites)
    best = min(elsewhere, key=lambda one: one.cost, default=None)
    if best is None or best.obstacle:
        return False
    if min(home.engine.fit.spans, best.standing.engine.fit.spans) < _MEASURED_SPANS:
        return False
    in_place = Spot(call.demand.context)
    staying = quote(call, call.demand, home.before(rival.run), in_place)
    spent = call.weight * call.age**2 / 2
    trips = rival.redo + 2 * best.standing.site.round_trip
    moving = best.cost + call.weight * (call.age + best.seconds) * trips
    return moving - spent < (1 - k.MOVE_MARGIN) * (staying.cost - spent)


def _in_the_way(call: Call, waiting: Quote, snapshot: Snapshot, stopped: Container[str]) -> Iterator[Rival]:
    """One that ranks higher would only get its place straight back."""
    if waiting.obstacle in (None, "room", "writing"):
        return
    site = waiting.standing.site
    for rival in snapshot.rivals(
        site.machine if waiting.obstacle == "swap" else (waiting.full or site.limits[0]).name, call.priority
    ):
        if rival.call.job not in stopped and _blocks(rival, call, waiting, snapshot):
            yield rival


def _blocks(rival: Rival, call: Call, waiting: Quote, snapshot: Snapshot) -> bool:
    site = waiting.standing.site
    if waiting.obstacle == "swap":
        # A pause here costs two loads, which only an urgent call is worth.
        is_urgent = rival.stopping or _is_urgent(call, rival, snapshot)
        return is_urgent and rival.site != site.id
    if rival.site != site.id:
        return waiting.full is not None
    return waiting.obstacle != "reading" or rival.run in site.engine.readers


def _must_yield(rival: Rival, call: Call, snapshot: Snapshot) -> bool:
    """Whether the order alone decides, whatever the cost."""
    return _is_urgent(call, rival, snapshot) or not (snapshot.prices and rival.run)


def _is_urgent(call: Call, rival: Rival, snapshot: Snapshot) -> bool:
    return call.overdue or (snapshot.outweighs and call.weight >= OUTWEIGHS * rival.call.weight)


def _loss(rival: Rival, call: Call, waiting: Quote, after: Quote, margin: float) -> float:
    """What a stop costs the job itself, and the others for the work that is done again."""
    standing, demand = waiting.standing, rival.call.demand
    if rival.stopping:
        return 0.0
    if demand is None:
        return max(0.0, rival.call.priority)
    redo, reading = rival.redo + standing.pace.step, 0.0
    engine = standing.engine
    if rival.run in engine.readers:
        reading = rival.run.uncached * standing.pace.read
        if rival.run is next(iter(engine.readers)):
            read = min(standing.market.now - engine.reading_since, reading)
            redo, reading = redo + read, reading - read
    # Progress never lowers a job's worth, or equal jobs would take turns.
    left = demand.left if call.weight > rival.call.weight else min(demand.left, demand.fresh)
    end_age = rival.call.age + reading + left * standing.gap_for(demand)
    if waiting.obstacle == "reading":
        delay = redo + after.uncached * standing.pace.read
    else:  # with n places, one comes free n times as often as each job ends
        delay = redo + after.seconds / max(1, standing.jobs)
    others = max(0.0, standing.price - rival.call.weight * end_age)
    return rival.call.weight * (1 + margin) * delay * (end_age + delay / 2) + others * redo
