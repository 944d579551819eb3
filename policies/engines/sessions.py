"""Chains of calls in which each prompt extends the last, and how soon their next calls come."""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Gaps are counted in bins that grow by √2, from a quarter of a second to over an hour.
_EDGES = [0.0, *(2 ** (half / 2) for half in range(-4, 25))]
# Until gaps have been seen, a session that gets to any bin has this chance of returning in it. That favours
# no scale of time, and counts as one session's evidence.
_PRIOR = 0.1
_REMEMBERED = 1024  # gaps of each kind, and so the idle sessions that can be known again
_STALE_SHARE = 0.05  # of the time that the gaps span, after which their table is made again


@dataclass(slots=True, eq=False)
class _Gap:
    """The time after one answer."""

    began: float
    seconds: float = math.inf  # until the next call has come


class _Gaps:
    """The gaps after answers of one kind. One that is still open counts as "at least this long"."""

    def __init__(self) -> None:
        self.recent: deque[_Gap] = deque()
        self._away: list[float] = []  # at each edge, the chance that a session hasn't yet returned
        self._stale_at = -math.inf

    def chance(self, idle: float, horizon: float, now: float) -> float:
        """That a session which has been idle for so long returns within the horizon."""
        if now >= self._stale_at:
            self._tabulate(now)
        return 1 - self._still_away(idle + horizon) / self._still_away(idle)

    def _still_away(self, seconds: float) -> float:
        after = bisect_right(_EDGES, seconds)
        if after == len(_EDGES):
            return self._away[-1]
        share = (seconds - _EDGES[after - 1]) / (_EDGES[after] - _EDGES[after - 1])
        return self._away[after - 1] + share * (self._away[after] - self._away[after - 1])

    def _tabulate(self, now: float) -> None:
        seconds = np.array([gap.seconds for gap in self.recent])
        watched = np.minimum(seconds, [now - gap.began for gap in self.recent])
        returns = np.histogram(seconds[seconds < np.inf], _EDGES)[0]
        passed = len(watched) - np.searchsorted(np.sort(watched), _EDGES[1:])
        self._away = away = [1.0]
        for returned, stayed_away in zip(returns.tolist(), passed.tolist(), strict=True):
            # Once most sessions are back, those that aren't have probably ended.
            hazard = (returned + _PRIOR * away[-1]) / (returned + stayed_away + 1)
            away.append(away[-1] * (1 - hazard))
        self._stale_at = now + min(_STALE_SHARE * (now - self.recent[0].began), 60.0)


@dataclass(slots=True, eq=False)
class Session:
    name: str  # the id of its first job
    weight: float
    calls: int = 1
    context: float = 0.0  # the tokens that its last answer left in an engine
    waited: float | None = None  # between its last answer and its present call
    home: object = None  # the resident of some cache that holds its latest prompt
    idle: tuple[_Gaps, _Gap] | None = None  # None while a call is open
    forgotten: bool = False
    is_branch: bool = False  # it went on from another's call before that had ended

    def chance(self, horizon: float, now: float) -> float:
        """That its context is wanted within the horizon."""
        if self.idle is None:
            return 0.0 if self.forgotten else 1.0
        gaps, gap = self.idle
        return gaps.chance(max(0.0, now - gap.began), horizon, now)


class Sessions:
    """One network's sessions. Only hashes and times are kept, and a bounded number of those."""

    def __init__(self) -> None:
        self._idle: dict[int, Session] = {}  # by a hash near the last prompt's end
        self._open: set[int] = set()  # the last hashes of the open calls that no other has gone on from
        self._keys: dict[_Gap, int] = {}
        self._gaps: dict[tuple[str | None, bool], _Gaps] = {}

    def arrive(self, job: str, weight: float, blocks: Sequence[int], now: float) -> Session | None:
        """The session that this call continues or begins. Of two that extend a prompt, the later forks."""
        if not blocks:
            return None
        session = self._returning(blocks, weight, now) or Session(
            job, weight, is_branch=self._branches(blocks)
        )
        self._open.add(blocks[-1])
        return session

    def _branches(self, blocks: Sequence[int]) -> bool:
        extended = self._open.intersection(blocks[:-1])
        self._open -= extended
        return bool(extended)

    def _returning(self, blocks: Sequence[int], weight: float, now: float) -> Session | None:
        for block in reversed(blocks):
            if session := self._idle.pop(block, None):
                assert session.idle is not None
                gap = session.idle[1]
                del self._keys[gap]
                session.waited = gap.seconds = max(0.0, now - gap.began)
                session.idle, session.weight, session.calls = None, weight, session.calls + 1
                return session
        return None

    def rest(self, session: Session, blocks: Sequence[int], ending: str | None, now: float) -> None:
        """Its call has ended. How, and whether the session has returned before, tell what to expect."""
        gaps, gap = self._gaps.setdefault((ending, session.calls > 1), _Gaps()), _Gap(now)
        self._open.discard(blocks[-1])
        # The next prompt may rewrite this one's last block.
        key = blocks[max(0, len(blocks) - 2)]
        if (twin := self._idle.get(key)) and twin.idle:
            self._forget(twin.idle[1])
        self._idle[key], self._keys[gap], session.idle = session, key, (gaps, gap)
        gaps.recent.append(gap)
        if len(gaps.recent) > _REMEMBERED:
            self._forget(gaps.recent.popleft())

    def _forget(self, gap: _Gap) -> None:
        if (key := self._keys.pop(gap, None)) is not None:
            session = self._idle.pop(key)
            session.idle, session.forgotten = None, True
