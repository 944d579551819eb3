"""A process's spells as the active daemon: it leads whenever the store allows, and stands by otherwise."""

import asyncio
import contextlib
import gc
import logging
import secrets
import time
from collections.abc import Callable
from typing import Self

from dispatcher.api.mqtt_intake import MqttIntake
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.inside import InsideAgents, RunAgents
from dispatcher.daemon.intake.demo import run_demo
from dispatcher.daemon.leadership import Carried, Leadership, Parts
from dispatcher.daemon.live import LiveDaemon
from dispatcher.protocol.direct import Direct
from dispatcher.store import open_store
from dispatcher.store.base import Fenced, Store, StoreError, StoreUnusable

log = logging.getLogger(__name__)

_STORE_RETRY_SECONDS = 0.5
_MEETING_POLL_SECONDS = 0.02
_TICKET = "restart"  # in the store's metadata, while the lead passes from an old process to its successor
_TICKET_SECONDS = 10.0  # how long a standby leaves the lead to one ticket


class Terms:
    def __init__(self, daemon: LiveDaemon, run_agents: RunAgents, demo: bool) -> None:
        self.direct = Direct()
        self._daemon = daemon
        self._agents = InsideAgents(run_agents, lambda: daemon.config, self.direct)
        self._demo = demo
        self._task: asyncio.Task[None] | None = None
        self._failed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._on_lead: Callable[[], None] = lambda: None
        self._is_stepping_down = self._is_restarting = False
        self._tickets: dict[bytes, float] = {}  # when each was first seen

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._cancel()
        await self._agents.close()
        self._end_leadership()

    async def watch(self) -> None:
        """Raises `StoreUnusable`, or a bug's error."""
        await self._failed

    def begin(self, on_lead: Callable[[], None], carried: Carried | None = None) -> None:
        def done(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()) and not self._failed.done():
                self._failed.set_exception(error)

        self._on_lead, self._is_stepping_down, self._is_restarting = on_lead, False, carried is not None
        self._task = asyncio.create_task(self._keep_trying(carried), name="terms")
        self._task.add_done_callback(done)

    async def take_over(self, carried: Carried | None) -> None:
        """Begin in a restart. If the old process led, wait until this one does."""
        leads = asyncio.Event()
        self.begin(leads.set, carried)
        if carried:
            await leads.wait()

    async def take_back(self, carried: Carried | None) -> None:
        """Begin again after a restart that failed. If the lead can't be had soon, its clients are told."""
        try:
            async with asyncio.timeout(_TICKET_SECONDS):
                await self.take_over(carried)
        except TimeoutError:
            await self._cancel()
            await self._agents.close()
            self._end_leadership()
            self.begin(lambda: None)

    async def stop(self) -> None:
        if leader := self._daemon.leader:
            log.info("stopping")
            await leader.serve_out()
            await self._agents.stop()
            await leader.save()
        await self._cancel()

    async def step_down(self) -> Carried | None:
        """Give up the store for a restart. The agents inside go on, and clients go on waiting."""
        carried = None
        if leader := self._daemon.leader:
            self._is_stepping_down = True
            leader.driver.journal.save_metadata(_TICKET, secrets.token_hex(16).encode())
            carried = await leader.freeze()
        await self._cancel()
        return carried

    async def retire(self) -> None:
        await self._agents.retire()

    async def _cancel(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _keep_trying(self, carried: Carried | None) -> None:
        complaint = ""
        while True:
            store = open_store(self._daemon.config.store.url.get_secret_value())
            try:
                if leader := await self._elect(store, carried):
                    complaint, carried = "", None
                    await self._lead(leader)
                    del leader
                    continue
            except StoreUnusable:
                raise
            except StoreError as error:
                if str(error) != complaint:
                    complaint = str(error)
                    log.error("store_unreachable", extra={"reason": complaint})
            finally:
                gc.unfreeze()
                await store.close()
            await asyncio.sleep(_STORE_RETRY_SECONDS)

    async def _elect(self, store: Store, carried: Carried | None) -> Leadership | None:
        """None if the lead is meant for another process, which has its predecessor's open answers."""
        daemon, epoch = self._daemon, await store.lead()
        stored = await store.metadata()
        if (ticket := stored.get(_TICKET)) and not carried:
            first_seen = self._tickets.setdefault(ticket, time.monotonic())
            if store.has_standbys and time.monotonic() < first_seen + _TICKET_SECONDS:
                return None
        gc.collect()  # an earlier leadership's jobs, before the same ones are loaded again
        async with daemon.changing:
            parts = Parts(store, daemon.instruments, self.direct)
            leader = await Leadership.begin(daemon.written, parts, epoch, stored, carried)
            daemon.leader, daemon.clock = leader, leader.driver.clock
        if ticket:
            leader.driver.journal.save_metadata(_TICKET, None)
        gc.freeze()  # so that full collections, which stall the loop, skip the config and the modules
        return leader

    async def _lead(self, leader: Leadership) -> None:
        def reply(user: str, message: bytes) -> None:
            if leader.leads:
                leader.mqtt.publish(leader.mqtt.topics.replies(user), message)

        def announce(job: Job) -> None:
            if job.source == "mqtt":
                intake.announce(job)

        intake = MqttIntake(self._daemon, reply)
        leader.driver.on_finished.append(announce)
        duties = leader.duties(intake.receive) | {"agents": self._agents.run()}
        if self._demo:
            duties["demo"] = run_demo(leader)
        try:
            async with asyncio.TaskGroup() as group:
                for name, duty in duties.items():
                    group.create_task(duty, name=name)
                await self._make_first_key(leader)
                await self._meet_engines(leader)
                self._on_lead()
        except* Fenced as errors:
            log.error("lead_lost", extra={"reason": str(errors.exceptions[0])})
        finally:
            if not self._is_stepping_down:
                self._end_leadership()
                await self._agents.close()

    async def _make_first_key(self, leader: Leadership) -> None:
        self._daemon.is_starting = not self._is_restarting
        while True:
            with contextlib.suppress(Refused):  # the store can't be written, and the log has said why
                if key := await leader.users.first_key():
                    self._daemon.show_first_key(key)
                return

    async def _meet_engines(self, leader: Leadership) -> None:
        """So that a client who waits for `/readyz` or for the welcome finds the models there."""
        while self._daemon.is_starting and not leader.machines.has_met_engines:
            await asyncio.sleep(_MEETING_POLL_SECONDS)
        self._daemon.is_starting = False

    def _end_leadership(self) -> None:
        if leader := self._daemon.leader:
            self._daemon.leader = None
            leader.end()
