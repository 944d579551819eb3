"""The daemon as the API sees it. It answers whether or not it is the active one."""

import asyncio
import contextlib
import dataclasses
import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any

from prometheus_client import generate_latest

from dispatcher.api.port import LookedUp, Machines, Moved, Submission, Users
from dispatcher.api.tls import BadCertificate, Certificate
from dispatcher.common import logs
from dispatcher.config.auth import Key
from dispatcher.config.daemon import Config
from dispatcher.config.errors import ConfigError
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Code, Refused
from dispatcher.daemon import saved_state
from dispatcher.daemon.intake.requests import reading
from dispatcher.daemon.leadership import Leadership
from dispatcher.daemon.loop.clock import Clock
from dispatcher.daemon.observation.gauges import Gauges
from dispatcher.daemon.observation.metrics import Metrics
from dispatcher.daemon.observation.status import status
from dispatcher.daemon.observation.times import time_split
from dispatcher.daemon.reload import needing_restart
from dispatcher.daemon.users.usage import usage_report
from dispatcher.model_apis.routes import Route
from dispatcher.store.base import Query
from policies.base import PolicyError

log = logging.getLogger(__name__)

_DRAIN_WRITE_SECONDS = 5.0
_USAGE_WRITE_SECONDS = 0.5
_HOLD_SECONDS = 15.0  # for the calls that are under way when a restart begins


