"""Connects the agent's state machine to the broker, the backends and the clock."""

import asyncio
import contextlib
import itertools
import logging
import math
import re
import secrets
from collections.abc import Callable
from typing import Protocol, Self

import msgspec

from dispatcher.agent.backend import Backend
from dispatcher.agent.cadence import Cadence
from dispatcher.agent.clock import now
from dispatcher.agent.execution import Execution
from dispatcher.agent.instructions import Freeze, Pause, Renew, Start, Stop, Thaw
from dispatcher.agent.offering import Offering, Terms
from dispatcher.agent.questions import Examiner
from dispatcher.agent.state import DELIVERY_SECONDS, AgentState
from dispatcher.common.throttle import LogThrottle
from dispatcher.config.agent import AgentConfig
from dispatcher.protocol import link
from dispatcher.protocol.direct import Direct, DirectLink
from dispatcher.protocol.link import Link
from dispatcher.protocol.messages import MOST_OFFERS, Command, Hello, Question, Reply, Report
from dispatcher.protocol.parts import is_frame, read_frame
from dispatcher.protocol.topics import Topics

log = logging.getLogger(__name__)

_STOP_TIMEOUT = 10.0  # past the grace, for a backend that is slow to let go
_RECONNECT_TIMEOUT = 2.0  # for the broker to come back and take the last report
_PATIENCE = 5.0  # with a broker but no daemon, before saying so

_messages: msgspec.json.Decoder[Command | Question] = msgspec.json.Decoder(Command | Question)
_hellos = msgspec.json.Decoder(Hello)


class Broker(link.Settings, Protocol):
    @property
    def prefix(self) -> str: ...


