"""One job that an agent holds: its state, its service time and its log."""

from typing import Literal

from msgspec import Raw

from dispatcher.agent.backend import Counts, Mode, too_large
from dispatcher.protocol.messages import NULL, Ending, JobReport, Order

State = Literal["running", "paused", "completed", "failed", "lost"]
Fate = Literal["paused", "lost", "forgotten"]

_NO_LIMIT = 2**53
_MAX_SECONDS = 1e9
_MAX_ERROR_LENGTH = 2000


class LocalJob:
    def __init__(self, order: Order, now: float) -> None:
        self.id = order.job
        self.attempt = order.attempt
        self.offer = order.offer
        self.mode: Mode = "portable"  # until its payload has been read
        self.loading = order.parcel  # the parcel that it waits for
        self.parcel: int | None = None  # the parcel in which its output is leaving
        self.state: State = "running"
        self.alive = False  # the backend has work for it, running or frozen
        self.freezing = False
        self.fate: Fate | None = None  # while it is being stopped: what it becomes afterwards
        self.may_decline = False  # so far the backend has only been asked to pause it
        self.unpausable = ""  # as in `JobReport`
        self.error: str | None = None
        self.ending: Ending | None = None
        self.too_long = False
        self.blameless = False
        self.doubtful = False
        self.suspended = False  # the end of the lease paused it
        self.written = 0  # tokens since it started here
        self._prompt_tokens: int | None = None
        self.cached_tokens: int | None = None
        self._slot: int | None = None
        self._result = NULL
        self._outcome_sent = False
        self._since = now
        self._resume_cost = 0.0
        self._overhead = 0.0
        self.load(order, now)

    def load(self, order: Order, now: float) -> None:
        self.output_limit = order.output_limit or _NO_LIMIT
        self._log = list(order.output)
        self._log_bytes = sum(map(len, self._log))
        self._sent = len(self._log)
        self._carried_pieces = len(self._log)
        self._served = order.processed  # until `_since`
        self._processed = order.processed
        self._loading_time, self._since = now - self._since, now

    @property
    def finished(self) -> bool:
        return self.state not in ("running", "paused")

    @property
    def on_first_piece(self) -> bool:
        return len(self._log) == self._carried_pieces + 1

    @property
    def unsent_bytes(self) -> int:
        outcome = len(self._result) + len(self.error or "") if self.finished and not self._outcome_sent else 0
        return sum(map(len, self._log[self._sent :])) + len(self._log) - self._sent + outcome

    @property
    def size(self) -> int:
        return self._log_bytes + len(self._result)

    def become(self, state: State, now: float) -> None:
        self._served = self._served_by(now)
        self.state, self._since, self.freezing, self.loading = state, now, False, None

    def _served_by(self, now: float) -> float:
        is_working = self.state == "running" and self.loading is None and now > self._since
        return self._served + (now - self._since if is_working else 0.0)

    def finish(self, result: bytes, error: str | None, now: float) -> None:
        if len(result) > self.output_limit:
            result, error = b"null", too_large("the result", self.output_limit)
        self._result, self.error = Raw(result), error
        self.become("completed" if error is None else "failed", now)

    def append(self, piece: bytes) -> bool:
        if self._log_bytes + len(piece) > self.output_limit:
            return False
        self._log.append(Raw(piece))
        self._log_bytes += len(piece)
        return True

    def estimate(self, resume_cost: float, overhead: float) -> None:
        reloading = self._loading_time if self.mode == "portable" else 0.0
        self._resume_cost, self._overhead = _seconds(resume_cost + reloading), _seconds(overhead)

    def count(self, new: Counts) -> None:
        self.written += _count(new.written) or 0
        if new.prompt is not None or new.cached is not None:
            self._prompt_tokens = _count(new.prompt, self._prompt_tokens)
            self.cached_tokens = _count(new.cached, self.cached_tokens)
        if new.slot is not None:
            self._slot = _count(new.slot)

    def rewind(self, offset: int) -> None:
        self._sent = min(self._sent, offset)
        self._outcome_sent = False

    def describe(self, now: float, *, in_full: bool) -> JobReport:
        """Its entry in a report. In full, that has all that was not yet sent, which now counts as sent."""
        if (processed := self._served_by(now) - self._overhead) > self._processed:
            self._processed = _seconds(processed)
        held = JobReport(self.id, self.attempt, self.state, self.mode, self._processed, len(self._log))
        if self._resume_cost or self._overhead:
            held.resume_cost, held.overhead = self._resume_cost, self._overhead
        held.tokens, held.prompt_tokens = self.written, self._prompt_tokens
        held.cached_tokens, held.slot = self.cached_tokens, self._slot
        held.too_long, held.blameless, held.doubtful = self.too_long, self.blameless, self.doubtful
        held.loading, held.suspended = self.loading is not None, self.suspended
        held.unpausable, held.offer = self.unpausable, self.offer
        if self.state == "completed":
            held.ending = self.ending
        if in_full:
            held.offset, held.output = self._sent, self._log[self._sent :]
            self._sent = len(self._log)
        if self.finished and in_full and not self._outcome_sent:
            held.result, held.error = self._result, _sendable(self.error)
            self._outcome_sent = True
        else:
            held.brief = self.finished
        return held


def _seconds(value: float) -> float:
    """One figure out of range would make the daemon refuse the whole report."""
    return value if 0.0 <= value <= _MAX_SECONDS else _MAX_SECONDS if value > 0 else 0.0


def _count(value: int | None, otherwise: int | None = None) -> int | None:
    return value if type(value) is int and 0 <= value < 2**32 else otherwise


def _sendable(error: str | None) -> str | None:
    return error and error[:_MAX_ERROR_LENGTH].encode(errors="replace").decode()
