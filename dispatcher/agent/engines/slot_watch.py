"""Finds out which of llama.cpp's slots each request has taken, which no answer tells.

`/slots` gives each slot's last task, and tasks are numbered in the order in which they came. It is asked once
for each request and never polled, since that would delay the engine's cancellations.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dispatcher.agent.engines.errors import NO_ANSWER
from dispatcher.model_apis.request import Json


@dataclass(eq=False)
class Sent:
    """One of our requests."""

    is_open: bool = True
    has_begun: bool = False


class SlotWatch:
    def __init__(self, look: Callable[[], Awaitable[list[Json]]]) -> None:
        self._look = look
        self._turn = asyncio.Lock()
        self._unplaced: list[Sent] = []  # oldest first
        self._tasks: dict[int, tuple[int, Sent | None]] = {}  # by slot: its last known one, and whose that is

    @contextmanager
    def sending(self) -> Iterator[Sent]:
        self._unplaced.append(sent := Sent())
        try:
            yield sent
        finally:
            sent.is_open = False
            if not sent.has_begun:
                self._unplaced.remove(sent)

    def find(self, sent: Sent) -> asyncio.Task[int | None]:
        """Call it once the engine has begun to answer. The result is None if the engine won't tell."""
        sent.has_begun = True
        return asyncio.create_task(self._find(sent), name="slot")

    async def _find(self, sent: Sent) -> int | None:
        try:
            async with self._turn:
                tasks = sorted((one["id_task"], one["id"]) for one in await self._look() if "id_task" in one)
            new = [(task, slot) for task, slot in tasks if task != self._tasks.get(slot, (None,))[0]]
            # Any more than we have sent are another client's.
            ours = new[-len(self._unplaced) :]
            self._tasks |= {slot: (task, None) for task, slot in new[: -len(ours)]}
            task, slot = ours[min(self._unplaced.index(sent), len(ours) - 1)]
            self._tasks[slot] = task, sent
            return int(slot)
        except NO_ANSWER:
            return None
        finally:
            self._unplaced.remove(sent)

    async def free_slots(self) -> list[int]:
        """Those that are idle, or will be as soon as the engine notices that we have hung up."""
        async with self._turn:
            slots = await self._look()
        closed = [task for task, sent in self._tasks.values() if sent and not sent.is_open]
        return [one["id"] for one in slots if not one["is_processing"] or one["id_task"] in closed]
