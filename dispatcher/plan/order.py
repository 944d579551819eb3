"""Whose turn it is.

The policy's ranks give the order, and a heavier user passes a lighter one by rank alone. But to overtake an
earlier request of at least one's own weight is a bet, that the later one gains more than the earlier loses.
Where that bet isn't taken, the earlier one gets the turn.
"""

from collections.abc import Iterator
from operator import attrgetter

from dispatcher.plan import constants as k
from dispatcher.plan.options import Draft
from dispatcher.plan.snapshot import Request, Snapshot


def in_turn(snapshot: Snapshot, draft: Draft) -> Iterator[tuple[Request, Request | None]]:
    """Each waiting request, with the one that it overtakes, if any."""
    pending = {request.id: request for request in snapshot.waiting}
    # A place that a pause has freed goes to the request that it was for.
    for best in sorted(snapshot.waiting, key=attrgetter("promised", "rank"), reverse=True):
        while best.id in pending:
            first = best
            if snapshot.priced and best.engines and not (best.overdue or best.promised):
                in_line = (one for one in pending.values() if one.line == best.line and one.engines)
                first = next(one for one in in_line if one.weight >= best.weight)
            if first is not best and _overtaking_pays(best, first, draft):
                yield pending.pop(best.id), first
            else:
                yield pending.pop(first.id), None


def spared(request: Request, seconds: float, loads: float = 0.0) -> float:
    """The seconds that are really gained if the request needn't wait so long for another.

    If its client then asks again at once, as a script does, the next request just takes its place behind that
    other one. Only `loads` that are avoided are a gain all the same.
    """
    return min(seconds, request.turnaround + loads)


def _overtaking_pays(later: Request, earlier: Request, draft: Draft) -> bool:
    is_stopped = any("overtake" in draft.engines[name].stopped for name in earlier.engines)
    if is_stopped or later.work / len(earlier.engines) > earlier.slack:
        return False
    gain = later.rate * spared(later, earlier.work, earlier.loads)
    return gain > (1 + k.MARGIN) * earlier.rate * later.work
