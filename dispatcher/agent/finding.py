"""Finds the engines that listen on this machine's usual loopback ports."""

import asyncio

from dispatcher.agent.engines.client import Client
from dispatcher.agent.engines.dialect import list_models
from dispatcher.agent.engines.errors import NO_ANSWER
from dispatcher.agent.offering import Absent, Terms
from dispatcher.agent.watcher import Wanted, Watcher
from dispatcher.config.engine import AttachedEngine

# Ollama's; llama.cpp's and llama-swap's; llama.cpp's in newer builds; vLLM's; SGLang's.
USUAL_PORTS = 11434, 8080, 9931, 8000, 30000

_AGAIN_SECONDS = 3.0
_NONE = f"no engine lists models on the ports {', '.join(map(str, USUAL_PORTS))}; start one, or give --engine"


class Finder:
    """An engine that has been found stays, and is watched like one that was named."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._unseen = [f"http://127.0.0.1:{port}" for port in USUAL_PORTS]
        self._found: list[Wanted] = []

    async def look(self) -> None:
        answers = await asyncio.gather(*map(_is_engine, self._unseen))
        if new := [url for url, is_engine in zip(self._unseen, answers, strict=True) if is_engine]:
            self._unseen = [url for url in self._unseen if url not in new]
            self._found += [Wanted(AttachedEngine(url=url)) for url in new]
            self._watcher.follow(self._found)

    async def keep_looking(self) -> None:
        agent = self._watcher.agent
        if not self._found:
            agent.offer(Terms(), Absent(_NONE))
        while self._unseen:
            await asyncio.sleep(_AGAIN_SECONDS)
            await self.look()
            if self._found:
                agent.withdraw("")


async def _is_engine(url: str) -> bool:
    """A dispatcher lists models too, and its usual port is llama.cpp's. Its requests would go in a circle."""
    client = Client(url, None)
    try:
        models = await list_models(client)
    except NO_ANSWER:
        return False
    finally:
        await client.close()
    return bool(models) and models[0].get("owned_by") != "dispatcher"
