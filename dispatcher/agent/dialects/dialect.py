"""How one kind of engine is asked to begin and to continue."""

from collections.abc import AsyncGenerator
from dataclasses import replace
from typing import Any

from dispatcher.agent.backend import JobLost
from dispatcher.agent.generation.conversion import Asked, as_chat
from dispatcher.agent.generation.engine import Engine, EngineError, Rejected
from dispatcher.agent.generation.identity import identity
from dispatcher.agent.generation.parameters import passed_on
from dispatcher.agent.generation.transcript import Habits, Step, Transcript
from dispatcher.protocol.generation import COMPLETION, EMBEDDING, MESSAGE, MESSAGE_COUNT, RERANKING, Request


class Dialect:
    """Any server with the OpenAI API. That API can't continue an answer; subclasses can, in one of two ways.

    `steps` asks for the model's own text, which is exact, but in which nobody parses tool calls.
    `continued` asks a route that does parse them to go on from the reasoning and text so far.
    """

    kind = "other"  # as in `EngineFacts`
    health_path: str | None = None  # where `identify` isn't enough
    completion_limit: int | None = None  # the engine's default `max_tokens` for a `prompt`
    reasoning_fields: tuple[str, ...] | None = None  # as in `Habits`
    reserves_answer = False  # it refuses a prompt that leaves too little room for `max_tokens`
    slotted = False  # as in `EngineFacts`
    continues_parsed = False  # it has `continued`
    continues_reasoning = False  # and that can go on from reasoning too
    reads_namespaces = False  # it shows the model the tools that the Responses API groups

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
        limit = (
            self.completion_limit if request.limit is None and request.kind is COMPLETION else request.limit
        )
        parted = request.chat and request.body.get("reasoning_format") != "none"
        return Habits(self.identity, limit, self.reasoning_fields if parted else None)

    def has_slot(self, slot: int | None) -> bool:
        """Some builds of llama.cpp wait for ever for a slot that they don't have."""
        slots = self.limits.get("batch")
        return self.slotted and slot is not None and (not slots or slot < slots)

    def as_chat(self, request: Request) -> Asked | None:
        return as_chat(request, self.reads_namespaces)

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
            try:
                return int((await self.engine.call(MESSAGE_COUNT.path, self.body(request)))["input_tokens"])
            except Rejected as refusal:
                if not refusal.too_long:  # vLLM won't count what doesn't fit, except as a chat
                    raise
        if request.kind in (EMBEDDING, RERANKING):  # each of their texts is read by itself
            longest = max(_texts(request), key=len, default="")
            return await self.tokenize_prompt(Request(COMPLETION, {"prompt": longest}, None, stream=False))
        chat = self.as_chat(request)
        return await self.tokenize_prompt(chat.request) if chat else None

    async def tokenize_prompt(self, request: Request) -> int | None:
        """`measure`, for a chat or a completion."""
        return None

    def can_continue(self, request: Request) -> bool:
        """Whether `steps` can serve this chat or completion."""
        return False

    def steps(self, request: Request, transcript: Transcript) -> AsyncGenerator[Step, None]:
        """Generate from where the transcript ends. Closing the generator stops the engine."""
        raise NotImplementedError

    def can_continue_parsed(self, request: Request, chat: Request) -> bool:
        """Whether `continued` can serve the request. An answer that its client began can't take a second."""
        return self.continues_parsed and chat.chat and chat.body["messages"][-1]["role"] != "assistant"

    def first(self, request: Request) -> Asked:
        """What to ask for an answer that the engine parses."""
        return Asked(request)

    async def continued(self, request: Request, transcript: Transcript) -> Asked:
        """What to ask for the rest of such an answer. It has the transcript recounted."""
        raise NotImplementedError

    def events(self, request: Request) -> AsyncGenerator[dict[str, Any], None]:
        """Stream the request from the engine's own route. Closing the generator stops the engine."""
        ours = (
            {"model": self.model, "stream": True} if request.kind.relayed else self.streaming(request.limit)
        )
        return self.engine.stream(request.kind.path, passed_on(request) | ours | request.added)

    async def count_prompt(self, request: Request) -> int:
        """For an engine that tells the prompt's size only in a last event, which we didn't wait for."""
        answer = await self.engine.call(request.kind.path, self.body(request) | {"max_tokens": 1})
        return int(answer["usage"]["prompt_tokens"])

    def streaming(self, limit: int | None) -> dict[str, Any]:
        """The fields that the backend sets on an OpenAI route."""
        body = {"model": self.model, "stream": True, "stream_options": {"include_usage": True}}
        return body if limit is None else body | {"max_tokens": limit}


def _texts(request: Request) -> list[str]:
    given = [request.body.get(name) for name in request.kind.inputs]
    listed = [one for value in given for one in (value if isinstance(value, list) else [value])]
    return [one for one in listed if isinstance(one, str)]


def adding(request: Request, **parameters: Any) -> Request:
    return replace(request, added=request.added | parameters)


def limited(request: Request, limit: int | None) -> Request:
    if limit is None or not request.kind.relayed:
        return replace(request, limit=limit)
    return replace(request, limit=limit, body=request.body | {request.kind.limits[0]: limit})


def cached_tokens(chunk: dict[str, Any]) -> int | None:
    """The engine's count in a chunk's `usage`, if it gives one."""
    cached: int | None = ((chunk.get("usage") or {}).get("prompt_tokens_details") or {}).get("cached_tokens")
    return cached


def to_ask(transcript: Transcript) -> int | None:
    """The limit for the engine. None of them takes 0 to mean no tokens."""
    return None if transcript.remaining is None else max(transcript.remaining, 1)
