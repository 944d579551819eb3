"""Connects the agent's state machine to the broker, the backend and the clock."""

import asyncio
import contextlib
import logging
import math
import re
import secrets
from collections.abc import Callable
from functools import partial

import msgspec

from dispatcher.agent.backend import Backend
from dispatcher.agent.cadence import Cadence
from dispatcher.agent.clock import now
from dispatcher.agent.execution import Execution
from dispatcher.agent.instructions import Freeze, Pause, Renew, Start, Stop, Thaw
from dispatcher.agent.questions import Examiner
from dispatcher.agent.state import DELIVERY_SECONDS, AgentState
from dispatcher.config.agent import AgentConfig
from dispatcher.protocol.direct import Direct, DirectLink
from dispatcher.protocol.link import Link
from dispatcher.protocol.messages import Command, Hello, Report
from dispatcher.protocol.parts import is_frame, read_frame
from dispatcher.protocol.questions import QUESTION_PREFIX
from dispatcher.protocol.throttle import LogThrottle
from dispatcher.protocol.topics import Topics

log = logging.getLogger(__name__)

_HEALTH_INTERVAL = 1.0
_HEALTH_TIMEOUT = 10.0
_STOP_TIMEOUT = 10.0  # past the grace, for a backend that is slow to let go
_RECONNECT_TIMEOUT = 2.0  # for the broker to come back and take the last report
_PATIENCE = 5.0  # with a broker but no daemon, before saying so

_commands = msgspec.json.Decoder(Command)
_hellos = msgspec.json.Decoder(Hello)


