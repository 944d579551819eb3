"""A machine whose engines are models that it loads and unloads, as on Ollama or llama-server's router."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from policies.engines.engine import Engine

_FIRST_LOAD_SECONDS = 5.0  # until one has been timed
_REPORT_SECONDS = 3.0  # after a load, by when every agent of the machine has said what it did to their models
_NEWS_SECONDS = 1.2  # an agent looks each second whether its model is still loaded


class Loads:
    """What loads have shown, by the models' names."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.fit_together: dict[frozenset[str], bool] = {}

    def forget(self, model: str) -> None:
        self.seconds.pop(model, None)
        self.fit_together = {pair: fit for pair, fit in self.fit_together.items() if model not in pair}


class Host:
    """Which models can't be loaded together is learned from the loads that push one out.

    Until a machine has shown its own ways, it is taken to be like the others, whose loads are in `anywhere`.
    """

    def __init__(self, anywhere: Loads | None = None) -> None:
        self.engines: list[Engine] = []
        self.quiet_since = -math.inf  # when a generation last left any of them
        self._own, self._anywhere = Loads(), anywhere or Loads()
        # While a load is under way, agents' words lag behind, and what we expect stands in for them.
        self._expected: dict[Engine, bool] = {}
        self._loading: Engine | None = None
        self._beside: list[Engine] = []  # those that were loaded when it began
        self._began_at = self._ended_at = math.inf

    def remove(self, engine: Engine) -> None:
        self.engines.remove(engine)
        for loads in (self._own, self._anywhere):
            loads.forget(engine.model)

    def is_loaded(self, engine: Engine) -> bool:
        return self._expected.get(engine, engine.facts is None or engine.facts.loaded)

    def load_seconds(self, engine: Engine) -> float:
        own, anywhere = self._own.seconds, self._anywhere.seconds
        timed = own.get(engine.model, anywhere.get(engine.model))
        return max((own or anywhere).values(), default=_FIRST_LOAD_SECONDS) if timed is None else timed

    def pushed_out_by(self, engine: Engine) -> tuple[list[Engine], list[Engine]]:
        """The loaded models that would have to go if this one were loaded, and those that might."""
        loaded = [other for other in self.engines if other is not engine and self.is_loaded(other)]
        if holds := engine.facts and engine.facts.holds:
            # It picks the one that goes, and may break off that one's answers.
            return loaded if len(loaded) >= holds else [], []
        fits = {other: self._fits(frozenset((engine.model, other.model))) for other in loaded}
        return [one for one in loaded if fits[one] is False], [one for one in loaded if fits[one] is None]

    def may_be_leaving(self, engine: Engine, now: float) -> bool:
        """Whether the load under way may be pushing this model out, and it is too soon to have heard."""
        if self._loading is None or engine not in self._beside or engine is self._loading:
            return False
        idle_since = math.inf if engine.runs else max(self._began_at, self.quiet_since)
        is_unknown = self._fits(frozenset((engine.model, self._loading.model))) is None
        return (
            is_unknown and bool(self._loading.runs) and now < min(idle_since, self._ended_at) + _NEWS_SECONDS
        )

    def begin_load(self, engine: Engine, now: float) -> None:
        self._beside = [other for other in self.engines if self.is_loaded(other)]
        self._expected |= dict.fromkeys(self.pushed_out_by(engine)[0], False) | {engine: True}
        self._loading, self._began_at, self._ended_at = engine, now, math.inf

    def end_load(self, engine: Engine, seconds: float | None, now: float) -> None:
        """`seconds` is None if the load couldn't be timed."""
        if seconds is not None:
            for known in (self._own.seconds, self._anywhere.seconds):
                known[engine.model] = (seconds + known.get(engine.model, seconds)) / 2
        if engine is self._loading:
            self._ended_at = now

    def review(self, now: float) -> None:
        """Call it when an agent has reported."""
        if (loading := self._loading) is None:
            return
        is_settled = now >= self._ended_at + _REPORT_SECONDS
        is_in = loading.facts is not None and loading.facts.loaded
        for other in self._beside if is_in else ():
            stayed = other.facts is None or other.facts.loaded
            if not stayed or is_settled:
                pair = frozenset((loading.model, other.model))
                self._own.fit_together[pair] = self._anywhere.fit_together[pair] = stayed
        self._expected = {
            engine: loaded
            for engine, loaded in self._expected.items()
            if engine.facts and engine.facts.loaded != loaded
        }
        if is_settled:
            self._expected, self._loading, self._beside = {}, None, []
        for engine in self.engines:
            if engine.readers and not self.is_loaded(engine) and not any(self._expected.values()):
                self.begin_load(engine, now)  # its request was inside when its model was pushed out

    def _fits(self, pair: frozenset[str]) -> bool | None:
        return self._own.fit_together.get(pair, self._anywhere.fit_together.get(pair))
