"""What the core asks for, and what it has to tell."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from dispatcher.core.jobs.job import Job
from dispatcher.protocol.messages import Command

StopCause = Literal["preempted", "lost", "completed", "failed", "cancelled"]


class AgentId(NamedTuple):
    """A restarted agent is a new one: the old one may still be running jobs somewhere."""

    name: str
    boot: str


@dataclass(slots=True)
class Send:
    """Send one command to an agent. Losing it is harmless."""

    agent: AgentId
    command: Command


@dataclass(slots=True)
class Save:
    """Write this record, then pass it to `Scheduler.stored`. It replaces unwritten ones of the job."""

    record: Job


class Enrolment(NamedTuple):
    """What a later daemon must know of an agent that may be running jobs."""

    agent: AgentId
    network: str
    slots: int
    lease: float
    machine: str | None = None


@dataclass(slots=True)
class Enrol:
    """Write this down, then call `Scheduler.enrolled`. Until then the agent gets no jobs."""

    enrolment: Enrolment


@dataclass(slots=True)
class AgentGone:
    """Forget the enrolment."""

    agent: AgentId
    cause: Literal["left", "lease_expired"]


@dataclass(slots=True)
class SetAside:
    """The agent gets only probes, after so many failures in a row. With 0 it is back in service."""

    agent: AgentId
    failures: int


@dataclass(slots=True)
class Started:
    job: Job
    agent: str
    first: bool


@dataclass(slots=True)
class Stopped:
    """A started job no longer runs."""

    job: Job
    cause: StopCause


@dataclass(slots=True)
class Output:
    """The job's output has grown, or has been thrown away."""

    job: Job


@dataclass(slots=True)
class Finished:
    """The job's outcome is durable and may be shown."""

    job: Job


@dataclass(slots=True)
class Confirmed:
    """An agent carried out an order this many seconds after it was given."""

    seconds: float


@dataclass(slots=True)
class WorkLost:
    network: str
    cause: Literal["preemption", "agent_lost"]
    seconds: float


@dataclass(slots=True)
class FirstToken:
    job: Job


@dataclass(slots=True)
class Tokens:
    """Tokens that a network's engines are newly known to have handled. `cached` is part of `prompt`."""

    network: str
    prompt: int = 0
    cached: int = 0
    output: int = 0


@dataclass(slots=True)
class KeptApart:
    """Write this down, for a later daemon's `Scheduler.keep_apart`."""

    until: dict[str, float]


Effect = (
    Send
    | Save
    | Enrol
    | AgentGone
    | SetAside
    | Started
    | Stopped
    | Output
    | Finished
    | Confirmed
    | WorkLost
    | FirstToken
    | Tokens
    | KeptApart
)
