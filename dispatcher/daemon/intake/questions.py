"""Asks agents about requests that hold no slot. Each agent is asked one thing at a time."""

import asyncio
import contextlib
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator

import msgspec

from dispatcher.api.port import LookedUp
from dispatcher.core.effects import OfferId
from dispatcher.core.jobs.job import Job
from dispatcher.protocol.questions import PART_BYTES, Question, Reply

_REPLY_SECONDS = 10.0
_MOST_WAITING = 2**25  # bytes, for one agent; further look-ups become jobs, which the limits bound


class Questions:
    def __init__(self, send: Callable[[str, bytes], None]) -> None:
        self._send = send
        self._turns: dict[OfferId, asyncio.Lock] = {}
        self._waiting = Counter[OfferId]()  # bytes
        self._replies: dict[tuple[str, str], asyncio.Future[Reply]] = {}  # by agent and job

    def receive(self, agent: str, message: bytes) -> None:
        with contextlib.suppress(ValueError, RecursionError):
            reply = msgspec.json.decode(message, type=Reply)
            if (future := self._replies.get((agent, reply.job))) and not future.done():
                future.set_result(reply)

    async def too_long(self, agent: OfferId, job: Job) -> str | None:
        """Why the waiting job doesn't fit this agent's engine, if the agent says that it doesn't."""
        with contextlib.suppress(TimeoutError):
            async with self._turn(agent, job.payload):
                for question in _in_parts(agent, job.id, job.route, job.payload):
                    if job.finished or job.started_at is not None:
                        break
                    if cause := (await self._ask(agent, question)).too_long:
                        return cause
        return None

    async def look_up(self, agent: OfferId, route: str, payload: bytes) -> LookedUp | None:
        """None if the agent gave no result, as older ones don't."""
        if self._waiting[agent] >= _MOST_WAITING:
            return None
        name = secrets.token_hex(16)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_REPLY_SECONDS) as patience, self._turn(agent, payload):
                patience.reschedule(None)  # from here on each reply is timed
                for question in _in_parts(agent, name, route, payload, look_up=True):
                    first = await self._ask(agent, question)
                result = bytearray(first.part)
                while len(result) < first.size:
                    reply = await self._ask(
                        agent, Question(agent.agent.boot, name, len(result), b"", False, offer=agent.id)
                    )
                    if reply.offset != len(result) or not reply.part:
                        return None
                    result += reply.part
                return LookedUp(bytes(result), first.refused) if result else None
        return None

    @contextlib.asynccontextmanager
    async def _turn(self, agent: OfferId, payload: bytes) -> AsyncIterator[None]:
        self._waiting[agent] += len(payload)
        try:
            async with self._turns.setdefault(agent, asyncio.Lock()):
                yield
        finally:
            self._waiting[agent] -= len(payload)
            if not self._waiting[agent]:
                del self._waiting[agent], self._turns[agent]

    async def _ask(self, agent: OfferId, question: Question) -> Reply:
        future: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._replies[agent.agent.name, question.job] = future
        try:
            self._send(agent.agent.name, msgspec.json.encode(question))
            return await asyncio.wait_for(future, _REPLY_SECONDS)
        finally:
            del self._replies[agent.agent.name, question.job]


def _in_parts(
    agent: OfferId, job: str, route: str, payload: bytes, look_up: bool = False
) -> Iterator[Question]:
    for offset in range(0, len(payload), PART_BYTES):
        end = offset + PART_BYTES
        yield Question(
            agent.agent.boot, job, offset, payload[offset:end], end >= len(payload), look_up, route, agent.id
        )
