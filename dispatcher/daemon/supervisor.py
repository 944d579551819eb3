"""The daemon's life: serve HTTP throughout, lead whenever the store allows, and stop or restart when told."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from dispatcher.api.server import Server
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.inside import RunAgents
from dispatcher.daemon.leadership import Carried
from dispatcher.daemon.live import LiveDaemon
from dispatcher.daemon.restart import keeper
from dispatcher.daemon.restart.predecessor import Predecessor
from dispatcher.daemon.restart.successor import RestartFailed, Successor
from dispatcher.daemon.terms import Terms

log = logging.getLogger(__name__)

T = TypeVar("T")


class Supervisor:
    def __init__(
        self, daemon: LiveDaemon, run_agents: RunAgents, demo: bool, predecessor: Predecessor | None
    ) -> None:
        self._daemon = daemon
        self._predecessor = predecessor
        self._server = Server(daemon)
        self._terms = Terms(daemon, run_agents, demo)
        self._restarting = asyncio.Lock()
        self._successor: Successor | None = None  # once it serves
        self._tasks: set[asyncio.Task[Any]] = set()
        self._is_stopping = False
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        # The keeper's end of the lifeline, and that of the daemons which follow it.
        self._kept: socket.socket | None
        self._kept, self._lifeline = (None, predecessor.lifeline) if predecessor else socket.socketpair()
        daemon.restart = lambda: asyncio.shield(self._spawn(self._restart(), is_vital=False))

    async def run(self, on_ready: Callable[[str], None]) -> tuple[int, int] | None:
        """`on_ready` is given the base URL. What it returns, if anything, is for `become_keeper`.

        Raises `ListenError`, `StoreUnusable` or `CannotFollow` if it can't start.
        """
        for number in keeper.SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal, number)
        async with self._server, self._terms:
            try:
                self._spawn(self._terms.watch())
                self._spawn(self._follow(self._predecessor) if self._predecessor else self._start(on_ready))
                await self._ended
            finally:
                for task in self._tasks:
                    task.cancel()
        lifeline = self._lifeline.detach()  # it stays open to this process's very end
        if self._successor:
            log.info("retired")
            return (self._successor.pid, self._kept.detach()) if self._kept else None
        log.info("stopped")
        with contextlib.suppress(OSError):
            os.write(lifeline, keeper.STOPPED)
        return None

    async def _start(self, on_ready: Callable[[str], None]) -> None:
        await self._server.listen([])
        log.info("listening", extra={"url": self._server.url})
        self._terms.begin(on_lead=lambda: on_ready(self._server.url))

    async def _follow(self, predecessor: Predecessor) -> None:
        """Take the old process's place. Until then connections wait, or go to the old one."""
        # If the keeper is killed, whoever did that meant the daemon, and may want its port and store at once.
        asyncio.get_running_loop().add_reader(predecessor.lifeline, os._exit, 1)
        carried = await predecessor.ask_for_state(self._daemon.config, self._server.responses)
        await self._terms.take_over(carried)
        await self._server.listen(predecessor.listeners)
        log.info("listening", extra={"url": self._server.url})
        del carried  # its prompts needn't outlive their jobs
        await predecessor.relay(self._daemon, self._terms.direct, self._server.responses)

    def _on_signal(self, number: int) -> None:
        if self._successor:
            if self._kept:
                keeper.pass_on(self._successor.pid, number)
        elif number == signal.SIGHUP:
            self._spawn(self._daemon.reload(), is_vital=False)
        elif number == signal.SIGUSR2:
            self._spawn(self._restart(), is_vital=False)
        elif not self._is_stopping:
            self._is_stopping = True
            self._spawn(self._stop())

    async def _stop(self) -> None:
        async with self._restarting:
            if self._successor:  # a restart was under way
                os.kill(self._successor.pid, signal.SIGTERM)
            else:
                await self._terms.stop()
                self._end()

    async def _restart(self) -> dict[str, Any]:
        if self._restarting.locked() or self._is_stopping or not self._server.listeners:
            raise Refused("conflict", "the daemon is already starting, restarting or stopping")
        async with self._restarting:
            log.info("restarting")
            try:
                successor = await Successor.start(
                    self._daemon.config, self._server.listeners, self._lifeline.fileno(), bool(self._kept)
                )
                version = await self._hand_over(successor)
            except RestartFailed as failure:
                log.error("restart_failed", extra={"reason": str(failure)})
                raise Refused("invalid_config", f"the old daemon goes on: {failure}") from None
        log.info("restarted", extra={"pid": successor.pid, "version": version})
        return {"restarted": True, "pid": successor.pid, "version": version}

    async def _hand_over(self, successor: Successor) -> str:
        daemon = self._daemon
        try:
            await daemon.hold()
        except TimeoutError:
            await successor.dismiss()
            daemon.resume(self._server.local_url(daemon.certificate is not None))
            raise RestartFailed("requests that were under way did not end; the store may be slow") from None
        carried = await self._terms.step_down()
        try:
            serving = await successor.take_over(carried, self._server.responses)
        except RestartFailed:
            await self._terms.take_back(carried)
            daemon.resume(self._server.local_url(daemon.certificate is not None))
            raise
        self._successor = successor
        self._server.stop_listening()
        daemon.move(self._server.local_url(serving.tls), successor.abandon)
        self._spawn(self._retire(successor, carried))
        return serving.version

    async def _retire(self, successor: Successor, carried: Carried | None) -> None:
        """Stay for as long as a client, an agent inside or an earlier process needs this one."""

        async def until_needless() -> None:
            await self._terms.retire()
            if self._predecessor:
                await self._predecessor.gone.wait()
            await self._server.until_unused()
            successor.close()

        waiting = self._spawn(until_needless())
        await successor.relay(carried, self._terms.direct)
        waiting.cancel()
        self._end()

    def _spawn(self, work: Awaitable[T], is_vital: bool = True) -> asyncio.Task[T]:
        """If vital work fails, the daemon ends with that error. A refusal is in the log already."""

        def done(task: asyncio.Task[T]) -> None:
            self._tasks.discard(task)
            if task.cancelled() or (error := task.exception()) is None or isinstance(error, Refused):
                return
            if not is_vital:
                log.error("operation_failed", exc_info=error)
            elif not self._ended.done():
                self._ended.set_exception(error)

        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(done)
        return task

    def _end(self) -> None:
        if not self._ended.done():
            self._ended.set_result(None)
