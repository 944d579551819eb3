"""The backends that a config names for an LLM engine of their own."""

from typing import Literal

from dispatcher.agent.engines.generator import Generator
from dispatcher.agent.engines.server import DIALECTS, Server
from dispatcher.config.engine import EngineOptions, Kind


class _WithServer(Generator):
    def __init__(self, options: EngineOptions, slots: int, kind: Kind) -> None:
        api_key = options.api_key.get_secret_value() if options.api_key else None
        super().__init__(options, slots, Server(options.url, api_key, DIALECTS[kind]))

    async def close(self) -> None:
        await self.server.close()


class LlamaCpp(_WithServer):
    Options = EngineOptions

    def __init__(self, options: EngineOptions, slots: int) -> None:
        super().__init__(options, slots, "llamacpp")


class OpenAI(_WithServer):
    class Options(EngineOptions):
        engine: Literal["vllm", "sglang", "ollama", "other"]  # jobs on `other` are never preempted

    def __init__(self, options: Options, slots: int) -> None:
        super().__init__(options, slots, options.engine)
