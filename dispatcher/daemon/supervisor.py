"""The daemon's life: serve HTTP throughout, lead whenever the store allows, and stop on a signal."""

import asyncio
import gc
import logging
import signal
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dispatcher.api.mqtt_intake import MqttIntake
from dispatcher.api.server import serve
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.intake.demo import run_demo
from dispatcher.daemon.leadership import Leadership, Parts
from dispatcher.daemon.live import LiveDaemon
from dispatcher.daemon.mqtt.client import Machines
from dispatcher.store import open_store
from dispatcher.store.base import Fenced, StoreError, StoreUnusable

log = logging.getLogger(__name__)

T = TypeVar("T")

_STORE_RETRY_SECONDS = 0.5


class Supervisor:
    def __init__(self, daemon: LiveDaemon, machines: Machines, demo: bool) -> None:
        self._daemon = daemon
        self._machines = machines
        self._demo = demo
        self._stop = asyncio.Event()
        self._hangup = asyncio.Event()
        self._last_complaint = ""

    async def run(self, on_ready: Callable[[str], None]) -> None:
        """Raises `ListenError` or `StoreUnusable` if it can't start. `on_ready` is given the base URL."""
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._hangup.set)
        reloads = asyncio.create_task(self._reload_on_hangup(), name="reloads")
        try:
            async with serve(self._daemon) as url:
                log.info("listening", extra={"url": url})
                while not self._stop.is_set():
                    await self._try_to_lead(lambda: on_ready(url))
        finally:
            reloads.cancel()
        log.info("stopped")

    async def _try_to_lead(self, on_ready: Callable[[], None]) -> None:
        daemon = self._daemon
        store = open_store(daemon.config.store.url.get_secret_value())
        try:
            epoch = await self._unless_stopped(store.lead())
            if epoch is None:
                return
            gc.collect()  # an earlier leadership's jobs, before the same ones are loaded again
            async with daemon.changing:
                leader = await Leadership.begin(
                    daemon.config, Parts(store, daemon.instruments, self._machines), epoch
                )
                daemon.leader, daemon.clock = leader, leader.driver.clock
            gc.freeze()  # so that full collections, which stall the loop, skip the config and the modules
            self._last_complaint = ""
            on_ready()
            await self._lead(leader)
        except StoreUnusable:
            raise
        except StoreError as error:
            if str(error) != self._last_complaint:
                self._last_complaint = str(error)
                log.error("store_unreachable", extra={"reason": str(error)})
            await self._unless_stopped(asyncio.sleep(_STORE_RETRY_SECONDS))
        finally:
            gc.unfreeze()
            await store.close()

    async def _lead(self, leader: Leadership) -> None:
        def reply(user: str, message: bytes) -> None:
            if leader.leads:
                leader.mqtt.publish(leader.mqtt.topics.replies(user), message)

        def announce(job: Job) -> None:
            if job.source == "mqtt":
                intake.announce(job)

        intake = MqttIntake(self._daemon, reply)
        leader.driver.on_finished.append(announce)
        duties = leader.duties(intake.receive)
        if self._demo:
            duties["demo"] = run_demo(leader)
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(duty, name=name) for name, duty in duties.items()]
                await self._stop.wait()
                log.info("stopping")
                await leader.wind_down()
                for task in tasks:
                    task.cancel()
        except* Fenced as errors:
            log.error("lead_lost", extra={"reason": str(errors.exceptions[0])})
        finally:
            self._daemon.leader = None
            leader.end()

    async def _unless_stopped(self, work: Awaitable[T]) -> T | None:
        task, stop = asyncio.ensure_future(work), asyncio.create_task(self._stop.wait())
        await asyncio.wait([task, stop], return_when=asyncio.FIRST_COMPLETED)
        stop.cancel()
        if task.cancel():
            await asyncio.wait([task])
            return None
        return task.result()

    async def _reload_on_hangup(self) -> None:
        while True:
            await self._hangup.wait()
            self._hangup.clear()
            try:
                await self._daemon.reload()
            except Refused:
                pass  # it is in the log
            except Exception:
                log.exception("reload_failed")
