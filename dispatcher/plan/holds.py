"""The two bets by which a request waits although its engine could begin it."""

from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import CHUNK, Engine, Hit, Queue, Request


def for_room(request: Request, engine: Engine, hit: Hit, queue: Queue, duration: float) -> float:
    """How much longer the request should wait, so that the sessions which it would evict stay cached.

    It isn't held if this is 0 or less. `duration` is the time for which it would run.

    The longer it has waited, the more each further second costs. It goes once its rate is `PATIENCE` times
    the prefill that it would cause, summed over the weights of all whom that prefill would delay.
    """
    # Only a session that returns before this prompt is prefilled is worth waiting for.
    if request.overdue or not hit.evicted_soon:
        return 0.0
    # A warm call or a short chat brings too little to crowd a cache.
    if request.context - hit.cached < k.SMALL * max(request.context, hit.victim_tokens):
        return 0.0
    delayed = min((hit.victim_weight + engine.weight + queue.weight) / request.weight, k.MOST_OUTWEIGHED)
    hold = k.PATIENCE * hit.evicted_soon * engine.pace.prefill * delayed - request.age - duration
    if engine.hold_pays:
        return hold
    # Until holding has really paid, it may no more than double a request's time.
    return 0.0 if "hold" in engine.stopped else min(hold, request.slack)


def lets_answers_end(request: Request, engine: Engine, hit: Hit, queue: Queue) -> bool:
    """Whether the engine's answers should end before it prefills the prompts that wait.

    A step with no prompt in it delays those prompts by that step, and spares each answer a step of prefill.
    In a steady flow that gains nothing, since later answers would meet the prompts instead. So either the
    flow is thin and the answers are far heavier users', or so many prompts wait that they would stall the
    answers to their end.
    """
    if not engine.open or engine.late:
        return False
    per_step = (request.context - hit.cached) * (1 + queue.size) / max(1.0, engine.output)
    are_heavier = engine.weight > k.ALIKE * request.weight * engine.open and engine.stretch < 1 + k.MARGIN
    if per_step < CHUNK / k.ALIKE and not are_heavier:
        return False
    spared = min(per_step, CHUNK) * engine.pace.prefill
    return engine.price * spared > k.PAUSE_MARGIN * (request.rate + queue.rate) * engine.pace.step
