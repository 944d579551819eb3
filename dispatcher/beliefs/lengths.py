"""How many more tokens an answer will take, learned from answers to prompts of like length."""

import math
from bisect import bisect_right
from itertools import accumulate
from operator import mul

from dispatcher.plan import constants as k

# Answers' lengths are counted in bins that grow by √2. The last is open.
_EDGES = sorted({0, *(round(2 ** (half / 2)) for half in range(35))})
_WIDTHS = [end - start for start, end in zip(_EDGES, [*_EDGES[1:], 2 * _EDGES[-1]], strict=True)]
# The chance of ending in each, until answers have been seen. The longer one has run, the longer it goes on.
_PRIOR = [
    1 - math.exp(-width / (k.ANSWER_TOKENS + start / 4)) for start, width in zip(_EDGES, _WIDTHS, strict=True)
]


class _Tally:
    """A life table. An open or cut answer counts in its last bin for the part that it has covered."""

    def __init__(self) -> None:
        self.answers = [0.0] * len(_EDGES)
        self.ends = [0.0] * len(_EDGES)

    def add(self, start: int, stop: int, ended: bool) -> None:
        last = _bin(max(0, stop - 1))
        reached = _EDGES[last] + _WIDTHS[last] if ended else stop
        for at in range(_bin(start), last + 1):
            covered = min(reached, _EDGES[at] + _WIDTHS[at]) - max(start, _EDGES[at])
            self.answers[at] += max(0, covered) / _WIDTHS[at]
        if ended:
            self.ends[last] += 1
            if sum(self.ends) > 2 * k.MANY:
                self.answers, self.ends = [n / 2 for n in self.answers], [n / 2 for n in self.ends]

    def chances(self, prior: list[float], weight: float) -> list[float]:
        """For each bin, the chance that an answer which gets there ends in it."""
        return [
            (ends + weight * assumed) / (max(answers, ends) + weight)
            for ends, answers, assumed in zip(self.ends, self.answers, prior, strict=True)
        ]


class _Table:
    def __init__(self, chances: list[float]) -> None:
        self._chances = [min(chance, 1 - 1e-6) for chance in chances]
        self._alive = [1.0, *accumulate((1 - chance for chance in self._chances), mul)]  # at each edge
        self._left = [float(_WIDTHS[-1])] * (len(_EDGES) + 1)
        for at in reversed(range(len(_EDGES))):
            self._left[at] = self.at(_EDGES[at])[0]

    def at(self, written: int) -> tuple[float, float]:
        """The expected tokens from here on, and the chance of getting here. Ends fall evenly in a bin."""
        at = _bin(written)
        chance, share = self._chances[at], min((written - _EDGES[at]) / _WIDTHS[at], 1.0)
        alive = 1 - chance * share
        here = _WIDTHS[at] * (1 - share) * (1 - chance * (1 + share) / 2)
        return (here + (1 - chance) * self._left[at + 1]) / alive, self._alive[at] * alive


class Lengths:
    def __init__(self) -> None:
        self._pool = _Tally()
        self._classes: dict[int, _Tally] = {}
        self._tables: dict[int, _Table] = {}
        self._pooled = _PRIOR
        self._observations = 0
        self._stale_at = 0.0

    @staticmethod
    def kind(prompt_tokens: float) -> int:
        """Prompts within a factor of √2 are alike."""
        return int(2 * math.log2(max(prompt_tokens, 1)))

    def observe(self, kind: int, start: int, stop: int, ended: bool) -> None:
        """An answer grew from `start` tokens to `stop`. It `ended` only if it wasn't cut short."""
        if kind not in self._classes:
            self._classes[kind] = _Tally()
        self._classes[kind].add(start, stop, ended)
        self._pool.add(start, stop, ended)
        self._observations += 1

    def left(self, kind: int, written: int, limit: int | None = None) -> float:
        """The expected tokens still to come: at least 1."""
        table = self._table(kind)
        left, alive = table.at(written)
        if limit is not None:
            beyond, alive_at_limit = table.at(max(limit, written))
            left = min(left - alive_at_limit / alive * beyond, limit - written)
        return max(left, 1.0)

    def _table(self, kind: int) -> _Table:
        if self._observations > self._stale_at:
            # The tables are made again once a few in a hundred of the observations are new.
            self._stale_at = self._observations + min(self._observations, 2 * k.MANY) / k.SOME
            self._pooled = self._pool.chances(_PRIOR, 1.0)
            self._tables.clear()
        if kind not in self._tables:  # a class leans on the pool until it has a few answers of its own
            own = self._classes.get(kind)
            self._tables[kind] = _Table(own.chances(self._pooled, k.FEW / 2) if own else self._pooled)
        return self._tables[kind]


def _bin(tokens: int) -> int:
    return bisect_right(_EDGES, tokens) - 1
