"""What it costs, in weighted age, to run a generation on one engine.

A job that is open for T seconds costs w·T²/2, so delaying it by a second costs its rate, w·T.
An engine's price is the sum of its jobs' rates. `docs/concepts/priced.md` gives an example.
"""

from typing import Literal, NamedTuple

from policies.engines import constants as k
from policies.engines.demand import Demand
from policies.engines.residents import Spot
from policies.engines.snapshot import Call, Limit, Rival
from policies.engines.standing import Standing
from policies.engines.swaps import cost_to_others, swap_for

Obstacle = Literal["room", "swap", "slots", "capacity", "memory", "reading", "writing"]


class Quote(NamedTuple):
    cost: float
    standing: Standing
    seconds: float  # until the call's end
    uncached: float  # the tokens that it would have to read
    spot: Spot
    obstacle: Obstacle | None  # what keeps the engine from beginning it now
    wait: float  # the seconds until that should have passed
    full: Limit | None  # the limit that is in the way, if one is
    victim: Rival | None = None  # the job that must stop first


def quote(call: Call, demand: Demand, standing: Standing, spot: Spot | None = None) -> Quote:
    """`spot` is given only for a job that is in the engine already."""
    pace, market, context, left = standing.pace, standing.market, demand.context, demand.left
    horizon = k.HORIZON * context * pace.read
    spot = spot or standing.engine.cache.spot(demand, standing.claims, horizon, market.now)
    uncached = context - spot.held
    running = uncached * pace.read + left * standing.gap_for(demand)

    full, swap = standing.full_limit(), swap_for(standing)
    obstacle: Obstacle | None = "swap"
    if not (wait := swap.wait):
        obstacle, wait = _obstacle(call, demand, standing, spot, full, running)
    seconds = max(wait, standing.unread) + swap.load + running

    cost = call.weight * (call.age + seconds) ** 2 / 2
    # A second of reading delays the jobs on the engine, those that wait, and those that are yet to come.
    per_token = (standing.price + market.waiting) * pace.read + market.future
    cost += uncached * per_token
    # Each step that it shares with the engine's jobs is longer by its own share.
    shared_steps = left * standing.left / (left + standing.left)
    cost += k.WRITING * standing.price * shared_steps * pace.share(context + left / 2)
    # What it pushes out of the cache must be read again, by sessions that are taken to be like it.
    again = k.EVICTION * spot.eviction.tokens
    if spot.held and demand.begins_session and len(call.sites) > 1:
        # A shared prefix saves a new session one reading, but it stays for many calls in a fuller cache.
        again += k.CROWDING * spot.held * (standing.occupancy**2 - market.least_occupancy**2)
    cost += again * (per_token + call.weight * running * pace.read)
    # And the models that it pushes out must be loaded again, while their jobs wait.
    if swap.pushed_out:
        cost += cost_to_others(swap, standing, running)
    return Quote(cost, standing, seconds, uncached, spot, obstacle, wait, full)


def _obstacle(
    call: Call, demand: Demand, standing: Standing, spot: Spot, full: Limit | None, running: float
) -> tuple[Obstacle | None, float]:
    """What is in the call's way, and the seconds until it should no longer be."""
    may_hold = standing.market.prices and not call.overdue
    if may_hold and spot.eviction.tokens:
        wait = _patience(call, demand, standing, spot) - call.age - running
        if wait > 0:
            return "room", wait
    if full:
        return "slots" if full is standing.site.limits[0] else "capacity", standing.wait_for_place(call, full)
    if (lacking := standing.lacking_memory(demand)) > 0:
        return "memory", standing.wait_for_memory(call, lacking)
    if may_hold and standing.is_reading:
        return "reading", standing.unread
    return "writing" if may_hold and standing.is_finishing else None, 0.0


def _patience(call: Call, demand: Demand, standing: Standing, spot: Spot) -> float:
    """The age at which the call's own rate outweighs the reading that it would cause others."""
    eviction, new = spot.eviction, demand.context - spot.held
    # A warm call or a short chat would gain nobody much by waiting: it brings too little to crowd a cache.
    if new < k.SMALL * max(demand.context, eviction.largest):
        return 0.0
    delayed = eviction.weight + standing.engine.load.weight + standing.market.waiting_weight
    return k.PATIENCE * eviction.tokens * standing.pace.read * min(delayed / call.weight, k.MOST_OUTWEIGHED)
