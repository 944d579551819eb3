"""Generations on vLLM, SGLang, Ollama or any other server with the OpenAI API."""

from typing import Literal

from dispatcher.agent.dialects.dialect import Dialect
from dispatcher.agent.dialects.ollama import Ollama
from dispatcher.agent.dialects.sglang import Sglang
from dispatcher.agent.dialects.vllm import Vllm
from dispatcher.agent.generation.generator import Generator
from dispatcher.config.engine import EngineOptions

_DIALECTS: dict[str, type[Dialect]] = {"vllm": Vllm, "sglang": Sglang, "ollama": Ollama, "other": Dialect}


class OpenAI(Generator):
    class Options(EngineOptions):
        engine: Literal["vllm", "sglang", "ollama", "other"]  # jobs on `other` are never preempted

    def __init__(self, options: Options, slots: int) -> None:
        super().__init__(options, slots, _DIALECTS[options.engine])
