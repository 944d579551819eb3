"""The backend that runs generations, whatever the engine."""

import asyncio
import logging
import re
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from dispatcher.agent.backend import Backend, Busy, JobLost, Mode, Work
from dispatcher.agent.dialects.dialect import Dialect
from dispatcher.agent.generation import media, parameters, verdicts
from dispatcher.agent.generation.costs import Costs, Stopwatch
from dispatcher.agent.generation.engine import (
    MISSHAPEN,
    NEXT_REPORT,
    CannotContinue,
    Engine,
    EngineError,
    Rejected,
)
from dispatcher.agent.generation.reading import read_whole, steps_of
from dispatcher.agent.generation.transcript import Step, Transcript
from dispatcher.agent.generation.watchdog import Watchdog
from dispatcher.config.engine import EngineOptions
from dispatcher.protocol.apis import WRITERS
from dispatcher.protocol.generation import TOO_LONG, BadRequest, Request, parse_request
from dispatcher.protocol.messages import EngineFacts

log = logging.getLogger(__name__)

_HEALTH_SECONDS = 5.0
_NO_SUCH_SLOT = re.compile(r"id_slot|invalid slot", re.IGNORECASE)

# What an answer could be continued from: the model's own text, or what the engine parsed of that.
Way = Literal["raw", "parsed"]


class _Plan(NamedTuple):
    payload: Any  # kept so that no other object can get its `id`
    request: Request
    way: Way | None


