"""The decision for engines: for each waiting job, start it, hold it, or stop another for it.

The jobs are taken in one order, that of the policy. Each is quoted a cost on every engine that could run it,
and goes with the cheapest quote. If nothing is in the way there, it starts. Otherwise it is held, for:

- `room`: it is cold, and would push out sessions that are about to return. It waits until they have gone,
  or until its own rate outweighs the reading that it would cause.
- `slots`, `capacity` or `memory`: the engine, or the network, is full.
- `reading`: the engine has prompts enough to read. What waits here can still be reordered.
- `writing`: the engine's answers gain more by ending before a long run of prompts than those lose.

A running job that ranks lower and is in the way is one more cost: it stops if that makes a cheaper quote.
"""

from collections import Counter
from collections.abc import Hashable
from operator import attrgetter
from typing import Literal, NamedTuple

from policies.engines.prices import Obstacle, Quote, quote
from policies.engines.snapshot import Call, Site, Snapshot
from policies.engines.standing import Market
from policies.engines.stopping import pays_to_move, with_a_stop

# These bound the work of one plan.
_QUOTES = 400
_CHALLENGES = 3  # calls that look for a job to stop, and find none


class Decision(NamedTuple):
    action: Literal["start", "hold", "stop"]
    job: str
    reason: Obstacle | Literal["cheapest", "any_place", "making_way", "in_the_way", "faster_elsewhere"]
    quotes: tuple[Quote, ...] = ()  # the one that it goes with, and then the others


def plan(snapshot: Snapshot) -> list[Decision]:
    """It changes nothing. A call that gets no decision waits behind those that do."""
    board, decisions = _Board(snapshot), []
    for call in snapshot.calls:
        if call.demand is None:
            if board.take_any_place(call):
                decisions.append(Decision("start", call.job, "any_place"))
            continue
        if board.is_closed(call):
            break
        if not board.is_worth_quoting(call):
            continue

        quotes = board.quotes(call)
        best = quotes[0]
        if best.obstacle:
            best = with_a_stop(call, quotes, snapshot, board.stopped)
        board.book(call, best)

        choice = (best, *(one for one in quotes if one.standing is not best.standing))
        if best.victim:
            if not best.victim.stopping:
                decisions.append(Decision("stop", best.victim.call.job, "in_the_way"))
            decisions.append(Decision("hold", call.job, "making_way", choice))
        elif best.obstacle:
            decisions.append(Decision("hold", call.job, best.obstacle, choice))
        else:
            decisions.append(Decision("start", call.job, "cheapest", choice))

    for rival in snapshot.movers:
        if rival.call.job not in board.stopped and pays_to_move(rival, board.markets[rival.call.network]):
            decisions.append(Decision("stop", rival.call.job, "faster_elsewhere"))
            break
    return decisions


class _Board:
    """What the plan has decided so far, which later calls must reckon with."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._taken: Counter[Hashable] = Counter()
        self.markets = {
            name: Market(queue, self._taken, snapshot.prices, snapshot.now)
            for name, queue in snapshot.queues.items()
        }
        self.stopped: set[str] = set()
        self._quotes_left = _QUOTES
        self._challenges_left = _CHALLENGES if snapshot.at_boundary else 0
        # Within one plan, an engine that has closed never opens again.
        self._maybe_open = [one for market in self.markets.values() for one in market.standings.values()]
        self._closed_to: set[tuple[Site, ...]] = set()

    def is_closed(self, call: Call) -> bool:
        """Whether nothing more can be done, for this call or any behind it."""
        while self._maybe_open and not self._maybe_open[-1].is_open:
            self._maybe_open.pop()
        return self._quotes_left <= 0 or not (self._maybe_open or self._challenges_left or call.overdue)

    def is_worth_quoting(self, call: Call) -> bool:
        """Calls that can't start are passed over cheaply, so that any number of them block nobody."""
        assert call.demand is not None
        market = self.markets[call.network]
        if not call.sites:
            return False
        if call.overdue:
            return True
        if call.demand.uncached >= market.smallest_held:
            return False  # it doesn't overtake a smaller call that waits for room
        if self._challenges_left:
            return True
        if call.sites not in self._closed_to and not any(
            market.standings[one.id].is_open for one in call.sites
        ):
            self._closed_to.add(call.sites)
        return call.sites not in self._closed_to

    def quotes(self, call: Call) -> list[Quote]:
        """The cheapest first. A call that mayn't be held takes any engine that is free."""
        assert call.demand is not None
        market = self.markets[call.network]
        self._quotes_left -= len(call.sites)
        quotes = [quote(call, call.demand, market.standings[site.id]) for site in call.sites]
        quotes.sort(key=attrgetter("cost"))
        if call.overdue or not market.prices:
            quotes.sort(key=lambda one: one.obstacle is not None)
        return quotes

    def take_any_place(self, call: Call) -> bool:
        if any(limit.free <= self._taken[limit.name] for limit in call.limits):
            return False
        self._taken.update(limit.name for limit in call.limits)
        return True

    def book(self, call: Call, best: Quote) -> None:
        """A held call keeps its claim, so that later ones spill over to other engines."""
        assert call.demand is not None
        standing, market = best.standing, best.standing.market
        if best.victim:
            self.stopped.add(best.victim.call.job)
        elif best.obstacle and self._challenges_left:
            self._challenges_left -= 1
        standing.claims.tokens += best.uncached
        if best.obstacle == "room":
            market.smallest_held = min(market.smallest_held, best.uncached)
            return
        if best.spot.slot is not None:
            standing.claims.slots.add(best.spot.slot)
        if standing.engine.facts:  # or else its agent never tells when a prompt has been read
            standing.unread += best.uncached * standing.pace.read
        if best.full:
            standing.queued += 1
            return
        standing.add(call.demand, call.weight * (call.age + best.seconds))
        if best.obstacle != "memory" and not best.victim:
            self._taken.update(limit.name for limit in standing.site.limits)
