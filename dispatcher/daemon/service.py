"""The daemon as the API sees it. It answers whether or not it is the active one."""

import asyncio
import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prometheus_client import generate_latest

from dispatcher import logs
from dispatcher.api.port import Submission
from dispatcher.config.daemon import Config
from dispatcher.config.errors import ConfigError
from dispatcher.config.validate import load_daemon_config
from dispatcher.core.explain import Explanation, explain
from dispatcher.core.job import Job, State
from dispatcher.core.refusal import Code, Refused
from dispatcher.daemon import notes
from dispatcher.daemon.agent_views import agent_view
from dispatcher.daemon.clock import Clock
from dispatcher.daemon.gauges import Gauges
from dispatcher.daemon.metrics import Metrics
from dispatcher.daemon.reload import needing_restart
from dispatcher.daemon.status import status
from dispatcher.daemon.term import Term
from dispatcher.store.base import Query
from policies.base import PolicyError

log = logging.getLogger(__name__)

_DRAIN_WRITE_SECONDS = 5.0


class Service:
    def __init__(self, config: Config, config_path: Path) -> None:
        self.config = config
        self.term: Term | None = None
        self.clock = Clock()
        self.instruments = Metrics()
        self.instruments.registry.register(Gauges(lambda: self.term))
        self.changing = asyncio.Lock()  # held while the config is being reloaded, or taken up by a new term
        self._config_path = config_path

    @property
    def ready(self) -> bool:
        if self.term is None or self.term.stopping or not self.term.leads:
            return False
        journal = self.term.engine.journal
        return not journal.failing and not journal.stalled

    def _active(self) -> Term:
        if self.term is None or not self.term.leads:
            message = "this daemon isn't active: it is starting, a standby, or cut off from its store"
            raise Refused("unavailable", message, retry_after=1.0)
        return self.term

    async def submit(self, submission: Submission) -> Job:
        term = self._active()
        if term.stopping:
            raise Refused("unavailable", "the daemon is stopping", retry_after=1.0)
        return await term.desk.submit(submission)

    async def get(self, job_id: str) -> Job | None:
        return await self._active().desk.get(job_id)

    async def find(
        self,
        user: str | None,
        network: str | None,
        states: Sequence[State],
        before: tuple[float, str] | None,
        limit: int,
    ) -> list[Job]:
        return await self._active().desk.find(Query(user, network, states, before, limit))

    async def cancel(self, job: Job) -> None:
        await self._active().desk.cancel(job)

    def abandon(self, job: Job) -> None:
        if self.term:
            self.term.desk.abandon(job)

    async def changed(self, job: Job, timeout: float) -> bool:
        return job.finished or await (self.term or self._active()).desk.changed(job, timeout)

    def age(self, job: Job) -> float:
        return max(0.0, (job.finished_at or self.clock.now()) - job.submitted_at)

    def unix_time(self, moment: float) -> float:
        return self.clock.unix_time(moment)

    def explain(self, job: Job) -> dict[str, Any]:
        state = self._active().engine.core.state
        entry = state.entries.get(job.id)
        why = explain(state, entry, self.clock.now()) if entry else Explanation(f"It is {job.state}.")
        history = [
            {"at": round(self.unix_time(at), 3), "event": event, "detail": detail}
            for at, event, detail in job.history
        ]
        return {**dataclasses.asdict(why), "history": history}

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
        except (ConfigError, PolicyError, Refused) as error:
            self.instruments.reload_ok.set(0)
            log.error("reload_failed", extra={"reason": str(error)})
            raise Refused("invalid_config", f"the old config stays: {error}") from None
        self.instruments.reload_ok.set(1)
        log.info("reloaded")

    async def _reload(self) -> None:
        config = await asyncio.to_thread(load_daemon_config, self._config_path)
        if keys := needing_restart(self.config, config):
            raise Refused("invalid_config", f"changing {', '.join(keys)} needs a restart")
        if self.term:
            await self.term.reconfigure(config)
        self.config = config
        logs.configure(config.log)

    async def drain(self, agent: str, draining: bool) -> dict[str, Any]:
        engine = self._active().engine
        fleet = engine.core.state.fleet
        if agent not in fleet.draining and all(known.name != agent for known in fleet.agents):
            raise Refused("not_found", f"there is no agent named {agent!r}")
        if draining != (agent in fleet.draining):
            engine.core.drain(agent, draining)
            engine.wake()
            engine.journal.note(notes.DRAINING, notes.encode(sorted(fleet.draining)))
            log.info("agent_draining" if draining else "agent_undrained", extra={"agent": agent})
        if not await engine.journal.flush(_DRAIN_WRITE_SECONDS):
            raise Refused("unavailable", "that has taken effect, but the store hasn't recorded it yet", 1.0)
        jobs = sum(
            agent_view(fleet, known)["jobs"] for known in fleet.agents.values() if known.id.name == agent
        )
        return {"name": agent, "draining": draining, "jobs": jobs}
