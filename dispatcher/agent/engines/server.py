"""Watches one engine: whether it is up, what kind it is, and which models it has.

However many backends share it, the engine is asked about once a second.
"""

import asyncio
import logging
import math
import time
from contextlib import suppress
from typing import Any

from dispatcher.agent.backend import Busy, JobLost
from dispatcher.agent.engines.client import Client
from dispatcher.agent.engines.dialect import Dialect, OpenAi, list_models
from dispatcher.agent.engines.errors import (
    MISSHAPEN,
    EngineError,
    KeyRefused,
    NotJson,
    NotServed,
    Rejected,
    Silent,
    Unusable,
)
from dispatcher.agent.engines.llamacpp import LlamaCpp
from dispatcher.agent.engines.model import MEETING_SECONDS, Model
from dispatcher.agent.engines.ollama import Ollama
from dispatcher.agent.engines.sglang import Sglang
from dispatcher.agent.engines.vllm import Vllm
from dispatcher.config.engine import Kind, plain_name, root_of
from dispatcher.model_apis.request import Json
from dispatcher.protocol.identity import bare_name

log = logging.getLogger(__name__)

DIALECTS: dict[Kind, type[Dialect[Any]]] = {one.kind: one for one in (LlamaCpp, Vllm, Sglang, Ollama, OpenAi)}

_FRESH_SECONDS = 0.9
_FAILED_LOOKS = 2  # in a row, since one may be chance


class Server:
    def __init__(
        self, url: str, api_key: str | None = None, dialect: type[Dialect[Any]] | None = None
    ) -> None:
        """With no `dialect`, the engine is asked what it is each time that it comes up."""
        self.url = root_of(url)  # with no password in it
        self.client = Client(url, api_key)
        self.kind: Kind | None = dialect.kind if dialect else None
        self.models: dict[str, Model] = {}  # as they last were, if it is down
        self.trouble: JobLost | None = JobLost("the engine hasn't been asked yet")
        self._given = dialect
        self._dialect: Dialect[Any] | None = None
        self._look: asyncio.Task[None] | None = None
        self._looked_at = -math.inf
        self._refusals = self._silences = 0  # looks in a row
        self._unlisted: dict[str, Model] = {}
        self._ever_listed: set[str] = set()

    @property
    def is_down(self) -> bool:
        """A job's silence can no longer be taken for work."""
        return self._refusals >= _FAILED_LOOKS

    @property
    def is_silent(self) -> bool:
        """It takes connections and answers nothing. It may be frozen, or only reading a long prompt."""
        return self._silences >= _FAILED_LOOKS

    @property
    def swaps(self) -> bool:
        return bool(self._dialect and self._dialect.swaps)

    async def refresh(self, afresh: bool = False) -> None:
        """Look at the engine, unless that has just been done. It raises nothing, and sets `trouble`."""
        if afresh and self._look:  # that one may have begun before whatever the caller suspects
            await asyncio.shield(self._look)
        if self._look is None and (afresh or time.monotonic() - self._looked_at > _FRESH_SECONDS):
            self._look = asyncio.create_task(self._look_and_note(afresh), name=f"look-{self.url}")
        if self._look:
            await asyncio.shield(self._look)

    def look_soon(self) -> None:
        self._looked_at = -math.inf

    def find(self, name: str | None) -> Model:
        """The model of this name, or with none the only one. Raises `NotServed`."""
        if name is None:
            bases = [model for model in self.models.values() if not model.is_adapter]
            if len(bases) != 1:
                raise NotServed(f"the engine lists {len(bases)} models: name one as the backend's `model`")
            return bases[0]
        if name in self.models:
            return self.models[name]
        for spelling in (plain_name, bare_name):
            for model in self.models.values():
                if spelling(name) in map(spelling, (model.model, *model.weights.aliases)):
                    return model
        if self._dialect and not self._dialect.lists_all and name not in self._ever_listed:
            return self._unlisted.setdefault(name, self._dialect.model(name))
        serves = ", ".join(map(repr, list(self.models)[:3])) or "none"
        raise NotServed(f"the engine has no model {name!r}: it has {serves}")

    async def close(self) -> None:
        if self._look:
            self._look.cancel()
        self._replace_models({})
        await self.client.close()

    async def _look_and_note(self, afresh: bool) -> None:
        trouble: JobLost | None = None
        try:
            await self._list(afresh)
        except EngineError as error:
            trouble = _trouble_of(error, self.client.has_key)
        except Busy:
            trouble = JobLost("the engine is loading, or not ready")
        except (NotJson, Rejected, *MISSHAPEN):
            trouble = Unusable("it is no LLM engine, or not of the kind that the config names")
        except JobLost as error:
            trouble = error
        finally:
            self._look, self._looked_at = None, time.monotonic()
        is_silent = isinstance(trouble, Silent)
        self._silences = self._silences + 1 if is_silent else 0
        self._refusals = self._refusals + 1 if trouble and not is_silent else 0
        if self._refusals:  # it may come back with other weights or settings
            self._dialect = None
        if trouble and str(trouble) != str(self.trouble):
            log.warning("engine_unavailable", extra={"engine": self.url, "reason": str(trouble)})
        self.trouble = trouble

    async def _list(self, afresh: bool) -> None:
        dialect = self._dialect or (self._given or await _detect(self.client))(self.client)
        self._dialect, self.kind = dialect, dialect.kind
        models: list[Model] = await dialect.look(afresh)
        known = dialect.models.values()
        if meetings := [one.meeting() for one in models if one.loaded and one not in known]:
            await asyncio.wait(meetings, timeout=MEETING_SECONDS)
        for model in models:
            if model.loaded:
                model.meeting()
            else:
                model.stop_meeting()
        dialect.models = {model.model: model for model in models}
        self._replace_models(dialect.models)

    def _replace_models(self, models: dict[str, Model]) -> None:
        for name, model in self.models.items():
            if models.get(name) is not model:
                model.stop_meeting()
        self.models = models
        self._ever_listed.update(models)


async def _detect(client: Client) -> type[Dialect[Any]]:
    async def answer(path: str) -> Json:
        with suppress(EngineError, Rejected, NotJson):
            return await client.get(path)
        return {}

    owner = next((entry.get("owned_by") for entry in await list_models(client)), None)
    if owner in ("vllm", "sglang"):
        return DIALECTS[owner]
    if owner == "dispatcher":  # it has some of llama.cpp's and Ollama's routes, but not all that we need
        return OpenAi
    if "default_generation_settings" in await answer("/props"):
        return LlamaCpp
    return Ollama if "models" in await answer("/api/tags") else OpenAi


def _trouble_of(error: EngineError, has_key: bool) -> JobLost:
    if error.status in (401, 403):
        return KeyRefused("it refused the key or password" if has_key else "it needs a key or a password")
    if error.status < 500:
        return Unusable(f"it is no LLM engine, or not of the kind that the config names: {error}")
    return error
