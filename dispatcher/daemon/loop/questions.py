"""Asks offers about work that holds no slot, several questions at a time."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec
from msgspec import Raw

from dispatcher.core.effects import AgentId, OfferId
from dispatcher.daemon.mqtt.channels import Channels
from dispatcher.plan.constants import PROBE_OUTPUT, PROBE_PROMPT
from dispatcher.protocol.disk import Outcome, Transfer
from dispatcher.protocol.messages import Question, QuestionKind, Reply
from dispatcher.protocol.probe import Size, Timing

T = TypeVar("T")

# These bound what one agent is asked. The questions take no slot, so nothing else would.
_AT_ONCE = 8
_MOST_BYTES = 2**25
_REPLY_SECONDS = 10.0  # for a turn, and then for the reply, less the time in which parts are moving
_LOOK_SECONDS = 0.25


@dataclass(slots=True)
class _Line:
    """The questions for one agent."""

    turns: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_AT_ONCE))
    waiting: int = 0
    size: int = 0


class Questions:
    def __init__(
        self,
        channels: Channels,
        hand_over: Callable[[AgentId, Question], bool],
        now: Callable[[], float],
        epoch: int,
    ) -> None:
        self._epoch = epoch
        self._channels = channels
        self._hand_over = hand_over
        self._now = now
        # A reply to an earlier daemon's question mustn't pass for one to ours.
        self._numbers = itertools.count(int(now() * 1e6))
        self._asking: set[asyncio.Task[None]] = set()
        self._lines: dict[AgentId, _Line] = {}
        self._replies: dict[tuple[AgentId, int], asyncio.Future[Reply]] = {}

    def receive(self, name: str, reply: Reply) -> None:
        if future := self._replies.pop((AgentId(name, reply.boot), reply.number), None):
            future.set_result(reply)

    async def ask(
        self,
        offer: OfferId,
        kind: QuestionKind,
        route: str,
        payload: bytes,
        is_wanted: Callable[[], bool] = lambda: True,
        seconds: float = _REPLY_SECONDS,
    ) -> Reply | None:
        """None if the agent has too many questions or doesn't reply, or the reply is no longer wanted."""
        line = self._lines.setdefault(offer.agent, _Line())
        if line.size >= _MOST_BYTES:
            return None
        line.waiting, line.size = line.waiting + 1, line.size + len(payload)
        try:
            async with asyncio.timeout(_REPLY_SECONDS) as patience, line.turns:
                patience.reschedule(None)
                question = Question(
                    offer.agent.boot, next(self._numbers), offer.id, kind, route, Raw(payload), self._epoch
                )
                return (
                    await self._exchange(offer.agent, question, is_wanted, seconds) if is_wanted() else None
                )
        except TimeoutError:
            return None
        finally:
            line.waiting, line.size = line.waiting - 1, line.size - len(payload)
            if not line.waiting:
                del self._lines[offer.agent]

    def probe(self, offer: OfferId, then: Callable[[Timing | None], None]) -> None:
        """Have the engine timed. `then` gets None if that fails."""
        self._ask_aside(offer, "probe", Size(PROBE_PROMPT, PROBE_OUTPUT), Timing, _REPLY_SECONDS, then)

    def transfer(
        self, offer: OfferId, transfer: Transfer, then: Callable[[list[Outcome] | None], None]
    ) -> None:
        self._ask_aside(offer, "transfer", transfer, list[Outcome], transfer.seconds, then)

    def _ask_aside(
        self,
        offer: OfferId,
        kind: QuestionKind,
        asked: object,
        shape: type[T],
        seconds: float,
        then: Callable[[T | None], None],
    ) -> None:
        async def ask() -> None:
            reply, result = await self.ask(offer, kind, "", msgspec.json.encode(asked), seconds=seconds), None
            with contextlib.suppress(msgspec.DecodeError):
                result = msgspec.json.decode(reply.result, type=shape) if reply else None
            then(result)

        self._asking.add(task := asyncio.create_task(ask(), name=kind))
        task.add_done_callback(self._asking.discard)

    async def _exchange(
        self, agent: AgentId, question: Question, is_wanted: Callable[[], bool], seconds: float
    ) -> Reply | None:
        future: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._replies[agent, question.number] = future
        parcel = (
            None if self._hand_over(agent, question) else self._channels.ask(agent, question, self._now())
        )
        try:
            moved_at = self._now()
            while is_wanted() and self._now() < moved_at + seconds:
                await asyncio.wait([future], timeout=_LOOK_SECONDS)
                if future.done():
                    return future.result()
                moved_at = max(moved_at, self._channels.moved_at(agent, parcel))
            return None
        finally:
            self._replies.pop((agent, question.number), None)
            self._channels.call_off(agent, parcel)
