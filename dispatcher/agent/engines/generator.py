"""The backend for one model of one engine. A job's payload is a request, and its result is the answer."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from dispatcher.agent.backend import Backend, Busy, JobLost, Mode, Work
from dispatcher.agent.engines import media, overflow, whole
from dispatcher.agent.engines.dialect import sendable
from dispatcher.agent.engines.errors import MISSHAPEN, NO_ANSWER, EngineError, NotServed, Outgrown, Rejected
from dispatcher.agent.engines.model import Model
from dispatcher.agent.engines.probe import time_small_chat
from dispatcher.agent.engines.run import Run
from dispatcher.agent.engines.server import Server
from dispatcher.agent.engines.watchdog import Watchdog
from dispatcher.config.engine import EngineOptions
from dispatcher.model_apis.request import TOO_LONG, BadRequest, Request, parse_request
from dispatcher.model_apis.routes import LLAMA_CPP
from dispatcher.protocol.disk import Outcome, Transfer
from dispatcher.protocol.identity import is_same_model
from dispatcher.protocol.messages import EngineFacts
from dispatcher.protocol.probe import Size, Timing

log = logging.getLogger(__name__)

_MEMORY_IS_FULL = "Context size has been exceeded"  # llama.cpp tells that to all who share the context


class Generator(Backend):
    options: EngineOptions

    def __init__(self, options: EngineOptions, slots: int, server: Server) -> None:
        """It serves `options.model`, or the engine's only model. Whoever made the `server` closes it."""
        super().__init__(options, slots)
        self.server = server
        self._model: Model | None = None  # that the daemon was last told of
        self._watchdog = Watchdog(lambda: server.is_down)
        self._runs: dict[str, Run] = {}
        self._begun = self._ended = 0  # runs

    def mode(self, payload: Any) -> Mode:
        return "portable"  # until its run knows better

    async def healthy(self) -> bool:
        await self.server.refresh()
        try:
            self._served()
        except JobLost as trouble:
            self.trouble = str(trouble)
        else:
            self.trouble = None
        self._describe()
        return not self.trouble

    async def run(self, work: Work) -> Any:
        request = _parsed(work.route, work.payload)
        try:
            async with self._watchdog.watch(self._patience(request)) as progressed:
                # A resume must know that the model is still the same.
                if work.output or self.server.trouble:
                    await self.server.refresh(afresh=True)
                model = self._checked(request)
                run = self._runs[work.job] = Run(
                    model, request, work, partial(self._heard, model, progressed)
                )
                return await self._answer(run, model, request)
        except MISSHAPEN as error:
            raise JobLost("the engine's answer has an unexpected shape") from error
        finally:
            self._runs.pop(work.job, None)

    async def prepare_pause(self, work: Work) -> None:
        if run := self._runs.get(work.job):
            await run.pause(lambda: self.server.is_silent)

    async def check(self, route: str, payload: Any) -> None:
        model = self._checked(request := _parsed(route, payload))
        if await self._is_loaded(model):
            await model.refuse_a_cut(request, waiting=True)
            if cause := await overflow.why_too_long(model, request):
                raise Rejected(cause, TOO_LONG)

    async def look_up(self, route: str, payload: Any) -> Any:
        model = self._checked(request := _parsed(route, payload))
        only_describes = bool(request.route.engine)
        if request.route.runs_model or not (only_describes or await self._is_loaded(model)):
            return None
        try:
            return await whole.look_up(model, request)
        except EngineError as error:
            await self._look_again()
            await model.blame(request, error)
            raise

    async def probe(self, size: Size) -> Timing | None:
        return await time_small_chat(self.run, size)

    async def transfer(self, transfer: Transfer) -> list[Outcome] | None:
        """The engine may have been started again with other weights, a moment ago."""
        try:
            await self.server.refresh(afresh=True)
            if not (model := self._served()).loaded:
                await model.prepare()
                await self.server.refresh(afresh=True)
            return await self._served().transfer(transfer)
        except NO_ANSWER:  # no step has been taken, since those raise nothing
            return [Outcome("skipped")] * len(transfer.steps)
        finally:
            self._describe()
            self.check_soon()

    async def _answer(self, run: Run, model: Model, request: Request) -> Any:
        ended_before, self._begun = self._ended, self._begun + 1
        try:
            return await run.answer(self.options.resume, self.options.context_tokens or model.context)
        except Outgrown:
            raise
        except Rejected as refusal:
            await self._look_again()
            raise await overflow.with_counts(model, request, refusal) from None
        except EngineError as error:
            had_company = self._begun - ended_before > 1
            if _MEMORY_IS_FULL in error.detail and had_company:
                model.memory = model.context  # only this shows that llama.cpp's slots share one context
                self._describe()
                raise Busy("the engine's slots share one context, which is full") from None
            await self._look_again()
            if error.status == 500 and self.server.trouble:
                raise
            await model.blame(request, error)
            if error.status == 500:
                raise _failure_of_healthy_engine(error, run) from None
            raise
        except JobLost:
            self.server.look_soon()  # so that an engine which has gone is given no second job
            raise
        finally:
            self._ended += 1

    def _heard(self, model: Model, progressed: Callable[[], None]) -> None:
        progressed()
        if not model.loaded:
            model.loaded = True
            self.server.look_soon()  # for what it tells only of a loaded model, and of those that made way
            self.check_soon()

    def _served(self) -> Model:
        """A server that is started again with another model is followed, but not one that has several."""
        if self.server.trouble:
            raise JobLost(str(self.server.trouble))
        name, known = self.options.model, self._model
        if name is None and known and (self.server.swaps or known.model in self.server.models):
            name = known.model
        model = self.server.find(name)
        if known and (known.model, known.weights.file) != (model.model, model.weights.file):
            log.warning("engine_model_changed", extra={"was": known.model, "model": model.model})
        self._model, model.context_limit = model, self.options.largest_context or 0
        if model.trouble:
            raise NotServed(model.trouble)
        return model

    def _checked(self, request: Request) -> Model:
        told = self._model
        model = self._served()
        if told and not is_same_model(told, model):
            self._describe()
            raise NotServed("the engine has changed its model, and the daemon had yet to hear of that")
        model.refuse(request)
        media.check_media(request, self.options.media_urls)
        return model

    async def _is_loaded(self, model: Model) -> bool:
        """A question must not make an engine load a model, which would unload another."""
        if self.server.swaps:
            await self.server.refresh(afresh=True)
        return model.loaded

    async def _look_again(self) -> None:
        """After a refusal. Raises `NotServed` if the model has gone, which engines word as they please."""
        await self.server.refresh(afresh=True)
        if not self.server.trouble:
            self._served()

    def _patience(self, request: Request) -> float:
        """An answer that comes whole shows no token, so it is also given a second for each."""
        if request.stream or not request.route.limits:
            return self.options.timeout
        return self.options.timeout + (request.limit or (self._model.context if self._model else 0))

    def _describe(self) -> None:
        if (model := self._model) is None:
            return
        options, largest = self.options, model.largest_context
        self.engine = EngineFacts(
            sendable(model.model),
            context=options.context_tokens or model.context,
            memory=options.memory_tokens or model.memory,
            batch=model.slots,
            slotted=self.server.kind == LLAMA_CPP,
            kind=self.server.kind or "",
            loaded=model.loaded,
            holds=model.holds,
            continues=options.resume and model.continues,
            busy=self.server.is_silent,
            largest_context=min(largest, options.largest_context or largest),
            weights=model.weights,
            boot=model.boot,
            disk=model.disk,
        )


def _parsed(route: str, payload: Any) -> Request:
    try:
        return parse_request(route, payload)
    except BadRequest as error:
        raise Rejected(str(error)) from None


def _failure_of_healthy_engine(error: EngineError, run: Run) -> Rejected:
    """What the model wrote is the usual cause. If the daemon can't try again, a 502 has the client do so."""
    can_retry = run.transcript.pausable or run.transcript.can_begin_again
    failure = Rejected(error.detail, "engine_error", 500 if can_retry else 502)
    failure.doubtful = can_retry
    return failure