class Generator(Backend):
    """A job's payload is a request for a model, and its result is the answer."""

    options: EngineOptions

    def __init__(self, options: EngineOptions, slots: int, dialect: type[Dialect]) -> None:
        super().__init__(options, slots)
        api_key = options.api_key.get_secret_value() if options.api_key else None
        self._engine = Engine(options.url, api_key, options.timeout)
        self._dialect = dialect(self._engine, options.model)
        self._costs = Costs()
        self._watchdog = Watchdog(options.timeout)
        self._met: str | None = None  # the model that the dialect knows all about
        self._trouble: str | None = None
        self._plans: dict[int, _Plan] = {}  # made by `mode`, for `run`; by the payload's `id`

    def mode(self, payload: Any) -> Mode:
        try:
            request = parse_request(payload)
        except BadRequest:
            return "atomic"  # and `run` says why it fails
        if len(self._plans) >= self.slots:
            self._plans.clear()
        plan = self._plans[id(payload)] = _Plan(payload, request, self._way(request))
        return "portable" if plan.way else "atomic"

    async def run(self, work: Work) -> Any:
        plan = self._plans.pop(id(work.payload), None)
        request = self._checked(plan.request if plan else _request(work.payload))
        NEXT_REPORT.set(work.next_report)
        try:
            async with self._watchdog.watch() as progressed:
                if work.output or self._met is None:  # a resume must know that the model is still the same
                    await self._meet()
                    plan = None
                way = plan.way if plan else self._way(request)
                return await self._answer(request, way, work, progressed)
        except CannotContinue:
            work.commit()  # so that the daemon forgets the log
            raise
        except Busy:
            raise
        except JobLost:
            self._met = None  # its health route may be open while the others refuse us
            raise
        except MISSHAPEN as error:
            raise JobLost("the engine's answer has an unexpected shape") from error

    async def check(self, payload: Any) -> None:
        if cause := await verdicts.overflow(self._dialect, self._checked(_request(payload))):
            raise Rejected(cause, TOO_LONG)

    async def look_up(self, payload: Any) -> Any:
        request = self._checked(_request(payload))
        if request.kind.runs_model:
            return None
        try:
            return (await read_whole(self._dialect, request)).whole
        except EngineError as error:
            await self._dialect.blame(request, error)
            raise

    async def healthy(self) -> bool:
        trouble = None
        try:
            async with asyncio.timeout(_HEALTH_SECONDS):
                if self._dialect.health_path:
                    await self._engine.call(self._dialect.health_path)
                await self._meet()
        except TimeoutError:
            trouble = "the engine did not answer in time"
        except (JobLost, Rejected) as error:
            trouble = str(error)
        except MISSHAPEN:
            trouble = "the server at `url` is not the kind of engine that the config names"
        if trouble:
            self._met = None  # it may come back with other settings
            if trouble != self._trouble:
                log.warning("engine_unavailable", extra={"reason": trouble})
        self._trouble = trouble
        self._watchdog.checked(trouble is None)
        return trouble is None

    async def close(self) -> None:
        await self._engine.close()

    def _checked(self, request: Request) -> Request:
        media.check_media(request, self.options.media_urls)
        return request

    async def _meet(self) -> None:
        dialect = self._dialect
        if self._met is not None:
            await dialect.identify()
        if self._met != dialect.identity:
            await dialect.meet()
        self._met, before, self.engine = dialect.identity, self.engine, self._facts()
        if before and before.model != self.engine.model:
            log.warning("engine_model_changed", extra={"was": before.model, "model": self.engine.model})

    def _facts(self) -> EngineFacts:
        """One count out of range would make the daemon refuse every report."""
        given = {"context": self.options.context_tokens, "memory": self.options.memory_tokens}
        pairs = [*self._dialect.limits.items(), *given.items()]
        counts: dict[str, Any] = {
            name: count for name, count in pairs if type(count) is int and 0 < count < 2**53
        }
        model = str(self._dialect.identity)[:256].encode(errors="replace").decode()
        dialect = self._dialect
        continues = self.options.resume and dialect.continues_parsed
        return EngineFacts(model, **counts, slotted=dialect.slotted, kind=dialect.kind, continues=continues)

    def _way(self, request: Request) -> Way | None:
        if not self.options.resume or (chat := self._dialect.as_chat(request)) is None:
            return None
        if not (chat.exact and parameters.resumable(chat.request)):
            return None
        is_plain = not (request.kind.relayed or parameters.has_tools(request))
        if is_plain and self._dialect.can_continue(request):
            return "raw"
        return "parsed" if self._dialect.can_continue_parsed(request, chat.request) else None

    async def _answer(
        self, request: Request, way: Way | None, work: Work, progressed: Callable[[], None]
    ) -> Any:
        dialect = self._dialect
        transcript = Transcript(request, work, dialect.habits(request), way != "raw", way is not None)
        if way is None:
            work.commit()  # the engine may have changed since `mode` was asked
        if transcript.pieces and not self._can_go_on(request, way, transcript):
            raise CannotContinue
        try:
            if not transcript.finish:
                await self._generate_in_slot(request, transcript, work, progressed)
        except Rejected as refusal:
            if not (refusal.too_long and transcript.resumed):
                raise await verdicts.with_counts(dialect, request, refusal) from None
            transcript.add(Step(finish="length"))  # it was cut just as it filled the context
        except EngineError as error:
            if error.status == 500 and not await self.healthy():
                raise
            await dialect.blame(request, error)
            if error.status == 500:
                raise verdicts.failure_of_healthy_engine(error, transcript.can_retry) from None
            raise
        return await self._result(request, transcript, work)

    async def _result(self, request: Request, transcript: Transcript, work: Work) -> Any:
        if request.kind.limits:
            work.ending = transcript.ending
        if transcript.whole is not None:
            return transcript.whole
        if not (transcript.prompt_tokens or transcript.parsed):
            transcript.prompt_tokens = await self._dialect.count_prompt(request)
        elif not transcript.prompt_tokens and transcript.resumed:  # no run lasted until the engine told
            with suppress(JobLost, Rejected):
                transcript.prompt_tokens = await self._dialect.measure(request) or 0
        model = request.body.get("model", self._dialect.model)
        writer = WRITERS[request.kind](request, work.job, model, int(time.time()))
        return writer.whole(transcript.pieces, transcript.outcome())

    def _can_go_on(self, request: Request, way: Way | None, transcript: Transcript) -> bool:
        if way is None or not all(piece.is_checkpoint for piece in transcript.pieces):
            return False
        if not transcript.parsed:
            return way == "raw"
        can_parse = way == "parsed" or self._dialect.can_continue_parsed(request, request)
        return can_parse and (self._dialect.continues_reasoning or not transcript.shown[0])

    async def _generate_in_slot(
        self, request: Request, transcript: Transcript, work: Work, progressed: Callable[[], None]
    ) -> None:
        if request.kind.limits and self._dialect.has_slot(work.slot):
            try:
                return await self._generate(
                    replace(request, added={"id_slot": work.slot}), transcript, work, progressed
                )
            except (Rejected, EngineError) as error:
                if not _NO_SUCH_SLOT.search(error.detail if isinstance(error, EngineError) else str(error)):
                    raise
        return await self._generate(request, transcript, work, progressed)

    async def _generate(
        self, request: Request, transcript: Transcript, work: Work, progressed: Callable[[], None]
    ) -> None:
        stopwatch = Stopwatch(self._costs, work)
        try:
            async with aclosing(steps_of(self._dialect, request, transcript)) as steps:
                async for step in steps:
                    if step.tokens or step.uncached is not None:
                        progressed()
                    transcript.add(step)
                    if transcript.resumable:
                        stopwatch.lap(step, transcript.prompt_tokens + transcript.tokens)
                        self.tokens_per_second = self._costs.tokens_per_second
                    if transcript.finish:
                        return
        finally:
            stopwatch.settle()
        raise JobLost("the engine's stream ended early")


def _request(payload: Any) -> Request:
    try:
        return parse_request(payload)
    except BadRequest as error:
        raise Rejected(str(error)) from None
