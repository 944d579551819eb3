"""An engine that answers no checks may only be reading a long prompt, so its jobs leave only for a gain."""

from dispatcher.core.entities import Entry, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.suitability import suits
from policies.engines.pace import TYPICAL


def relieve(jobs: Lifecycle, offer: Offer, now: float) -> None:
    """Move a job once the engine is later than another, which is free now, would take to read its prompt.

    A job moves only once, or it could go to and fro between engines that each fall silent while they read it.
    """
    engine = offer.engine
    late = -engine.unread(engine.pace or TYPICAL, now) if engine.readers else now - engine.wrote_at
    free = [
        other
        for other in offer.network.idle
        if other.engine.host is not engine.host and len(other.engine.runs) < other.engine.concurrency.limit
    ]
    for job_id in engine.runs:
        assignment = offer.assignments[job_id]
        entry = assignment.entry
        if not (entry and assignment.state == "running") or entry.left_busy_engine:
            continue
        if assignment.mode == "atomic" and entry.job.output:  # its client has seen what can't be continued
            continue
        if other := next(
            (one for one in free if suits(one, entry) and _to_begin(one, entry, now) < late), None
        ):
            free.remove(other)
            entry.left_busy_engine = True
            jobs.pause(entry, now)


def _to_begin(offer: Offer, entry: Entry, now: float) -> float:
    assert entry.demand is not None
    engine, pace = offer.engine, offer.engine.pace or TYPICAL
    loading = 0.0 if engine.host.is_loaded(engine) else engine.host.load_seconds(engine)
    return abs(engine.unread(pace, now)) + loading + engine.reading_time(pace, engine.uncached(entry.demand))
