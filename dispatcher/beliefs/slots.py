"""How many requests an engine runs at once, where it doesn't say. Ollama queues the rest unseen."""

import math

from dispatcher.plan import constants as k


class Slots:
    """A limit shows in a request that began only when another ended, and is lifted by one that didn't wait.

    To see which, one request more than the limit is sent now and then. That costs nothing, since at worst it
    is next in the engine's own queue. The longer a limit has stood, the less often it is tested.
    """

    def __init__(self, assumed: float = math.inf) -> None:
        self.limit = assumed
        self.most_together = 1
        self._first_test: float | None = None
        self._next_test = -math.inf

    def is_in_doubt(self, now: float) -> bool:
        return self.limit < math.inf and now >= self._next_test

    def sent(self, requests: int, now: float) -> None:
        if requests > self.limit:
            self._first_test = now if self._first_test is None else self._first_test
            self._next_test = now + min(max(now - self._first_test, k.TEST_SECONDS), k.LONG_MEMORY)

    def ran_together(self, count: int) -> None:
        self.most_together = max(self.most_together, count)
        if count > self.limit:
            self.limit, self._first_test = math.inf, None

    def began(self, ahead: int, before: float, after: float, needed: float, now: float) -> None:
        """A request has decoded its first tokens, which `needed` so many seconds at most.

        It waited `before` seconds until one of the requests `ahead` of it ended, and `after` seconds more.
        """
        if before > 2 * needed + k.TIMING_ERROR and after < k.SURPRISE * needed + k.TIMING_ERROR:
            self.limit = ahead
            self.sent(ahead + 1, now)
