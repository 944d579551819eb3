"""The simulated engine, whose answer goes on from any number of words."""

from collections.abc import Sequence
from typing import Any

from dispatcher.agent.backend import Backend, Work
from dispatcher.agent.engines import conversion
from dispatcher.agent.engines.dialect import Dialect
from dispatcher.agent.engines.generator import Generator
from dispatcher.agent.engines.model import Continuation, Model
from dispatcher.agent.engines.server import Server
from dispatcher.config.engine import EngineOptions
from dispatcher.model_apis.pieces import Piece
from dispatcher.model_apis.request import Request
from dispatcher.model_apis.routes import CHAT


class _SimulatedModel(Model):
    continues = True

    def why_unpausable(self, request: Request) -> str | None:
        return super().why_unpausable(request) if request.route is CHAT else "it isn't a chat"

    async def continuation(
        self, request: Request, log: Sequence[Piece], ahead: Sequence[Piece]
    ) -> Continuation:
        answered = conversion.with_answer(request, "", "".join(piece.text for piece in log))
        return Continuation(answered.with_fields(continue_final_message=True), sum(one.tokens for one in log))


class _Simulated(Dialect[_SimulatedModel]):
    model_class = _SimulatedModel


class SimulatedLlm(Generator):
    """Jobs that aren't generations go to `timers`, so that one network can show both kinds."""

    def __init__(self, url: str, slots: int, memory: int, timers: Backend) -> None:
        super().__init__(EngineOptions(url=url, memory_tokens=memory), slots, Server(url, dialect=_Simulated))
        self._timers = timers

    async def run(self, work: Work) -> Any:
        return await (super().run(work) if work.route else self._timers.run(work))

    async def close(self) -> None:
        await self.server.close()
