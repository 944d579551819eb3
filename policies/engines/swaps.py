"""What it takes for an engine to have its model loaded, on a machine that holds only some of its models."""

import math
from typing import NamedTuple

from policies.engines.engine import Engine
from policies.engines.standing import Standing

_WANTED_SECONDS = 300.0  # a model that has been unused for this long counts half
_UNKNOWN_FIT = 0.5  # the chance that two models which were never seen together don't fit


class Swap(NamedTuple):
    """Times are seconds."""

    wait: float = 0.0  # until the models in its way have ended their answers
    load: float = 0.0
    reload: float = 0.0  # to bring those models back, counted by the chance that they go and are wanted
    waiting: float = 0.0  # the rates of their waiting jobs, as far as those count on this machine


_LOADED = Swap()


def swap_for(standing: Standing) -> Swap:
    engine, host, bookings = standing.engine, standing.engine.host, standing.market.bookings
    coming = bookings.loads.get(host, engine)
    if coming is not engine and (not host.is_loaded(engine) or engine in host.pushed_out_by(coming)[0]):
        # A call that ranks higher is to have another model loaded here first.
        turn = _until_idle(host.pushed_out_by(coming)[0], standing) + host.load_seconds(coming)
        return Swap(turn, host.load_seconds(engine), host.load_seconds(coming))
    if host.may_be_leaving(engine, standing.market.now):
        # If it is, a call that started now would have it loaded straight back.
        return Swap(_UNKNOWN_FIT * host.load_seconds(engine))
    if host.is_loaded(engine):
        return _LOADED
    surely, maybe = host.pushed_out_by(engine)
    reload = waiting = 0.0
    for other in (*surely, *maybe):
        chance = 1.0 if other in surely else _UNKNOWN_FIT
        unused = 0.0 if other.runs else standing.market.now - other.wrote_at
        reload += chance * math.exp2(-unused / _WANTED_SECONDS) * host.load_seconds(other)
        if theirs := bookings.standings.get(other):
            waiting += chance * theirs.market.rate / theirs.market.copies
    # If they turn out not to fit, the engine itself lets their answers end first.
    load = host.load_seconds(engine) + _UNKNOWN_FIT * _until_idle(maybe, standing)
    return Swap(_until_idle(surely, standing), load, reload, waiting)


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
