"""The old process's side of a restart."""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys
from typing import TypeVar

import msgspec

from dispatcher.api.llm.responses import Responses
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import Job
from dispatcher.daemon.leadership import Carried
from dispatcher.daemon.reload import fixed_across_restart
from dispatcher.daemon.restart import messages
from dispatcher.daemon.restart.messages import AgentMessage, Channel, Inheritance, Progress
from dispatcher.protocol.direct import Direct
from dispatcher.protocol.messages import REVISION, Reply, Report

_T = TypeVar("_T")

_LOADING_SECONDS = 120.0
_TAKING_OVER_SECONDS = 30.0  # requests wait meanwhile


class RestartFailed(Exception):
    """The new process has gone. The message says why."""


class Successor:
    """The new process, as the old one sees it."""

    def __init__(self, process: subprocess.Popen[bytes], channel: Channel) -> None:
        self.pid = process.pid
        self._process = process
        self._channel = channel

    @classmethod
    async def start(cls, config: Config, listeners: list[int], lifeline: int, is_first: bool) -> "Successor":
        """Run this process's own command line again, and wait until that has loaded."""
        ours, theirs = socket.socketpair()
        inheritance = Inheritance(
            REVISION, fixed_across_restart(config), theirs.fileno(), lifeline, listeners
        )
        with theirs:
            try:
                process = subprocess.Popen(
                    [sys.executable, *sys.orig_argv[1:]],
                    stdin=subprocess.DEVNULL,
                    env={**os.environ, messages.VARIABLE: msgspec.json.encode(inheritance).decode()},
                    pass_fds=[theirs.fileno(), lifeline, *listeners],
                    start_new_session=is_first,  # the keeper signals that group
                )
            except OSError as error:
                ours.close()
                raise RestartFailed(f"{sys.executable} can't be run ({error.strerror})") from None
        successor = cls(process, await Channel.over(ours))
        await successor._expect(messages.Ready, _LOADING_SECONDS)
        return successor

    async def take_over(self, carried: Carried | None, responses: Responses) -> messages.Serving:
        responses.on_added = lambda entries: self._channel.send(messages.Remembered(entries))
        responses.on_added(responses.entries())
        self._channel.send(messages.state_of(carried))
        return await self._expect(messages.Serving, _TAKING_OVER_SECONDS)

    async def relay(self, carried: Carried | None, direct: Direct) -> None:
        """Keep its jobs current, and the agents behind `direct` in touch, until the channel closes."""
        jobs = {job.id: job for job in carried.jobs} if carried else {}
        direct.listen(self._report)
        while message := await self._channel.receive():
            if isinstance(message, AgentMessage):
                direct.send(message.agent, message.payload)
            elif isinstance(message, Progress) and carried:
                job = jobs[message.job["id"]]
                if message.restarted:
                    job.output = []
                job.output += message.pieces
                messages.update(job, message.job)
                carried.waiters.wake(job.id)

    def abandon(self, job: Job) -> None:
        self._channel.send(messages.Abandon(job.id))

    def close(self) -> None:
        self._channel.close()

    async def dismiss(self) -> None:
        """Once this returns, it holds neither the store nor the sockets."""
        self._channel.close()
        self._process.kill()
        await asyncio.to_thread(self._process.wait)

    def _report(self, agent: str, report: Report | Reply | bytes) -> None:
        self._channel.send(
            AgentMessage(agent, report if isinstance(report, bytes) else msgspec.json.encode(report))
        )

    async def _expect(self, kind: type[_T], seconds: float) -> _T:
        reason = f"the new process was silent for {seconds:g} s"
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    message = await self._channel.receive()
                    if isinstance(message, kind):
                        return message
                    if isinstance(message, messages.Failed):
                        reason = message.reason
                    else:
                        status = await asyncio.to_thread(self._process.wait)
                        reason = (
                            f"the new process exited with status {status}; the daemon's log has the cause"
                        )
            raise RestartFailed(reason)
        except BaseException:
            await self.dismiss()
            raise
