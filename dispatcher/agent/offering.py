"""One backend that a running agent offers: its terms, its health, and what to tell the daemon of it."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from dispatcher.agent.backend import Backend, JobLost, Mode, Work
from dispatcher.agent.clock import now
from dispatcher.agent.offers import sendable
from dispatcher.common.throttle import LogThrottle
from dispatcher.protocol.messages import LONGEST_TROUBLE, MOST_ALIASES, MOST_SLOTS, EngineFacts, OfferReport

log = logging.getLogger(__name__)

_HEALTH_INTERVAL = 1.0
_HEALTH_TIMEOUT = 10.0
_SAME_PACE = 0.1  # a smaller change isn't news


@dataclass(frozen=True, slots=True)
class Terms:
    """What a backend is offered as. `OfferReport` explains the fields, and the backend gives the rest."""

    name: str = ""
    network: str = ""
    model: str = ""
    aliases: tuple[str, ...] = ()
    chosen: bool = False
    engine: str = ""
    machine: str = ""


class Absent(Backend):
    """Stands for an engine that has listed no model, so that the daemon can show its `trouble`."""

    def __init__(self, trouble: str) -> None:
        super().__init__(None, 1)
        self.trouble = trouble

    def mode(self, payload: Any) -> Mode:
        return "portable"

    async def run(self, work: Work) -> Any:
        raise JobLost(self.trouble or "")

    async def healthy(self) -> bool:
        return False


class Offering:
    def __init__(
        self,
        number: int,
        terms: Terms,
        backend: Backend,
        agent: str,
        on_change: Callable[["Offering"], None],
        began: float,
    ) -> None:
        """Its health is checked at whole seconds from when its agent `began`, so that all wake together."""
        self.id = number
        self.terms = terms
        self.backend = backend
        self.name = f"{terms.name}@{agent}" if terms.name else agent
        self._on_change = on_change
        self._began = began
        self._trouble = "its first health check hasn't ended"
        self._facts: EngineFacts | None = backend.engine
        self._slots = backend.slots
        self._pace: float | None = None
        self._throttle = LogThrottle()
        self._suspect = asyncio.Event()
        backend.check_soon = self._suspect.set
        self._watching = asyncio.create_task(self._watch_health(), name=f"health-{self.name}")

    @property
    def told(self) -> OfferReport:
        terms = self.terms
        return OfferReport(
            self.id,
            min(max(int(self._slots), 1), MOST_SLOTS),
            sendable(terms.name),
            sendable(terms.network),
            sendable(terms.model),
            tuple(map(sendable, terms.aliases[:MOST_ALIASES])),
            terms.chosen,
            sendable(terms.engine),
            sendable(terms.machine),
            self._facts,
            self._pace,
            sendable(self._trouble, LONGEST_TROUBLE),
        )

    def change(self, terms: Terms) -> None:
        self.terms = replace(terms, engine=self.terms.engine, machine=self.terms.machine)
        self._on_change(self)

    def look(self) -> None:
        """Pass on what the backend now says of its engine. It is cheap when nothing has changed."""
        backend = self.backend
        if backend.engine is not self._facts or backend.slots != self._slots:
            self._facts, self._slots = backend.engine, backend.slots
            self._on_change(self)
        elif self._pace is None:
            self._note_pace()

    def doubt(self, fault: str) -> None:
        """It has lost a job, so it takes no more until it has passed a check."""
        self._trouble = f"it has just lost a job: {fault}"
        self._suspect.set()
        self._on_change(self)

    async def close(self) -> None:
        self._watching.cancel()
        await asyncio.wait([self._watching])
        try:
            await self.backend.close()
        except Exception as error:
            log.warning("backend_close_failed", extra={"agent": self.name, "reason": type(error).__name__})

    def _note_pace(self) -> None:
        pace = self.backend.tokens_per_second
        if pace and 0 < pace <= 1e9 and abs(pace - (self._pace or 0.0)) > _SAME_PACE * pace:
            self._pace = float(pace)
            self._on_change(self)

    async def _watch_health(self) -> None:
        loop, logged = asyncio.get_running_loop(), ""
        while True:
            self._suspect.clear()
            trouble = await self._check()
            if trouble and not logged:
                log.warning("backend_unhealthy", extra={"agent": self.name, "reason": trouble})
            elif logged and not trouble:
                log.info("backend_healthy", extra={"agent": self.name})
            logged = trouble
            self.look()
            self._note_pace()
            if (
                not self._suspect.is_set() and trouble != self._trouble
            ):  # or it is older than the latest fault
                self._trouble = trouble
                self._on_change(self)
            # Half an interval is added first, since a timer may go off a little early.
            past = (now() - self._began + _HEALTH_INTERVAL / 2) % _HEALTH_INTERVAL
            timer = loop.call_later(1.5 * _HEALTH_INTERVAL - past, self._suspect.set)
            try:
                await self._suspect.wait()
            finally:
                timer.cancel()

    async def _check(self) -> str:
        """Why it can take no job now, if it can't."""
        try:
            async with asyncio.timeout(_HEALTH_TIMEOUT):
                if await self.backend.healthy():
                    return ""
        except Exception as error:
            if self._throttle.allows("health"):
                log.warning("health_check_failed", extra={"agent": self.name, "reason": type(error).__name__})
            return f"its health check raised {type(error).__name__}"
        return str(self.backend.trouble or "its health check fails; its agent's log may say why")
