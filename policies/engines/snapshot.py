"""What the plan is given: the engines, the waiting jobs and the running ones, at one moment."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from policies.engines.demand import Demand
from policies.engines.engine import Engine, Run


class Limit(NamedTuple):
    """Places that some jobs share: a machine's slots, or the capacity of a network or of the server."""

    name: Hashable
    free: int


@dataclass(slots=True, eq=False)
class Site:
    """An engine that is taking jobs."""

    id: int
    engine: Engine
    limits: Sequence[Limit]  # its own first
    machine: Hashable  # the name of the limit that it shares with its machine's other models
    round_trip: float  # seconds, for an order and its confirmation
    may_test: bool = False  # only a learned limit makes it full, and that is due for a test


class Call(NamedTuple):
    """A job that waits."""

    job: str
    network: str
    weight: float
    age: float  # seconds
    priority: float
    demand: Demand | None  # None: it is no generation, and needs only a place within `limits`
    sites: tuple[Site, ...] = ()  # those that could run it
    limits: Sequence[Limit] = ()
    overdue: bool = False  # it has waited for `max_wait`


class Rival(NamedTuple):
    """A job that runs, and could be stopped."""

    call: Call
    site: int  # its machine, as a `Site.id`
    limits: tuple[Hashable, ...]  # the names of those in which it has a place
    run: Run | None  # None: it is no generation
    redo: float  # the seconds of work that a stop is known to lose
    stopping: bool = False  # it has been told to stop already


class Queue(NamedTuple):
    """A network's engines, and sums over the generations that wait for them, behind the first."""

    sites: Sequence[Site]
    first_rate: float = 0.0
    jobs: int = 0
    weight: float = 0.0
    rate: float = 0.0
    tokens: float = 0.0  # that they have to read


@dataclass(frozen=True, slots=True)
class Snapshot:
    now: float
    queues: Mapping[str, Queue]  # by network
    calls: Iterable[Call]  # highest priority first
    # Those with a place in the named limit and less than this priority, lowest first. Between slot
    # boundaries, only those that are stopping.
    rivals: Callable[[Hashable, float], Iterable[Rival]]
    movers: Sequence[Rival] = ()  # those to offer to the other engines
    prices: bool = True  # False: nothing is held, and the order alone says who stops
    at_boundary: bool = False
    outweighs: bool = False  # a far heavier user's job always goes first
    margin: float = 0.0  # by which stopping a job must pay
