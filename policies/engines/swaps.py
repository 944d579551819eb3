"""What it takes for an engine to have its model loaded, on a machine that holds only some of its models."""

from collections.abc import Sequence
from typing import NamedTuple

from policies.engines import constants as k
from policies.engines.engine import Engine
from policies.engines.standing import Standing

_UNKNOWN_FIT = 0.5  # the chance that two models which were never seen together don't fit


class Swap(NamedTuple):
    """Times are seconds."""

    wait: float = 0.0  # until the models in its way have ended their answers
    load: float = 0.0
    pushed_out: Sequence[tuple[Engine, float]] = ()  # other models, each with the chance that it must go


_LOADED = Swap()


def swap_for(standing: Standing) -> Swap:
    engine, host, bookings = standing.engine, standing.engine.host, standing.market.bookings
    coming = bookings.loads.get(host, engine)
    if coming is not engine and (not host.is_loaded(engine) or engine in host.pushed_out_by(coming)[0]):
        # A call that ranks higher is to have another model loaded here first.
        turn = _until_idle(host.pushed_out_by(coming)[0], standing) + host.load_seconds(coming)
        return Swap(turn, host.load_seconds(engine), [(coming, 1.0)])
    if host.may_be_leaving(engine, standing.market.now):
        # If it is, a call that started now would have it loaded straight back.
        return Swap(_UNKNOWN_FIT * host.load_seconds(engine))
    if host.is_loaded(engine):
        return _LOADED
    surely, maybe = host.pushed_out_by(engine)
    pushed_out = [(one, 1.0) for one in surely] + [(one, _UNKNOWN_FIT) for one in maybe]
    # If they turn out not to fit, the engine itself lets their answers end first.
    load = host.load_seconds(engine) + _UNKNOWN_FIT * _until_idle(maybe, standing)
    return Swap(_until_idle(surely, standing), load, pushed_out)


def cost_to_others(swap: Swap, standing: Standing, running: float) -> float:
    """The weighted age that a swap adds to the jobs of the models that it pushes out."""
    market, cost = standing.market, 0.0
    # Once it is loaded, a model stays to serve its share of the calls that wait for it.
    stay = running * (1 + market.waiting_jobs / market.batch / (market.copies + 1))
    for other, chance in swap.pushed_out:
        away = swap.load + stay + other.host.load_seconds(other)
        theirs = market.bookings.standings.get(other)
        waiting = theirs.market.rate / max(1, theirs.market.copies) if theirs else 0.0
        # A job that comes meanwhile waits for the rest of that time, and then runs as long as this one.
        coming = other.arrivals(away, market.now) * (away / 3 + running) / 2
        cost += chance * (waiting + k.UNLOADING * coming) * away
    return cost


def _until_idle(engines: list[Engine], asking: Standing) -> float:
    """The seconds until these have ended their answers, and those that the plan has given them."""
    longest = 0.0
    for engine in engines:
        pace, standing = engine.pace or asking.pace, asking.market.bookings.standings.get(engine)
        demands = [run.demand for run in engine.runs.values() if run.resident is not asking.claims.stopping]
        if demands := demands + (standing.added if standing else []):
            writing = max(one.left for one in demands) * pace.gap(len(demands), engine.load.context)
            longest = max(longest, max(0.0, engine.unread(pace, asking.market.now)) + writing)
    return longest
