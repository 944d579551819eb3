"""What the agent's state machine asks of the backend."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Start:
    """Run a job. Exactly one of `completed`, `failed` and `stopped` must follow."""

    job: str
    attempt: int
    user: str
    payload: Any
    processed: float
    output: list[Any]
    output_limit: int
    slot: int | None = None
    context: int = 0
    route: str = ""
    offer: int = 0


@dataclass(frozen=True, slots=True)
class Stop:
    """End a job's work, frozen or not. Asked at most once for each `Start`; the work may have just ended."""

    job: str


@dataclass(frozen=True, slots=True)
class Pause:
    """End a portable job's work, unless the backend declines with `committed`. A `Stop` may follow."""

    job: str


@dataclass(frozen=True, slots=True)
class Freeze:
    """Halt a pinned job in place, and answer with `frozen`."""

    job: str


@dataclass(frozen=True, slots=True)
class Thaw:
    job: str


@dataclass(frozen=True, slots=True)
class Renew:
    """No work may go on past `until`, even if the agent itself freezes."""

    until: float
    needed_by: float  # if the backend hears of it later than this, call `suspend`


Instruction = Start | Stop | Pause | Freeze | Thaw | Renew
