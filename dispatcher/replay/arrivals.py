"""When requests come. A session's later calls come only once the call before them has ended."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

_Request = TypeVar("_Request")


class Arrivals(Generic[_Request]):
    """`timed` gives requests with their times, in order. `followers` gives those that wait for one, with
    their delays.
    """

    def __init__(
        self,
        timed: Iterator[tuple[float, _Request]],
        followers: Callable[[_Request], Iterable[tuple[float, _Request]]],
    ) -> None:
        self._timed = timed
        self._followers = followers
        self._order = itertools.count()
        self._due: list[tuple[float, int, bool, _Request]] = []  # a heap; the flag marks the next of `timed`
        self._take_timed()

    @property
    def next_time(self) -> float:
        return self._due[0][0] if self._due else math.inf

    def take(self, now: float) -> Iterator[_Request]:
        """Those that have come by now."""
        while self.next_time <= now:
            _, _, is_timed, request = heapq.heappop(self._due)
            if is_timed:
                self._take_timed()
            yield request

    def ended(self, request: _Request, now: float) -> None:
        """Its session goes on even if it was refused, so that every policy meets the same calls."""
        for delay, follower in self._followers(request):
            heapq.heappush(self._due, (now + delay, next(self._order), False, follower))

    def _take_timed(self) -> None:
        for time, request in itertools.islice(self._timed, 1):
            heapq.heappush(self._due, (time, next(self._order), True, request))
