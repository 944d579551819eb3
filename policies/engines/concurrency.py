"""How many requests an engine runs at once, where it doesn't say. Ollama queues the rest unseen."""

import math

_FIRST_TEST, _LONGEST_TEST = 10.0, 300.0  # seconds between tests of a limit
_LATE_SECONDS = 0.5  # a first token can be this late for no reason at all


class Concurrency:
    """A limit is learned from a request that began only when another ended. A test may lift it."""

    def __init__(self, assumed: float = math.inf) -> None:
        self.limit = assumed
        self._test_at = -math.inf
        self._test_after = _FIRST_TEST

    def may_test(self, running: int, now: float) -> bool:
        """Whether to send one request more. At worst that one is next in the engine's own queue."""
        return running == self.limit and now >= self._test_at

    def started(self, running: int, now: float) -> None:
        if running > self.limit:
            self._test_at = now + self._test_after

    def writing(self, writers: int) -> None:
        if writers > self.limit:
            self.limit, self._test_after = math.inf, _FIRST_TEST

    def began(self, ahead: int, before: float, after: float, needed: float, now: float) -> None:
        """A request has written its first tokens, which `needed` so many seconds at most.

        It waited `before` seconds until one of the requests `ahead` of it ended, and `after` seconds more.
        """
        if before > 2 * needed + _LATE_SECONDS and after < 4 * needed + _LATE_SECONDS:
            if ahead == self.limit:
                self._test_after = min(2 * self._test_after, _LONGEST_TEST)
            self.limit, self._test_at = ahead, now + self._test_after
