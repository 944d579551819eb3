"""The decision for engines: for each waiting job, start it, hold it, or stop another for it.

The jobs are taken in one order, that of the policy: under `priced`, heavy, old and short ones first. Each
gets a quote from every engine that could run it: the weighted age that running it there would add. It goes
with the cheapest. If nothing is in the way there, it starts. Otherwise it is held, for a reason that
`dispatcher explain` names:

- `room`: much of its prompt is new, and would push out sessions that are about to return. It waits until
  they have gone, or until its own wait costs more than their reading again (`prices._patience`). Calls that
  rank lower and need at least as much room wait behind it.
- `swap`: its model isn't loaded, and the one in the way has answers to end first.
- `slots`, `capacity` or `memory`: the engine, or the network, is full. Where its slots are only our guess,
  one call more starts now and then, as a `test`.
- `reading`: the engine has prompts enough to read. What waits here can still be reordered.
- `writing`: the engine's answers gain more by ending before a long run of prompts than those lose.

A running job that ranks lower and is in the way is one more cost: it stops if that makes a cheaper quote,
and the call is held as `making_way` until it has.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from policies.engines.board import Board
from policies.engines.prices import Obstacle, Quote
from policies.engines.snapshot import Call, Site, Snapshot
from policies.engines.stopping import pays_to_move, with_a_stop

Reason = Obstacle | Literal["cheapest", "test", "any_place", "making_way", "in_the_way", "faster_elsewhere"]


class Decision(NamedTuple):
    action: Literal["start", "hold", "stop"]
    job: str
    reason: Reason
    site: Site | None = None  # where it starts, or what it is held for
    quotes: Sequence[Quote] = ()  # the one that it goes with, and then the others


def plan(snapshot: Snapshot) -> list[Decision]:
    """It changes nothing. A call that gets no decision waits behind those that do."""
    board, decisions = Board(snapshot), []
    for call in snapshot.calls:
        if call.demand is None:  # an ordinary job, which may share a capacity with the generations
            if board.take_any_place(call):
                decisions.append(Decision("start", call.job, "any_place"))
            continue
        if board.is_closed(call):  # no engine can take more, so the rest would all be held too
            break
        if ahead := board.smaller_call_held_for_room(call):
            decisions.append(Decision("hold", call.job, "room", ahead.standing.site))
            continue
        if not board.is_worth_quoting(call):  # the same, for the engines that could run this call
            continue

        quotes = board.quotes(call)
        best = with_a_stop(call, quotes, snapshot, board.stopped) if quotes[0].obstacle else quotes[0]
        if best.victim:
            if not best.victim.stopping:
                decisions.append(Decision("stop", best.victim.call.job, "in_the_way"))
            decisions.append(_decide("hold", call, "making_way", best, quotes))
        elif best.obstacle == "slots" and board.may_test(best):
            best = best._replace(obstacle=None, full=None)
            decisions.append(_decide("start", call, "test", best, quotes))
        elif best.obstacle:
            decisions.append(_decide("hold", call, best.obstacle, best, quotes))
        else:
            decisions.append(_decide("start", call, "cheapest", best, quotes))
        board.book(call, best)

    for rival in snapshot.movers:  # running answers that might end sooner on another engine
        if rival.call.job not in board.stopped and pays_to_move(rival, board.markets[rival.call.network]):
            decisions.append(Decision("stop", rival.call.job, "faster_elsewhere"))
            break
    return decisions


def _decide(
    action: Literal["start", "hold"], call: Call, reason: Reason, best: Quote, quotes: list[Quote]
) -> Decision:
    others = [one for one in quotes if one.standing is not best.standing]
    return Decision(action, call.job, reason, best.standing.site, [best, *others])
