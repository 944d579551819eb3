"""The backend that runs generations, whatever the engine."""

import re
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Any, Literal

from dispatcher.agent.backend import Backend, Busy, JobLost, Mode, Work
from dispatcher.agent.dialects.dialect import Dialect, limited
from dispatcher.agent.generation import media, parameters, verdicts
from dispatcher.agent.generation.costs import Costs, Stopwatch
from dispatcher.agent.generation.engine import (
    MISSHAPEN,
    NEXT_REPORT,
    CannotContinue,
    Engine,
    EngineError,
    Outgrown,
    Rejected,
)
from dispatcher.agent.generation.monitor import Monitor
from dispatcher.agent.generation.reading import read_whole, steps_of
from dispatcher.agent.generation.transcript import Step, Transcript
from dispatcher.agent.generation.watchdog import Watchdog
from dispatcher.config.engine import EngineOptions
from dispatcher.protocol.apis import WRITERS
from dispatcher.protocol.generation import TOO_LONG, BadRequest, Request, parse_request
from dispatcher.protocol.messages import EngineFacts

_MEMORY_IS_FULL = "Context size has been exceeded"  # llama.cpp tells that to all who share the context
_NO_SUCH_SLOT = re.compile(r"id_slot|invalid slot", re.IGNORECASE)

# What an answer could be continued from: the model's own text, or what the engine parsed of that.
Way = Literal["raw", "parsed"]


class Generator(Backend):
    """A job's payload is a request for a model, and its result is the answer."""

    options: EngineOptions

    def __init__(self, options: EngineOptions, slots: int, dialect: type[Dialect]) -> None:
        super().__init__(options, slots)
        api_key = options.api_key.get_secret_value() if options.api_key else None
        self._engine = Engine(options.url, api_key, options.timeout)
        self._dialect = dialect(self._engine, options.model)
        self._costs = Costs()
        self._monitor = Monitor(self._dialect, options, self._describe)
        self._watchdog = Watchdog(options.timeout, lambda: self._monitor.is_down)
        self._begun = self._ended = 0  # generations

    def mode(self, payload: Any) -> Mode:
        return "portable"

    async def run(self, work: Work) -> Any:
        request = self._checked(_request(work.route, work.payload))
        NEXT_REPORT.set(work.next_report)
        try:
            async with self._watchdog.watch() as progressed:
                if is_unseen := self._dialect.needs_loading:
                    await self._dialect.load()
                # A resume must know that the model is still the same.
                if is_unseen or work.output or self._monitor.met is None:
                    await self._monitor.meet()
                return await self._answer(request, self._way(request), work, progressed)
        except CannotContinue:
            work.commit()  # so that the daemon forgets the log
            raise
        except Busy:
            raise
        except JobLost:
            self._monitor.met = None  # its health route may be open while the others refuse us
            raise
        except MISSHAPEN as error:
            raise JobLost("the engine's answer has an unexpected shape") from error

    async def check(self, route: str, payload: Any) -> None:
        request = self._checked(_request(route, payload))
        if await self._monitor.can_count() and (cause := await verdicts.overflow(self._dialect, request)):
            raise Rejected(cause, TOO_LONG)

    async def look_up(self, route: str, payload: Any) -> Any:
        request = self._checked(_request(route, payload))
        only_describes = bool(request.kind.engine)
        if request.kind.runs_model or not (only_describes or await self._monitor.can_count()):
            return None
        try:
            return (await read_whole(self._dialect, request)).whole
        except (Rejected, EngineError) as error:
            await self._monitor.look_again()
            if isinstance(error, EngineError):
                await self._dialect.blame(request, error)
            raise

    async def healthy(self) -> bool:
        return await self._monitor.check()

    async def close(self) -> None:
        await self._engine.close()

    def _checked(self, request: Request) -> Request:
        media.check_media(request, self.options.media_urls)
        return request

    def _describe(self, facts: EngineFacts) -> None:
        self.engine = facts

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
        if not transcript.finish:
            await self._generate_or_blame(request, transcript, work, progressed)
        return await self._result(request, transcript, work)

    async def _generate_or_blame(
        self, request: Request, transcript: Transcript, work: Work, progressed: Callable[[], None]
    ) -> None:
        dialect, ended_before = self._dialect, self._ended
        self._begun += 1
        try:
            await self._generate_what_fits(request, transcript, work, progressed)
        except Outgrown:
            raise
        except Rejected as refusal:
            await self._monitor.look_again()
            if not (refusal.too_long and transcript.resumed):
                raise await verdicts.with_counts(dialect, request, refusal) from None
            if work.context > (self._context or 0):
                raise Outgrown from None
            transcript.add(Step(finish="length"))  # it was cut just as it filled the context
        except EngineError as error:
            had_company = self._begun - ended_before > 1
            if _MEMORY_IS_FULL in error.detail and had_company:
                self._monitor.overflowed()
                raise Busy("the engine's slots share one context, which is full") from None
            await self._monitor.look_again()
            if error.status == 500 and not await self.healthy():
                raise
            await dialect.blame(request, error)
            if error.status == 500:
                raise verdicts.failure_of_healthy_engine(error, transcript.can_retry) from None
            raise
        finally:
            self._ended += 1

    @property
    def _context(self) -> int | None:
        return self.options.context_tokens or self._dialect.context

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

    async def _generate_what_fits(
        self, request: Request, transcript: Transcript, work: Work, progressed: Callable[[], None]
    ) -> None:
        if transcript.parsed:
            await self._dialect.refuse_a_cut(request)
            await verdicts.refuse_too_many_embeddings(self._dialect, request, work.output_limit)
        try:
            return await self._generate_in_slot(request, transcript, work, progressed)
        except Rejected as refusal:
            if not isinstance(refusal, Outgrown):
                transcript.room = await verdicts.room_for_answer(self._dialect, request, transcript, refusal)
            if not transcript.room:
                raise
        return await self._generate_in_slot(limited(request, transcript.room), transcript, work, progressed)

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
                    if not self._dialect.loaded and (step.tokens or step.finish):
                        self._dialect.loaded = True
                        self.check_soon()  # for what it tells only of a loaded model
                    if self._is_outgrown(request, transcript, step, work):
                        raise Outgrown
                    transcript.add(step)
                    if transcript.resumable:
                        stopwatch.lap(step, transcript.prompt_tokens + transcript.tokens)
                        self.tokens_per_second = self._costs.tokens_per_second
                    if transcript.finish:
                        return
        finally:
            stopwatch.settle()
        raise JobLost("the engine's stream ended early")

    def _is_outgrown(self, request: Request, transcript: Transcript, step: Step, work: Work) -> bool:
        """A stream that can't be continued ends as the engine ends it, which is better than an error."""
        context = self._context
        if not (context and context < work.context and transcript.can_retry):
            return False
        return verdicts.ends_for_lack_of_context(request, transcript, step, context)


def _request(route: str, payload: Any) -> Request:
    try:
        return parse_request(route, payload)
    except BadRequest as error:
        raise Rejected(str(error)) from None
