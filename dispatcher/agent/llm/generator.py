"""The backend that runs generations, whatever the engine."""

import asyncio
import logging
import math
import re
import time
from collections.abc import Callable
from contextlib import aclosing
from dataclasses import replace
from typing import Any

from dispatcher.agent.backend import Backend, Busy, Counts, JobLost, Mode, Work
from dispatcher.agent.engines.dialect import Dialect
from dispatcher.agent.llm import parameters
from dispatcher.agent.llm.assembly import Assembly, adds_output
from dispatcher.agent.llm.costs import Costs, Stopwatch
from dispatcher.agent.llm.engine import NEXT_REPORT, TOO_LONG, Engine, EngineError, Rejected
from dispatcher.agent.llm.relay import Tally, relay_stream, relay_whole
from dispatcher.agent.llm.transcript import Step, Transcript
from dispatcher.agent.llm.watchdog import Watchdog
from dispatcher.config.engine import EngineOptions
from dispatcher.protocol.chunks import Chunks
from dispatcher.protocol.generation import BadRequest, Request, parse_request, prompt_count
from dispatcher.protocol.messages import EngineFacts

log = logging.getLogger(__name__)

_HEALTH_SECONDS = 5.0
_NO_SUCH_SLOT = re.compile(r"id_slot|invalid slot", re.IGNORECASE)
_MISSHAPEN = (LookupError, TypeError, AttributeError)  # from reading JSON that isn't this engine's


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
        self._parsed: dict[int, tuple[Any, Request]] = {}  # by `mode`, for `run`; by the payload's `id`

    def mode(self, payload: Any) -> Mode:
        try:
            request = parse_request(payload)
        except BadRequest:
            return "atomic"  # and `run` says why it fails
        if len(self._parsed) >= self.slots:
            self._parsed.clear()
        self._parsed[id(payload)] = payload, request
        return "portable" if self._resumable(request) else "atomic"

    async def run(self, work: Work) -> Any:
        request = self._request(work.payload)
        NEXT_REPORT.set(work.next_report)
        try:
            async with self._watchdog.watch() as progressed:
                if work.output or self._met is None:  # a resume must know that the model is still the same
                    await self._meet()
                try:
                    return await self._answer_in_slot(request, work, progressed)
                except EngineError as error:
                    await self._dialect.blame(request, error)
                    raise
        except Busy:
            raise
        except JobLost:
            self._met = None  # its health route may be open while the others refuse us
            raise
        except _MISSHAPEN as error:
            raise JobLost("the engine's answer has an unexpected shape") from error

    async def check(self, payload: Any) -> None:
        request, context = self._request(payload), self._dialect.limits.get("context")
        truncates = "truncate_prompt_tokens" in request.body or request.body.get("truncation") == "auto"
        if not context or truncates or (tokens := await self._dialect.measure(request)) is None:
            return
        answer = max(1, self._dialect.reserves_answer * (request.limit or 0))
        if tokens + answer > context:
            needs = f"the prompt's {tokens} tokens, and {answer} for the answer,"
            raise Rejected(f"{needs} exceed the model's context length of {context} tokens", TOO_LONG)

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
        except _MISSHAPEN:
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

    def _request(self, payload: Any) -> Request:
        try:
            known = self._parsed.pop(id(payload), None)
            request = known[1] if known else parse_request(payload)
        except BadRequest as error:
            raise Rejected(str(error)) from None
        parameters.check_media(request, self.options.media_urls)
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
        return EngineFacts(model, **counts, slotted=self._dialect.slotted)

    def _resumable(self, request: Request) -> bool:
        may = self.options.resume and not request.kind.relayed
        return may and parameters.resumable(request) and self._dialect.can_continue(request)

    async def _answer_in_slot(self, request: Request, work: Work, progressed: Callable[[], None]) -> Any:
        # Some builds wait for ever for a slot that they don't have.
        slots = self._dialect.limits.get("batch") or math.inf
        if self._dialect.slotted and request.kind.limits and work.slot is not None and work.slot < slots:
            try:
                return await self._answer(replace(request, slot=work.slot), work, progressed)
            except (Rejected, EngineError) as error:
                if not _NO_SUCH_SLOT.search(error.detail if isinstance(error, EngineError) else str(error)):
                    raise
        return await self._answer(request, work, progressed)

    async def _answer(self, request: Request, work: Work, progressed: Callable[[], None]) -> Any:
        def count(counts: Counts) -> None:
            progressed()
            work.count(counts)

        resumable, path = self._resumable(request), request.kind.path
        if work.output and not (resumable and all(map(_is_checkpoint, work.output))):
            raise JobLost("this engine can't continue the job from where it was left")
        if request.kind.relayed and request.stream:
            body, tally = self._dialect.body(request), Tally(count)
            events = await relay_stream(self._engine, path, body, tally, work.emit)
            work.ending = tally.ending(request.limit)
            return events
        if request.kind.relayed:
            tally = Tally(count if request.kind.runs_model else lambda _: None)
            relayed = await relay_whole(self._engine, path, self._dialect.body(request), tally)
            work.ending = tally.ending(request.limit) if request.kind.limits else None
            return relayed
        answer = await self._complete(request, work, resumable, Tally(count), progressed)
        reasons = {choice.get("finish_reason") for choice in answer["choices"]}
        work.ending = "limit" if "length" in reasons else "tool" if "tool_calls" in reasons else "end"
        return answer

    async def _complete(
        self, request: Request, work: Work, resumable: bool, tally: Tally, progressed: Callable[[], None]
    ) -> dict[str, Any]:
        chunks = Chunks(request, work.job, request.body.get("model", self._dialect.model), int(time.time()))
        if resumable:
            return chunks.whole(await self._continue(request, work, progressed))
        if not request.whole:
            try:
                return chunks.whole(await self._assemble(request, work, chunks, tally, progressed))
            except Rejected as refusal:
                if request.stream or "stream" not in str(refusal).lower():
                    raise  # or else it was we who asked for what the engine can't do
        answer = await self._engine.call(request.kind.path, self._dialect.body(request))
        tally.add(0, answer.get("usage"))
        return chunks.whole(answer)

    async def _continue(self, request: Request, work: Work, progressed: Callable[[], None]) -> dict[str, Any]:
        transcript = Transcript(request, work, self._dialect.habits(request))
        spent = transcript.remaining is not None and transcript.remaining <= 0
        if spent and transcript.pieces and not transcript.finish:
            transcript.add(Step(finish="length"))
        try:
            if not transcript.finish:
                await self._generate(request, work, transcript, progressed)
        except Rejected as refusal:
            if not (refusal.too_long and transcript.pieces):
                raise
            transcript.add(Step(finish="length"))  # it was cut just as it filled the context
        if not transcript.prompt_tokens:
            transcript.prompt_tokens = await self._dialect.count_prompt(request)
        return transcript.answer()

    async def _generate(
        self, request: Request, work: Work, transcript: Transcript, progressed: Callable[[], None]
    ) -> None:
        stopwatch = Stopwatch(self._costs, work)
        try:
            async with aclosing(self._dialect.steps(request, transcript)) as steps:
                async for step in steps:
                    if step.tokens or step.uncached is not None:
                        progressed()
                    transcript.add(step)
                    work.count(Counts(step.tokens, transcript.prompt_tokens or None, step.cached))
                    stopwatch.lap(step, transcript.prompt_tokens + transcript.tokens)
                    self.tokens_per_second = self._costs.tokens_per_second
                    if transcript.finish:
                        return
        finally:
            stopwatch.settle()
        raise JobLost("the engine's stream ended early")

    async def _assemble(
        self, request: Request, work: Work, chunks: Chunks, tally: Tally, progressed: Callable[[], None]
    ) -> dict[str, Any]:
        assembly = Assembly()
        async with aclosing(self._dialect.chunks(request)) as stream:
            async for chunk in stream:
                if progress := chunk.get("prompt_progress"):
                    tally.read(progress)
                    progressed()
                    continue
                choices = chunk["choices"] = chunk.get("choices") or []
                tally.add(sum(map(adds_output, choices)), chunk.get("usage"))
                assembly.add(chunk)
                # With nothing in its log, a job that loses its agent starts over unnoticed.
                if choices and request.stream:
                    work.emit(chunks.event(chunk).decode())
        return assembly.answer(request.chat, prompt_count(request))


def _is_checkpoint(piece: Any) -> bool:
    return isinstance(piece, dict) and not piece.get("choices")
