"""The request rate limit."""

import time

from dispatcher.core.jobs.refusal import Refused

_MOST_CLIENTS = 100_000


class RateLimiter:
    """A token bucket for each client."""

    def __init__(self) -> None:
        self._buckets: dict[tuple[str, str | None], tuple[float, float]] = {}

    def spend(self, client: tuple[str, str | None], rate: float) -> None:
        """Count a request, of which a client may make one second's worth at once."""
        if wait := self.wait(client, rate, max(rate, 1.0)):
            raise Refused("rate_limited", f"more than limits.requests_per_second ({rate:g}); slow down", wait)

    def wait(self, client: tuple[str, str | None], rate: float, burst: float) -> float:
        """Take a token and return 0, or return the seconds until there is one."""
        now = time.monotonic()
        tokens, then = self._buckets.get(client, (burst, now))
        tokens = min(burst, tokens + (now - then) * rate)
        if tokens < 1:
            return (1 - tokens) / rate
        if len(self._buckets) >= _MOST_CLIENTS:
            self._buckets.clear()
        self._buckets[client] = tokens - 1, now
        return 0.0
