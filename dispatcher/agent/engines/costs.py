"""What an engine's tokens and resumes cost, as measured on its own traffic."""

import time
from collections import deque
from collections.abc import Callable

from dispatcher.agent.backend import Work

_HALF_LIFE = 600.0  # seconds
_ESTIMATE_SECONDS = 0.25  # the cost of resuming changes little from one token to the next
_SHORTEST_PREFILL = 8  # tokens; fewer say more about the round trip than about the engine
# Until resumes are measured, assume that this share of the context must be read again. Assuming all
# of it could rule out preemption for good, and then nothing would ever be measured.
_PRIOR_MISS = 0.05
_PRIOR_TOKENS = 20.0  # the weight of that assumption


class _Rate:
    """Seconds and tokens, both summed with the old ones fading."""

    def __init__(self, now: float) -> None:
        self._seconds = self._tokens = 0.0
        self._at = now

    def add(self, seconds: float, tokens: int, now: float) -> None:
        kept = self._kept(now)
        self._seconds, self._tokens = self._seconds * kept + seconds, self._tokens * kept + tokens
        self._at = now

    @property
    def mean(self) -> float:
        return self._seconds / self._tokens if self._tokens else 0.0

    def toward(self, prior: float, now: float) -> float:
        """The mean, which drifts back to `prior` while nothing is measured."""
        kept = self._kept(now)
        return (self._seconds * kept + prior * _PRIOR_TOKENS) / (self._tokens * kept + _PRIOR_TOKENS)

    def _kept(self, now: float) -> float:
        return float(0.5 ** ((now - self._at) / _HALF_LIFE))


class Costs:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.decode = _Rate(clock())
        self.prefill = _Rate(clock())
        self.resume = _Rate(clock())  # for each token of context, of jobs that last ran here
        self.ran_here: deque[str] = deque(maxlen=1024)

    @property
    def tokens_per_second(self) -> float | None:
        return min(1 / self.decode.mean, 1e9) if self.decode.mean else None

    def resume_cost(self, context: int) -> float:
        """The token in flight, and reading again whatever the engine's cache will have lost."""
        return self.decode.mean + context * self.resume.toward(_PRIOR_MISS * self.prefill.mean, self.clock())


class Stopwatch:
    """Times one run of a job, and keeps its `overhead` and `resume_cost` up to date."""

    def __init__(self, costs: Costs, work: Work) -> None:
        self._costs = costs
        self._work = work
        self._resumed = bool(work.output)
        self._returned = work.job in costs.ran_here
        self._since = costs.clock()
        self._writing = False
        self._estimate_at = self._since
        self._uncached: int | None = None
        if not self._returned:
            costs.ran_here.append(work.job)

    def lap(self, tokens: int, context: int, uncached: int | None = None) -> None:
        """So many new tokens have come. `uncached` is how much of the prompt was read, if that is told."""
        costs, now, was_writing = self._costs, self._costs.clock(), self._writing
        if self._uncached is None:
            self._uncached = uncached
        if self._writing and tokens:
            costs.decode.add(now - self._since, tokens, now)
        elif not self._writing:
            self.settle()
            if tokens:
                self._first_token(now - self._since, context, now)
        if tokens:
            self._since = now
        if now >= self._estimate_at or not was_writing:
            self._work.resume_cost, self._estimate_at = costs.resume_cost(context), now + _ESTIMATE_SECONDS

    def settle(self) -> None:
        """Count the wait for a resumed job's first token as lost, less the time of that token."""
        if self._resumed and not self._writing:
            self._work.overhead = max(0.0, self._costs.clock() - self._since - self._costs.decode.mean)

    def _first_token(self, waited: float, context: int, now: float) -> None:
        self._writing = True
        returned = self._resumed and self._returned
        if returned:  # a job from elsewhere is always cold, which says nothing of our own cache
            self._costs.resume.add(self._work.overhead, context, now)
        read = self._uncached if self._uncached is not None else 0 if returned else context
        if read >= _SHORTEST_PREFILL:
            self._costs.prefill.add(waited, read, now)
