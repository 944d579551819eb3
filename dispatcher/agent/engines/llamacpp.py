"""Generations on llama.cpp's server, continued by token ids."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from pathlib import PurePath
from typing import Any
from urllib.parse import urlencode

from dispatcher.agent.backend import Busy, JobLost
from dispatcher.agent.engines.dialect import Dialect, to_ask
from dispatcher.agent.llm.engine import EngineError, Rejected
from dispatcher.agent.llm.filters import END_THINK, THINK, has_foreign_reasoning, opens_reasoning
from dispatcher.agent.llm.generator import Generator
from dispatcher.agent.llm.ids import written_ids
from dispatcher.agent.llm.parameters import has_media, sampling
from dispatcher.agent.llm.transcript import Step, Transcript, cached_tokens, usage
from dispatcher.config.engine import EngineOptions
from dispatcher.protocol.generation import Request, prompt_count

# With progress events the server notices a hang-up after each batch of the prompt, not only at its end.
_ALWAYS = {"cache_prompt": True, "return_progress": True}


class LlamaCpp(Generator):
    Options = EngineOptions

    def __init__(self, options: EngineOptions, slots: int) -> None:
        super().__init__(options, slots, _LlamaServer)


class _LlamaServer(Dialect):
    health_path = "/health"  # not /slots: polling that delays the server's cancellations
    reasoning_fields = ("reasoning_content",)
    slotted = True
    _continues_chat = True
    _end_of_turn = ""

    async def identify(self) -> None:
        server = await self.engine.call("/props")
        is_router = server.get("role") == "router"
        if not is_router:
            self.weights = server.get("model_path", "")
            self.model = PurePath(server.get("model_alias") or self.weights).name
        properties = await self._routed_properties() if is_router else server
        if properties is None:
            self._continues_chat &= "batch" in self.limits  # false until its template has been seen
            return
        self._continues_chat = not has_foreign_reasoning(properties.get("chat_template", ""))
        self._end_of_turn = properties.get("eos_token", "")
        context = properties.get("default_generation_settings", {}).get("n_ctx")
        self.limits = {"context": context, "batch": properties.get("total_slots")}

    async def _routed_properties(self) -> dict[str, Any] | None:
        """None if the model isn't loaded. Loading it just to ask could evict one that is in use."""
        known = dict(self.limits)
        await super().identify()
        self.limits |= known
        try:
            return await self.engine.call("/props?" + urlencode({"model": self.model, "autoload": "false"}))
        except (Rejected, EngineError) as error:
            if "not found" in str(error):
                raise JobLost(
                    f"the engine has no model {self.model!r}: check the backend's `model`"
                ) from None
            return None
        except Busy:  # it is being loaded
            return None

    async def blame(self, request: Request, error: EngineError) -> None:
        await super().blame(request, error)
        if error.status != 500:
            return
        if "input is not supported" in error.detail:
            raise Rejected(error.detail)
        try:  # counting uses no slot, so it fails alike only if the request is the cause
            await self.measure(request)
        except EngineError as again:
            if (again.status, again.detail) == (500, error.detail):
                raise Rejected(error.detail) from None

    async def tokenize_prompt(self, request: Request) -> int | None:
        prompt = await self._render(request) if request.chat else request.body["prompt"]
        if prompt_count(request) > 1 or has_media(request):
            return None
        body = {"model": self.model, "content": prompt, "add_special": True, "parse_special": True}
        return len((await self.engine.call("/tokenize", body))["tokens"])

    def can_continue(self, request: Request) -> bool:
        return self._continues_chat or not request.chat

    async def steps(self, request: Request, transcript: Transcript) -> AsyncGenerator[Step, None]:
        prompt = await self._render(request) if request.chat else request.body["prompt"]
        yield Step(thinking=request.chat and opens_reasoning(prompt))

        written = await written_ids(transcript.pieces, self._tokenize)
        if written:  # the server tokenizes a leading text just as it does when the text stands alone
            prompt = [prompt, *written] if isinstance(prompt, str) else prompt + written
        body = sampling(request) | _ALWAYS | {"prompt": prompt, "stream": True, "return_tokens": True}
        body["model"] = self.model
        if request.chat:
            body["preserved_tokens"] = [THINK, END_THINK]
        if (limit := to_ask(transcript)) is not None:
            body["n_predict"] = limit

        counted = 0
        async with aclosing(self.engine.stream("/completion", body)) as events:
            async for event in events:
                yield self._step(event, counted)
                counted = event["tokens_predicted"]

    async def chunks(self, request: Request, **extra: Any) -> AsyncGenerator[dict[str, Any], None]:
        if request.limit == 0:  # the server would write a token all the same
            raise Rejected("`max_tokens` must be 1 or more for this request")
        answers = request.body.get("n", 1)
        counted: list[dict[str, Any]] = []
        async with aclosing(super().chunks(request, **_ALWAYS, **extra)) as chunks:
            async for chunk in chunks:
                if told := chunk.get("usage"):
                    counted.append({"usage": told})
                if told and len(counted) > 1:  # it counts each choice by itself
                    chunk["usage"] = usage(
                        sum(one["usage"]["prompt_tokens"] for one in counted) // answers,
                        sum(one["usage"]["completion_tokens"] for one in counted),
                        sum(cached_tokens(one) or 0 for one in counted) // answers,
                    )
                yield chunk

    def _step(self, event: dict[str, Any], counted: int) -> Step:
        prompt_tokens = event["tokens_evaluated"]
        if progress := event.get("prompt_progress"):  # its `tokens` holds a placeholder
            cached = progress["cache"]
            return Step(prompt_tokens=prompt_tokens, uncached=progress["total"] - cached, cached=cached)
        # One event may stand for several tokens and name only the last: the parts of one character.
        tokens = event["tokens_predicted"] - counted
        if event["stop"]:
            finish = "length" if event["stop_type"] == "limit" else "stop"
            return Step(event["content"], tokens, finish=finish, prompt_tokens=prompt_tokens)
        text = "" if event["content"] == self._end_of_turn else event["content"]
        return Step(text, tokens, event["tokens"], prompt_tokens=prompt_tokens)

    async def _render(self, request: Request) -> str:
        try:
            return str((await self.engine.call("/apply-template", self.body(request)))["prompt"])
        except EngineError as error:
            if error.status == 500:  # its answer to messages that the template or the model can't take
                raise Rejected(error.detail) from None
            raise

    async def _tokenize(self, text: str) -> list[int]:
        body = {"model": self.model, "content": text, "add_special": False, "parse_special": False}
        return list((await self.engine.call("/tokenize", body))["tokens"])
