"""Describes the machines and settings of a network, as the daemon's history shows them."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dispatcher.config.network import SimulatedEngine
from dispatcher.replay.errors import quote
from dispatcher.replay.traces.engines import Served, cache_hits, fit_cache, fit_pace
from dispatcher.replay.traces.recording import Recording
from dispatcher.replay.traces.summary import count
from dispatcher.replay.traces.trace import NEVER, NOBODY, History, Trace
from policies.arrays import Floats, Ints

_LARGEST = 10**9  # count that a config takes


class Fleet(NamedTuple):
    engines: list[dict[str, Any]]  # as a config gives them
    capacity: float  # the network's, raised in proportion if machines were added
    notes: list[str]


class Recorded:
    """The requests of one network that came from an export, in order of arrival."""

    def __init__(self, recording: Recording, traces: Sequence[Trace], rows: Ints) -> None:
        self._recording = recording
        self._histories = {file: trace.history for file, trace in enumerate(traces) if trace.history}
        self._rows = rows[np.isin(recording.file[rows], list(self._histories))]
        self._traces = traces
        detailed = np.array([len(trace.history.machine) if trace.history else 0 for trace in traces])
        self._detailed = rows[recording.row[rows] < detailed[recording.file[rows]]]

    def by_user(self, column: str) -> dict[str, float]:
        """Each user's latest setting."""
        values = self._number(column, self._rows)
        buffers, values = self._recording.buffer[self._rows][values > 0][::-1], values[values > 0][::-1]
        users, latest = np.unique(buffers, return_index=True)
        return {
            self._recording.buffers[user][1]: float(values[at])
            for user, at in zip(users, latest, strict=True)
        }

    def fleet(self, wanted: int | None) -> Fleet | None:
        """None unless engines served it. `wanted` keeps the fastest, or adds more like the fastest."""
        recording, rows = self._recording, self._detailed
        started, first, ended = (self._seconds(name, rows) for name in ("started", "first_token", "finished"))
        rows = rows[
            (recording.output_tokens[rows] > 0) & (started <= first) & (first <= ended) & (started < ended)
        ]
        names = sorted(
            {name for history in self._histories.values() for name in history.machines}, key=_naturally
        )
        machine = self._column(
            rows, lambda history: np.array([*map(names.index, history.machines), NOBODY])[history.machine]
        )
        found = [(name, rows[machine == at]) for at, name in enumerate(names)]
        served = [(name, own, self._served(own)) for name, own in found if len(own)]
        distinct = {
            block: tokens
            for _, _, jobs in served
            for blocks, tokens in zip(jobs.blocks, jobs.block_tokens.tolist(), strict=True)
            for block in blocks
        }
        fitted = [self._engine(*each, sum(distinct.values())) for each in served if each[2].clean.any()]
        if not fitted:
            return None
        engines = [engine for engine, _ in fitted]
        prompt, output = (
            float(tokens[rows].mean()) for tokens in (recording.prompt_tokens, recording.output_tokens)
        )
        fastest = sorted(engines, key=lambda one: one["step"] * output + one["per_token"] * (prompt + output))
        if wanted and wanted < len(engines):
            engines = fastest[:wanted]
        elif wanted:
            fastest[0]["count"] += wanted - len(engines)
        had = _latest(self._number("capacity", rows)) or len(self._rows)
        return Fleet(engines, had * max((wanted or 0) / len(fitted), 1), [note for _, note in fitted])

    def _engine(self, name: str, rows: Ints, jobs: Served, distinct: float) -> tuple[dict[str, Any], str]:
        slots, memory = (
            _latest(self._number(column, rows)) for column in ("machine_slots", "machine_memory")
        )
        guessed = [] if memory else ["memory"]
        memory = memory or max(SimulatedEngine().memory_tokens, _count(_most_held(jobs)))
        cache_slots = slots if _latest(self._number("machine_slotted", rows)) else None
        if (cache := fit_cache(jobs, max(distinct, memory), cache_slots)) is None:
            cache = memory
            guessed.append("cache")
        untold = np.isnan(jobs.cached)
        pace = fit_pace(
            jobs._replace(cached=np.where(untold, cache_hits(jobs, cache, cache_slots), jobs.cached))
        )
        engine: dict[str, Any] = {
            "count": 1,
            "step": _figure(min(max(pace.step, 0.0001), 60)),
            "per_token": _figure(min(pace.per_token, 60)),
            "per_context": _figure(min(pace.per_context, 1)),
            "memory_tokens": memory,
            "cache_tokens": _count(cache),
        }
        if cache_slots:
            engine |= {"slots": slots, "slotted": True}
        elif slots and slots < (_latest(self._number("capacity", rows)) or math.inf):
            engine["slots"] = slots
        note = (
            f"Machine {quote(name)}: a step takes {pace.step * 1000:.3g} ms and "
            f"{pace.per_token * 1000:.3g} ms a token, by {count(int(jobs.clean.sum()), 'job')}. "
            f"That gives half of their times within {pace.error:.1%}. "
            f"Its cache holds {_count(cache):,} tokens{' beside its slots' * bool(cache_slots)}."
        )
        return engine, note + f" It didn't tell its {' or '.join(guessed)}, which is a guess." * bool(guessed)

    def _served(self, rows: Ints) -> Served:
        recording = self._recording
        rows = rows[np.argsort(self._seconds("started", rows), kind="stable")]
        started, first, ended = (self._seconds(name, rows) for name in ("started", "first_token", "finished"))
        paused = self._number("preemptions", rows) > 0
        return Served(
            started=started,
            first_token=first,
            finished=ended,
            prompt=np.maximum(recording.prompt_tokens[rows], 1.0),
            cached=self._number("cached_tokens", rows),
            output=recording.output_tokens[rows].astype(np.float64),
            block_tokens=recording.block_tokens[rows].astype(np.float64),
            blocks=[recording.blocks(row) for row in rows.tolist()],
            clean=~paused & ~recording.censored[rows],
            paused=paused,
        )

    def _seconds(self, name: str, rows: Ints) -> Floats:
        origin = min(int(self._traces[file].time.min()) for file in self._histories) if len(rows) else 0
        times = self._column(rows, lambda history: getattr(history, name))
        return np.where(times < NEVER, (times - origin) / 1e6, np.nan)

    def _number(self, name: str, rows: Ints) -> Floats:
        return self._column(rows, lambda history: history.numbers[name])

    def _column(self, rows: Ints, of: Callable[[History], Ints | Floats]) -> Floats:
        values, files = np.empty(len(rows)), self._recording.file[rows]
        for file, history in self._histories.items():
            values[files == file] = of(history)[self._recording.row[rows[files == file]]]
        return values


def _most_held(jobs: Served) -> float:
    order = np.argsort(np.concatenate([jobs.first_token, jobs.finished]), kind="stable")
    tokens = jobs.prompt + jobs.output
    return float(np.cumsum(np.concatenate([tokens, -tokens])[order]).max())


def _latest(values: Floats) -> int | None:
    told = values[values >= 1]
    return _count(told[-1]) if len(told) else None


def _count(value: float) -> int:
    return round(min(value, _LARGEST))


def _figure(value: float) -> float:
    return float(f"{value:.3g}")


def _naturally(name: str) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