class LiveDaemon:
    def __init__(self, config: Config, load: Callable[[], Config]) -> None:
        """`load` gives the config anew, for a reload. Raises `BadCertificate`."""
        self.written = config
        self.certificate = Certificate(config.http.tls) if config.http.tls else None
        self.leader: Leadership | None = None
        self.clock = Clock()
        self.instruments = Metrics()
        self.instruments.registry.register(Gauges(lambda: self.leader))
        self.changing = asyncio.Lock()  # held while the config is being reloaded, or taken up by a new leader
        self.restart: Callable[[], Awaitable[dict[str, Any]]]  # the supervisor sets it
        self.show_first_key: Callable[[str], None] = lambda key: None
        self.is_starting = False  # it leads, but is still asking its engines for their models
        self._load = load
        self._calls = 0  # that are waiting for the store or for an agent
        self._destination: asyncio.Future[str] | None = None  # of requests, from the start of a restart
        self._abandoned: list[Job] = []  # while that is undecided
        self._abandon_elsewhere: Callable[[Job], None] = self._abandoned.append

    @property
    def config(self) -> Config:
        """With the networks that the machines' models make."""
        return self.leader.config if self.leader else self.written

    @property
    def ready(self) -> bool:
        if self.leader is None or self.leader.stopping or not self.leader.leads or self.is_starting:
            return False
        journal = self.leader.driver.journal
        return not journal.failing and not journal.stalled

    @property
    def machines(self) -> Machines:
        return self._active().machines

    @contextlib.contextmanager
    def users(self) -> Iterator[Users]:
        with self._calling() as leader:
            yield leader.users

    def stored_key(self, hashed: str) -> Key | None:
        return (self.leader or self._active()).directory.key_with(hashed)

    def note_use(self, key_id: str) -> None:
        if self.leader:
            self.leader.directory.note_use(key_id)

    def salt_for(self, holder: str | None, user: str) -> str:
        return self._active().directory.salt_for(holder, user) if holder and self.config.auth else ""

    def check_present(self) -> None:
        if self._destination:
            raise Moved(asyncio.shield(self._destination))

    async def hold(self) -> None:
        """Make new requests wait, until `move` or `resume`. Raises `TimeoutError`."""
        self._destination = asyncio.get_running_loop().create_future()
        async with asyncio.timeout(_HOLD_SECONDS):
            while self._calls:
                await asyncio.sleep(0.005)

    def move(self, url: str, abandon: Callable[[Job], None]) -> None:
        assert self._destination
        self._destination.set_result(url)
        self._abandon_elsewhere = abandon
        while self._abandoned:
            self.abandon(self._abandoned.pop())

    def resume(self, own_url: str) -> None:
        """The requests that waited are forwarded to this process, as they would have been to another."""
        assert self._destination
        self._destination.set_result(own_url)
        self._destination = None
        while self._abandoned:
            self.abandon(self._abandoned.pop())

    @contextlib.contextmanager
    def _calling(self) -> Iterator[Leadership]:
        leader = self._active()
        self._calls += 1
        try:
            yield leader
        finally:
            self._calls -= 1

    def _active(self) -> Leadership:
        self.check_present()
        if self.leader is None or not self.leader.leads:
            message = "this daemon isn't active: it is starting, a standby, or cut off from its store"
            raise Refused("unavailable", message, retry_after=1.0)
        return self.leader

    async def submit(self, submission: Submission) -> Job:
        with self._calling() as leader:
            if leader.stopping:
                raise Refused("unavailable", "the daemon is stopping", retry_after=1.0)
            if submission.network not in self.config.networks:
                submission.network = self.config.aliases.get(submission.network, submission.network)
            return await leader.intake.submit(submission)

    async def get(self, job_id: str) -> Job | None:
        with self._calling() as leader:
            return await leader.intake.get(job_id)

    async def find(self, query: Query) -> list[tuple[float, Job]]:
        with self._calling() as leader:
            return await leader.intake.find(query)

    async def usage(self, since: float | None, by: Sequence[str], user: str | None) -> dict[str, Any]:
        with self._calling() as leader:
            await leader.driver.journal.flush(_USAGE_WRITE_SECONDS)  # so that it has the answers just given
            return await reading(usage_report(leader.store, leader.directory, since, by, user))

    def stand_in(self, network: str, fallbacks: Sequence[str]) -> str:
        return self._active().connected.stand_in(network, fallbacks)

    async def cancel(self, job: Job) -> None:
        await self._active().intake.cancel(job)

    def abandon(self, job: Job) -> None:
        if self._destination:
            self._abandon_elsewhere(job)
        elif self.leader:
            self.leader.intake.abandon(job)

    async def changed(self, job: Job, timeout: float, handle: Callable[[], bool] | None = None) -> bool:
        return job.finished or await (self.leader or self._active()).intake.changed(job, timeout, handle)

    def may_be_too_long(self, job: Job) -> bool:
        return self.leader is not None and self.leader.connected.may_be_too_long(job)

    async def look_up(self, network: str, route: Route, payload: bytes) -> LookedUp | None:
        with self._calling() as leader:
            await leader.machines.until_back(network)
            return await leader.connected.look_up(network, route, payload)

    def may_speak(self, network: str, engine: str) -> bool:
        if not engine or any(one.engine == engine for one in self.config.networks[network].engines):
            return True
        kinds = self._active().driver.core.views.engine_kinds(network)
        return engine in kinds or not kinds

    def context(self, network: str) -> int | None:
        leader = self.leader
        return (
            (leader.connected.context(network) or leader.machines.last_context(network)) if leader else None
        )

    def age(self, job: Job) -> float:
        return max(0.0, (job.finished_at or self.clock.now()) - job.submitted_at)

    def unix_time(self, moment: float) -> float:
        return self.clock.unix_time(moment)

    def explain(self, job: Job) -> dict[str, Any]:
        leader, now = self._active(), self.clock.now()
        why = leader.driver.core.views.explain(job, now)
        if not job.finished and leader.quotas.is_on_spare(job.user, self.config):
            spare = "Its user is past today's budget, so it gets only capacity that nobody else wants."
            why = dataclasses.replace(why, reason=f"{why.reason} {spare}")
        history = [
            {"at": round(self.unix_time(at), 3), "event": event, "detail": detail}
            for at, event, detail in job.history
        ]
        return {**dataclasses.asdict(why), "times": time_split(job, now), "history": history}

    def status(self, user: str | None) -> dict[str, Any]:
        return status(self._active(), user)

    def metrics(self) -> bytes:
        return generate_latest(self.instruments.registry)

    def count_refusal(self, code: Code) -> None:
        self.instruments.refused.labels(code).inc()

    async def reload(self) -> None:
        try:
            async with self.changing:
                await self._reload()
        except (BadCertificate, ConfigError, PolicyError, Refused) as error:
            self.instruments.reload_ok.set(0)
            log.error("reload_failed", extra={"reason": str(error)})
            raise Refused("invalid_config", f"the old config stays: {error}") from None
        self.instruments.reload_ok.set(1)
        log.info("reloaded")

    async def _reload(self) -> None:
        config = await asyncio.to_thread(self._load)
        if keys := needing_restart(self.written, config):
            raise Refused("invalid_config", f"changing {', '.join(keys)} needs a restart")
        certificate = await asyncio.to_thread(Certificate, config.http.tls) if config.http.tls else None
        if self.leader:
            await self.leader.networks.reconfigure(config)
        self.written, self.certificate = config, certificate
        logs.configure(config.log)

    async def drain(self, agent: str, draining: bool) -> dict[str, Any]:
        driver = self._active().driver
        views = driver.core.views
        if agent not in views.draining and all(
            agent not in (one.name, one.agent.name) for one in views.members()
        ):
            raise Refused("not_found", f"there is no agent named {agent!r}")
        if draining != (agent in views.draining):
            driver.core.drain(agent, draining)
            driver.wake()
            driver.journal.save_metadata(saved_state.DRAINING, saved_state.encode(views.draining))
            log.info("agent_draining" if draining else "agent_undrained", extra={"agent": agent})
        if not await driver.journal.flush(_DRAIN_WRITE_SECONDS):
            raise Refused("unavailable", "that has taken effect, but the store hasn't recorded it yet", 1.0)
        jobs = sum(one.jobs for one in views.offers(self.clock.now()) if agent in (one.name, one.agent.name))
        return {"name": agent, "draining": draining, "jobs": jobs}
