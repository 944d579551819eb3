"""The request rate limit."""

import time

from dispatcher.core.jobs.refusal import Refused

_MOST_CLIENTS = 100_000


class RateLimiter:
    """A token bucket for each client, holding one second's worth of requests."""

    def __init__(self) -> None:
        self._buckets: dict[tuple[str, str | None], tuple[float, float]] = {}

    def spend(self, client: tuple[str, str | None], rate: float) -> None:
        now, burst = time.monotonic(), max(rate, 1.0)
        tokens, then = self._buckets.get(client, (burst, now))
        tokens = min(burst, tokens + (now - then) * rate)
        if tokens < 1:
            message = f"more than limits.requests_per_second ({rate:g}); slow down"
            raise Refused("rate_limited", message, retry_after=(1 - tokens) / rate)
        if len(self._buckets) >= _MOST_CLIENTS:
            self._buckets.clear()
        self._buckets[client] = tokens - 1, now
