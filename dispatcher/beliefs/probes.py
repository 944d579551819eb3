"""Probes: small requests of our own, which time an engine without costing a user anything."""

from dispatcher.beliefs.cache import occupancy
from dispatcher.beliefs.engine import Engine
from dispatcher.beliefs.generation import Generation
from dispatcher.beliefs.pace import Work
from dispatcher.beliefs.prompt import Prompt
from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import Pace
from dispatcher.protocol.probe import Timing


def seconds(pace: Pace) -> float:
    return pace.alone(k.PROBE_PROMPT, k.PROBE_OUTPUT)


def is_wanted(engine: Engine, fastest: Pace, now: float) -> bool:
    """An engine that is thought slow gets no requests, so only a probe can show that it isn't."""
    may_probe = engine.facts and engine.facts.kind and now >= engine.no_probe_until
    if not may_probe or engine.probed_at is not None:
        return False
    if engine.pace is None:
        return True
    is_slow = seconds(engine.pace) > k.ALIKE * seconds(fastest)
    if not (is_slow and engine.fit.is_stale(now) and engine.is_loaded):
        return False
    return not occupancy(engine.cache.conversations(), k.LONG_MEMORY, now).sessions  # it might evict one


def sent(engine: Engine, now: float) -> None:
    """A probe is a request like any other to the cache, and loads the model if need be."""
    engine.probed_at, engine.probe_loads = now, not engine.is_loaded
    if engine.probe_loads:
        engine.machine.begin_load(engine.model, now)
    probe = Generation("", Prompt(k.PROBE_PROMPT), prompt_tokens=k.PROBE_PROMPT)
    engine.cache.leave(engine.cache.enter(probe, None, 2**62, now)[0], k.PROBE_PROMPT)
    engine.version += 1


def answered(engine: Engine, timing: Timing | None, now: float) -> None:
    """`timing` is None if the engine wouldn't answer, as one for embeddings won't."""
    if engine.probed_at is None:
        return
    is_alone = not (engine.starts and engine.starts[-1][0] >= engine.probed_at)
    # An engine may well take longer to load its model than we wait for a reply.
    if timing is None and not (engine.probe_loads and now - engine.probed_at > k.LOAD_SECONDS):
        engine.slowness = max(engine.slowness, engine.slowness_now(now))
        engine.no_probe_until = now + k.LONG_MEMORY
    engine.probed_at, engine.version = None, engine.version + 1
    if engine.probe_loads:
        engine.time_load(timing.first_token if timing else 0.0, k.PROBE_PROMPT, now)
    elif timing and is_alone:
        engine.time(timing.first_token, Work.of_one(timing.prompt, timing.prompt, 1), now)
        engine.time(timing.decoding, Work.of_one(timing.prompt, 0, timing.output - 1), now, is_whole=True)
