"""Answers the daemon's questions about requests that hold no slot."""

import asyncio
import contextlib
from collections.abc import Callable

import msgspec

from dispatcher.agent.backend import Backend, JobFailed
from dispatcher.protocol.questions import PART_BYTES, Question, Reply

_questions = msgspec.json.Decoder(Question)


class Examiner:
    """It holds one payload at a time, since the daemon asks about one at a time."""

    def __init__(
        self, boot: str, backend: Callable[[int], Backend | None], send: Callable[[bytes], None]
    ) -> None:
        self._boot = boot
        self._backend = backend
        self._send = send
        self._job = ""
        self._payload = bytearray()
        self._result = b""  # of a look-up, until the daemon has all of it
        self._judging: asyncio.Task[None] | None = None

    def receive(self, message: bytes) -> None:
        try:
            question = _questions.decode(message)
        except msgspec.DecodeError:
            return
        if question.boot != self._boot or not (backend := self._backend(question.offer)):
            return
        if question.offset == 0:
            self.close()
            self._job = question.job
        if question.job != self._job:
            return
        if self._result:
            self._send_result(question.offset)
        elif question.offset == len(self._payload):
            self._take_part(backend, question)

    def close(self) -> None:
        self._payload, self._result = bytearray(), b""
        if self._judging:
            self._judging.cancel()

    def _take_part(self, backend: Backend, question: Question) -> None:
        self._payload += question.part
        if question.last:
            answer = self._look_up if question.look_up else self._judge
            self._judging = asyncio.create_task(answer(backend, question.route, self._payload))
            self._payload = bytearray()
        else:
            self._reply(Reply(self._job))

    async def _judge(self, backend: Backend, route: str, payload: bytearray) -> None:
        reply = Reply(self._job)
        with contextlib.suppress(Exception):  # whatever else is wrong will show when the job runs
            try:
                await backend.check(route, msgspec.json.decode(payload))
            except JobFailed as failure:
                reply.too_long = str(failure) if failure.too_long else None
        self._reply(reply)

    async def _look_up(self, backend: Backend, route: str, payload: bytearray) -> None:
        refused = False
        with contextlib.suppress(Exception):  # with no result it becomes a job, which can go elsewhere
            try:
                result = await backend.look_up(route, msgspec.json.decode(payload))
            except JobFailed as failure:
                result, refused = failure.result, True
            self._result = b"" if result is None else msgspec.json.encode(result)
        self._send_result(0, refused)

    def _send_result(self, offset: int, refused: bool = False) -> None:
        part, size = self._result[offset : offset + PART_BYTES], len(self._result)
        if offset + PART_BYTES >= size:
            self._result = b""
        self._reply(Reply(self._job, part=part, offset=offset, size=size, refused=refused))

    def _reply(self, reply: Reply) -> None:
        self._send(msgspec.json.encode(reply))
