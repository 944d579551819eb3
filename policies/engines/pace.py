"""How long an engine's steps take, fitted to the work that it is seen to do."""

from dataclasses import dataclass
from operator import add
from typing import NamedTuple

import numpy as np


class Pace(NamedTuple):
    """Seconds. A step writes one token for every request whose prompt has been read."""

    step: float  # for each step
    write: float  # for each token written
    context: float  # for each token of context behind a token written
    read: float  # for each prompt token read

    def gap(self, writers: float, context: float) -> float:
        """The time between one request's tokens, while no prompt is being read."""
        return self.step + self.write * writers + self.context * context

    def share(self, context: float) -> float:
        """What a request with this much context adds to each step."""
        return self.write + self.context * context

    def scaled(self, factor: float) -> "Pace":
        return Pace(*(factor * seconds for seconds in self))


class Work(NamedTuple):
    """What an engine did in some span of time, in the order of `Pace`."""

    steps: float
    written: float
    context: float
    read: float


# The proportions of a small model on a GPU. They only fill in what the traffic hasn't yet told apart.
TYPICAL = Pace(0.02, 2e-4, 1e-7, 2e-4)

_NO_WORK = Work(0.0, 0.0, 0.0, 0.0)

CHUNK = 2048  # engines commonly read this many prompt tokens in a step

_SPAN_SECONDS = 0.5  # a span is timed to within a step, so a shorter one says little
_BUSY_SPAN_PROMPTS = 6  # a span that ends while a prompt is half read needs this many whole ones
_YOUNG_SECONDS = 2.0  # of measured work; until then a rough span is better than none
_HALF_LIFE = 60.0  # seconds of work
_LONGEST_SPAN = 10.0  # seconds; a longer one counts as this long
_SURPRISE = 4.0  # a span further than this factor from the fit counts as if it were this far
_PRIOR_SECONDS = 0.005  # the weight of `TYPICAL`
_SCALES = 1e-3, 1e4  # the range of real engines' paces, as multiples of `TYPICAL`
_LEAST_SHARE = 0.02  # of its typical proportion, so that no kind of work is ever free


class PaceFit:
    """Least squares in which old spans fade, and no one span can move the result far."""

    def __init__(self) -> None:
        self.pace: Pace | None = None
        self._products = np.zeros((4, 4))
        self._moments = np.zeros(4)
        self.seconds = 0.0  # of work that the fit rests on
        self.spans = self.prompts = 0  # the spans that it has seen, and those of them with reading
        self._typical_seconds = 0.0

    def add(self, seconds: float, work: Work, read_ahead: bool = False) -> None:
        """`read_ahead`: some of the prompts may have been read before the span began."""
        typical = np.multiply(work, TYPICAL)
        if not (seconds > 0 and 0 < typical.sum() < np.inf):
            return
        kept = 0.5 ** (min(seconds, _LONGEST_SPAN) / _HALF_LIFE)
        if self.pace is None:
            ratio, (low, high) = seconds / typical.sum(), _SCALES
        else:
            ratio, low, high = seconds / float(np.dot(work, self.pace)), 1 / _SURPRISE, _SURPRISE
            if self.prompts == 1 and not read_ahead and work.read * self.pace.read > _SURPRISE * seconds:
                kept, low = 0.0, _SCALES[0] / _SCALES[1]  # the first prompt waited for a model to load
            elif not low < ratio < high:
                kept /= 2  # if the engine has really changed, a few such spans replace the past
        typical *= ratio / min(max(ratio, low), high) * min(1.0, _LONGEST_SPAN / seconds)
        seconds = min(seconds, _LONGEST_SPAN)
        self._products = kept * self._products + np.outer(typical, typical / seconds)
        self._moments = kept * self._moments + typical
        self.seconds = kept * self.seconds + seconds
        self._typical_seconds = kept * self._typical_seconds + float(typical.sum())
        self.pace, self.spans, self.prompts = self._solve(), self.spans + 1, self.prompts + (work.read > 0)

    def _solve(self) -> Pace:
        scale = min(max(self.seconds / self._typical_seconds, _SCALES[0]), _SCALES[1])
        products, moments = self._products * scale**2, self._moments * scale
        prior, pull = np.ones(4), np.full(4, _PRIOR_SECONDS)
        for _ in range(4):
            shares = np.linalg.solve(products + np.diag(pull), moments + pull * prior)
            lowest = int(shares.argmin())
            if shares[lowest] > _LEAST_SHARE / 2:
                break
            prior[lowest], pull[lowest] = _LEAST_SHARE, 1e9  # pin it, and fit the others again
        return Pace(*(np.clip(shares, _LEAST_SHARE, 1e3) * scale * TYPICAL).tolist())


@dataclass(slots=True)
class Span:
    """A stretch of time in which an engine has been busy, and its work in it."""

    began: float
    read_ahead: bool = False  # engines read prompts side by side, so the span before may have done some of it
    work: Work = _NO_WORK
    prompts: int = 0

    def add(self, work: Work, prompts: int) -> None:
        self.work, self.prompts = Work(*map(add, self.work, work)), self.prompts + prompts

    def is_ripe(self, fit: PaceFit, is_reading: bool, has_just_read: bool, now: float) -> bool:
        """Whether it can be timed well enough if it ends here."""
        enough = _BUSY_SPAN_PROMPTS if fit.seconds > _YOUNG_SECONDS else 1
        is_whole = not is_reading or (has_just_read and self.prompts >= enough)
        # The first spans are short, so that reading and writing are soon told apart.
        return is_whole and now - self.began >= min(_SPAN_SECONDS, fit.seconds / 4)
