"""Ollama, continued by a raw prompt: whether it continues a chat message depends on the model's template.

The prompt is rendered through `_debug_render_only`, a flag that is in Ollama's source but is not a stable
interface. Ollama counts tokens only at the end of a request, so after a cut `usage` may run low, and the
limit long, by the tokens that shared a character.
"""

import base64
import re
import secrets
import struct
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from typing import Any, NamedTuple

import msgspec

from dispatcher.agent.backend import JobFailed
from dispatcher.agent.dialects.dialect import Dialect, asks_for_cut, texts_of, to_ask
from dispatcher.agent.dialects.listing import Listed
from dispatcher.agent.generation.conversion import Asked
from dispatcher.agent.generation.engine import EngineError, Rejected
from dispatcher.agent.generation.transcript import Step, Transcript
from dispatcher.config.engine import plain_name
from dispatcher.protocol.generation import CHAT, EMBEDDING, OLLAMA, OLLAMA_GENERATE, TOO_LONG, Request

_DEFAULTS = {"temperature": 1.0, "top_p": 1.0}  # those of its OpenAI routes
_OPTIONS = ("temperature", "top_p", "seed", "frequency_penalty", "presence_penalty")  # all that they read
_BROKEN_OFF = {"response": "", "done": True, "done_reason": "length"}
_MOST_REPEATS = 30  # after more equal tokens than this, it breaks off the answer
# It leaves a prompt as it is, as `raw` does, but the answer still has the `context` that clients send back.
_BARE_TEMPLATE = (
    "{{ range $at, $one := .Messages }}"
    "{{ if eq (len (slice $.Messages $at)) 1 }}{{ $one.Content }}{{ end }}"
    "{{ end }}"
)
_TEMPLATE_TOKENS = 1024  # more than a template's own words about tools take
_ADDED_TOKENS = 4  # around a text to embed
_FILES = re.compile(r"^(?:FROM|ADAPTER) .*sha256[-:]([0-9a-f]{12})[0-9a-f]{52}$", re.MULTILINE)
_LOADING_OPTIONS = re.compile(r"^(num_(?:ctx|batch|gpu|thread)|main_gpu|use_mmap) +(\S+)$", re.MULTILINE)


class _Runner(NamedTuple):
    """Tags that are alike in these share one copy in memory, which /api/ps lists under one of them."""

    weights: str
    options: dict[str, str]


class _Embeddings(msgspec.Struct):
    embeddings: list[msgspec.Raw]
    prompt_eval_count: int = 0


