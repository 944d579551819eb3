"""Gives up on an engine that writes no tokens, whatever else it sends."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from dispatcher.agent.backend import JobLost

_LOOK_SECONDS = 0.5
_SILENCE_WHEN_DOWN = 2.0


class Watchdog:
    def __init__(self, is_down: Callable[[], bool]) -> None:
        self._is_down = is_down

    @asynccontextmanager
    async def watch(self, timeout: float) -> AsyncIterator[Callable[[], None]]:
        """Ends a job that makes no progress. It yields what to call for each token."""
        loop = asyncio.get_running_loop()
        heard_at, cause = loop.time(), ""
        timer: asyncio.TimerHandle

        def progressed() -> None:
            nonlocal heard_at
            heard_at = loop.time()

        def look() -> None:
            nonlocal cause, timer
            silence = loop.time() - heard_at
            if silence > timeout:
                cause = "the engine wrote no token in time"
            elif silence > _SILENCE_WHEN_DOWN and self._is_down():
                cause = "the engine went down, and left its answer open"
            if cause:
                deadline.reschedule(0)
            else:
                timer = loop.call_later(_LOOK_SECONDS, look)

        timer = loop.call_later(_LOOK_SECONDS, look)
        try:
            async with asyncio.timeout(None) as deadline:
                yield progressed
        except TimeoutError:
            raise JobLost(cause) from None
        finally:
            timer.cancel()
