"""How one kind of engine is asked to begin and to continue."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dispatcher.agent.dialects.listing import Listed, models_in
from dispatcher.agent.generation.conversion import Asked, as_chat
from dispatcher.agent.generation.engine import Engine, EngineError, NotServed, Rejected
from dispatcher.agent.generation.parameters import passed_on
from dispatcher.agent.generation.transcript import Habits, Step, Transcript
from dispatcher.protocol.generation import COMPLETION, EMBEDDING, MESSAGE, MESSAGE_COUNT, RERANKING, Request
from dispatcher.protocol.identity import identity
from dispatcher.protocol.prompt import BYTES_PER_TOKEN, measure

_COUNT_SECONDS = 0.3  # an idle engine that has just read a prompt needs less to count it


class Dialect:
    """Any server with the OpenAI API. That API can't continue an answer; subclasses can, in one of two ways.

    `steps` asks for the model's own text, which is exact, but in which nobody parses tool calls.
    `continued` asks a route that does parse them to go on from the reasoning and text so far.
    """

    kind = "other"  # as in `EngineFacts`
    health_path: str | None = None  # where `identify` isn't enough
    completion_limit: int | None = None  # the engine's default `max_tokens` for a `prompt`
    reasoning_fields: tuple[str, ...] | None = None  # as in `Habits`
    lists_all = False  # it serves no model that it doesn't list
    questions_load = True  # a count of tokens would make it load the model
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
        self.swaps = False  # it loads its models when they are asked for, and unloads them
        self.loaded = True
        self.needs_loading = False  # what it can continue shows only once `load` has been called
        self._was_listed = False

    @property
    def context(self) -> int | None:
        return context if type(context := self.limits.get("context")) is int and context > 0 else None

    @property
    def identity(self) -> str:
        return identity(self.model, self.weights)

    async def identify(self) -> None:
        """Learn which model the engine serves now, and whether it is loaded. Called every second."""
        entry = self.choose(models_in((await self.engine.call("/v1/models"))["data"]))
        self.weights = entry.get("root") or ""
        self.limits["context"] = entry.get("max_model_len") or (entry.get("meta") or {}).get("n_ctx")
        if isinstance(status := entry.get("status"), dict):
            self.swaps, self.loaded = True, status.get("value", "loaded") == "loaded"
        elif entry.get("owned_by") == "llama-swap":
            with suppress(EngineError):  # a proxy may let only /v1 through
                running = (await self.engine.call("/running")).get("running") or ()
                ready = [one.get("model") for one in running if one.get("state") == "ready"]
                self.swaps, self.loaded = True, entry["id"] in ready

    def choose(self, models: list[Listed]) -> dict[str, Any]:
        """Settle on one of the listed models, and return its entry. Others may come and go."""
        if entry := next((one.entry for one in models if self.is_among(one.names)), None):
            self._was_listed = True
            return entry
        # A server that was started again with another model is followed. One that has many is not.
        if self._chosen or (self.model and self.swaps):
            if self.lists_all or self._was_listed:
                raise NotServed(f"the engine has no model {self.model!r}: check the backend's `model`")
            return {}
        bases = [one for one in models if not one.entry.get("parent")]
        if len(bases) != 1:
            raise NotServed(f"the engine lists {len(bases)} models: name one as the backend's `model`")
        self.model = bases[0].names[0]
        return bases[0].entry

    def is_among(self, names: tuple[str, ...]) -> bool:
        return self.model in names

    async def load(self) -> None:
        """Have the model loaded, for a job. Nothing else may make an engine load one."""

    async def refuse_a_cut(self, request: Request) -> None:
        """Raise `Rejected` if the request's own route would drop some of its prompt in silence."""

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
        # For a chat, any other 404 is the machine's fault.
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
            longest = max(texts_of(request), key=len, default="")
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

    async def read(self, request: Request) -> bytes:
        """The whole answer, from the engine's own route."""
        return await self.engine.read(request.kind.path, self.body(request))

    async def count_prompt(self, request: Request) -> int:
        """For an engine that tells the prompt's size only in a last event, which we didn't wait for.

        Asking takes a slot. The client's answer is whole, so it gets an estimate if the engine has none free.
        """
        if self.loaded:
            with suppress(TimeoutError):
                async with asyncio.timeout(_COUNT_SECONDS):
                    answer = await self.engine.call(request.kind.path, self.body(request) | {"max_tokens": 1})
                return int(answer["usage"]["prompt_tokens"])
        return max(1, round(measure(request.body).size / BYTES_PER_TOKEN))

    def streaming(self, limit: int | None) -> dict[str, Any]:
        """The fields that the backend sets on an OpenAI route."""
        body = {"model": self.model, "stream": True, "stream_options": {"include_usage": True}}
        return body if limit is None else body | {"max_tokens": limit}


def texts_of(request: Request) -> list[str]:
    given = [request.body.get(name) for name in request.kind.inputs]
    listed = [one for value in given for one in (value if isinstance(value, list) else [value])]
    return [one for one in listed if isinstance(one, str)]


def asks_for_cut(request: Request) -> bool:
    """Whether a prompt that is too long is to be shortened, in vLLM's, OpenAI's or Ollama's words."""
    body = request.body
    return (
        "truncate_prompt_tokens" in body or body.get("truncation") == "auto" or body.get("truncate") is True
    )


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
    return None if transcript.remaining is None else max(transcript.room or transcript.remaining, 1)
