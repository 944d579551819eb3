"""Answers the daemon's questions about work that hold no slot."""

import asyncio
from collections.abc import Awaitable, Callable

import msgspec

from dispatcher.agent.backend import Backend, JobFailed
from dispatcher.protocol.disk import Transfer
from dispatcher.protocol.messages import Question, QuestionKind, Reply
from dispatcher.protocol.probe import Size

_MOST_AT_ONCE = 64  # a daemon asks fewer, but may have given some up
_LONGEST_SECONDS = 60.0


async def _check(backend: Backend, question: Question, reply: Reply) -> None:
    try:
        await backend.check(question.route, msgspec.json.decode(question.payload))
    except JobFailed as failure:
        reply.too_long = str(failure).encode(errors="replace").decode() if failure.too_long else None


async def _look_up(backend: Backend, question: Question, reply: Reply) -> None:
    try:
        result = await backend.look_up(question.route, msgspec.json.decode(question.payload))
    except JobFailed as failure:
        result, reply.refused = failure.result, True
    reply.result = msgspec.Raw(msgspec.json.encode(result))


async def _probe(backend: Backend, question: Question, reply: Reply) -> None:
    timing = await backend.probe(msgspec.json.decode(question.payload, type=Size))
    reply.result = msgspec.Raw(msgspec.json.encode(timing))


async def _transfer(backend: Backend, question: Question, reply: Reply) -> None:
    transfer = msgspec.json.decode(question.payload, type=Transfer)
    async with asyncio.timeout(transfer.seconds):
        reply.result = msgspec.Raw(msgspec.json.encode(await backend.transfer(transfer)))


_ANSWERS: dict[QuestionKind, Callable[[Backend, Question, Reply], Awaitable[None]]] = {
    "check": _check,
    "look_up": _look_up,
    "probe": _probe,
    "transfer": _transfer,
}


class Examiner:
    def __init__(self, send: Callable[[Reply], None]) -> None:
        self._send = send
        self._answering: set[asyncio.Task[None]] = set()

    def receive(self, question: Question, backend: Backend | None) -> None:
        """`backend` is that of the question's offer, if the agent still has it."""
        if backend is None or len(self._answering) >= _MOST_AT_ONCE:
            self._send(Reply(question.boot, question.number))
            return
        self._answering.add(task := asyncio.create_task(self._answer(question, backend)))
        task.add_done_callback(self._answering.discard)

    def close(self) -> None:
        for task in self._answering:
            task.cancel()

    async def _answer(self, question: Question, backend: Backend) -> None:
        reply = Reply(question.boot, question.number)
        try:
            async with asyncio.timeout(None if question.kind == "transfer" else _LONGEST_SECONDS):
                await _ANSWERS[question.kind](backend, question, reply)
        except Exception:  # the request then runs as a job, which shows what is wrong and can go elsewhere
            reply = Reply(question.boot, question.number)
        self._send(reply)
