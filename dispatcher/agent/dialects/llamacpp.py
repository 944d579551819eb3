"""Generations on llama.cpp's server, continued by token ids, or with tools by a last assistant message."""

import re
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePath
from typing import Any
from urllib.parse import urlencode

from dispatcher.agent.backend import Busy
from dispatcher.agent.dialects.dialect import Dialect, adding, cached_tokens, limited, to_ask
from dispatcher.agent.dialects.listing import models_in
from dispatcher.agent.generation.conversion import Asked, with_answer
from dispatcher.agent.generation.engine import EngineError, NotServed, Rejected
from dispatcher.agent.generation.filters import END_THINK, THINK, has_foreign_reasoning, opens_reasoning
from dispatcher.agent.generation.generator import Generator
from dispatcher.agent.generation.ids import continuation_ids, written_ids
from dispatcher.agent.generation.parameters import has_media, sampling
from dispatcher.agent.generation.transcript import Step, Transcript
from dispatcher.config.engine import EngineOptions
from dispatcher.protocol.apis.base import extras_in
from dispatcher.protocol.apis.chat import usage_of
from dispatcher.protocol.generation import CHAT, LLAMA_COMPLETION, MESSAGE, Request, prompt_count
from dispatcher.protocol.pieces import Outcome, Piece

# With progress events the server notices a hang-up after each batch of the prompt, not only at its end.
_ALWAYS = {"cache_prompt": True, "return_progress": True}
_OLDEST_BUILD = 9222  # known to continue a message without streaming it back
_START_SECONDS = 30.0  # in which a router's child begins to listen, long before its model is loaded
_HELLO = Request(CHAT, {"messages": [{"role": "user", "content": "Hello"}]}, None, stream=False)
_THOUGHT, _SAID = "Pondering", "Greetings"


class LlamaCpp(Generator):
    Options = EngineOptions

    def __init__(self, options: EngineOptions, slots: int) -> None:
        super().__init__(options, slots, _LlamaServer)


