"""Chains of one user's calls in which each prompt extends the last, and how soon their next calls come."""

from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from dispatcher.plan import constants as k


@dataclass(slots=True, eq=False)
class _Gap:
    began: float
    seconds: float | None = None  # once the next call has come
    counts: bool = True  # it is one of the latest


class _Gaps:
    """The times from the latest answers of one kind to their sessions' next calls."""

    def __init__(self, expected: bool) -> None:
        self._expected = expected  # the client has been asked to come back, as by a tool call
        self._recent: deque[_Gap] = deque()
        self._closed: list[float] = []  # the lengths of those that have ended, in order
        self._open: list[float] = []  # when each of the others began, in order

    def begin(self, now: float) -> _Gap:
        self._recent.append(gap := _Gap(now))
        insort(self._open, now)
        if len(self._recent) > k.MANY:
            oldest = self._recent.popleft()
            oldest.counts = False
            if oldest.seconds is None:
                del self._open[bisect_left(self._open, oldest.began)]
            else:
                del self._closed[bisect_left(self._closed, oldest.seconds)]
        return gap

    def end(self, gap: _Gap, now: float) -> None:
        gap.seconds = max(0.0, now - gap.began)
        if gap.counts:
            del self._open[bisect_left(self._open, gap.began)]
            insort(self._closed, gap.seconds)

    def chance(self, idle: float, within: float, now: float) -> float:
        """That a session which has been idle for so long returns within so many seconds.

        It is the share of the sessions that were idle for as long and then did. One that never came back is
        added to those, so that no return is counted on without evidence.
        """
        gaps = self._closed
        if not gaps:
            return self._expected * within / (within + idle + k.SHORT_MEMORY)
        first = bisect_left(gaps, idle)
        returned = bisect_right(gaps, idle + within) - first
        # Those that are still away have failed once they have outlasted that time, or nearly all returns.
        usual = gaps[-1 - len(gaps) // k.FEW]
        failed = bisect_left(self._open, now - max(idle, min(idle + within, usual)))
        return returned / (len(gaps) - first + failed + 1)

    def chance_ever(self, now: float) -> float:
        """That a session returns at all. A save is cheap, so without evidence this is taken to be a half."""
        failed = bisect_left(self._open, now - max([k.SHORT_MEMORY, *self._closed[-1:]]))
        return (len(self._closed) + 1) / (len(self._closed) + failed + 2)


@dataclass(slots=True, eq=False)
class Client:
    """How one user asks."""

    open: int = 0
    last_session: str | None = None
    interleaves: bool = False  # they have gone back to a session after calls of another
    turnaround: float = float("inf")  # from the end of one of their requests to the next, as a rule
    _open_before: int = 0  # at their last arrival
    _ended_at: float | None = None
    _gaps: deque[float] = field(default_factory=lambda: deque([float("inf")], maxlen=k.FEW))

    def arrive(self, now: float) -> None:
        """A request follows from an end if it only makes up for that, as each of a script's workers does.

        Of requests that come at random, a quarter seem to, which leaves the median alone.
        """
        self.open += 1
        if self._ended_at is not None:
            self._gaps.append(now - self._ended_at if self.open == self._open_before else float("inf"))
            self.turnaround = sorted(self._gaps)[(len(self._gaps) - 1) // 2]
        self._open_before = self.open

    def leave(self, now: float) -> None:
        self.open, self._ended_at = self.open - 1, now


@dataclass(slots=True, eq=False)
class Session:
    name: str  # the id of its first job
    client: Client
    weight: float
    size: int  # of its last prompt
    gaps: _Gaps | None  # after answers like its last
    calls: int = 1
    tokens_per_byte: float = 0.0  # of the last prompt that an engine counted
    gap: float | None = None  # between its last answer and its present call
    home: object = None  # the conversation, in some engine's cache, that holds its latest prompt
    is_waiting: bool = True  # it has a call that has yet to start
    idle: _Gap | None = None  # None while it has a call

    def chance(self, within: float, now: float) -> float:
        """That it wants its context within so many seconds: from now, or from the end of its running call."""
        if self.is_waiting:
            return 1.0
        idle = max(0.0, now - self.idle.began) if self.idle else 0.0
        return self.gaps.chance(idle, within, now) if self.gaps else 0.0

    def chance_ever(self, now: float) -> float:
        """That it wants its context again at any time. One with a call open does."""
        return self.gaps.chance_ever(now) if self.gaps and self.idle else 1.0

    def is_left_for(self, other: "Session | None") -> bool:
        """Whether its user, who has only ever had one session at a time, has gone on to that other one."""
        return bool(other and other.client is self.client and self.idle and not self.client.interleaves)


class Sessions:
    """One network's sessions. Two users' calls are never one session, however alike."""

    def __init__(self) -> None:
        self._idle: dict[tuple[Client, int], Session] = {}  # by a hash near the last prompt's end
        self._gaps: dict[tuple[str | None, bool], _Gaps] = {}  # by ending, and by whether it was a later call
        self._after_first: _Gaps | None = None  # those of the latest first call, for one that has yet to end

    def arrive(
        self, job: str, client: Client, weight: float, blocks: Sequence[int], size: int, now: float
    ) -> Session | None:
        """The session that this call continues or begins. Of two that extend a prompt, the later forks."""
        if not blocks:
            return None
        for block in reversed(blocks):
            if (session := self._idle.get((client, block))) and size >= session.size:
                del self._idle[client, block]
                assert session.gaps and session.idle
                session.gaps.end(session.idle, now)
                session.gap, session.idle, session.is_waiting = session.idle.seconds, None, True
                session.weight, session.calls, session.size = weight, session.calls + 1, size
                client.interleaves |= client.last_session != session.name
                break
        else:
            session = Session(job, client, weight, size, self._after_first)
        client.last_session = session.name
        return session

    def rest(self, session: Session, blocks: Sequence[int], ending: str | None, now: float) -> None:
        """Its call has ended. How, and whether the session has returned before, tell what to expect."""
        gaps = self._gaps.setdefault((ending, session.calls > 1), _Gaps(expected=ending == "tool"))
        session.gaps, session.idle, session.is_waiting = gaps, gaps.begin(now), False
        if session.calls == 1:
            self._after_first = gaps
        # The next prompt may rewrite this one's last block.
        key = session.client, blocks[max(0, len(blocks) - 2)]
        if twin := self._idle.pop(key, None):
            twin.home = None
        self._idle[key] = session
        if len(self._idle) > len(self._gaps) * k.MANY:
            self._idle.pop(next(iter(self._idle))).home = None