class Agent:
    def __init__(self, config: AgentConfig, backend: Backend, direct: Direct | None = None) -> None:
        """An agent inside the daemon may be given `direct`, in place of a broker."""
        self._config = config
        self._backend = backend
        self._loop = asyncio.get_running_loop()
        self._state = AgentState(secrets.token_hex(8), config.network, config.slots, backend.mode)
        self._state.health(False)
        topics = Topics(config.mqtt.prefix)
        self._reports, self._hello = topics.reports(config.name), topics.hello()
        self._link = DirectLink(direct, config.name) if direct else self._link_to_broker(topics)
        self._examiner = Examiner(self._state.boot, backend, partial(self._link.publish, self._reports))
        self._executions: dict[str, Execution] = {}
        self._cadence = Cadence(self._state, self._changed)
        self._step_due = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._had_lease = False
        self._connected_at = math.inf
        self._throttle = LogThrottle()
        self._suspect = asyncio.Event()
        backend.check_soon = self._suspect.set
        self._stepped = asyncio.Event()
        self._closed = False

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set, then leave gracefully."""
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [
                    group.create_task(self._link.run(self._on_connect, self._on_message)),
                    group.create_task(self._watch_health()),
                ]
                await stop.wait()
                await self._leave()
                for task in tasks:
                    task.cancel()
        finally:
            await self._close()

    def skip_grace(self) -> None:
        self._state.leave(now(), 0.0)
        self._changed()

    def _link_to_broker(self, topics: Topics) -> Link:
        config = self._config
        client_id, commands = f"{config.name}-{self._state.boot}", topics.commands(config.name)
        plainer = {topic: topics.without_dots(topic) for topic in (commands, self._reports)}
        plainer[client_id] = re.sub(r"[^\w-]", "-", client_id, flags=re.ASCII)
        return Link(config.mqtt, client_id, [commands, self._hello], self._will, plainer)

    async def _leave(self) -> None:
        self._state.leave(now(), self._config.grace)
        self._changed()
        await self._until(lambda: self._state.drained, self._config.grace + _STOP_TIMEOUT)
        await self._until(lambda: not self._state.is_delivering(now()), self._config.grace + DELIVERY_SECONDS)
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
        await self._backend.close()

    async def _watch_health(self) -> None:
        was_healthy = True
        while True:
            self._suspect.clear()
            try:
                async with asyncio.timeout(_HEALTH_TIMEOUT):
                    healthy = await self._backend.healthy()
            except Exception as error:
                self._warn("health_check_failed", type(error).__name__)
                healthy = False
            if healthy != was_healthy:
                event = "backend_healthy" if healthy else "backend_unhealthy"
                log.log(
                    logging.INFO if healthy else logging.WARNING, event, extra={"agent": self._config.name}
                )
                was_healthy = healthy
            if not self._suspect.is_set():  # or the answer is older than the latest fault
                self._state.health(healthy)
                self._changed()
            timer = self._loop.call_later(_HEALTH_INTERVAL, self._suspect.set)
            await self._suspect.wait()
            timer.cancel()

    def _will(self) -> tuple[str, bytes]:
        return self._reports, msgspec.json.encode(self._state.connecting())

    def _on_connect(self) -> None:
        self._connected_at = now()
        self._state.connected()
        self._changed()

    def _on_message(self, topic: str, payload: Command | bytes) -> None:
        if isinstance(payload, Command):
            self._obey(payload)
            return
        if payload.startswith(QUESTION_PREFIX):
            self._examiner.receive(payload)
            return
        try:
            if is_frame(payload):
                payload = self._state.frame(*read_frame(payload), now()) or b""
                if not payload:
                    self._carry_out()
                    self._changed()
                    return
            message = (_hellos if topic == self._hello else _commands).decode(payload)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            self._warn("malformed_message", str(error)[:200])
            return
        if isinstance(message, Hello):
            self._state.hello()
            self._changed()
        else:
            self._obey(message)

    def _obey(self, command: Command) -> None:
        if command.boot == self._state.boot and command.epoch < self._state.applied[0]:
            self._warn("stale_daemon", f"its epoch is {command.epoch}, after {self._state.applied[0]}")
        self._state.command(command, now())
        self._carry_out()
        self._changed()

    def _on_end(self, execution: Execution) -> None:
        del self._executions[execution.job]
        if execution.fault:
            self._state.health(False)
            self._suspect.set()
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
        self._state.described(self._backend.engine)
        self._send(self._state.report(moment), moment)
        self._carry_out()
        self._log_lease()
        self._set_timer()
        self._cadence.stepped()
        self._stepped.set()

    def _send(self, report: Report | None, moment: float) -> None:
        if report:
            pace = self._backend.tokens_per_second
            report.tokens_per_second = float(pace) if pace and 0 < pace <= 1e9 else None
            report.machine = self._config.machine
        if isinstance(self._link, Link):
            for message in self._state.outgoing(msgspec.json.encode(report) if report else None, moment):
                self._link.publish(self._reports, message)
        elif report:
            self._link.publish(self._reports, report)

    def _carry_out(self) -> None:
        for instruction in self._state.instructions():
            match instruction:
                case Renew(until, needed_by):
                    self._renew(until)
                    if now() >= needed_by:  # a watchdog may have frozen the work meanwhile
                        self._state.suspend(now())
                        self._changed()
                case Start(job):
                    log.debug("job_started", extra={"job": job, "attempt": instruction.attempt})
                    self._executions[job] = Execution(
                        instruction, self._backend, self._state, self._cadence, self._changed, self._on_end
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

    def _renew(self, until: float) -> None:
        try:
            self._backend.renew(until - now())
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
                "no_daemon", "check that it runs, and its mqtt.prefix, its networks and the broker's ACL"
            )
        if self._state.lease.held == self._had_lease:
            return
        self._had_lease = self._state.lease.held
        if self._had_lease:
            log.info("lease_gained", extra={"agent": self._config.name, "epoch": self._state.applied[0]})
        else:
            log.warning("lease_ended", extra={"agent": self._config.name})

    def _warn(self, event: str, reason: str) -> None:
        if self._throttle.allows(event):
            log.warning(event, extra={"agent": self._config.name, "reason": reason})
