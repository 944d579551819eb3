"""Describes what is believed as the plain data that the plan decides from."""

import math
from collections.abc import Hashable, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from dispatcher.beliefs import probes
from dispatcher.beliefs.engine import Engine
from dispatcher.beliefs.generation import Generation, Lookup
from dispatcher.beliefs.run import Run
from dispatcher.beliefs.slot_cache import SlotCache
from dispatcher.plan import constants as k
from dispatcher.plan import snapshot
from dispatcher.plan.snapshot import TYPICAL, Hit, Pace, Save
from dispatcher.protocol.messages import COUNT_INTERVAL


class Typical(NamedTuple):
    """How a model's middle engine works just now, by which its requests are ranked."""

    pace: Pace = TYPICAL
    batch: float = 1.0  # the requests that a new one would share it with, itself included
    gap: float = TYPICAL.step
    load: float = 0.0  # the seconds that a load takes, if the model is loaded nowhere

    @classmethod
    def of(cls, pace: Pace, engines: Sequence[snapshot.Engine]) -> "Typical":
        if not engines:
            return cls(pace)
        batches = [min(one.slots, one.open + 1) for one in engines]
        gaps = [
            one.pace.gap(batch, one.context) * one.stretch
            for one, batch in zip(engines, batches, strict=True)
        ]
        load = min(one.load * (not one.loaded) for one in engines)
        return cls(pace, sum(batches) / len(engines), median(gaps), load)

    def seconds(self, generation: Generation) -> float:
        """The generation's own time."""
        return self.load + generation.uncached * self.pace.prefill + generation.left * self.gap

    def work(self, generation: Generation) -> float:
        """The engine's time that it takes from others. A model that is loaded must also be unloaded again."""
        pace = self.pace
        per_token = pace.decode + pace.step / self.batch + pace.context * generation.context
        return (
            2 * self.load
            + generation.uncached * pace.prefill
            + min(generation.left, generation.fresh) * per_token
        )


class Paces(NamedTuple):
    """Those of a model's engines."""

    usual: Pace = TYPICAL  # the middle one's, which is assumed for any that hasn't been measured
    fastest: Pace = TYPICAL

    @classmethod
    def of(cls, engines: Sequence[Engine], now: float) -> "Paces":
        if not (known := [engine.pace for engine in engines if engine.pace]):
            # Until one is measured, a prompt that is overdue shows that all are slow.
            return cls(_at_least(TYPICAL, max((_slowness(engine, now) for engine in engines), default=0.0)))
        usual = known[0] if len(known) == 1 else Pace(*map(median, zip(*known, strict=True)))
        return cls(usual, min(known, key=probes.seconds))


def hits(
    generation: Generation,
    engines: Sequence[Engine],
    described: Mapping[Hashable, snapshot.Engine],
    now: float,
) -> dict[Hashable, Sequence[Hit]]:
    """What it would find in each one's cache, looked up again when an engine has news or after a while."""
    found: dict[Hashable, Sequence[Hit]] = {}
    # A prompt that is too short to be known again still displaces sessions that could be saved.
    for engine in (one for one in engines if generation.prompt.blocks or one.disk):
        known = generation.lookups.get(engine.name)
        if known is None or known.version != engine.version or now > known.at + k.LOOK_SECONDS:
            ways = engine.hits(generation, described[engine.name].pace, now)
            known = generation.lookups[engine.name] = Lookup(ways, engine.version, now)
        found[engine.name] = (Hit(),) if engine.must_reload_for(generation.prompt) else known.hits
    return found


def prefills(engine: Engine, pace: Pace, now: float) -> dict[Run, float]:
    """The seconds of loading and prefill that each of its prompts has yet to get."""
    is_full = len(engine.runs) - len(engine.prefilling) >= engine.concurrency
    left, spent = {}, 0.0 if is_full else now - engine.prefill_since
    for run in engine.prefilling:
        seconds = _to_first_token(engine, run, pace)
        left[run], spent = max(0.0, seconds - spent), max(0.0, spent - seconds)
    return left


