"""SGLang. Nothing shows what it would read to go on with an answer, so its answers run to their end."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from dispatcher.agent.engines import parameters
from dispatcher.agent.engines.client import Reply
from dispatcher.agent.engines.dialect import Dialect, count_told, list_models
from dispatcher.agent.engines.errors import NO_ANSWER, EngineError
from dispatcher.agent.engines.model import Model
from dispatcher.model_apis.request import Request
from dispatcher.model_apis.routes import CHAT, COMPLETION

_ABORT_SECONDS = 2.0


class SglangModel(Model):
    reaches = parameters.SGLANG_REACHES
    base = ""  # of an adapter

    async def meet(self) -> None:
        try:
            settings = await self.client.get("/server_info")
        except EngineError:
            settings = await self.client.get("/get_server_info")  # its name in older versions
        self.memory = count_told(settings.get("max_total_num_tokens"))
        self.slots = count_told(settings.get("max_running_requests"))

    def as_sent(self, request: Request, pausable: bool = False, slot: int | None = None) -> Request:
        sent = super().as_sent(request)
        if self.base:  # under its bare name, the base model would answer
            sent.body["model"] = f"{self.base}:{self.model}"
        # One id names one generation. Several are left to notice that we have hung up.
        if request.route in (CHAT, COMPLETION) and request.answers == 1:
            sent.body["rid"] = secrets.token_hex(16)
        return sent

    @asynccontextmanager
    async def send(self, request: Request) -> AsyncIterator[Reply]:
        """It is slow to notice a closed connection, so a request that we leave is aborted by its id."""
        try:
            async with super().send(request) as reply:
                yield reply
        except asyncio.CancelledError:
            if rid := request.body.get("rid"):
                with suppress(*NO_ANSWER):
                    await self.client.ask("/abort_request", {"rid": rid}, _ABORT_SECONDS)
            raise


class Sglang(Dialect[SglangModel]):
    kind = "sglang"
    lists_all = True
    model_class = SglangModel

    async def look(self, afresh: bool) -> list[SglangModel]:
        entries, models = await list_models(self.client), []
        context = max((count_told(entry.get("max_model_len")) for entry in entries), default=0)
        for entry in entries:
            base = entry.get("parent") or ""
            aliases = (f"{base}:{entry['id']}",) if base else ()
            model = self.model(entry["id"], aliases, file=entry.get("root") or "")
            model.base, model.is_adapter, model.context = base, bool(base), context
            models.append(model)
        return models
