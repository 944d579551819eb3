"""What the core asks for, and what it has to tell."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from dispatcher.beliefs.files import File, Written
from dispatcher.core.jobs.job import Job
from dispatcher.protocol.disk import Transfer
from dispatcher.protocol.messages import Command, EngineFacts, OfferReport

StopCause = Literal["preempted", "lost", "completed", "failed", "cancelled"]


class AgentId(NamedTuple):
    """A restarted agent is a new one: the old one may still be running jobs somewhere."""

    name: str
    boot: str


class OfferId(NamedTuple):
    agent: AgentId
    id: int


class Refusal(NamedTuple):
    """Why the daemon gives an offer no jobs."""

    cause: Literal["not_allowed", "network_unknown", "model_differs"]
    reason: str


@dataclass(slots=True)
class Send:
    """Send one command to an agent. Losing it is harmless."""

    agent: AgentId
    command: Command


@dataclass(slots=True)
class Save:
    """Write this record, then pass it to `Scheduler.stored`. It replaces unwritten ones of the job."""

    record: Job


class EnrolledOffer(NamedTuple):
    id: int
    name: str
    network: str
    slots: int  # the most that it has had
    engine: str
    machine: str


class Enrolment(NamedTuple):
    """What a later daemon must know of an agent that may be running jobs."""

    agent: AgentId
    lease: float
    offers: tuple[EnrolledOffer, ...]


@dataclass(slots=True)
class Enrol:
    """Write this over the agent's last, then call `Scheduler.enrolled`. What is new in it waits for that."""

    enrolment: Enrolment


@dataclass(slots=True)
class AgentGone:
    """Forget the enrolment."""

    agent: AgentId
    cause: Literal["left", "lease_expired", "removed"]
    offers: list[OfferReport]  # its last


@dataclass(slots=True)
class OffersChanged:
    """The agent has added, changed or withdrawn an offer. `Views.members` has them all."""

    agent: AgentId


@dataclass(slots=True)
class Judged:
    """An offer has been let into a network, or has been refused."""

    agent: AgentId
    name: str
    network: str
    slots: int
    refusal: Refusal | None


@dataclass(slots=True)
class SetAside:
    """The offer of this name gets only probes, after so many failures in a row. With 0 it is back."""

    name: str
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


class NetworkModel(NamedTuple):
    facts: EngineFacts
    keepers: list[str]  # the names of the offers that serve it


@dataclass(slots=True)
class ModelsKept:
    """Write this down, for a later daemon's `Scheduler.keep_models`."""

    models: dict[str, NetworkModel]  # by network


class KeptPace(NamedTuple):
    """An engine's model, its `Pace`, and the seconds that a load took, if one was timed."""

    model: str
    step: float
    decode: float
    context: float
    prefill: float
    load: float | None


@dataclass(slots=True)
class PacesKept:
    """Write this down, for a later daemon's `Scheduler.keep_paces`."""

    paces: dict[str, KeptPace]  # by offer


@dataclass(slots=True)
class Probe:
    """Have the agent time this engine on a small request, and tell `Scheduler.probed` the outcome."""

    offer: OfferId


@dataclass(slots=True)
class FilesKept:
    """Write this down, for a later daemon's `Scheduler.keep_files`. Then call `Scheduler.files_kept`."""

    files: dict[str, File | None]  # those that have changed, by name. None: forget it
    written: Written
    transfer: int  # the number of the one that waits for this, or 0


@dataclass(slots=True)
class SendTransfer:
    """Have the agent carry it out, and tell `Scheduler.transferred` the outcome."""

    offer: OfferId
    number: int
    transfer: Transfer


Effect = (
    Send
    | Save
    | Enrol
    | AgentGone
    | OffersChanged
    | Judged
    | SetAside
    | Started
    | Stopped
    | Output
    | Finished
    | Confirmed
    | WorkLost
    | FirstToken
    | Tokens
    | ModelsKept
    | PacesKept
    | Probe
    | FilesKept
    | SendTransfer
)
