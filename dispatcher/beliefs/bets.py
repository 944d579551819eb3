"""Books a plan's decisions: what each bet stakes, whom it delays, and what is to be settled later.

- `hold` costs a call's wait, from when an engine could have begun it. It saves a round of misses for each
  session that finds its context meanwhile.
- `slot` costs the prefix that the engine's own choice would have found, and saves the context that the spared
  session does find.
- `overtake` costs the earlier request the work that goes first. It saves the later one's wait, if its answer
  ends whole and its client doesn't ask again at once.
- `pause` costs the time until the paused job's next token. It saves the other's wait, as its first token
  shows.
- `move` costs the time until the job's next token, and saves what its real tokens would have taken at home.
- `unloaded` costs the time that a loaded model would have spared requests, and saves what its load would have
  cost other models.
- `save` costs the time for which a request and its engine wait for the disk, and saves the prefill that
  restores turn out to spare.

Savings in the cache are booked by `savings.py`, when a hit or a miss is known.
"""

import math
from collections.abc import Hashable, Iterable, Mapping

from dispatcher.beliefs.accounts import Wager
from dispatcher.beliefs.engine import Engine
from dispatcher.beliefs.generation import Generation, Hold
from dispatcher.plan.order import spared
from dispatcher.plan.pauses import delay_of
from dispatcher.plan.plan import Decision


def book(
    decision: Decision,
    generation: Generation,
    engines: Mapping[Hashable, Engine],
    in_line: Iterable[Generation],
    now: float,
) -> None:
    """`in_line` are those that wait in the same line."""
    request, option, plain = decision.request, decision.option, decision.plain
    if decision.reason == "room":
        _hold(decision, generation, engines, now)
    else:
        end_hold(generation, now)
    generation.decision = decision
    if option is None or plain is None:
        return
    accounts = engines[option.engine.name].accounts

    if decision.action in ("wait", "transfer"):
        # The range only ever widens, so that what `explain` says doesn't jump to and fro.
        earliest, latest = generation.starts_between or (math.inf, 0.0)
        at = now + option.wait + option.hit.stall
        generation.starts_between = min(earliest, at), max(latest, at)
    if decision.action == "start":
        generation.promised, generation.left_engine, generation.starts_between = False, None, None
        generation.lookups.clear()
    if earlier := decision.overtaken:
        delay = request.work / len(earlier.engines)
        for other in in_line:
            if other.born < generation.born and other.weight >= generation.weight:
                other.delay += delay
        accounts.book("overtake", -earlier.rate * delay, now)
        gain = spared(request, earlier.work, earlier.loads) / len(earlier.engines)
        generation.wagers.append(Wager("overtake", accounts, math.inf, most=gain))
    if unloaded := decision.unloaded:
        engines[unloaded.engine].accounts.book("unloaded", -unloaded.cost, now)
        engines[unloaded.engine].accounts.book("unloaded", unloaded.saved, now)

    faster, written = plain.gap - option.gap, generation.written
    if decision.reason == "making_way" and not generation.promised:
        generation.promised = True
        has_peer = any(job.request.weight >= request.weight for job in option.victims)
        most = request.turnaround if has_peer else math.inf
        generation.wagers.append(Wager("pause", accounts, now + plain.first_token, faster, written, most))
    elif decision.reason == "in_the_way":
        job = next(job for job in option.victims if job.request.id == request.id)
        generation.delay += delay_of(job, plain, option)
        # An earlier pause that has had no token since is still being timed, and covers this one.
        if not any(wager.bet == "pause" and wager.token_at is None for wager in generation.wagers):
            generation.wagers.append(Wager("pause", accounts, now + job.prefill, written=written))
    elif decision.reason == "move":
        generation.left_engine, generation.moves = plain.engine.name, generation.moves + 1
        home = engines[plain.engine.name].accounts
        generation.wagers.append(Wager("move", home, now + plain.first_token, faster, written))


def end_hold(generation: Generation, now: float) -> None:
    if generation.hold:
        _charge(generation, generation.hold, now)
        generation.hold = None


def _hold(decision: Decision, generation: Generation, engines: Mapping[Hashable, Engine], now: float) -> None:
    """A call is held from every engine that lacks room for it, so they share its cost."""
    assert decision.option is not None
    hold = generation.hold = generation.hold or Hold((), now)
    _charge(generation, hold, now)
    hold.counts |= not decision.option.is_busy
    lacking = {one.engine.name: one.hit for one in decision.options if one.obstacle == "room"}
    hold.accounts = [engines[name].accounts for name in lacking]
    for name, hit in lacking.items():
        engines[name].accounts.open_holds += hold.cost / len(lacking)
        engines[name].savings.held_tokens += generation.context - hit.cached


def _charge(generation: Generation, hold: Hold, now: float) -> None:
    seconds, hold.booked_until = now - hold.booked_until, now
    if hold.counts and generation.decision:
        end_age = now - seconds / 2 - generation.born + generation.decision.request.seconds
        cost = generation.weight * end_age * seconds
        hold.cost, generation.delay = hold.cost + cost, generation.delay + seconds
        for accounts in hold.accounts:
            accounts.book("hold", -cost / len(hold.accounts), now)
