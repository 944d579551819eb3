"""A machine whose engines are models that it loads and unloads, as on Ollama or llama-server's router."""

import math
from dataclasses import dataclass, field

from dispatcher.plan import constants as k

_NEWS_SECONDS = 1.2  # an agent looks each second which models are loaded
_UNKNOWN = 0.5  # the chance that two models which were never seen together don't fit


@dataclass(slots=True)
class Loads:
    """What loads have shown, by the models' names."""

    seconds: dict[str, float] = field(default_factory=dict)
    fit_together: dict[frozenset[str], bool] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class _Load:
    model: str
    beside: list[str]  # the models that were loaded when it began
    began_at: float
    ended_at: float = math.inf


class Machine:
    """Which models can't be loaded together is learned from the loads that unload one.

    Until a machine has shown its own ways, it is taken to be like the others, whose loads are in `anywhere`.
    """

    def __init__(self, anywhere: Loads | None = None) -> None:
        self.own, self._anywhere = Loads(), anywhere or Loads()
        self.holds = 0  # the models that it keeps loaded at once, if it tells
        self.busy: dict[str, int] = {}  # each model's open requests
        self.quiet_since = -math.inf  # when a request last left any of them
        self._told: dict[str, bool] = {}  # whether each model is loaded
        # Its agent's word lags behind a load, and meanwhile what we expect stands in for it.
        self._expected: dict[str, bool] = {}
        self._load: _Load | None = None

    def tell(self, model: str, loaded: bool) -> None:
        self._told[model] = loaded

    def forget(self, model: str) -> None:
        self._told.pop(model, None)
        for loads in (self.own, self._anywhere):
            loads.seconds.pop(model, None)
            loads.fit_together = {pair: fit for pair, fit in loads.fit_together.items() if model not in pair}

    def is_loaded(self, model: str) -> bool:
        return self._expected.get(model, self._told.get(model, True))

    def load_seconds(self, model: str) -> float:
        own, anywhere = self.own.seconds, self._anywhere.seconds
        timed = own.get(model, anywhere.get(model))
        return max((own or anywhere).values(), default=k.LOAD_SECONDS) if timed is None else timed

    def excludes(self, model: str, other: str, now: float) -> float:
        """The chance that loading the one unloads the other."""
        if self.holds:
            # It picks the one that goes, and may break off that one's answers.
            others = sum(self.is_loaded(one) for one in self._told if one not in (model, other))
            return float(others + 1 >= self.holds)
        pair = frozenset((model, other))
        fit = self.own.fit_together.get(pair, self._anywhere.fit_together.get(pair))
        if fit is None:
            return 1.0 if self.may_be_leaving(model, now) or self.may_be_leaving(other, now) else _UNKNOWN
        return float(not fit)

    def may_be_leaving(self, model: str, now: float) -> bool:
        """Whether the load under way may be unloading this model, and it is too soon to have heard."""
        load = self._load
        if load is None or model not in load.beside or not self.busy.get(load.model):
            return False
        pair = frozenset((model, load.model))
        if pair in self.own.fit_together or pair in self._anywhere.fit_together:
            return False
        idle_since = math.inf if self.busy.get(model) else max(load.began_at, self.quiet_since)
        return now < min(idle_since, load.ended_at) + _NEWS_SECONDS

    def begin_load(self, model: str, now: float) -> None:
        self._load = None
        beside = [other for other in self._told if other != model and self.is_loaded(other)]
        leaving = [other for other in beside if self.excludes(model, other, now) == 1]
        self._expected |= dict.fromkeys(leaving, False) | {model: True}
        self._load = _Load(model, beside, now)

    def end_load(self, model: str, seconds: float | None, now: float) -> None:
        """`seconds` is None if the load couldn't be timed."""
        if seconds is not None:
            for known in (self.own.seconds, self._anywhere.seconds):
                known[model] = (seconds + known.get(model, seconds)) / 2
        if self._load and self._load.model == model:
            self._load.ended_at = now

    def review(self, now: float) -> None:
        """Call it when its agent has reported."""
        if (load := self._load) is None:
            return
        is_settled = now >= load.ended_at + 2 * _NEWS_SECONDS
        for other in load.beside if self._told.get(load.model) else ():
            stayed = self._told.get(other, True)
            if is_settled or not stayed:
                pair = frozenset((load.model, other))
                self.own.fit_together[pair] = self._anywhere.fit_together[pair] = stayed
        self._expected = {
            one: loaded for one, loaded in self._expected.items() if self._told.get(one) != loaded
        }
        if is_settled:
            self._expected, self._load = {}, None
