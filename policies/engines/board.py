"""What a plan has decided so far, which later calls must reckon with, and the bounds on its work."""

from operator import attrgetter

from policies.engines.prices import Quote, quote
from policies.engines.snapshot import Call, Site, Snapshot
from policies.engines.standing import Bookings, Market

_QUOTES = 300  # in one plan. The next report brings another, so a long queue is still worked off
_CHALLENGES = 3  # calls that look for a job to stop, and find none


class Board:
    def __init__(self, snapshot: Snapshot) -> None:
        self._bookings = Bookings()
        self._taken = self._bookings.places
        self.markets = {
            name: Market(queue, self._bookings, snapshot.prices, snapshot.now)
            for name, queue in snapshot.queues.items()
        }
        self.stopped: set[str] = set()
        self._held_for_room: dict[tuple[Site, ...], Quote] = {}
        self._at_boundary = snapshot.at_boundary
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

    def smaller_call_held_for_room(self, call: Call) -> Quote | None:
        """A call doesn't overtake one that ranks higher and needs less room, where that one could go."""
        assert call.demand is not None
        ahead = self._held_for_room.get(call.sites)
        return ahead if ahead and ahead.uncached <= call.demand.uncached and not call.overdue else None

    def is_worth_quoting(self, call: Call) -> bool:
        """Calls that can't start are passed over cheaply, so that any number of them block nobody."""
        assert call.demand is not None
        market = self.markets[call.network]
        if not call.sites:
            return False
        if call.overdue or self._challenges_left:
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

    def may_test(self, best: Quote) -> bool:
        """Whether the engine's slots are only our guess, and it is time to see if it takes one more."""
        standing = best.standing
        is_first = not (standing.queued or self._taken[standing.site.limits[0].name])
        return self._at_boundary and is_first and standing.site.may_test and not standing.engine.loader

    def take_any_place(self, call: Call) -> bool:
        if any(limit.free <= self._taken[limit.name] for limit in call.limits):
            return False
        self._taken.update(limit.name for limit in call.limits)
        return True

    def book(self, call: Call, best: Quote) -> None:
        """A held call keeps its claim, so that later ones spill over to other engines."""
        assert call.demand is not None
        standing = best.standing
        if best.victim:
            self.stopped.add(best.victim.call.job)
        elif best.obstacle and self._challenges_left:
            self._challenges_left -= 1
        standing.claims.tokens += best.uncached
        if best.obstacle == "room":
            self._held_for_room[call.sites] = best
            return
        if not standing.engine.host.is_loaded(standing.engine):
            self._bookings.loads.setdefault(standing.engine.host, standing.engine)
        if best.obstacle == "swap":
            standing.queued += 1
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