class Ollama(Dialect):
    kind = "ollama"
    lists_all = True
    questions_load = False  # it has no route that counts
    _continues = False
    _renders = False  # it has been seen to know `_debug_render_only`
    _added_start = ""  # the token that its tokenizer puts before every prompt
    _added_bytes = 0  # that the model's own system prompt and messages put there
    _digest: str | None = None  # of the manifest that was last read
    _runner = _Runner("", {})
    _sharing: dict[str, bool]  # by the digests of other loaded models: whether they have our runner
    # A client can have the model loaded with another context, which lasts only until our next request.
    _own_context: int | None = None

    async def meet(self) -> None:
        self._digest = None
        await super().meet()

    async def identify(self) -> None:
        self.swaps, tags = True, (await self.engine.call("/api/tags"))["models"] or ()
        tag = self.choose([Listed((one["name"],), one) for one in tags])
        self.model = tag["name"]
        if tag["digest"] != self._digest:
            await self._read_manifest(tag["digest"])
        running = await self._running()
        self.loaded = running is not None or bool(tag.get("remote_host"))
        self.limits["context"] = self._own_context or (running or {}).get("context_length")

    def is_among(self, names: tuple[str, ...]) -> bool:
        return plain_name(self.model) in map(plain_name, names)

    async def _read_manifest(self, digest: str) -> None:
        model = await self._show(self.model)
        # The manifest's digest won't do for the weights: it differs between machines that made one model.
        self._runner, self._sharing = _runner_of(model), {}
        self.weights = f"sha256-{self._runner.weights or digest[:12]}"
        # Reasoning is parsed by rules of each model's own, which a raw prompt goes without.
        self._continues = "thinking" not in model.get("capabilities", ())
        self._renders = False
        self._added_bytes = len(msgspec.json.encode([model.get("system"), model.get("messages")]))
        facts, self._added_start, self._own_context = model.get("model_info") or {}, "", None
        trained = facts.get(f"{facts.get('general.architecture')}.context_length")
        if trained and (chosen := self._runner.options.get("num_ctx", "")).isdecimal():
            self._own_context = min(int(chosen), trained)
        if facts.get("tokenizer.ggml.add_bos_token") or facts.get("tokenizer.ggml.pre") == "lfm2":
            in_full = await self._show(self.model, verbose=True)
            with suppress(LookupError, TypeError):
                facts = in_full["model_info"]
                self._added_start = facts["tokenizer.ggml.tokens"][facts["tokenizer.ggml.bos_token_id"]]
        self._digest = digest

    async def _show(self, model: str, **more: bool) -> dict[str, Any]:
        return await self.engine.call("/api/show", {"model": model, **more})

    async def _running(self) -> dict[str, Any] | None:
        """The model's entry in /api/ps, if it is loaded."""
        entries: list[dict[str, Any]] = (await self.engine.call("/api/ps"))["models"] or []
        for entry in entries:
            if entry["digest"] == self._digest or await self._shares_runner(entry):
                return entry
        return None

    async def _shares_runner(self, loaded: dict[str, Any]) -> bool:
        if loaded["digest"] not in self._sharing:
            shares = False
            with suppress(EngineError):  # it has been removed, and is still in memory
                shares = (
                    bool(self._runner.weights)
                    and _runner_of(await self._show(loaded["name"])) == self._runner
                )
            self._sharing[loaded["digest"]] = shares
        return self._sharing[loaded["digest"]]

    async def _note_context(self) -> None:
        """Call it when a request of ours has just had the model loaded, or found it so."""
        if self._own_context is None or not self.loaded:
            self._own_context = (await self._running() or {}).get("context_length")
            self.limits["context"] = self._own_context or self.context

    async def refuse_a_cut(self, request: Request) -> None:
        """Its OpenAI and Anthropic routes can't be told to refuse. They drop a chat's oldest messages first.

        So it is asked to render the chat behind one more message, which needs no slot.
        """
        chat = self.as_chat(request)
        if chat is None or request.kind.engine or asks_for_cut(request):
            return
        body = chat.request.body
        most_tokens = len(msgspec.json.encode(body)) + self._added_bytes + _TEMPLATE_TOKENS
        if most_tokens < (self._own_context or 0):
            return
        messages = body["messages"] if chat.request.chat else [{"role": "user", "content": body["prompt"]}]
        try:
            # A template may show only the last message, however short the chat.
            is_cut = await self._drops_oldest(messages, body.get("tools")) and not await self._drops_oldest(
                [{"role": "user", "content": "Hello"}], None
            )
        except Rejected:  # the request's own route will say what is wrong with it
            return
        if is_cut:
            raise Rejected("the input length exceeds the context length", TOO_LONG)

    async def _drops_oldest(self, messages: list[Any], tools: Any) -> bool:
        mark = f"~{secrets.token_hex(3)}"
        body = {"messages": [{"role": "user", "content": mark}, *messages], "tools": tools, "max_tokens": 1}
        rendered = await self._rendered(CHAT.path, body)
        return rendered is not None and mark not in rendered

    async def read(self, request: Request) -> bytes:
        """Only its own route for embeddings can refuse a text that is too long, and not cut it."""
        texts = texts_of(request) if request.kind is EMBEDDING and not asks_for_cut(request) else ()
        if all(len(text.encode()) + _ADDED_TOKENS <= (self.context or 0) for text in texts):
            return await super().read(request)
        given = {name: request.body[name] for name in ("input", "dimensions") if name in request.body}
        data = await self.engine.read("/api/embed", given | {"model": self.model, "truncate": False})
        answer, packs = (
            msgspec.json.decode(data, type=_Embeddings),
            request.body.get("encoding_format") == "base64",
        )
        listed = [
            {"object": "embedding", "embedding": _packed(vector) if packs else vector, "index": index}
            for index, vector in enumerate(answer.embeddings)
        ]
        usage = dict.fromkeys(("prompt_tokens", "total_tokens"), answer.prompt_eval_count)
        return msgspec.json.encode({"object": "list", "data": listed, "model": self.model, "usage": usage})

    def can_continue(self, request: Request) -> bool:
        if not request.chat:  # it takes an empty prompt for an order to load the model
            return self._continues and isinstance(prompt := request.body["prompt"], str) and prompt != ""
        return self._continues and all(
            message.keys() == {"role", "content"} and isinstance(message["content"], str)
            for message in request.body["messages"]
        )

    async def steps(self, request: Request, transcript: Transcript) -> AsyncGenerator[Step, None]:
        options = _DEFAULTS | {name: request.body[name] for name in _OPTIONS if name in request.body}
        if (limit := to_ask(transcript)) is not None:
            options["num_predict"] = limit
        if request.stops:  # so that it ends where the transcript will, and gives its counts
            options["stop"] = request.stops
        path, given = _own_route(request)
        # Rendering costs as much as a short answer, so it is done to resume, and once to see that it works.
        if transcript.written or not self._renders:
            prompt = (await self._render(request)).removeprefix(self._added_start) + transcript.written
            path, given = "/api/generate", {"prompt": prompt, "raw": True}
        body = {"model": self.model, **given, "stream": True, "options": options}
        if not asks_for_cut(request):  # or it drops some of the prompt, at once or when the context fills
            body |= {"truncate": False, "shift": False}

        # Only the last event has counts. Until then, each event is taken for one token.
        before, counted, was_loaded = transcript.tokens, 0, self.loaded
        async with aclosing(
            _ended_if_repeating(self.engine.stream(path, body), _written, _BROKEN_OFF)
        ) as events:
            async for event in events:
                text = event["message"]["content"] if "message" in event else event["response"]
                if not (was_loaded or counted):
                    await self._note_context()
                if not event["done"]:
                    counted += 1
                    yield Step(text, 1)
                    continue
                yield Step(
                    text,
                    max(0, event.get("eval_count", 0) - counted),
                    finish="length" if event.get("done_reason") == "length" else "stop",
                    prompt_tokens=max(0, event.get("prompt_eval_count", 0) - before),
                )

    def can_continue_parsed(self, request: Request, chat: Request) -> bool:
        return self._continues and request.kind.engine == OLLAMA

    async def continued(self, request: Request, transcript: Transcript) -> Asked:
        body, limit = request.body, to_ask(transcript)
        prompt = (await self._render(request)).removeprefix(self._added_start) + transcript.written
        rest = {name: body[name] for name in ("truncate", "shift") if name in body} | {"prompt": prompt}
        rest["options"] = body.get("options", {}) | ({} if limit is None else {"num_predict": limit})
        has_context = request.kind is OLLAMA_GENERATE and not body.get("raw")
        way: dict[str, Any] = {"template": _BARE_TEMPLATE} if has_context else {"raw": True}
        return Asked(Request(OLLAMA_GENERATE, rest, limit, stream=True, added=way))

    def events(self, request: Request) -> AsyncGenerator[dict[str, Any], None]:
        if request.kind.engine:
            return _ended_if_repeating(super().events(request), _written, _BROKEN_OFF)
        if request.kind.relayed:
            return super().events(request)
        nothing: dict[str, Any] = {"delta": {}} if request.chat else {"text": ""}
        broken_off = {"choices": [{"index": 0, **nothing, "finish_reason": "length"}]}
        return _ended_if_repeating(super().events(request), _written_in_chunk, broken_off)

    async def _render(self, request: Request) -> str:
        path, given = _own_route(request)
        body = given | {"truncate": asks_for_cut(request)}
        if request.kind.engine:
            path, body = request.kind.path, self.body(request)
        if (rendered := await self._rendered(path, body | {"options": {"num_predict": 1}})) is None:
            raise JobFailed(
                "Ollama did not render the prompt: upgrade it, or set the backend's `resume: false`"
            )
        self._renders = True
        return rendered

    async def _rendered(self, path: str, body: dict[str, Any]) -> str | None:
        """It loads the model. A version that doesn't know the flag generates instead, so keep that short."""
        ours = {"model": self.model, "stream": False, "_debug_render_only": True}
        answer = await self.engine.call(path, body | ours)
        await self._note_context()
        return str(answer["_debug_info"]["rendered_template"]) if "_debug_info" in answer else None


