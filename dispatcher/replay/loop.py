"""Replay's one loop, on a virtual clock: requests arrive, a front hands them to machines, and those work."""

import math
from collections.abc import Iterable
from typing import Protocol, TypeVar

from dispatcher.core.jobs.job import Job
from dispatcher.replay.arrivals import Arrivals
from policies.base import PolicyError

Request = TypeVar("Request")


class World(Protocol[Request]):
    """The machines, and the truth about each request, which no front may see."""

    @property
    def is_empty(self) -> bool:
        """No request is open."""

    @property
    def patience(self) -> float:
        """For how long a front may leave every machine idle once the requests have ended."""

    def arrive(self, request: Request, now: float) -> Job | None:
        """What a daemon would know of the request. None if it goes straight to a machine."""

    def refuse(self, job: Job, now: float) -> None: ...

    def advance(self, now: float) -> Iterable[Request]:
        """End the work that is due, tell any agents of it, and return the requests that have finished."""

    def next_event(self, now: float) -> float:
        """Begin the work that the machines now have, and say when `advance` is next due, if ever."""


class Front(Protocol):
    """What stands between the users and the machines: the real core, or a plain router."""

    def submit(self, job: Job, now: float) -> bool:
        """False if it turns the job away."""

    def decide(self, now: float) -> float:
        """Act on all that has happened at this moment. Returns when it must be called next, if ever."""


def play(arrivals: Arrivals[Request], world: World[Request], front: Front, end: float = math.inf) -> float:
    """Until `end`, or with none until every request has finished. Returns the time at which it stopped."""
    now = active_at = 0.0
    while True:
        for request in world.advance(now):
            arrivals.ended(request, now)
        if now >= end or (end == math.inf and world.is_empty and arrivals.next_time == math.inf):
            return now
        for request in arrivals.take(now):
            job = world.arrive(request, now)
            if job and not front.submit(job, now):
                world.refuse(job, now)
                arrivals.ended(request, now)
        decision_at = front.decide(now)
        event_at = min(world.next_event(now), arrivals.next_time, end)
        if event_at < math.inf:
            active_at = event_at
        elif world.is_empty:  # the last request was refused
            return now
        elif now - active_at > world.patience:
            raise PolicyError("the policy left every machine idle for far too long while jobs waited.")
        now = min(decision_at, event_at)
