"""What the old process and the new one say to each other. They may be of different releases."""

import asyncio
import dataclasses
import socket
from typing import Any, Self

import msgspec
from msgspec import Struct

from dispatcher.api.llm.responses import Entry
from dispatcher.core.effects import Enrolment
from dispatcher.core.jobs.job import Job, Usage
from dispatcher.daemon.intake.waiters import Waiters
from dispatcher.daemon.leadership import Carried, measure_prompts

VARIABLE = "DISPATCHER_RESTART"  # holds an `Inheritance`, as JSON

# Jobs go as mappings, so that a field which only one side knows does no harm.
Record = dict[str, Any]
_SENT_ONCE = ("payload", "output", "history")
_CHANGING = [one.name for one in dataclasses.fields(Job) if one.name not in (*_SENT_ONCE, "prompt", "usage")]


class Inheritance(Struct):
    revision: int  # of the agents' protocol, which also covers the shape of a job's log
    fixed: dict[str, str]  # hashes of the settings that a restart can't change
    # The rest are file descriptors.
    channel: int
    lifeline: int
    listeners: list[int]


class Ready(Struct, tag=True):
    """From the new process: its code and config have loaded."""


class Failed(Struct, tag=True):
    reason: str


class State(Struct, tag=True):
    """From the old process, once it has given up the store."""

    leads: bool  # false: it was a standby, and so is the new one
    jobs: list[Record] = []
    agents: list[Enrolment] = []  # those inside the old process


class Remembered(Struct, tag=True):
    """From the old process: answers that a later request may name. Those so far come just before `State`."""

    entries: list[Entry]


class Serving(Struct, tag=True):
    version: str
    tls: bool


class Progress(Struct, tag=True):
    job: Record
    pieces: list[bytes]
    restarted: bool  # the log has begun again


class Abandon(Struct, tag=True):
    job: str


class AgentMessage(Struct, tag=True):
    """A report from the old process, or a command from the new one."""

    agent: str
    payload: bytes


Message = Ready | Failed | State | Remembered | Serving | Progress | Abandon | AgentMessage
_decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)


def framed(message: Message) -> bytes:
    body = msgspec.msgpack.encode(message)
    return len(body).to_bytes(8) + body


class Channel:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def over(cls, end: socket.socket) -> Self:
        return cls(*await asyncio.open_unix_connection(sock=end))

    def send(self, message: Message) -> None:
        if not self._writer.is_closing():
            self._writer.write(framed(message))

    async def receive(self) -> Message | None:
        """None once the other process has gone."""
        try:
            size = int.from_bytes(await self._reader.readexactly(8))
            return _decoder.decode(await self._reader.readexactly(size))
        except (EOFError, ConnectionError):
            return None

    def close(self) -> None:
        self._writer.close()


def progress_of(job: Job) -> Record:
    return {name: getattr(job, name) for name in _CHANGING} | {"usage": job.usage and job.usage._asdict()}


def update(job: Job, record: Record) -> None:
    for name in record.keys() & _CHANGING:
        setattr(job, name, record[name])
    if usage := record["usage"]:
        job.usage = Usage(**{name: usage[name] for name in usage.keys() & Usage._fields})


def state_of(carried: Carried | None) -> State:
    """Prompts' hashes are left out, since the new code may make them differently."""
    if carried is None:
        return State(leads=False)
    records = [
        progress_of(job)
        | {name: getattr(job, name) for name in _SENT_ONCE}
        | {"machine": job.prompt and job.prompt.machine}
        for job in carried.jobs
        if not job.finished
    ]
    return State(True, records, carried.agents)


def carried_in(state: State) -> Carried | None:
    jobs = []
    for record in state.jobs:
        job = Job(record["id"], record["user"], record["network"], record["payload"], record["submitted_at"])
        job.output, job.history = record["output"], [tuple(line) for line in record["history"]]
        update(job, record)
        measure_prompts([job])
        job.prompt = job.prompt and job.prompt._replace(machine=record["machine"])
        jobs.append(job)
    return Carried(jobs, state.agents, Waiters()) if state.leads else None