def _own_route(request: Request) -> tuple[str, dict[str, Any]]:
    """Ollama's path for a chat or a completion, and the prompt as that takes it."""
    path, name = ("/api/chat", "messages") if request.chat else ("/api/generate", "prompt")
    return path, {name: request.body.get(name)}


def _runner_of(model: dict[str, Any]) -> _Runner:
    weights = "-".join(_FILES.findall(model.get("modelfile", "")))
    return _Runner(weights, dict(_LOADING_OPTIONS.findall(model.get("parameters", ""))))


def _packed(vector: msgspec.Raw) -> str:
    numbers = msgspec.json.decode(vector, type=list[float])
    return base64.b64encode(struct.pack(f"<{len(numbers)}f", *numbers)).decode()


async def _ended_if_repeating(
    events: AsyncGenerator[dict[str, Any], None],
    written: Callable[[dict[str, Any]], str | None],
    last: dict[str, Any],
) -> AsyncGenerator[dict[str, Any], None]:
    """A model that repeats itself has its stream cut, with or without an error, on every attempt."""
    token, repeats = None, 0
    try:
        async with aclosing(events):
            async for event in events:
                new = written(event)
                token, repeats = new, 0 if new is None else repeats + 1 if new == token else 1
                yield event
    except EngineError as error:
        if "token repeat limit" not in error.detail:
            raise
        repeats = _MOST_REPEATS
    if repeats >= _MOST_REPEATS:
        yield last


def _written(event: dict[str, Any]) -> str | None:
    said = event.get("message") or event
    text = said.get("response") or said.get("content") or said.get("thinking") or ""
    return None if event["done"] else str(text).strip()


def _written_in_chunk(chunk: dict[str, Any]) -> str | None:
    choice = next(iter(chunk.get("choices") or ()), None)
    if choice is None or choice.get("finish_reason"):
        return None
    delta = choice.get("delta") or {}
    return str(choice.get("text") or delta.get("content") or delta.get("reasoning") or "").strip()
