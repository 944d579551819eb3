"""How one kind of engine is asked to begin and to continue."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

from dispatcher.agent.backend import JobLost
from dispatcher.agent.llm.engine import Engine, EngineError, Rejected
from dispatcher.agent.llm.identity import identity
from dispatcher.agent.llm.parameters import passed_on
from dispatcher.agent.llm.transcript import Habits, Step, Transcript
from dispatcher.protocol.generation import CHAT, MESSAGE, MESSAGE_COUNT, RESPONSE, Request, read_request


class Dialect:
    """Any server with the OpenAI API. That API can't continue an answer; subclasses can."""

    health_path: str | None = None  # where `identify` isn't enough
    completion_limit: int | None = None  # the engine's default `max_tokens` for a `prompt`
    reasoning_fields: tuple[str, ...] | None = None  # as in `Habits`
    reserves_answer = False  # it refuses a prompt that leaves too little room for `max_tokens`
    slotted = False  # as in `EngineFacts`

    def __init__(self, engine: Engine, model: str | None) -> None:
        self.engine = engine
        self._chosen = model
        self.model = model or ""
        self.weights = ""  # the file or folder behind that name, where the engine tells
        self.limits: dict[str, Any] = {}  # the counts of `EngineFacts`, as the engine gave them

    @property
    def identity(self) -> str:
        return identity(self.model, self.weights)

    async def identify(self) -> None:
        """Learn which model the engine serves now. Called every second."""
        served = {model["id"]: model for model in (await self.engine.call("/v1/models"))["data"] or ()}
        if self._chosen is None and len(served) != 1:
            raise JobLost(f"the engine lists {len(served)} models: name one as the backend's `model`")
        self.model = self._chosen or next(iter(served))
        listed = served.get(self.model, {})
        self.weights = listed.get("root") or ""
        self.limits["context"] = listed.get("max_model_len") or (listed.get("meta") or {}).get("n_ctx")

    async def meet(self) -> None:
        """Learn all about what the engine serves. Called each time that it comes up."""
        await self.identify()

    def habits(self, request: Request) -> Habits:
        limit = self.completion_limit if request.limit is None and not request.chat else request.limit
        parted = request.chat and request.body.get("reasoning_format") != "none"
        return Habits(self.identity, limit, self.reasoning_fields if parted else None)

    def body(self, request: Request) -> dict[str, Any]:
        """The request as it was made, for the engine's own route."""
        body = passed_on(request) | {"model": self.model}
        return body if request.limit is None or request.kind.relayed else body | {"max_tokens": request.limit}

    async def blame(self, request: Request, error: EngineError) -> None:
        """Raise `Rejected` if the request, and not the machine, caused this error."""
        # For a chat, any other 404 means that this machine has lost its model.
        not_found = error.status == 404 and (request.kind.relayed or error.detail == "Not Found")
        if not_found or error.status in (405, 501):
            message = f"the engine answered {request.kind.path} with: {error.detail}"
            raise Rejected(message, "not_found" if not_found else "not_supported", error.status)

    async def measure(self, request: Request) -> int | None:
        """The engine's count of a prompt's tokens, without a slot. It is never too high."""
        if request.kind is MESSAGE:
            return int((await self.engine.call(MESSAGE_COUNT.path, self.body(request)))["input_tokens"])
        if request.kind is RESPONSE:
            chat = _as_chat(request)
            return await self.tokenize_prompt(chat) if chat else None
        return None if request.kind.relayed else await self.tokenize_prompt(request)

    async def tokenize_prompt(self, request: Request) -> int | None:
        """`measure`, for a chat or a completion."""
        return None

    def can_continue(self, request: Request) -> bool:
        return False

    def steps(self, request: Request, transcript: Transcript) -> AsyncGenerator[Step, None]:
        """Generate from where the transcript ends. Closing the generator stops the engine."""
        raise NotImplementedError

    async def chunks(self, request: Request, **extra: Any) -> AsyncGenerator[dict[str, Any], None]:
        """Stream the request from the engine's own OpenAI route."""
        body = passed_on(request) | self.streaming(request.limit) | extra
        async with aclosing(self.engine.stream(request.kind.path, body)) as chunks:
            async for chunk in chunks:
                yield chunk

    async def count_prompt(self, request: Request) -> int:
        """For an engine that tells the prompt's size only in a last event, which we didn't wait for."""
        answer = await self.engine.call(request.kind.path, self.body(request) | {"max_tokens": 1})
        return int(answer["usage"]["prompt_tokens"])

    def streaming(self, limit: int | None) -> dict[str, Any]:
        """The fields that the backend sets on an OpenAI route."""
        body = {"model": self.model, "stream": True, "stream_options": {"include_usage": True}}
        return body if limit is None else body | {"max_tokens": limit}


def _as_chat(request: Request) -> Request | None:
    """The texts of a request to the Responses API, which engines turn into a chat. The rest only adds."""
    given = request.body.get("input", "")
    items = [{"role": "user", "content": given}] if isinstance(given, str) else given
    messages = []
    for item in [{"role": "system", "content": request.body.get("instructions")}, *items]:
        content = item.get("content")
        text = "".join(part.get("text", "") for part in content) if isinstance(content, list) else content
        if text and (role := item.get("role")):
            messages.append({"role": "system" if role == "developer" else role, "content": text})
    return read_request(CHAT, {"messages": messages}) if messages else None


def to_ask(transcript: Transcript) -> int | None:
    """The limit for the engine. None of them takes 0 to mean no tokens."""
    return None if transcript.remaining is None else max(transcript.remaining, 1)
