"""Finds the size of a machine's cache, by showing what it served to a simulated engine's cache."""

from functools import lru_cache

import numpy as np

from dispatcher.fitting.served import Served
from dispatcher.simulation.engine import BLOCK_TOKENS, Cache, Generation
from dispatcher.simulation.slot_cache import LlamaCache
from dispatcher.simulation.token_cache import TokenCache
from policies.arrays import Floats

_TOLERANCE = 0.02  # of the cache hits, and of the size


def cache_hits(jobs: Served, size: float, slots: int | None) -> Floats:
    """Each job's cached tokens, had a simulated engine's cache seen them begin and end.

    With `slots`, the cache is a slotted one.
    """
    cache: Cache = LlamaCache(slots, size, shared_context=False) if slots else TokenCache(size)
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

    for event in np.argsort(np.concatenate([jobs.finished, jobs.resumed]), kind="stable").tolist():
        generation = generations[event % count]
        if event < count:
            end(generation)
            continue
        if not cache.can_begin(generation):
            end(next(iter(running)))  # It must have been paused, or the new one would have had no slot.
        running[generation] = None
        hits[event - count] = cache.begin(generation)
    return hits


def fit_cache(jobs: Served, most: float, slots: int | None, likely: float | None) -> float | None:
    """The size, up to `most`, that best gives each job the hits that it had. None if none were told.

    Holding keeps a short cache from losing prompts, so the `likely` size is taken if it does about as well.
    """
    told = ~np.isnan(jobs.cached) & jobs.clean
    if not told.any():
        return None
    # An engine's blocks aren't the trace's. So a hit counts only as far as the hashes explain it, and counts
    # in full if it falls short of that by less than one of the engine's blocks might be.
    possible, cached = cache_hits(jobs, np.inf, slots)[told], jobs.cached[told]
    seen = np.where(cached > np.maximum(possible - BLOCK_TOKENS, possible / 2), possible, cached)

    @lru_cache
    def error(size: float) -> float:
        return float(abs(cache_hits(jobs, size, slots)[told] - seen).sum())

    def or_likely(size: float) -> float:
        return likely if likely and error(likely) <= error(size) + _TOLERANCE * possible.sum() else size

    if possible.sum() <= seen.sum() * (1 + _TOLERANCE):
        return or_likely(most)

    # Halve the size down to less than a prompt, and then look ever closer around the best.
    # Of sizes that do equally well, the first is taken: the largest, unless no cache at all does as well.
    halvings = int(np.log2(max(most / np.median(jobs.prompt), 1))) + 2
    best, ratio = min((most / 2**times for times in range(halvings)), key=error), 2.0
    while (ratio := ratio**0.5) > 1 + _TOLERANCE:
        best = min(min(best * ratio, most), best, best / ratio, key=error)
    return or_likely(min(0.0, best, key=error))
