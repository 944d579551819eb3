"""The new process's side of a restart."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

import msgspec

from dispatcher.api.llm.responses import Responses
from dispatcher.api.port import Daemon
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.leadership import Carried
from dispatcher.daemon.reload import fixed_across_restart
from dispatcher.daemon.restart import messages
from dispatcher.daemon.restart.messages import AgentMessage, Channel, Inheritance, Progress, State
from dispatcher.protocol.direct import Direct
from dispatcher.protocol.messages import REVISION, Command, Question

_QUIET_SECONDS = 1.0  # a job's state is sent this often, even when its log doesn't grow


class CannotFollow(Exception):
    """This process can't take the old one's place."""


@dataclass
class _Followed:
    """A job, and how much of its log the old process has."""

    job: Job
    log: list[bytes]
    sent: int


class Predecessor:
    """The old process, as the new one sees it."""

    def __init__(self, inheritance: Inheritance) -> None:
        self.listeners = [socket.socket(fileno=number) for number in inheritance.listeners]
        self.lifeline = socket.socket(fileno=inheritance.lifeline)
        self._inheritance = inheritance
        self._socket = socket.socket(fileno=inheritance.channel)
        self._channel: Channel | None = None
        self._followed: dict[str, _Followed] = {}
        self._agents: set[str] = set()
        self.gone = asyncio.Event()
        for one in (*self.listeners, self.lifeline, self._socket):
            one.set_inheritable(False)

    @classmethod
    @contextlib.contextmanager
    def if_any(cls) -> Iterator["Predecessor | None"]:
        """If the block fails, the old process is told why, and tells the operator."""
        if (written := os.environ.pop(messages.VARIABLE, None)) is None:
            yield None
            return
        predecessor = cls(msgspec.json.decode(written, type=Inheritance))
        try:
            yield predecessor
        except Exception as error:
            with contextlib.suppress(OSError):
                predecessor._socket.sendall(messages.framed(messages.Failed(str(error) or repr(error))))
            raise

    async def ask_for_state(self, config: Config, responses: Responses) -> Carried | None:
        """Call it once nothing is left to try without the store. From then on, requests wait."""
        instead = "so stop the daemon and start it, in place of a restart"
        if self._inheritance.revision != REVISION:
            raise CannotFollow(f"the new release speaks another protocol with its agents, {instead}")
        for key, fixed in fixed_across_restart(config).items():
            if self._inheritance.fixed.get(key, fixed) != fixed:
                raise CannotFollow(f"{key} has changed, {instead}")
        self._channel = await Channel.over(self._socket.dup())
        self._channel.send(messages.Ready())
        while isinstance(state := await self._channel.receive(), messages.Remembered):
            responses.add(state.entries)
        if not isinstance(state, State):
            raise CannotFollow("the old process has gone")
        if carried := messages.carried_in(state):
            self._followed = {job.id: _Followed(job, job.output, len(job.output)) for job in carried.jobs}
            self._agents = {one.agent.name for one in carried.agents}
        return carried

    async def relay(self, daemon: Daemon, direct: Direct, responses: Responses) -> None:
        """Say that this process serves. Then serve the old one's clients and agents, until it ends."""
        channel = self._channel
        assert channel is not None
        channel.send(messages.Serving(version("age-dispatcher"), daemon.certificate is not None))
        with contextlib.ExitStack() as stack:
            stack.callback(self._socket.close)
            stack.callback(channel.close)
            for name in self._agents:
                direct.receivers[name].append(receiver := partial(_pass_command, channel, name))
                stack.callback(direct.receivers[name].remove, receiver)
            for job_id in self._followed:
                stack.callback(asyncio.create_task(self._follow(job_id, daemon, channel)).cancel)
            while message := await channel.receive():
                if isinstance(message, AgentMessage):
                    direct.report(message.agent, message.payload)
                elif isinstance(message, messages.Remembered):
                    responses.add(message.entries)
                elif isinstance(message, messages.Abandon) and message.job in self._followed:
                    daemon.abandon(self._followed[message.job].job)
        while self._followed:
            if (job := self._followed.popitem()[1].job).lifetime == "connected":
                daemon.abandon(job)  # the old process has died, and the client's connection with it
        self.gone.set()

    async def _follow(self, job_id: str, daemon: Daemon, channel: Channel) -> None:
        followed = self._followed[job_id]
        job = followed.job
        while True:
            restarted = job.output is not followed.log
            pieces = job.output[0 if restarted else followed.sent :]
            channel.send(Progress(messages.progress_of(job), pieces, restarted))
            followed.log, followed.sent = job.output, len(job.output)
            if job.finished:
                del self._followed[job_id]
                return
            try:
                await daemon.changed(job, _QUIET_SECONDS)
            except Refused:  # this daemon has lost the lead. The old process then tells its clients so
                channel.close()
                return


def _pass_command(channel: Channel, agent: str, topic: str, command: Command | Question | bytes) -> None:
    channel.send(AgentMessage(agent, command if isinstance(command, bytes) else msgspec.json.encode(command)))