def describe(
    engine: Engine, paces: Paces, limits: Sequence[Hashable], round_trip: float, hold_pays: bool, now: float
) -> snapshot.Engine:
    """All but what depends on its machine's other models."""
    facts, slots, runs = engine.facts, engine.concurrency, engine.runs.values()
    pace = engine.pace or _at_least(paces.usual, _slowness(engine, now))
    stretch = 1 / (1 - min(engine.prefill_lately.per_second(now), k.MOST_PREFILL)) if slots > 1 else 1.0
    context = sum(run.generation.context for run in runs)
    batch = min(len(runs), slots)
    gap = pace.gap(batch, context * batch / max(len(runs), 1)) * stretch
    left = prefills(engine, pace, now)
    prefill = sum(left.values())

    weight = price = output = turnover = last_end = queued = 0.0
    for place, run in enumerate(runs):
        generation, own = run.generation, left.get(run, 0.0)
        decoding = generation.left * gap
        if run.is_unseen and place < slots:  # it may have done any part of that
            decoding = max(decoding - (now - max(run.started_at, engine.heard_at)), decoding / 2)
        end = (prefill if slots > 1 else own) + decoding
        if place < slots:
            turnover, last_end = turnover + 1 / end, max(last_end, end)
        else:  # it is in the engine's own queue
            queued += (own + decoding) / slots
        weight, output = weight + generation.weight, output + generation.weight * generation.left
        price += generation.weight * (now - generation.born + end)

    probing = None if engine.probed_at is None else now - engine.probed_at
    accounts, is_loading = engine.accounts, any(run.loads for run in left)
    transferring = engine.unsettled(now, after_restore=True) if engine.disk else 0.0
    if engine.disk and engine.disk.busy_until is not None:
        transferring = max(engine.disk.busy_until - now, pace.step)
    return snapshot.Engine(
        engine.name,
        pace,
        measured=engine.pace is not None,
        wants_probe=not (runs or transferring) and probes.is_wanted(engine, paces.fastest, now),
        probing=probing,
        late=_late(engine, pace, gap, now) if runs and facts and not transferring else probing or 0.0,
        stalled=bool(facts and facts.busy),
        round_trip=round_trip,
        limits=limits,
        slots=slots,
        slots_in_doubt=not ((facts and facts.batch) or is_loading) and engine.slots.is_in_doubt(now),
        memory=_free_memory(engine, context),
        overflows=bool(facts and facts.slotted),
        open=len(runs),
        context=context,
        output=output / weight if weight else 0.0,
        weight=weight,
        price=price,
        prefilling=len(left),
        prefill=prefill,
        next_end=(1 / turnover if turnover else 0.0) + queued,
        last_end=last_end + queued,
        unchanged=now - engine.starts[-1][0] if runs else 0.0,
        stretch=stretch,
        reread=engine.savings.rereading.total(now),
        loaded=engine.is_loaded and not engine.machine.may_be_leaving(engine.model, now),
        load=engine.machine.load_seconds(engine.model),
        transferring=transferring,
        unsettled=max(engine.unsettled(now), k.TIMING_ERROR * (probing is not None)) if engine.disk else 0.0,
        stopped=accounts.stopped(now) if accounts.of else (),
        hold_pays=hold_pays,
        debt=max(0.0, -accounts.balance("unloaded", now)),
    )


def unsaved(engine: Engine, now: float) -> list[Save]:
    """What it would lose if its model were unloaded."""
    if engine.disk and engine.is_loaded and isinstance(engine.cache, SlotCache):
        return engine.disk.unsaved(engine.cache, engine.pace or TYPICAL, now)
    return []


def restore_would_spare(engine: Engine, run: Run, now: float) -> float:
    """The seconds, if the run's prompt has turned out not to be cached, and it were paused for that."""
    if not (engine.disk and run.cache_told and run in engine.prefilling):
        return 0.0
    held = run.prompt - run.uncached + engine.prefilled(run, now)
    return engine.disk.would_spare(run.generation, held, engine.pace or TYPICAL, now)


def arrivals(engine: Engine, now: float) -> float:
    """The weight of the requests that it gets in a second. A short burst says little of that."""
    if not engine.starts:
        return 0.0
    silence = 0.0 if engine.runs else now - max(engine.heard_at, engine.starts[-1][0])
    load = engine.machine.load_seconds(engine.model)
    span = max(now - engine.starts[0][0], k.SURPRISE * silence, load, k.TIMING_ERROR)
    return sum(weight for _, weight in engine.starts) / span


def _slowness(engine: Engine, now: float) -> float:
    """The silence of an engine that answers no checks may have nothing to do with its pace."""
    return (
        engine.slowness
        if engine.facts and engine.facts.busy
        else max(engine.slowness, engine.slowness_now(now))
    )


def _at_least(pace: Pace, slowness: float) -> Pace:
    """A prompt that has had no answer is taken to be half prefilled."""
    return pace._replace(prefill=max(pace.prefill, 2 * slowness * TYPICAL.prefill))


def _to_first_token(engine: Engine, run: Run, pace: Pace) -> float:
    return run.uncached * pace.prefill + (engine.machine.load_seconds(engine.model) if run.loads else 0.0)


def _late(engine: Engine, pace: Pace, gap: float, now: float) -> float:
    """For how long it has been silent, beyond what its work explains.

    Some engines send nothing of a tool call until it is whole. So as long as an engine answers its checks, it
    may be silent for twice as long as a whole answer is expected to take.
    """
    first = next(iter(engine.prefilling), None)
    expected = COUNT_INTERVAL + gap + (_to_first_token(engine, first, pace) if first else 0.0)
    if not (engine.facts and engine.facts.busy):
        expected = k.ALIKE * (expected + gap * min(run.generation.left for run in engine.runs.values()))
    return max(0.0, now - engine.heard_at - expected)


def _free_memory(engine: Engine, context: float) -> float:
    facts, runs = engine.facts, engine.runs.values()
    if not (facts and facts.memory):
        return math.inf
    if facts.slotted:
        return facts.memory - context - sum(run.generation.ample_output for run in runs)
    # A prefix that they share is held once.
    return facts.memory - sum(min(run.conversation.own, run.prompt) + run.written for run in runs)
