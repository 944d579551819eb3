"""Follows an engine: whether it is up, and what to tell the daemon of it."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from dispatcher.agent.backend import JobLost
from dispatcher.agent.dialects.dialect import Dialect
from dispatcher.agent.generation.engine import MISSHAPEN, NotServed, Rejected, Silent
from dispatcher.config.engine import EngineOptions
from dispatcher.protocol.messages import EngineFacts

log = logging.getLogger(__name__)

_HEALTH_SECONDS = 5.0
_FAILED_CHECKS = 2  # in a row, since one may be chance


class Monitor:
    def __init__(self, dialect: Dialect, options: EngineOptions, tell: Callable[[EngineFacts], None]) -> None:
        self._dialect = dialect
        self._options = options
        self._tell = tell
        self.met: str | None = None  # the model that the dialect knows all about
        self._model: str | None = None  # that the daemon was last told of
        self._trouble: str | None = None
        self._failed_checks = self._unanswered_checks = 0
        self._shares_context = False

    @property
    def is_down(self) -> bool:
        """A job's silence can no longer be taken for work. It can while the checks only go unanswered."""
        return self._failed_checks >= _FAILED_CHECKS

    async def check(self) -> bool:
        """Whether the engine can take a job now."""
        trouble, silent = None, False
        try:
            async with asyncio.timeout(_HEALTH_SECONDS):
                if self._dialect.health_path:
                    await self._dialect.engine.call(self._dialect.health_path)
                await self.meet()
        except (TimeoutError, Silent):
            trouble, silent = "the engine did not answer in time", True
        except (JobLost, Rejected) as error:
            trouble = str(error)
        except MISSHAPEN:
            trouble = "the server at `url` is not the kind of engine that the config names"
        if trouble and not silent:  # it may come back with other settings
            self.met, self._shares_context = None, False
        if trouble and trouble != self._trouble:
            log.warning("engine_unavailable", extra={"reason": trouble})
        self._trouble = trouble
        self._unanswered_checks = self._unanswered_checks + 1 if silent else 0
        self._failed_checks = self._failed_checks + 1 if trouble and not silent else 0
        if self._model is not None:
            self._describe()
        return trouble is None

    async def meet(self) -> None:
        dialect = self._dialect
        if self.met is not None:
            await dialect.identify()
        if self.met != dialect.identity:
            await dialect.meet()
        self.met = dialect.identity
        if self._model not in (None, model := _sendable(self.met)):
            log.warning("engine_model_changed", extra={"was": self._model, "model": model})
        self._model = model
        self._describe()

    async def look_again(self) -> None:
        """After a refusal. Raises `NotServed` if the model has gone, which engines word as they please."""
        try:
            async with asyncio.timeout(_HEALTH_SECONDS):
                await self.meet()
        except NotServed:
            raise
        except (JobLost, Rejected, TimeoutError, *MISSHAPEN):
            pass

    async def can_count(self) -> bool:
        """Whether counting tokens would leave the engine's models as they are."""
        if not (self._dialect.swaps and self._dialect.questions_load):
            return True
        await self.meet()
        return self._dialect.loaded

    def overflowed(self) -> None:
        """Only this shows that llama.cpp's slots share one context."""
        self._shares_context = True
        self._describe()

    def _describe(self) -> None:
        """One count out of range would make the daemon refuse every report."""
        dialect, options = self._dialect, self._options
        pairs = [
            *dialect.limits.items(),
            ("memory", dialect.context if self._shares_context else None),
            ("context", options.context_tokens),
            ("memory", options.memory_tokens),
        ]
        counts: dict[str, Any] = {
            name: count for name, count in pairs if type(count) is int and 0 < count < 2**53
        }
        facts = EngineFacts(
            self._model or "",
            **counts,
            slotted=dialect.slotted,
            kind=dialect.kind,
            loaded=dialect.loaded,
            continues=options.resume and dialect.continues_parsed,
            busy=self._unanswered_checks >= _FAILED_CHECKS,
        )
        self._tell(facts)


def _sendable(model: str) -> str:
    return str(model)[:256].encode(errors="replace").decode()
