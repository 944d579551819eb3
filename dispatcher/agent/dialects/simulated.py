"""The simulated engine, which continues a chat's final message."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

from dispatcher.agent.backend import Backend, Work
from dispatcher.agent.dialects.dialect import Dialect, cached_tokens, to_ask
from dispatcher.agent.generation.generator import Generator
from dispatcher.agent.generation.transcript import Step, Transcript
from dispatcher.config.engine import EngineOptions
from dispatcher.protocol.generation import Request


class SimulatedLlm(Generator):
    """Jobs that aren't generations go to `timers`, so that one network can show both kinds."""

    def __init__(self, url: str, slots: int, memory: int, timers: Backend) -> None:
        super().__init__(EngineOptions(url=url, memory_tokens=memory), slots, _Continuing)
        self._timers = timers

    async def run(self, work: Work) -> Any:
        return await (super().run(work) if work.route else self._timers.run(work))


class _Continuing(Dialect):
    def can_continue(self, request: Request) -> bool:
        return request.chat

    async def steps(self, request: Request, transcript: Transcript) -> AsyncGenerator[Step, None]:
        messages = [*request.body["messages"], {"role": "assistant", "content": transcript.written}]
        body = {"messages": messages, "continue_final_message": True, **self.streaming(to_ask(transcript))}
        before, finish = transcript.tokens, None
        async with aclosing(self.engine.stream(request.kind.path, body)) as chunks:
            async for chunk in chunks:
                if not chunk["choices"]:
                    prompt_tokens = chunk["usage"]["prompt_tokens"] - before
                    yield Step(finish=finish, prompt_tokens=prompt_tokens, cached=cached_tokens(chunk))
                elif not (finish := chunk["choices"][0]["finish_reason"]):
                    yield Step(chunk["choices"][0]["delta"]["content"], 1)
