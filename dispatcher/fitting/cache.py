"""Finds the size of a machine's cache, by showing what it served to a simulated engine's cache."""

import numpy as np

from dispatcher.fitting.served import Served
from dispatcher.simulation.engine import BLOCK_TOKENS, Cache, Generation
from dispatcher.simulation.slot_cache import SlotCache
from dispatcher.simulation.token_cache import TokenCache
from policies.arrays import Floats

_TOLERANCE = 0.03  # of the cache hits, and of the size


def cache_hits(jobs: Served, size: float, slots: int | None) -> Floats:
    """Each job's cached tokens, had a simulated engine's cache seen them begin and end.

    With `slots`, the cache is a slotted one.
    """
    cache: Cache = SlotCache(slots, size) if slots else TokenCache(size)
    columns = jobs.prompt.tolist(), jobs.output.tolist(), jobs.blocks, jobs.block_tokens.tolist()
    generations = [
        Generation(int(prompt), int(output), blocks, int(block_tokens))
        for prompt, output, blocks, block_tokens in zip(*columns, strict=True)
    ]
    count, hits = len(generations), np.zeros(len(generations))
    running: dict[Generation, None] = {}

    def end(generation: Generation) -> None:
        if generation in running:
            del running[generation]
            cache.end(generation, generation.output)

    for event in np.argsort(np.concatenate([jobs.finished, jobs.started]), kind="stable").tolist():
        generation = generations[event % count]
        if event < count:
            end(generation)
            continue
        if not cache.can_begin(generation):
            end(next(iter(running)))  # It must have been paused, or the new one would have had no slot.
        running[generation] = None
        hits[event - count] = cache.begin(generation)
    return hits


def fit_cache(jobs: Served, most: float, slots: int | None) -> float | None:
    """The largest cache, up to `most`, that gives no more hits than were seen. None if none were told."""
    told = ~np.isnan(jobs.cached) & jobs.clean
    if not told.any():
        return None

    def hits(size: float) -> float:
        return float(cache_hits(jobs, size, slots)[told].sum())

    # An engine's blocks aren't the trace's. So a hit counts only as far as the hashes explain it, and counts
    # in full if it falls short of that by less than one of the engine's blocks might be.
    possible, cached = cache_hits(jobs, np.inf, slots)[told], jobs.cached[told]
    seen = np.where(cached > np.maximum(possible - BLOCK_TOKENS, possible / 2), possible, cached).sum()
    allowed = seen * (1 + _TOLERANCE)
    if possible.sum() <= allowed:
        return most
    if hits(0) * (1 + _TOLERANCE) >= seen:
        return 0.0
    low, high = float(jobs.block_tokens.min()), most
    while high > low * (1 + _TOLERANCE):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if hits(middle) <= allowed else (low, middle)
    return low
