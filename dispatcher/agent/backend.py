"""The interface between an agent and whatever runs its jobs."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from dispatcher.config.fields import Section
from dispatcher.protocol.disk import Outcome, Transfer
from dispatcher.protocol.messages import Ending, EngineFacts, Mode
from dispatcher.protocol.probe import Size, Timing

__all__ = ["Backend", "Busy", "Counts", "JobFailed", "JobLost", "Mode", "Work"]


class JobFailed(Exception):
    """The job itself is at fault, so another attempt would fail too. The user sees the message."""

    too_long = False  # except on an engine with a larger context
    blameless = False  # the machine rightly refused it, which says nothing against that machine
    doubtful = False  # the machine may be the cause after all, so the job gets one more try

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class JobLost(Exception):
    """The machine is at fault: the job should be tried again."""

    blameless = False  # nothing is wrong with the machine, and the job spends no attempt


class Busy(JobLost):
    """The machine has no room just now. The job spends no attempt, and the agent takes none for a while."""

    def __init__(self, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.retry_after = retry_after  # seconds, if the engine said


def too_large(what: str, limit: int) -> str:
    return f"{what} is larger than the limit of {limit} bytes (`limits.output_bytes`)"


class Counts(NamedTuple):
    """A generation's tokens: those just written, and the engine's own figures where it has given them."""

    written: int = 0
    prompt: int | None = None
    cached: int | None = None
    slot: int | None = None  # that it has taken


class Commit(Protocol):
    def __call__(self, reason: str = "") -> None:
        """`dispatcher explain` shows the reason, so it must quote nothing of the job."""


@dataclass
class Work:
    """One job on this agent. The payload, output pieces and result are JSON values."""

    job: str
    user: str
    payload: Any
    processed: float  # seconds of service before this start
    output: Sequence[Any]  # the pieces emitted before this start, on any machine
    output_limit: int
    # Appends a piece to the job's log, which is both its stream and its checkpoint.
    # Raises `JobFailed` past `output_limit`.
    emit: Callable[[Any], None]
    resume_cost: float = 0.0  # the backend's estimate of the seconds that a preemption would lose
    overhead: float = 0.0  # seconds that the backend lost to this resume; not counted as service
    count: Callable[[Counts], None] = lambda counts: None
    # Gives a future that is done when more output could be reported, or None if output is wanted at once.
    # The backend may complete the future itself.
    next_report: Callable[[], asyncio.Future[None] | None] = lambda: None
    slot: int | None = None  # the engine's slot that the daemon chose, if `EngineFacts.slotted`
    context: int = 0  # an answer that fills a smaller one fails as `too_long`, and goes on elsewhere
    ending: Ending | None = None  # a backend sets it before it returns a generation's result
    # Makes a `portable` job `atomic` from here on. Call it before emitting a piece that is no checkpoint.
    commit: Commit = lambda reason="": None
    route: str = ""  # of a request for a model, such as /v1/messages. The payload is then its body


class Backend(ABC):
    """Runs jobs. A `portable` job is paused by cancelling `run`, and resumed by a new `run`."""

    Options: ClassVar[type[Section]] = Section  # validates the config's `backend` mapping, less `name`
    tokens_per_second: float | None = None  # one job's measured pace, where jobs are generations
    engine: EngineFacts | None = None  # a backend that sets this calls `Work.count` as tokens come
    trouble: str | None = None  # why `healthy` last said no. The daemon's status shows it
    check_soon: Callable[[], None] = staticmethod(lambda: None)  # the agent sets it; `healthy` follows a call

    def __init__(self, options: Any, slots: int) -> None:
        self.options = options
        self.slots = slots  # it may change them, and then calls `check_soon`

    @abstractmethod
    def mode(self, payload: Any) -> Mode:
        """How this job can be preempted."""

    @abstractmethod
    async def run(self, work: Work) -> Any:
        """Do the job and return its result. When cancelled, stop the work before returning."""

    async def prepare_pause(self, work: Work) -> None:  # noqa: B027
        """A `portable` job's `run` is cancelled once this returns, unless it has called `work.commit`.

        It isn't asked, or waited for, when the work must stop whatever the cost, as at the end of a lease.
        """

    async def freeze(self, work: Work) -> None:
        """Halt a `pinned` job in place; its `run` keeps waiting."""
        raise NotImplementedError

    async def thaw(self, work: Work) -> None:
        """Continue a frozen job."""
        raise NotImplementedError

    async def check(self, route: str, payload: Any) -> None:  # noqa: B027
        """Raise `JobFailed` with `too_long` if this waiting job could never fit. It must need no slot."""

    async def probe(self, size: Size) -> Timing | None:
        """Time a made-up generation of about this size. None if it has no engine to time."""
        return None

    async def transfer(self, transfer: Transfer) -> list[Outcome] | None:
        """Carry out the steps, in order. Only a backend whose `engine` has a `disk` is asked to."""
        return None

    async def look_up(self, route: str, payload: Any) -> Any:
        """The result of a job that needs no slot, such as a count of tokens. None leaves it to `run`."""
        return None

    async def healthy(self) -> bool:
        """Whether new jobs can be taken. Asked about once a second, and after a `JobLost`."""
        return True

    def renew(self, seconds: float) -> None:  # noqa: B027
        """The lease now ends in `seconds`. For work that would go on if the agent froze."""

    async def close(self) -> None:  # noqa: B027
        """Release what the backend holds."""