class _LlamaServer(Dialect):
    kind = "llamacpp"
    health_path = "/health"  # not /slots: polling that delays the server's cancellations
    reasoning_fields = ("reasoning_content",)
    slotted = lists_all = True
    _continues_chat = True
    _end_of_turn = ""
    _tried: tuple[str, str] | None = None  # the build and the template that were last tried
    _spacing = ("", "", "")  # that it puts before reasoning, after it, and before the text
    _unreachable_since: float | None = None

    async def identify(self) -> None:
        server = await self.engine.call("/props")
        if server.get("role") == "router":
            properties = await self._routed_properties(server)
        else:
            properties, self.weights = server, server.get("model_path", "")
            self.model = PurePath(server.get("model_alias") or self.weights).name
        self.loaded = properties is not None and not properties.get("is_sleeping")
        self.swaps |= not self.loaded
        self.needs_loading = not self.loaded and self._tried is None
        if properties is None:
            self._continues_chat &= "batch" in self.limits  # false until its template has been seen
            return
        self._continues_chat = not has_foreign_reasoning(properties.get("chat_template", ""))
        self._end_of_turn = properties.get("eos_token", "")
        context = properties.get("default_generation_settings", {}).get("n_ctx")
        self.limits |= {"context": context, "batch": properties.get("total_slots")}
        setup = properties.get("build_info", ""), properties.get("chat_template", "")
        if self.loaded and setup != self._tried:
            await self._try_continuing(setup[0])
            self._tried = setup

    async def meet(self) -> None:
        self._tried = None  # it may have come back with other flags
        await super().meet()

    async def load(self) -> None:
        with suppress(EngineError, Rejected):  # the job's own request will show what is wrong
            await self._tokenize("")

    async def _try_continuing(self, build: str) -> None:
        """That depends on its flags and on the template, so see what it renders."""
        number = re.match(r"b(\d{4,})", build)  # packagers' builds have no true number
        said, thinking, both = [
            "" if number and int(number[1]) < _OLDEST_BUILD else await self._render_answer(*answer)
            for answer in (("", _SAID), (_THOUGHT, ""), (_THOUGHT, _SAID))
        ]
        spacing = re.search(rf"(\s*){_THOUGHT}(\s*).*?(\s*){_SAID}\Z", both, re.DOTALL)
        self.continues_parsed = said.endswith(_SAID)
        self.continues_reasoning = thinking.endswith(_THOUGHT) and spacing is not None
        self._spacing = (spacing[1], spacing[2], spacing[3]) if spacing else ("", "", "")

    async def _render_answer(self, reasoning: str, text: str) -> str:
        try:
            return await self._render(with_answer(_HELLO, reasoning, text))
        except (Rejected, EngineError):
            return ""

    async def _routed_properties(self, router: dict[str, Any]) -> dict[str, Any] | None:
        """None if the model isn't loaded. Loading it just to ask could evict one that is in use."""
        self.swaps, self.limits["holds"] = True, router.get("max_instances")
        entry = self.choose(models_in((await self.engine.call("/v1/models"))["data"]))
        self.weights = _weights_in((entry.get("status") or {}).get("args") or [])
        since, self._unreachable_since = self._unreachable_since, None
        try:
            return await self.engine.call("/props?" + urlencode({"model": self.model, "autoload": "false"}))
        except EngineError:  # after a load has failed it may say "loading" for ever, and requests hang
            self._unreachable_since = since or time.monotonic()
            if time.monotonic() - self._unreachable_since > _START_SECONDS:
                raise NotServed(f"the engine failed to load {self.model!r}: see its log") from None
        except (Rejected, Busy):  # it isn't loaded, or not yet
            pass
        if router.get("models_autoload") is False:
            raise NotServed(f"the engine hasn't loaded {self.model!r}, and has --no-models-autoload")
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
                yield self._step(event, counted, request)
                counted = event["tokens_predicted"]

    def first(self, request: Request) -> Asked:
        """Its Messages route drops `id_slot`, and could take a slot that is meant for another job."""
        has_choice = "id_slot" in request.added and (self.limits.get("batch") or 0) > 1
        chat = self.as_chat(request) if request.kind is MESSAGE and has_choice else None
        # A chat doesn't tell which of its stop strings it ended at.
        if not (chat and chat.exact) or chat.request.stops:
            return Asked(request)
        if (thinking := request.body.get("thinking", {})).get("type") == "enabled":
            return Asked(adding(chat.request, thinking_budget_tokens=thinking.get("budget_tokens")))
        return chat

    def can_continue_parsed(self, request: Request, chat: Request) -> bool:
        return request.kind is LLAMA_COMPLETION or super().can_continue_parsed(request, chat)

    async def continued(self, request: Request, transcript: Transcript) -> Asked:
        reasoning, text = transcript.shown
        if request.kind is LLAMA_COMPLETION:
            given = request.body["prompt"]
            # The last token may hold a stop string that its text lacks.
            written = await (
                continuation_ids(text, self._tokenize)
                if request.body.get("stop")
                else written_ids(transcript.pieces, self._tokenize)
            )
            prompt = [*given, *written] if isinstance(given, list) else [given, *written]
            return Asked(
                limited(replace(request, body=request.body | {"prompt": prompt}), to_ask(transcript))
            )
        if reasoning:  # a stream may have the spaces around it, which the template adds again
            before, after, before_text = self._spacing
            reasoning = reasoning.removeprefix(before) or reasoning
            if text:
                reasoning, text = reasoning.removesuffix(after), text.removeprefix(before_text) or text
        transcript.recount(await self._count_answer(request, reasoning, text))
        return Asked(limited(with_answer(self.first(request).request, reasoning, text), to_ask(transcript)))

    async def _count_answer(self, request: Request, reasoning: str, text: str) -> int:
        """Reasoning comes with the template's marks, so that is counted as the end of a very short chat."""
        if not reasoning:
            return len(await continuation_ids(text, self._tokenize))
        hello = adding(_HELLO, chat_template_kwargs=request.body.get("chat_template_kwargs", {}))
        before, after = [
            await self.tokenize_prompt(one) for one in (hello, with_answer(hello, reasoning, text))
        ]
        return (after or 0) - (before or 0)

    def events(self, request: Request) -> AsyncGenerator[dict[str, Any], None]:
        if request.kind.relayed:
            return super().events(request if request.kind is MESSAGE else adding(request, **_ALWAYS))
        if request.limit == 0:  # the server would write a token all the same
            raise Rejected("`max_tokens` must be 1 or more for this request")
        events, answers = super().events(adding(request, **_ALWAYS)), request.body.get("n", 1)
        return _with_usage_summed(events, answers) if answers * prompt_count(request) > 1 else events

    def _step(self, event: dict[str, Any], counted: int, request: Request) -> Step:
        prompt_tokens, extra = event["tokens_evaluated"], extras_in(event)
        if progress := event.get("prompt_progress"):  # its `tokens` holds a placeholder
            cached = progress["cache"]
            shown = [Piece(extra=extra)] if request.body.get("return_progress") else []
            return Step(
                pieces=shown, prompt_tokens=prompt_tokens, uncached=progress["total"] - cached, cached=cached
            )
        # One event may stand for several tokens and name only the last: the parts of one character.
        tokens = event["tokens_predicted"] - counted
        if event["stop"]:
            finish = "length" if event["stop_type"] == "limit" else "stop"
            return Step(
                event["content"],
                tokens,
                finish=finish,
                prompt_tokens=prompt_tokens,
                outcome=Outcome(fields=extra),
            )
        text = "" if event["content"] == self._end_of_turn else event["content"]
        return Step(text, tokens, event["tokens"], extra=extra, prompt_tokens=prompt_tokens)

    async def _render(self, request: Request) -> str:
        return str((await self.engine.call("/apply-template", self.body(request)))["prompt"])

    async def _tokenize(self, text: str) -> list[int]:
        body = {"model": self.model, "content": text, "add_special": False, "parse_special": False}
        return list((await self.engine.call("/tokenize", body))["tokens"])


def _weights_in(arguments: list[str]) -> str:
    """The file that a router gives its child."""
    return next((value for flag, value in pairwise(arguments) if flag in ("--model", "--hf-repo")), "")


async def _with_usage_summed(
    chunks: AsyncGenerator[dict[str, Any], None], answers: int
) -> AsyncGenerator[dict[str, Any], None]:
    """The server counts each choice by itself. There are so many `answers` to each prompt."""
    prompt = written = cached = 0
    async with aclosing(chunks):
        async for chunk in chunks:
            if told := chunk.get("usage"):
                prompt, written = prompt + told["prompt_tokens"], written + told["completion_tokens"]
                cached += cached_tokens(chunk) or 0
                chunk["usage"] = usage_of(Outcome(prompt // answers, cached // answers, written))
            yield chunk
