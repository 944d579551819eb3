"""Fits a simulated engine to each machine of a network.

`memory_tokens`, `slots` and `slotted` are what the agent reported. Where it told no memory, that is the usual
one, or the most that was held at once. Where it told no cached tokens, the cache is as large as the memory.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dispatcher.config.network import SimulatedEngine
from dispatcher.fitting.cache import cache_hits, fit_cache
from dispatcher.fitting.pace import fit_pace
from dispatcher.fitting.served import Served, served_by_machine
from dispatcher.traces.recording import Recording
from dispatcher.traces.wording import count, quote
from policies.arrays import Ints

LARGEST = 10**9  # count that a config takes


class WhatIf(NamedTuple):
    """How the engines should differ from those that served."""

    machines: int | None = None  # keep the fastest, or add more like the fastest
    cache: Callable[[int], float] | None = None  # an engine's `cache_tokens`, from those that it had
    disk: bool = False  # llama.cpp's can save sessions


class Fleet(NamedTuple):
    engines: list[dict[str, Any]]  # as a config gives them
    capacity: float  # the network's, raised in proportion if machines were added
    notes: list[str]


def fit_fleet(recording: Recording, rows: Ints, what_if: WhatIf) -> Fleet | None:
    """None unless engines served these rows."""
    served = {name: jobs for name, jobs in served_by_machine(recording, rows).items() if jobs.clean.any()}
    if not served:
        return None
    distinct = {
        block: tokens
        for jobs in served.values()
        for blocks, tokens in zip(jobs.blocks, jobs.block_tokens.tolist(), strict=True)
        for block in blocks
    }
    fitted = [
        _engine(recording, name, jobs, sum(distinct.values()), what_if) for name, jobs in served.items()
    ]
    engines = [engine for engine, _ in fitted]

    answered = np.sort(np.concatenate([jobs.rows for jobs in served.values()]))
    prompt, output = recording.prompt_tokens[answered].mean(), recording.output_tokens[answered].mean()
    fastest = sorted(engines, key=lambda one: one["step"] * output + one["per_token"] * (prompt + output))
    wanted = what_if.machines or len(fitted)
    if wanted < len(fitted):
        engines = fastest[:wanted]
    else:
        fastest[0]["count"] += wanted - len(fitted)
    capacity = _latest(recording, "capacity", answered) or len(rows)
    return Fleet(engines, capacity * max(wanted / len(fitted), 1), [note for _, note in fitted])


def _engine(
    recording: Recording, name: str, jobs: Served, all_blocks: float, what_if: WhatIf
) -> tuple[dict[str, Any], str]:
    """Its settings and a note on them. A cache of `all_blocks` tokens would have held every prompt."""
    slots, told_memory, slotted, capacity = (
        _latest(recording, role, jobs.rows)
        for role in ("machine_slots", "machine_memory", "machine_slotted", "capacity")
    )
    memory = told_memory or max(SimulatedEngine().memory_tokens, _count(_most_held(jobs)))
    cache_slots = slots if slotted else None
    told_cache = fit_cache(jobs, max(all_blocks, memory), cache_slots, None if slotted else told_memory)
    cache = memory if told_cache is None else _count(told_cache)
    if (untold := np.isnan(jobs.cached)).any():
        jobs = jobs._replace(cached=np.where(untold, cache_hits(jobs, cache, cache_slots), jobs.cached))
    pace, wanted_cache = fit_pace(jobs), _count(what_if.cache(cache)) if what_if.cache else cache

    engine: dict[str, Any] = {
        "count": 1,
        "step": rounded(min(max(pace.step, 0.0001), 60), 3),
        "per_token": rounded(min(pace.per_token, 60), 3),
        "per_context": rounded(min(pace.per_context, 1), 3),
        "memory_tokens": memory,
        "cache_tokens": wanted_cache,
    }
    if cache_slots:
        engine |= {"slots": slots, "slotted": True}
    elif slots and slots < (capacity or math.inf):
        engine["slots"] = slots
    note = (
        f"Machine {quote(name)}: a step takes {pace.step * 1000:.3g} ms and "
        f"{pace.per_token * 1000:.3g} ms a token, by {count(int(jobs.clean.sum()), 'job')}. "
        f"At that pace, half of the jobs take within {pace.error:.1%} of their real time. "
        f"Its cache is set to {wanted_cache:,} tokens{' beside its slots' if cache_slots else ''}"
        + (f", where it had {cache:,}." if what_if.cache else ".")
    )
    if what_if.disk and cache_slots:
        engine["disk"] = {"shared": False}
    elif what_if.disk:
        note += " It gets no disk, since only llama.cpp can save sessions."
    if told_cache is not None and told_cache >= max(all_blocks, memory):
        note += " It never lost a prompt, so its real size is unknown."
    if guessed := [what for what, told in (("memory", told_memory), ("cache", told_cache)) if told is None]:
        note += f" It didn't tell its {' or '.join(guessed)}, which is a guess."
    return engine, note


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}") or 0


def _most_held(jobs: Served) -> float:
    order = np.argsort(np.concatenate([jobs.first_token, jobs.finished]), kind="stable")
    tokens = jobs.prompt + jobs.output
    return float(np.cumsum(np.concatenate([tokens, -tokens])[order]).max())


def _latest(recording: Recording, role: str, rows: Ints) -> int | None:
    values = recording.history(role, rows)
    told = values[values >= 1]
    return _count(told[-1]) if len(told) else None


def _count(value: float) -> int:
    return round(min(value, LARGEST))
