"""A job as users see it and the store keeps it."""

from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Literal, NamedTuple

from dispatcher.beliefs.prompt import Prompt

State = Literal["queued", "running", "preempted", "completed", "failed", "cancelled"]
Source = Literal["http", "mqtt", "openai", "demo"]
# A durable job outlives its client and its daemon. A connected one is a request to the model routes: it is
# cancelled when either goes, so it never waits for the store, and its text isn't stored.
Lifetime = Literal["durable", "connected"]

OPEN: tuple[State, ...] = ("queued", "running", "preempted")
FINISHED: tuple[State, ...] = ("completed", "failed", "cancelled")

# The phases in which a job has a machine. It is `running` where reading can't be told from writing. In any
# other phase it is `paused`, or waits, and the phase is the reason.
IN_SERVICE = ("loading", "reading", "writing", "running")

_INSTANT = 1e-5  # seconds; less than this is rounding
_LARGEST = 2**53  # whole numbers up to this are exact as floats


class Usage(NamedTuple):
    """What a generation's agents have told of it."""

    first_token_at: float | None = None
    prompt_tokens: int | None = None
    cached_tokens: int | None = None  # in the run that began its answer
    output_tokens: int = 0
    # The limits of the engine where it last ran, which `fit` can't tell from timings.
    engine_slots: int | None = None
    engine_memory: int | None = None
    engine_slotted: bool = False  # it keeps one conversation in each slot
    ending: str | None = None  # "tool", "end" or "limit"
    pausable: bool = True
    session: str | None = None  # the id of its session's first job, if it continues one
    gap: float | None = None  # the seconds from that session's last answer to its own arrival


@dataclass(slots=True, eq=False)
class Job:
    """Times are seconds on the daemon's clock, which follows Unix time but never steps."""

    id: str
    user: str
    network: str
    payload: bytes  # JSON, like `result` and each piece of `output`
    submitted_at: float
    source: Source = "http"
    deadline: float | None = None
    size_limit: float | None = None  # the most seconds of service that it can need

    state: State = "queued"
    attempt: int = 1
    failures: int = 0  # attempts that ended with the loss of an agent
    preemptions: int = 0
    processed: float = 0.0
    agent: str | None = None  # where it runs, or last ran
    started_at: float | None = None
    finished_at: float | None = None
    # Only ever appended to. A job that must start over gets a new list.
    output: list[bytes] = field(default_factory=list)
    result: bytes | None = None
    error: str | None = None
    history: list[tuple[float, str, str]] = field(default_factory=list)  # (time, event, detail)
    prompt: Prompt | None = None  # of a generation; stored once it has finished, for `export`
    usage: Usage | None = None
    route: str = ""  # of a request for a model, such as /v1/messages. The payload is then its body
    key: str = ""  # the id of the API key that sent it
    salt: str = ""  # a secret of its user's, if there are keys; see `salts.py`
    own_cached: int | None = None  # the tokens of its prompt that its user has had cached, if that matters
    phase: str = ""  # empty in the jobs of older releases
    spent: dict[str, float] = field(default_factory=dict)  # seconds by phase, until the present one began

    def copy(self) -> "Job":
        """Shallow, and several times quicker than `dataclasses.replace`."""
        return Job(*_values(self))

    def turn_to(self, phase: str, now: float) -> None:
        if phase != self.phase:
            self.spent, self.phase = self.times(now), phase

    def times(self, now: float) -> dict[str, float]:
        """Its whole age, by phase."""
        if (present := now - self.submitted_at - sum(self.spent.values())) < _INSTANT:
            return self.spent.copy()
        return self.spent | {self.phase: self.spent.get(self.phase, 0.0) + present}

    def outlive_daemon(self) -> None:
        """It has been read from the store. Of the time since its phase began, only its service is known."""
        if self.phase in IN_SERVICE:
            unbooked = max(0.0, self.processed - sum(self.spent.get(phase, 0.0) for phase in IN_SERVICE))
            self.spent = self.spent | {self.phase: self.spent.get(self.phase, 0.0) + unbooked}
        self.phase = self.phase and "restart"

    def shown_of(self, cached: int) -> int:
        """What its user is told of an engine's count of cached tokens. `salts.py` gives the reasons."""
        if self.own_cached is None:
            return cached
        return self.own_cached if cached >= self.own_cached else 0

    def stand_by(self) -> None:
        """It no longer runs."""
        self.state = "preempted" if self.processed or self.output else "queued"

    def check_numbers(self) -> None:
        """Raise `ValueError` unless they are safe for arithmetic. The ranking reads nothing else of a job."""
        for value in _numbers(self) + (self.prompt or ()) + (self.usage or ()):
            if value and isinstance(value, (int, float)) and not -_LARGEST < value < _LARGEST:
                raise ValueError("one of its sizes, limits or times is far out of range")

    @property
    def finished(self) -> bool:
        return self.state in FINISHED

    @property
    def shown_cached(self) -> int | None:
        cached = self.usage.cached_tokens if self.usage else None
        return cached if self.own_cached is None else self.shown_of(cached or 0)

    @property
    def machine(self) -> str:
        """Where it last ran. An agent with several offers names each OFFER@MACHINE."""
        return (self.agent or "").split("@", 1)[-1]

    @property
    def lifetime(self) -> Lifetime:
        return "connected" if self.source == "openai" else "durable"


def unrecoverable(error: Exception) -> str:
    """The `error` of a job whose data raised this. The message is left out, since it may quote a prompt."""
    return f"the daemon can't take it over from the store ({type(error).__name__})"


_values = attrgetter(*(column.name for column in fields(Job)))
_numbers = attrgetter("submitted_at", "deadline", "size_limit", "attempt", "processed", "started_at")
