"""How long an engine's steps take, fitted to the work that it is seen to do."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import TYPICAL, Pace
from policies.arrays import Floats

# These only keep the equations solvable, and any kind of work from being free.
_PRIOR_SECONDS, _LEAST_SHARE = 0.005, 0.02
_FASTEST, _SLOWEST = 1e-3, 1e4  # real engines' times, as multiples of `TYPICAL`'s
_SHORTEST = k.TIMING_ERROR / k.FEW  # a shorter span is timed no better than one of so many seconds


class Work(NamedTuple):
    """What an engine did in some span of time, in the order of `Pace`."""

    steps: float = 0.0
    decoded: float = 0.0
    context: float = 0.0
    prefilled: float = 0.0

    @classmethod
    def of_one(cls, prompt: float, uncached: float, output: float) -> "Work":
        return cls(output, output, output * (prompt + output / 2), uncached)


_DECODE, _PREFILL = Work.of_one(k.PROBE_PROMPT, 0, 1), Work(prefilled=1)


class PaceFit:
    """Least squares of spans' lengths on their work, in which old spans fade.

    What the traffic hasn't told apart keeps its usual proportions. A span that is far off the fit has
    usually waited for something unseen, such as another client, and is left out. If that goes on, the engine
    has really changed, and the fit begins anew.
    """

    def __init__(self) -> None:
        self.pace: Pace | None = None
        self.spans = 0
        self.seconds = 0.0  # of work that the fit rests on
        self._first_at, self._last_at = math.inf, -math.inf
        self._products = np.zeros((4, 4))
        self._moments = np.zeros(4)
        # For spans of mostly decoding and of mostly prefill: how many it has had, and surprises in a row.
        self._seen, self._surprises = [0, 0], [0, 0]

    def is_stale(self, now: float) -> bool:
        """Whether it has gone unchecked for longer than it was watched."""
        return now - self._last_at > max(self._last_at - self._first_at, k.TEST_SECONDS)

    def restore(self, pace: Pace, trusted: Sequence[Work] = (_DECODE, _PREFILL)) -> None:
        """Begin from this pace, which weighs as much as one short span of each kind of trusted work."""
        self._products, self._moments, self.pace = np.zeros((4, 4)), np.zeros(4), pace
        for work in trusted:
            self._include(_SHORTEST, np.multiply(work, _SHORTEST / np.dot(work, pace)))

    def add(self, seconds: float, work: Work, now: float) -> None:
        typical = float(np.dot(work, TYPICAL))
        if not 0 < _FASTEST * typical < seconds < _SLOWEST * typical:
            return
        pace = self.pace or Pace(*(seconds / typical * part for part in TYPICAL))
        parts = np.multiply(work, pace)
        is_prefill, expected = bool(parts[3] > parts.sum() / 2), float(parts.sum())
        if not expected / k.SURPRISE < seconds < expected * k.SURPRISE:
            if not self._has_changed(is_prefill, seconds, expected):
                return
            of_kind = np.array([not is_prefill] * 3 + [is_prefill])
            # The other kind of work keeps its pace, as far as the span leaves it time for that.
            own = max(seconds - float(parts[~of_kind].sum()), seconds / 2)
            pace = Pace(*(np.where(of_kind, own / parts[of_kind].sum(), 1.0) * pace).tolist())
            self.restore(pace, [_DECODE if is_prefill else _PREFILL])
        self._surprises[is_prefill], self._seen[is_prefill] = 0, self._seen[is_prefill] + 1
        self._first_at, self._last_at = min(self._first_at, now), now
        self._include(seconds, np.array(work))
        self.pace, self.spans = self._solve(pace), self.spans + 1

    def _include(self, seconds: float, work: Floats) -> None:
        kept, weight = math.exp(-min(seconds / k.LONG_MEMORY, 1.0)), 1 / max(seconds, _SHORTEST)
        self._products = kept * self._products + weight * np.outer(work, work)
        self._moments = kept * self._moments + weight * seconds * work
        self.seconds = kept * self.seconds + seconds

    def _has_changed(self, is_prefill: bool, seconds: float, expected: float) -> bool:
        """Whether to believe a span that is far off the fit."""
        seen = self._seen[is_prefill]
        if seen and abs(seconds - expected) < k.TIMING_ERROR:
            return False
        self._surprises[is_prefill] += 1
        # A lone span may have waited for a model to load, so a faster one replaces it at once.
        return seen < 1 + (seconds < expected) or self._surprises[is_prefill] >= k.SURPRISE

    def _solve(self, before: Pace) -> Pace:
        # Decoding one more request's token takes about as much computing as prefilling one.
        gap = before.gap(1, 0)
        decode, context = min(before.prefill, gap / 2), gap * TYPICAL.context / TYPICAL.step
        assumed = np.array([gap - decode, decode, context, before.prefill])
        products, moments = self._products * np.outer(assumed, assumed), self._moments * assumed
        prior, pull = np.ones(4), np.full(4, _PRIOR_SECONDS)
        for _ in range(4):
            shares = np.linalg.solve(products + np.diag(pull), moments + pull * prior)
            lowest = int(shares.argmin())
            if shares[lowest] > _LEAST_SHARE / 2:
                break
            prior[lowest], pull[lowest] = _LEAST_SHARE, 1e9  # pin it, and fit the others again
        fitted = np.maximum(shares, _LEAST_SHARE / 2) * assumed
        return Pace(*np.maximum(fitted, _FASTEST * np.array(TYPICAL)).tolist())
