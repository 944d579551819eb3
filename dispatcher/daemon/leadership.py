"""One spell as the active daemon: recovery, the tasks that keep it going, and a graceful end."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from typing import Self

import msgspec

from dispatcher.beliefs.files import Terms
from dispatcher.config.daemon import Config
from dispatcher.core.effects import AgentId, Enrolment
from dispatcher.core.jobs.job import Job, unrecoverable
from dispatcher.core.jobs.tally import tally_of
from dispatcher.core.scheduler import Scheduler
from dispatcher.core.settings import Settings
from dispatcher.daemon import saved_state
from dispatcher.daemon.intake.connected import Connected
from dispatcher.daemon.intake.requests import Intake
from dispatcher.daemon.intake.waiters import Waiters
from dispatcher.daemon.local_key import local_key
from dispatcher.daemon.loop.clock import Clock, boundaries
from dispatcher.daemon.loop.driver import Driver
from dispatcher.daemon.machines.memory import Memory
from dispatcher.daemon.machines.networks import Networks, with_networks
from dispatcher.daemon.machines.roster import Roster
from dispatcher.daemon.machines.service import MachineService
from dispatcher.daemon.mqtt.client import MqttClient, Receiver
from dispatcher.daemon.observation.metrics import Metrics
from dispatcher.daemon.planning.planner import Planner, first_plan
from dispatcher.daemon.users.directory import Directory
from dispatcher.daemon.users.quotas import Quotas
from dispatcher.daemon.users.service import UserService
from dispatcher.model_apis.request import prompt_of, request_in
from dispatcher.protocol.direct import Direct
from dispatcher.protocol.messages import Command, Hello, Question, Reply, Report
from dispatcher.store.base import LEADER_SECONDS, Fenced, Store, StoreError

log = logging.getLogger(__name__)

_CONFIRM_SECONDS = 0.5
_EXPIRY_SECONDS = 0.1
_SAVE_NOTES_SECONDS = 30.0
_QUOTA_SECONDS = 1.0
_PRUNE_BATCH = 250  # commits wait behind each batch
_LAST_WRITE_SECONDS = 5.0
_CLOSING_SHARE = 0.1  # of the grace, at its end, in which new jobs are refused


@dataclass(frozen=True)
class Parts:
    """What a leader is given."""

    store: Store
    metrics: Metrics
    direct: Direct


@dataclass(frozen=True)
class Carried:
    """What passes from one leader to the next in a restart, besides the store."""

    jobs: list[Job]  # those that clients are waiting for
    agents: list[Enrolment]  # inside the old process, and so not in the store
    waiters: Waiters  # the clients, if the next leader is in the same process


class Leadership:
    def __init__(
        self,
        config: Config,
        parts: Parts,
        core: Scheduler,
        saved: saved_state.SavedState,
        stored: Mapping[str, bytes],
        written: Config,
        memory: Memory,
        quotas: Quotas,
    ) -> None:
        """`config` is the `written` one, with the stored users and the networks that `memory` makes."""
        self.driver = Driver(
            core,
            Clock(saved.clock),
            parts.store,
            parts.metrics,
            self._publish,
            self._is_inside,
            asyncio.get_running_loop(),
        )
        self.connected = Connected(self.driver, lambda: self.config)
        self.intake = Intake(
            self.driver, parts.store, parts.metrics, self.connected, quotas, lambda: self.config
        )
        self.planner = Planner(config, self.driver, saved.tuning)
        roster = Roster(stored, self.driver.journal)
        self.mqtt = MqttClient(lambda: self.config, parts.direct, roster, self._receive)
        self.networks = Networks(
            written, memory, roster, self.driver, self._is_inside, quotas.applied_to, self._apply
        )
        self.machines = MachineService(roster, self.mqtt.sessions, memory, self.networks, self.driver)
        self.store, self.directory, self.quotas = parts.store, quotas.directory, quotas
        self.users = UserService(self.directory, quotas, self.networks, self.driver)
        quotas.on_change = self.networks.note_change
        self.driver.on_finished.append(self._count_usage)
        self.driver.journal.skew = lambda: self.driver.clock.unix_time(0.0)
        self.driver.hand_over = self._hand_over
        self.stopping = False
        self._parts = parts
        self._leads_until = 0.0
        self._is_frozen = False

    @classmethod
    async def begin(
        cls,
        written: Config,
        parts: Parts,
        epoch: int,
        stored: Mapping[str, bytes],
        carried: Carried | None = None,
    ) -> Self:
        """Take over whatever the store holds, of which `stored` is the metadata."""
        carried = carried or Carried([], [], Waiters())
        saved = saved_state.read(stored, written.slot)
        waited_for = {job.id: job for job in carried.jobs if not job.finished}
        jobs = [job for job in await parts.store.open_jobs() if job.id not in waited_for]
        for job in jobs:
            job.outlive_daemon()
        await asyncio.to_thread(measure_prompts, [job for job in jobs if job.lifetime == "durable"])
        jobs = sorted([*jobs, *waited_for.values()], key=lambda job: job.submitted_at)
        memory = Memory(stored, written.engine_names)
        quotas = await Quotas.load(parts.store, Directory(stored), jobs)
        # A job that was accepted must not fail because the machine with its model happens to be away.
        busy = () if written.is_spelt_out else {job.network for job in jobs}
        config = with_networks(quotas.applied_to(written), memory, busy)
        plan = await asyncio.to_thread(first_plan, config, saved.learner, saved.tuning)
        secret = quotas.directory.keyed(await asyncio.to_thread(local_key, config))
        saving = written.saving.terms(written.named_users.union(quotas.directory.accounts), secret)
        core = Scheduler(_settings(config, epoch, saving), plan, saved.learner)
        leader = cls(config, parts, core, saved, stored, written, memory, quotas)
        leader.driver.changes = carried.waiters
        now = leader.driver.clock.now()
        core.recover(jobs, saved.agents + carried.agents, now, grace=LEADER_SECONDS)
        core.keep_paces(saved.paces)
        core.keep_files(saved.files, saved.written, now)
        core.keep_models(saved.models, until=now + config.jobs.lease + LEADER_SECONDS)
        for name in saved.draining:
            core.drain(name, True)
        for job in jobs:
            if job.network not in config.networks:
                log.warning("job_network_removed", extra={"job": job.id, "network": job.network})
            elif job.finished:
                log.error("job_not_recovered", extra={"job": job.id, "reason": job.error})
            elif job.lifetime == "connected" and job.id in waited_for:
                leader.connected.add(job)
            elif job.lifetime == "connected":
                core.cancel(job.id, now, "the client's connection ended with the daemon")
        leader._note_config()
        core.admit_by(leader.networks.rule, now)
        await leader._confirm()
        log.info("leading", extra={"epoch": epoch, "open_jobs": len(jobs), "agents": len(saved.agents)})
        return leader

    @property
    def config(self) -> Config:
        return self.planner.config

    @property
    def leads(self) -> bool:
        """False once the store has been silent for so long that a standby may have taken over."""
        return not self._is_frozen and time.monotonic() < self._leads_until

    def duties(self, on_request: Receiver) -> dict[str, Coroutine[None, None, None]]:
        """The tasks that must run for as long as it leads."""
        hello = msgspec.json.encode(Hello(self.driver.core.views.settings.epoch))
        return {
            "journal": self.driver.journal.run(),
            "mqtt": self.mqtt.run(hello, on_request),
            "connected": self.connected.run(),
            "networks": self.networks.run(),
            "slots": self._count_slots(),
            "leases": _every(_EXPIRY_SECONDS, lambda: self.driver.expire(self.mqtt.responsive)),
            "notes": _every(_SAVE_NOTES_SECONDS, self._save_notes),
            "quotas": _every(_QUOTA_SECONDS, self.quotas.tend),
            "leadership": self._keep_leading(),
            "retention": self._prune(),
            "estimates": self.planner.follow_estimates(),
            "bound": self.planner.follow_bound(),
            "tuning": self.planner.follow_tuning(),
            "core": self._watch_core(),
        }

    async def serve_out(self) -> None:
        """Go on until no answer is open, or the grace is over."""
        views, grace = self.driver.core.views, self.config.jobs.stop_grace
        end = time.monotonic() + grace
        while (left := end - time.monotonic()) > 0 and any(
            job.lifetime == "connected" for job in views.jobs()
        ):
            # An answer that began now would be cut, whereas a client repeats a request that was refused.
            self.stopping = left < _CLOSING_SHARE * grace
            await asyncio.sleep(0.05)
        self.stopping = True

    async def freeze(self) -> Carried:
        """Stop hearing and commanding agents, but keep the clients waiting."""
        self._is_frozen = True
        self.mqtt.direct.listen(None)
        await self.save()
        self.mqtt.sessions.close()
        views, waiters = self.driver.core.views, self.driver.changes
        jobs = [job for job in views.jobs() if job.lifetime == "connected" or job.id in waiters]
        inside = [
            one
            for one in views.enrolments()
            if any(self._is_inside(one.agent, offer.network) for offer in one.offers)
        ]
        return Carried(jobs, inside, waiters)

    async def save(self) -> None:
        """The last write. Other machines' agents carry on, and the next daemon finds their jobs."""
        await self.mqtt.flush()
        await self.planner.save_estimates()
        self.networks.save()
        self._save_notes()
        if not await self.driver.journal.flush(_LAST_WRITE_SECONDS):
            log.warning("last_write_failed")
        await self.mqtt.flush()

    def end(self) -> None:
        self._leads_until = 0.0
        self.mqtt.sessions.close()
        self.driver.acceptances.close("the daemon has stopped; repeat the request with its idempotency key")
        self.driver.changes.close("the daemon has stopped; ask for the job again")

    def _publish(self, agent: str, message: bytes) -> None:
        if self.leads:
            self.mqtt.command(agent, message)

    def _hand_over(self, agent: AgentId, message: Command | Question) -> bool:
        return self.leads and self.mqtt.direct.send(agent.name, message)

    def _receive(self, agent: str, message: Report | Reply | bytes) -> None:
        if not self._is_frozen:
            self.driver.receive(agent, message)

    def _is_inside(self, agent: AgentId, name: str) -> bool:
        """Whether this process, or one that it has replaced, runs that agent for the network of this name."""
        if self.mqtt.direct.receivers.get(agent.name):
            return True
        network = self.config.networks.get(name)  # simulated machines may come through the outside broker
        return bool(network and network.simulate and agent.name.startswith(f"sim-{name}-"))

    async def _apply(self, config: Config) -> None:
        if config != self.config:
            await self.planner.rebuild(config)
            self._note_config()
        before = self.driver.core.views.settings
        users = self.networks.written.named_users.union(self.directory.accounts)
        self.driver.core.configure(
            _settings(config, before.epoch, config.saving.terms(users, before.saving.secret))
        )

    def _note_config(self) -> None:
        self.driver.journal.keeps_prompts = self.config.store.keep_prompts
        for name in self.config.networks:
            self._parts.metrics.network(name)

    async def _watch_core(self) -> None:
        await self.driver.crashed

    async def _count_slots(self) -> None:
        async for slots in boundaries(self.config.slot):
            if not self._is_frozen:
                self.driver.tick(slots)

    def _count_usage(self, job: Job) -> None:
        self.quotas.count(job, tally := tally_of(job), self.config)
        self._parts.metrics.count_usage(job.user, tally, self.config.limits.metric_users)
        self.driver.activity.finished(job)

    def _save_notes(self) -> None:
        self.directory.save(self.driver.journal)
        self.driver.journal.save_metadata(saved_state.CLOCK, saved_state.encode(self.driver.clock.reading()))

    async def _confirm(self) -> None:
        began, asked_at = time.monotonic(), self.driver.clock.now()
        await self._parts.store.confirm()
        # With no standby to take over, a daemon that is too busy to confirm has lost nothing.
        self._leads_until = began + LEADER_SECONDS if self._parts.store.has_standbys else math.inf
        self.driver.led_at = asked_at

    async def _keep_leading(self) -> None:
        while True:
            await asyncio.sleep(_CONFIRM_SECONDS)
            try:
                await self._confirm()
            except Fenced:
                self._leads_until = 0.0
                raise
            except StoreError as error:
                log.warning("lead_unconfirmed", extra={"reason": str(error)})

    async def _prune(self) -> None:
        while True:
            retention, deleted = self.config.store.retention, 0
            try:
                deleted = await self._parts.store.prune(self.driver.clock.now() - retention, _PRUNE_BATCH)
            except Fenced:
                raise
            except StoreError as error:
                log.warning("prune_failed", extra={"reason": str(error)})
            await asyncio.sleep(0.01 if deleted == _PRUNE_BATCH else min(max(retention / 4, 0.25), 30))


def measure_prompts(jobs: list[Job]) -> None:
    for job in jobs:
        try:
            if request := request_in(job.route, job.payload):
                job.prompt = prompt_of(request, job.salt)
        except Exception as error:  # the core then fails this job alone
            job.state, job.error = "failed", unrecoverable(error)


def _settings(config: Config, epoch: int, saving: Terms) -> Settings:
    limits = config.limits
    return Settings(
        slot=config.slot,
        lease=config.jobs.lease,
        epoch=epoch,
        max_attempts=config.jobs.max_attempts,
        max_jobs=limits.open_jobs,
        max_payload_bytes=limits.open_bytes,
        max_unlisted_users=limits.users,
        max_output_bytes=limits.output_bytes,
        share_caches=bool(config.auth and config.auth.share_caches),
        saving=saving,
    )


async def _every(seconds: float, action: Callable[[], None]) -> None:
    while True:
        action()
        await asyncio.sleep(seconds)
