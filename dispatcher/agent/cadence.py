"""Wakes all of an agent's streams together, just before their output is reported.

Waking a task costs more than handling a token, and the token would wait for the report anyway. Under
overload they are woken some at a time, or else one pass of the event loop would outlast leases and time-outs.
"""

import asyncio
from collections.abc import Callable

from dispatcher.agent.clock import now
from dispatcher.agent.state import AgentState

_FEW_JOBS = 4  # with fewer, there is little to share
_LONGEST_PASS = 0.2  # seconds of work for the streams that are woken together
_FEWEST_AT_ONCE = 16  # a pass can also be long because of other work


class Cadence:
    def __init__(self, state: AgentState, on_change: Callable[[], None]) -> None:
        self._state = state
        self._on_change = on_change
        self._loop = asyncio.get_running_loop()
        self._waiting: list[asyncio.Future[None]] = []
        self._timer: asyncio.Handle | None = None
        self._at_once = _FEWEST_AT_ONCE

    def next_report(self) -> asyncio.Future[None] | None:
        if len(self._state.jobs) < _FEW_JOBS:
            return None
        self._waiting.append(future := self._loop.create_future())
        if self._timer is None:
            self._on_change()
        return future

    def stepped(self) -> None:
        """Call it after each chance to report, since a report puts the next one off."""
        if self._waiting and self._timer is None:
            self._timer = self._loop.call_later(max(self._state.next_output - now(), 0.0), self._wake)

    def _wake(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._wake_some(waiting)

    def _wake_some(self, waiting: list[asyncio.Future[None]]) -> None:
        some, rest = waiting[: self._at_once], waiting[self._at_once :]
        for future in some:
            if not future.done():
                future.set_result(None)
        # One report follows the last of them, even if another has only just gone for some other cause.
        self._state.next_output = now() + (_LONGEST_PASS if rest else 0.0)
        self._timer = self._loop.call_soon(self._woken, len(some), now(), rest)

    def _woken(self, count: int, began: float, rest: list[asyncio.Future[None]]) -> None:
        """It runs after those streams have had their turn."""
        self._at_once = max(_FEWEST_AT_ONCE, int(count * _LONGEST_PASS / max(now() - began, 1e-3)))
        if rest:
            self._wake_some(rest)
        else:
            self._timer = None
            self._on_change()
