"""The prices of pausing a running job, to make way for another or to move it to a better engine."""

import math
from collections.abc import Iterable, Sequence

from dispatcher.plan import constants as k
from dispatcher.plan.options import Draft, Option
from dispatcher.plan.order import spared
from dispatcher.plan.snapshot import CHUNK, Hit, Request, Running, Snapshot


def making_way(
    request: Request,
    waiting: Option,
    best: Option,
    running: Iterable[Running],
    draft: Draft,
    snapshot: Snapshot,
) -> Option | None:
    """The option of pausing the lowest-ranked jobs that are in the way of `waiting`, if that beats `best`.

    Only a job that ranks lower can be paused, since any other would get its place straight back.
    """
    candidates = [job for job in running if job.stopping or job.request.rank < request.rank]
    option, victims, stall = waiting, list[Running](), 0.0
    while option.obstacle:
        victim = next((job for job in candidates if _is_in_the_way(job, option)), None)
        if victim is None:
            return None
        candidates.remove(victim)
        victims.append(victim)
        # A prefill stops only after its present step. If it then gets its slot back, each further step of it
        # holds up one token of this request.
        steps = 0.5 + request.output * (option.obstacle == "prefill")
        stall = max(stall, min(victim.prefill, steps * CHUNK * option.engine.pace.prefill))
        draft = draft.without(victim)
        engine = draft.engines[waiting.engine.name]
        option = draft.option(request, engine._replace(late=engine.late + stall), waiting.hit)

    queued = draft.others_waiting(request).size
    delays = [(job, delay_of(job, waiting, option, queued)) for job in victims if not job.stopping]
    loss = (1 + snapshot.margin) * sum(_loss(job, delay, option) for job, delay in delays)
    is_ordered = all(_must_yield(job, request, snapshot) for job, _ in delays)
    if is_ordered or _pausing_pays(request, option, best, delays, loss):
        return option._replace(costs=option.costs._replace(paused=loss), victims=victims)
    return None


def staying(job: Running, draft: Draft) -> Option:
    """What it costs from here on to leave a job where it is."""
    request, home = job.request, draft.engines[job.engine]
    engine = home._replace(
        limits=(),
        memory=math.inf,
        open=int(min(home.open, home.slots)) - 1,
        context=home.context - request.context,
        price=max(0.0, home.price - request.rate),
        prefill=job.prefill,
        loaded=True,
    )
    return draft.option(request._replace(overdue=True, reloads=()), engine, Hit(cached=request.context))


def delay_of(job: Running, waiting: Option, pausing: Option, queued: float = 0.0) -> float:
    """By how much a pause puts off the job's end. The `queued` requests may then get ahead of it too."""
    engine = pausing.engine
    if waiting.obstacle == "prefill":
        return job.redo + pausing.first_token * (1 + queued)
    if waiting.obstacle == "swap":  # its model must be loaded again, with an empty cache
        return job.redo + pausing.seconds + engine.load + job.request.context * engine.pace.prefill
    # With n places, one comes free n times as often as each request ends.
    return job.redo + pausing.seconds * (1 + queued) / (engine.open + 1)


def _is_in_the_way(job: Running, option: Option) -> bool:
    engine = option.engine
    if option.obstacle == "swap":
        return engine.excludes.get(job.engine) == 1 or (engine.loaded and job.engine == engine.name)
    if option.full is not None:
        return option.full in job.limits
    is_here = job.engine == engine.name and option.obstacle not in ("room", "decode", "disk")
    return is_here and (option.obstacle != "prefill" or job.prefill > 0)


def _must_yield(job: Running, request: Request, snapshot: Snapshot) -> bool:
    """Whether the operator's settings decide by rank alone, whatever the cost."""
    is_urgent = request.overdue or request.weight >= snapshot.outweighs * job.request.weight
    return is_urgent or not snapshot.priced or job.engine is None


def _pausing_pays(
    request: Request, pausing: Option, best: Option, delays: Sequence[tuple[Running, float]], loss: float
) -> bool:
    sooner = best.seconds - pausing.seconds
    gain = min(best.cost - pausing.cost, best.costs.own - pausing.costs.own)
    if sooner <= 0 or "pause" in pausing.engine.stopped:
        return False
    # Pausing a job of at least the same weight overtakes it, and so is held to the same rules.
    if peers := [(job, delay) for job, delay in delays if job.request.weight >= request.weight]:
        if any(delay > job.request.slack for job, delay in peers):
            return False
        gain *= spared(request, sooner) / sooner
    return gain > k.PAUSE_MARGIN * loss


def _loss(job: Running, delay: float, pausing: Option) -> float:
    """What a pause costs the job itself, and the engine's others for the work that is done again."""
    if job.engine is None:
        return max(0.0, job.request.rank)
    return delay * (job.request.rate + job.request.weight * delay / 2) + pausing.engine.price * job.redo
