"""The recent past, for the status page: what ran where, the weighted age, and the flow of tokens."""

import itertools
import time
from collections import defaultdict, deque
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from dispatcher.api.llm.shapes import failure_in
from dispatcher.core.effects import Tokens
from dispatcher.core.jobs.job import Job

OUTCOME_SECONDS = 300

_OUTCOMES_KEPT = 5000
_SPANS_KEPT = 2000
_TREND_POINTS = 300
_TOKEN_SECONDS = 60
_FIRST_TOKENS_KEPT = 1000


@dataclass(slots=True)
class Span:
    """One stretch of a job on a machine."""

    number: int
    job: str
    user: str
    network: str
    agent: str
    start: float
    end: float | None = None
    cause: str | None = None


class Outcome(NamedTuple):
    at: float
    network: str
    machine: str
    status: int | None  # of a failure


class Activity:
    def __init__(self, slot: float) -> None:
        self.open: dict[str, Span] = {}
        self.closed: deque[Span] = deque(maxlen=_SPANS_KEPT)
        self.trend: deque[tuple[float, float]] = deque(maxlen=_TREND_POINTS)  # (time, mean weighted age)
        self._outcomes: deque[Outcome] = deque(maxlen=_OUTCOMES_KEPT)
        self._numbers = itertools.count(int(time.time() * 1e6))  # no earlier daemon has used these
        self._slots_per_point = max(1, round(1 / slot))
        self._slots = 0
        self._weighted_age = 0.0
        # By network: the tokens of each second that had some, and (time, seconds to a first token).
        self._tokens: dict[str, deque[tuple[int, Tokens]]] = defaultdict(lambda: deque(maxlen=_TOKEN_SECONDS))
        self._first_tokens: dict[str, deque[tuple[float, float]]] = defaultdict(
            lambda: deque(maxlen=_FIRST_TOKENS_KEPT)
        )

    def count_tokens(self, tokens: Tokens, now: float) -> None:
        seconds = self._tokens[tokens.network]
        if not seconds or seconds[-1][0] != int(now):
            seconds.append((int(now), Tokens(tokens.network)))
        total = seconds[-1][1]
        total.prompt += tokens.prompt
        total.cached += tokens.cached
        total.output += tokens.output

    def count_first_token(self, network: str, seconds: float, now: float) -> None:
        self._first_tokens[network].append((now, seconds))

    def token_figures(self, network: str, now: float) -> dict[str, float | None]:
        """Over the last minute. A figure is None where nothing happened that it could be about."""
        since = now - _TOKEN_SECONDS
        recent = [(second, total) for second, total in self._tokens.get(network, ()) if second > since]
        waits = [seconds for at, seconds in self._first_tokens.get(network, ()) if at > since]
        prompt, cached = sum(total.prompt for _, total in recent), sum(total.cached for _, total in recent)
        output = sum(total.output for _, total in recent)
        return {
            "first_token_p50": round(median(waits), 3) if waits else None,
            "tokens_per_second": round(output / max(1.0, now - recent[0][0]), 1) if recent else None,
            "cache_hits": round(min(1.0, cached / prompt), 3) if prompt else None,
        }

    def started(self, job: Job, agent: str, now: float) -> None:
        self.open[job.id] = Span(next(self._numbers), job.id, job.user, job.network, agent, now)

    def stopped(self, job: Job, cause: str, now: float) -> None:
        if span := self.open.pop(job.id, None):
            span.end, span.cause = now, cause
            self.closed.append(span)

    def finished(self, job: Job) -> None:
        """A job that was cancelled, or refused for its own fault, says nothing of the system's health."""
        status = failure_in(job.result, job.error).status if job.state == "failed" else None
        if job.state == "completed" or (status and status >= 500):
            self._outcomes.append(Outcome(job.finished_at or 0.0, job.network, job.machine, status))

    def recent_outcomes(self, now: float) -> list[Outcome]:
        return [one for one in self._outcomes if now - one.at < OUTCOME_SECONDS]

    def count_slots(self, slots: int, weighted_age: float, now: float) -> None:
        self._slots += slots
        self._weighted_age += weighted_age
        if self._slots >= self._slots_per_point:
            self.trend.append((now, self._weighted_age / self._slots))
            self._slots, self._weighted_age = 0, 0.0
