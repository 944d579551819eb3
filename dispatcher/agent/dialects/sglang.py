"""SGLang, continued by text: it appends a `continue_final_message` to the rendered prompt untrimmed."""

import asyncio
import secrets
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from typing import Any

from dispatcher.agent.backend import JobLost
from dispatcher.agent.dialects.dialect import Dialect, adding, cached_tokens, to_ask
from dispatcher.agent.generation.engine import EngineError, Rejected
from dispatcher.agent.generation.parameters import sampling
from dispatcher.agent.generation.transcript import Step, Transcript
from dispatcher.protocol.generation import Request, prompt_count

_ABORT_SECONDS = 2.0


class Sglang(Dialect):
    kind = "sglang"
    completion_limit = 16
    _continues_chat = False

    async def meet(self) -> None:
        await super().meet()
        try:
            settings = await self.engine.call("/server_info")
        except EngineError:
            settings = await self.engine.call("/get_server_info")  # its name in older versions
        # Its reasoning parser drops the tags, so what the model wrote couldn't be put together again.
        self._continues_chat = not settings.get("reasoning_parser")
        self.limits["memory"] = settings.get("max_total_num_tokens")
        self.limits["batch"] = settings.get("max_running_requests")

    def can_continue(self, request: Request) -> bool:
        if not request.chat:
            return isinstance(request.body["prompt"], str)
        # It rewrites a final assistant message, which would no longer be final once we add ours.
        return self._continues_chat and request.body["messages"][-1]["role"] != "assistant"

    async def steps(self, request: Request, transcript: Transcript) -> AsyncGenerator[Step, None]:
        body = sampling(request) | self.streaming(to_ask(transcript))
        body["stream_options"]["continuous_usage_stats"] = True
        if isinstance(minimum := body.get("min_tokens"), int):
            body["min_tokens"] = max(0, minimum - transcript.tokens)
        written = transcript.written
        if request.chat:
            so_far = [{"role": "assistant", "content": written}] if written else []
            body |= {"messages": request.body["messages"] + so_far, "continue_final_message": bool(written)}
        else:
            body["prompt"] = request.body["prompt"] + written

        before, counted, finish = transcript.tokens, 0, None
        prompt_tokens = None
        async with (
            self._abortable() as rid,
            aclosing(self.engine.stream(request.kind.path, body | {"rid": rid})) as chunks,
        ):
            async for chunk in chunks:
                text = ""
                for choice in chunk["choices"]:
                    text = (choice["delta"].get("content") if request.chat else choice["text"]) or ""
                    finish = choice.get("finish_reason") or finish
                total = counted + bool(text)
                if usage := chunk.get("usage"):
                    total, prompt_tokens = usage["completion_tokens"], usage["prompt_tokens"] - before
                yield Step(text, total - counted, prompt_tokens=prompt_tokens, cached=cached_tokens(chunk))
                counted = total
        if finish != "abort":  # the last count comes after the finish
            yield Step(finish=finish, prompt_tokens=prompt_tokens)

    async def events(self, request: Request) -> AsyncGenerator[dict[str, Any], None]:
        async with self._abortable() as rid:
            # One id names one generation. Several are left to notice that we have hung up.
            if not request.kind.relayed and prompt_count(request) == request.body.get("n", 1) == 1:
                request = adding(request, rid=rid)
            async with aclosing(super().events(request)) as events:
                async for event in events:
                    yield event

    @asynccontextmanager
    async def _abortable(self) -> AsyncIterator[str]:
        """SGLang is slow to notice a closed connection, so a request that we leave is aborted by its id."""
        rid = secrets.token_hex(16)
        try:
            yield rid
        except BaseException:
            with suppress(JobLost, Rejected, TimeoutError):
                async with asyncio.timeout(_ABORT_SECONDS):
                    await self.engine.call("/abort_request", {"rid": rid})
            raise
