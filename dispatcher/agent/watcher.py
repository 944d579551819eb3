"""Keeps an agent's offers in step with the models that its engines have."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable
from typing import NamedTuple

from dispatcher.agent.backend import Backend, JobLost
from dispatcher.agent.engines.generator import Generator
from dispatcher.agent.engines.server import DIALECTS, Server
from dispatcher.agent.offering import Absent, Terms
from dispatcher.agent.runner import Agent
from dispatcher.config.engine import AttachedEngine
from dispatcher.config.names import listed_name
from dispatcher.protocol.messages import UNTOLD_SLOTS

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0
_FIRST_LOOK_SECONDS = 3.0  # after this the agent reports without an engine that is slow to answer
_MOST_MODELS = 500  # of one engine; a gateway to the cloud may list more than an agent can offer


class Wanted(NamedTuple):
    engine: AttachedEngine
    network: str = ""  # that it serves with one model; empty: it offers all, and the daemon names them


def server_for(engine: AttachedEngine) -> Server:
    key = engine.api_key.get_secret_value() if engine.api_key else None
    return Server(engine.url, key, DIALECTS[engine.engine] if engine.engine else None)


class Watcher:
    """Call `follow` at any time, and `run` in place of the agent's own."""

    def __init__(self, agent: Agent, wanted: Iterable[Wanted] = ()) -> None:
        self.agent = agent
        self.wanted = list(wanted)
        self.names: set[str] = set()  # of offers
        self._changed = asyncio.Event()
        self._servers: dict[object, Server] = {}  # one for each engine, however many entries name it
        self._sources: dict[Wanted, tuple[_Source, asyncio.Task[None]]] = {}

    def follow(self, wanted: Iterable[Wanted]) -> None:
        self.wanted = list(wanted)
        self._changed.set()

    async def run(self, stop: asyncio.Event) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                self._match(group)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_FIRST_LOOK_SECONDS):
                        for source, _ in self._sources.values():
                            await source.has_looked.wait()
                for source, _ in self._sources.values():
                    if not source.has_looked.is_set():
                        source.note_absence("the engine is slow to answer")
                following = group.create_task(self._keep_matching(group))
                await self.agent.run(stop)
                for task in (following, *(task for _, task in self._sources.values())):
                    task.cancel()
        finally:
            # Only now, since the jobs of an offer that was withdrawn may use its engine for a while.
            await asyncio.gather(*(server.close() for server in self._servers.values()))

    async def _keep_matching(self, group: asyncio.TaskGroup) -> None:
        while await self._changed.wait():
            self._match(group)

    def _match(self, group: asyncio.TaskGroup) -> None:
        self._changed.clear()
        for wanted in self._sources.keys() - self.wanted:
            source, task = self._sources.pop(wanted)
            task.cancel()
            source.withdraw_all()
        for wanted in self.wanted:
            if wanted not in self._sources:
                key = wanted.engine.url, wanted.engine.api_key, wanted.engine.engine
                server = self._servers[key] = self._servers.get(key) or server_for(wanted.engine)
                source = _Source(self, wanted, server)
                self._sources[wanted] = source, group.create_task(source.run(), name=wanted.engine.address)


class _Source:
    """The offers that come of one entry in a config. While there are none, it offers the reason."""

    def __init__(self, watcher: Watcher, wanted: Wanted, server: Server) -> None:
        self.has_looked = asyncio.Event()
        self._watcher = watcher
        self._agent = watcher.agent
        self._engine, self._network = wanted
        self._server = server
        self._offers: dict[str | None, tuple[Terms, Generator]] = {}  # by the engine's name for the model
        self._absent: tuple[Terms, Absent] | None = None

    def withdraw_all(self) -> None:
        for terms, _ in (*self._offers.values(), *filter(None, [self._absent])):
            self._withdraw(terms)

    async def run(self) -> None:
        while True:
            await self._server.refresh()
            if not self._server.trouble:  # or its offers stay, and each says what is wrong
                await self._follow_models()
            if not self._offers and (self._server.trouble or not self._server.models):
                self.note_absence(str(self._server.trouble or "the engine lists no model"))
            self.has_looked.set()
            await asyncio.sleep(_LOOK_SECONDS)

    async def _follow_models(self) -> None:
        models = self._models()
        new = {model: self._backend(model) for model in models if model not in self._offers}
        if new:
            names = [model or self._network for model in new]
            log.info("models_offered", extra={"engine": self._engine.address, "models": names})
        for backend in new.values():
            await backend.healthy()  # so that its first report tells its weights
        for model in self._offers.keys() - models:
            self._withdraw(self._offers.pop(model)[0])
        if self._absent and (models or self._server.models):
            self._withdraw(self._absent[0])
            self._absent = None
        for model in models:
            before, backend = self._offers.get(model) or (None, new[model])
            terms = self._terms(model, backend, before)
            if terms != before:
                self._offers[model] = terms, backend
                self._agent.offer(terms, backend)

    def _models(self) -> list[str | None]:
        """None stands for the engine's only model, whatever that is called from one start to the next."""
        if self._engine.model:
            return [self._engine.model]
        if not self._network:
            # A model that a network's own entry serves on this engine isn't offered twice.
            taken = {
                network for engine, network in self._watcher.wanted if engine.address == self._engine.address
            }
            return [
                model for model in list(self._server.models)[:_MOST_MODELS] if listed_name(model) not in taken
            ]
        if None in self._offers and self._offers[None][1].engine:
            return [None]
        if len(self._server.models) > 1:
            with contextlib.suppress(JobLost):
                if self._server.find(self._network).model in self._server.models:
                    return [self._network]
        return list(self._offers) or [None] * bool(self._server.models)

    def _backend(self, model: str | None) -> Generator:
        return Generator(self._engine.model_copy(update={"model": model}), 1, self._server)

    def _terms(self, model: str | None, backend: Backend, before: Terms | None) -> Terms:
        """It also brings the backend's slots up to date."""
        aliases: tuple[str, ...]
        engine, slots, aliases = self._engine, 0, ()
        with contextlib.suppress(JobLost):
            found = self._server.find(model)
            slots, aliases = found.slots, found.weights.aliases
        backend.slots = engine.slots or slots or UNTOLD_SLOTS
        name = before.name if before else self._free_name(self._network or listed_name(model or ""))
        if self._network:
            return Terms(name, self._network, chosen=bool(engine.model), engine=engine.address)
        return Terms(name, model=model or "", aliases=(*engine.aliases, *aliases), engine=engine.address)

    def note_absence(self, reason: str) -> None:
        if self._absent:
            self._absent[1].trouble = reason
            return
        address = self._engine.address
        name = self._free_name(
            self._network or ("" if self._agent.name == self._engine.agent_name else address)
        )
        self._absent = Terms(name, self._network, engine=address), Absent(reason)
        self._agent.offer(*self._absent)

    def _free_name(self, wanted: str) -> str:
        """Two engines of one machine may have the same model."""
        name = wanted[-80:]
        while name in self._watcher.names:
            name += f"@{self._engine.address[-40:]}"
        self._watcher.names.add(name)
        return name

    def _withdraw(self, terms: Terms) -> None:
        self._watcher.names.discard(terms.name)
        self._agent.withdraw(terms.name)
