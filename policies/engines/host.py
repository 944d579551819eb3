"""A machine whose engines are models that it loads and unloads, as on Ollama or llama-server's router."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from policies.engines.engine import Engine

_FIRST_LOAD_SECONDS = 5.0  # until one has been timed
_REPORT_SECONDS = 3.0  # after a load, by when every agent of the machine has said what it did to their models


class Host:
    """Which models can't be loaded together is learned from the loads that push one out."""

    def __init__(self) -> None:
        self.engines: list[Engine] = []
        self.quiet_since = -math.inf  # when a generation last left any of them
        self._load_seconds: dict[Engine, float] = {}
        self._fit_together: dict[frozenset[Engine], bool] = {}
        # While a load is under way, agents' words lag behind, and what we expect stands in for them.
        self._expected: dict[Engine, bool] = {}
        self._loading: Engine | None = None
        self._beside: list[Engine] = []  # those that were loaded when it began
        self._settles_at = math.inf

    def remove(self, engine: Engine) -> None:
        self.engines.remove(engine)
        self._load_seconds.pop(engine, None)
        self._fit_together = {pair: fit for pair, fit in self._fit_together.items() if engine not in pair}

    def is_loaded(self, engine: Engine) -> bool:
        return self._expected.get(engine, engine.facts is None or engine.facts.loaded)

    def load_seconds(self, engine: Engine) -> float:
        known = self._load_seconds
        return known[engine] if engine in known else max(known.values(), default=_FIRST_LOAD_SECONDS)

    def pushed_out_by(self, engine: Engine) -> tuple[list[Engine], list[Engine]]:
        """The loaded models that would have to go if this one were loaded, and those that might."""
        loaded = [other for other in self.engines if other is not engine and self.is_loaded(other)]
        if holds := engine.facts and engine.facts.holds:
            # It picks the one that goes, and may break off that one's answers.
            return loaded if len(loaded) >= holds else [], []
        fits = {other: self._fit_together.get(frozenset((engine, other))) for other in loaded}
        return [one for one in loaded if fits[one] is False], [one for one in loaded if fits[one] is None]

    def begin_load(self, engine: Engine) -> None:
        self._beside = [other for other in self.engines if self.is_loaded(other)]
        self._expected |= dict.fromkeys(self.pushed_out_by(engine)[0], False) | {engine: True}
        self._loading, self._settles_at = engine, math.inf

    def end_load(self, engine: Engine, seconds: float | None, now: float) -> None:
        """`seconds` is None if the load couldn't be timed."""
        if seconds is not None:
            self._load_seconds[engine] = (seconds + self._load_seconds.get(engine, seconds)) / 2
        if engine is self._loading:
            self._settles_at = now + _REPORT_SECONDS

    def review(self, now: float) -> None:
        """Call it when an agent has reported."""
        if (loading := self._loading) is None:
            return
        is_in = loading.facts is not None and loading.facts.loaded
        for other in self._beside if is_in else ():
            if other.facts and not other.facts.loaded:
                self._fit_together[frozenset((loading, other))] = False
            elif now >= self._settles_at:
                self._fit_together[frozenset((loading, other))] = True
        self._expected = {
            engine: loaded
            for engine, loaded in self._expected.items()
            if engine.facts and engine.facts.loaded != loaded
        }
        if now >= self._settles_at:
            self._expected, self._loading, self._beside = {}, None, []
        for engine in self.engines:
            if engine.readers and not self.is_loaded(engine) and not any(self._expected.values()):
                self.begin_load(engine)  # its request was already inside when its model was pushed out