class Agent:
    """One connection, one lease and one report, for all the backends that it is given by `offer`."""

    def __init__(self, name: str, way: Broker | Direct, grace: float = 5.0) -> None:
        """When it stops or withdraws an offer, the jobs that can't move may run on for `grace` seconds."""
        self.name = name
        self._grace = grace
        self._loop = asyncio.get_running_loop()
        self._state = AgentState(secrets.token_hex(8), in_parts=not isinstance(way, Direct))
        topics = Topics("" if isinstance(way, Direct) else way.prefix)
        self._reports, self._hello = topics.reports(name), topics.hello()
        self._link = DirectLink(way, name) if isinstance(way, Direct) else self._link_to_broker(way, topics)
        self._offered: dict[str, Offering] = {}  # by name
        self._offerings: dict[int, Offering] = {}  # by id, with those that are being withdrawn
        self._offer_ids = itertools.count()
        self._began = now()
        self._examiner = Examiner(self._reply)
        self._executions: dict[str, Execution] = {}
        self._working: dict[str, Offering] = {}  # by job, as `_executions`
        self._closing: set[asyncio.Task[None]] = set()
        self._cadence = Cadence(self._state, self._changed)
        self._step_due = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._had_lease = False
        self._connected_at = math.inf
        self._throttle = LogThrottle()
        self._stepped = asyncio.Event()
        self._retired = asyncio.Event()
        self._closed = False

    @classmethod
    def configured(cls, config: AgentConfig, backend: Backend, direct: Direct | None = None) -> Self:
        """The agent that a config describes, with its one offer. One inside the daemon may be `direct`."""
        agent = cls(config.name, direct or config.mqtt, config.grace)
        names_model = bool(getattr(backend.options, "model", None))
        agent.offer(Terms(network=config.network, machine=config.machine or "", chosen=names_model), backend)
        return agent

    @property
    def boot(self) -> str:
        return self._state.boot

    def offer(self, terms: Terms, backend: Backend) -> None:
        """Offer a backend under `terms.name`, before or during `run`. The agent closes it in the end.

        Offering the same backend again changes the terms, but for `engine` and `machine`. Offering another
        under that name withdraws the first. Raises `ValueError` past `MOST_OFFERS`.
        """
        if (known := self._offered.get(terms.name)) and known.backend is backend:
            known.change(terms)
            return
        self.withdraw(terms.name)
        if len(self._offerings) >= MOST_OFFERS:
            raise ValueError(f"an agent can offer at most {MOST_OFFERS:,} models")
        offering = Offering(next(self._offer_ids), terms, backend, self.name, self._describe, self._began)
        self._offered[terms.name] = self._offerings[offering.id] = offering
        self._describe(offering)
        if self._state.lease.held:
            self._renew(offering, self._state.lease.until)

    def withdraw(self, name: str) -> None:
        """Take no more jobs for this offer, and hand back those that it has, as a stopping agent does."""
        if offering := self._offered.pop(name, None):
            self._state.withdraw(offering.id, now(), self._grace)
            self._close_withdrawn()
            self._changed()

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set or it has retired, then leave gracefully."""
        try:
            async with asyncio.TaskGroup() as group:
                serving = group.create_task(self._link.run(self._on_connect, self._on_message))
                ends = [group.create_task(event.wait()) for event in (stop, self._retired)]
                await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
                await self._leave()
                for task in (serving, *ends):
                    task.cancel()
        finally:
            await self._close()

    def retire(self) -> None:
        """Take no new job and pause none. `run` returns once the running ones have ended."""
        self._state.retire(now())
        self._changed()

    def skip_grace(self) -> None:
        self._state.leave(now(), 0.0)
        self._changed()

    def _link_to_broker(self, broker: Broker, topics: Topics) -> Link:
        client_id, commands = f"{self.name}-{self._state.boot}", topics.commands(self.name)
        plainer = {topic: topics.without_dots(topic) for topic in (commands, self._reports)}
        plainer[client_id] = re.sub(r"[^\w-]", "-", client_id, flags=re.ASCII)
        return Link(broker, client_id, [commands, self._hello], self._will, plainer)

    async def _leave(self) -> None:
        self._state.leave(now(), self._grace)
        self._changed()
        await self._until(lambda: self._state.drained, self._grace + _STOP_TIMEOUT)
        await self._until(lambda: not self._state.is_delivering(now()), self._grace + DELIVERY_SECONDS)
        if self._link.connected or self._state.jobs:
            await self._until(lambda: self._state.left, _RECONNECT_TIMEOUT)
        await self._link.flush(_STOP_TIMEOUT if self._state.jobs else _RECONNECT_TIMEOUT)

    async def _until(self, condition: Callable[[], bool], timeout: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not condition():
                    self._stepped.clear()
                    await self._stepped.wait()

    async def _close(self) -> None:
        self._closed = True
        self._examiner.close()
        if self._timer:
            self._timer.cancel()
        if executions := list(self._executions.values()):
            for execution in executions:
                execution.stop()
            await asyncio.wait([execution.task for execution in executions], timeout=_STOP_TIMEOUT)
        await asyncio.gather(*self._closing, *(offering.close() for offering in self._offerings.values()))

    def _describe(self, offering: Offering) -> None:
        if offering.id in self._state.offers or self._offered.get(offering.terms.name) is offering:
            self._state.offer(offering.told, offering.backend.mode)
            self._changed()

    def _close_withdrawn(self) -> None:
        """The state forgets a withdrawn offer once it holds no job of it."""
        if len(self._offerings) > len(self._state.offers):
            for offer in [offer for offer in self._offerings if offer not in self._state.offers]:
                self._closing.add(task := asyncio.create_task(self._offerings.pop(offer).close()))
                task.add_done_callback(self._closing.discard)

    def _will(self) -> tuple[str, bytes]:
        return self._reports, msgspec.json.encode(self._state.connecting())

    def _on_connect(self) -> None:
        self._connected_at = now()
        self._state.connected()
        self._changed()

    def _on_message(self, topic: str, payload: Command | Question | bytes) -> None:
        match self._read(topic, payload) if isinstance(payload, bytes) else payload:
            case Command() as command:
                self._obey(command)
            case Question() as question if self._state.takes(question):
                offering = self._offerings.get(question.offer)
                self._examiner.receive(question, offering.backend if offering else None)
            case Hello():
                self._state.hello()
        self._carry_out()
        self._changed()

    def _read(self, topic: str, payload: bytes) -> Command | Question | Hello | None:
        """The message that these bytes are or complete."""
        try:
            whole = self._state.frame(*read_frame(payload), now()) if is_frame(payload) else payload
            return None if whole is None else (_hellos if topic == self._hello else _messages).decode(whole)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            # Its message may quote what was sent.
            self._warn("malformed_message", f"{type(error).__name__}; is the daemon of this release?")
            return None

    def _reply(self, reply: Reply) -> None:
        if isinstance(self._link, Link):
            self._state.reply(msgspec.json.encode(reply), now())
            self._changed()
        else:
            self._link.publish(self._reports, reply)

    def _obey(self, command: Command) -> None:
        if command.boot == self._state.boot and command.epoch < self._state.applied[0]:
            self._warn("stale_daemon", f"its epoch is {command.epoch}, after {self._state.applied[0]}")
        for offer, reason in command.refusals.items() if command.boot == self._state.boot else ():
            if offering := self._offerings.get(offer):
                log.warning("agent_refused", extra={"agent": offering.name, "reason": reason})
        self._state.command(command, now())

    def _on_end(self, execution: Execution) -> None:
        del self._executions[execution.job]
        offering = self._working.pop(execution.job)
        if execution.fault:
            offering.doubt(execution.fault)
        offering.look()
        self._changed()

    def _changed(self) -> None:
        """Step once whatever else is ready has run, so that one report covers it all."""
        if not self._step_due:
            self._step_due = True
            self._loop.call_soon(self._step)

    def _step(self) -> None:
        self._step_due = False
        if self._closed:
            return
        if not self._link.connected:
            self._state.disconnected()
        moment = now()
        if moment >= self._state.wake_at:
            for execution in self._executions.values():
                execution.share_estimates()
            for offering in set(self._working.values()):
                offering.look()
        self._send(self._state.report(moment), moment)
        self._carry_out()
        self._log_lease()
        self._set_timer()
        self._cadence.stepped()
        self._close_withdrawn()
        self._stepped.set()
        if self._state.drained:
            self._retired.set()

    def _send(self, report: Report | None, moment: float) -> None:
        if isinstance(self._link, Link):
            for message in self._state.outgoing(msgspec.json.encode(report) if report else None, moment):
                self._link.publish(self._reports, message)
        elif report:
            self._link.publish(self._reports, report)

    def _carry_out(self) -> None:
        for instruction in self._state.instructions():
            match instruction:
                case Renew(until, needed_by):
                    for offering in self._offerings.values():
                        self._renew(offering, until)
                    if now() >= needed_by:  # a watchdog may have frozen the work meanwhile
                        self._state.suspend(now())
                        self._changed()
                case Start(job):
                    log.debug("job_started", extra={"job": job, "attempt": instruction.attempt})
                    offering = self._working[job] = self._offerings[instruction.offer]
                    self._executions[job] = Execution(
                        instruction, offering.backend, self._state, self._cadence, self._changed, self._on_end
                    )
                case _ if instruction.job not in self._executions:
                    pass  # it has ended by itself
                case Stop(job):
                    self._executions[job].stop()
                case Pause(job):
                    self._executions[job].pause()
                case Freeze(job):
                    self._executions[job].freeze()
                case Thaw(job):
                    self._executions[job].thaw()

    def _renew(self, offering: Offering, until: float) -> None:
        try:
            offering.backend.renew(until - now())
        except Exception as error:
            self._warn("backend_renew_failed", type(error).__name__)

    def _set_timer(self) -> None:
        """A timer that is already set for earlier stays: it costs one idle step, not one reset a report."""
        if (wake_at := self._state.wake_at) < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at = wake_at
            self._timer = self._loop.call_later(max(wake_at - now(), 0.001), self._on_timer)

    def _on_timer(self) -> None:
        self._timer_at = math.inf
        self._changed()

    def _log_lease(self) -> None:
        if not self._state.lease.held and self._link.connected and now() > self._connected_at + _PATIENCE:
            self._warn(
                "no_daemon", "check that it runs and is of this release, and mqtt.prefix and the broker's ACL"
            )
        if self._state.lease.held == self._had_lease:
            return
        self._had_lease = self._state.lease.held
        if self._had_lease:
            log.info("lease_gained", extra={"agent": self.name, "epoch": self._state.applied[0]})
        else:
            log.warning("lease_ended", extra={"agent": self.name})

    def _warn(self, event: str, reason: str) -> None:
        if self._throttle.allows(event):
            log.warning(event, extra={"agent": self.name, "reason": reason})
