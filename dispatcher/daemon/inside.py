"""The agents that run inside the daemon: those of its config's engines, and simulated machines."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial

from dispatcher.config.daemon import Config
from dispatcher.protocol.direct import Direct

# Given the config, their link, the event that stops them, and the one that retires them.
RunAgents = Callable[
    [Callable[[], Config], Direct, asyncio.Event, asyncio.Event], Coroutine[None, None, None]
]

_GOODBYE_SECONDS = 3.0


class InsideAgents:
    """They begin with a spell of leadership and end with it, unless it ends in a restart."""

    def __init__(self, run: RunAgents, config: Callable[[], Config], direct: Direct) -> None:
        self._stop, self._retire = asyncio.Event(), asyncio.Event()
        self._start = partial(run, config, direct, self._stop, self._retire)
        self._task: asyncio.Task[None] | None = None

    async def run(self) -> None:
        """Raises what they raise. If this is cancelled, they go on."""
        self._task = self._task or asyncio.create_task(self._start(), name="agents")
        await asyncio.shield(self._task)

    async def stop(self) -> None:
        """Let them hand their jobs back."""
        self._stop.set()
        if self._task:
            await asyncio.wait([self._task], timeout=_GOODBYE_SECONDS)

    async def retire(self) -> None:
        """Let them finish the jobs that they are running, however long that takes."""
        self._retire.set()
        if self._task:
            await asyncio.wait([self._task])

    async def close(self) -> None:
        if task := self._task:
            self._task = None
            task.cancel()
            await asyncio.wait([task])
