"""Ollama. It continues an answer from a raw prompt, in which nobody parses reasoning or calls.

Prompts are rendered through `_debug_render_only`, a flag that is in its source but is not a stable interface.
It loads a model again when a request's `shift` or options differ from the last one's, so our own questions
carry just those of the request that they are about.
"""

import math
import re
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import takewhile
from typing import Any

import msgspec

from dispatcher.agent.engines import conversion, parameters
from dispatcher.agent.engines.client import Client, Reply
from dispatcher.agent.engines.dialect import Dialect, count_told, sendable
from dispatcher.agent.engines.errors import NO_ANSWER, EngineError, Rejected, Unfaithful
from dispatcher.agent.engines.model import Continuation, Model
from dispatcher.model_apis.pieces import Outcome, Piece
from dispatcher.model_apis.request import TOO_LONG, Json, Request, count_in
from dispatcher.model_apis.routes import (
    CHAT,
    COMPLETION,
    OLLAMA_CHAT,
    OLLAMA_GENERATE,
    OLLAMA_LOADED,
    OLLAMA_SHOW,
    OLLAMA_TAGS,
    OLLAMA_VERSION,
)
from dispatcher.protocol.identity import Weights

_TAGS_SECONDS = 3.0  # listing them makes it read every model's manifest
# What its OpenAI routes make of a request: the options that they read, and their own defaults.
_OPTIONS = ("temperature", "top_p", "seed", "frequency_penalty", "presence_penalty", "stop")
_CHAT_DEFAULTS = {"temperature": 1.0, "top_p": 1.0}
_COMPLETION_DEFAULTS = _CHAT_DEFAULTS | {"frequency_penalty": 0.0, "presence_penalty": 0.0}
# It leaves a prompt as it is, as `raw` does, but the answer still has the `context` that clients send back.
_BARE_TEMPLATE = (
    "{{ range $at, $one := .Messages }}"
    "{{ if eq (len (slice $.Messages $at)) 1 }}{{ $one.Content }}{{ end }}"
    "{{ end }}"
)
_TEMPLATE_TOKENS = 1024  # more than a template's own words about tools take
_FILES = re.compile(r"^(?:FROM|ADAPTER) .*sha256[-:]([0-9a-f]{12})[0-9a-f]{52}$", re.MULTILINE)
_LOADING_OPTIONS = ("num_ctx", "num_batch", "num_gpu", "num_thread", "main_gpu", "use_mmap")


class OllamaModel(Model):
    continues = True
    tag: Json  # its entry in /api/tags
    running: Json | None = None  # its entry in /api/ps
    runner: object = None  # tags that are alike in this share one copy in memory, under one of their names
    _parses = False  # it looks in answers for more than calls, by rules of the model's own
    _adds_start = False  # its tokenizer puts a token before every prompt
    _start: str | None = None  # that token
    _added_bytes = 0  # that the model's own system prompt and messages put there
    _own_context = 0  # that a request which names none gets, once that is certain
    _seen_context = 0  # with which somebody else had it loaded
    _asked_context = 0  # the largest that a client of ours has had it loaded with
    _open = 0  # requests

    def take_manifest(self, shown: Json) -> None:
        settings = re.findall(r"^(\w+) +(.*)$", shown.get("parameters", ""), re.MULTILINE)
        self.defaults = {name: _value_of(value) for name, value in settings}
        self.defaults["stop"] = [str(_value_of(value)) for name, value in settings if name == "stop"]
        options = [self.defaults.get(name) for name in _LOADING_OPTIONS]
        self.runner = (self.weights.digest, *options)
        has_parser = re.search(r"^PARSER ", shown.get("modelfile", ""), re.MULTILINE)
        self._parses = "thinking" in shown.get("capabilities", ()) or bool(
            has_parser or self.tag.get("remote_host")
        )
        self._added_bytes = len(msgspec.json.encode([shown.get("system"), shown.get("messages")]))
        facts = shown.get("model_info") or {}
        self.largest_context = count_told(facts.get(f"{facts.get('general.architecture')}.context_length"))
        self._own_context = min(count_told(self.defaults.get("num_ctx")), self.largest_context)
        self._adds_start = (
            bool(facts.get("tokenizer.ggml.add_bos_token")) or facts.get("tokenizer.ggml.pre") == "lfm2"
        )

    def take_running(self, entry: Json | None) -> None:
        self.running, self.loaded = entry, entry is not None or bool(self.tag.get("remote_host"))
        loaded = count_told((entry or {}).get("context_length"))
        if loaded != self._asked_context and not self._open:
            self._asked_context, self._seen_context = 0, loaded or self._seen_context
        self.context = max(self._own_context, loaded) or self._seen_context

    # Sending

    def refuse(self, request: Request) -> None:
        asked = min(count_in(request.options.get("num_ctx")) or 0, self.largest_context or math.inf)
        if self.context_limit and asked > self.context_limit:
            cause = f"`options.num_ctx` may be at most {self.context_limit}"
            raise Rejected(f"{cause}, which is this engine's `largest_context`", "parameter_refused")

    def as_sent(self, request: Request, pausable: bool = False, slot: int | None = None) -> Request:
        sent = super().as_sent(request)
        if request.route in (CHAT, COMPLETION) and request.limit and not request.body.get("max_tokens"):
            sent.body["max_tokens"] = request.limit  # it knows the limit by no other name
        if not (request.route.engine and request.route.limits):
            return sent
        if sent.body.get("truncate") is None:
            sent.body["truncate"] = False  # or it would drop a long chat's oldest messages without a word
        # Any other context, even a smaller one, would load the model again.
        wanted = count_in(request.options.get("num_ctx")) or self._own_context or self._seen_context
        if (
            0
            < wanted
            < (in_force := self._asked_context or count_told((self.running or {}).get("context_length")))
        ):
            sent.body["options"] = request.options | {"num_ctx": in_force}
        return sent

    @asynccontextmanager
    async def send(self, request: Request) -> AsyncIterator[Reply]:
        if request.route.runs_model:
            self._asked_context = min(count_in(request.options.get("num_ctx")) or 0, self.largest_context)
        self._open += 1
        try:
            async with super().send(request) as reply:
                yield reply
        finally:
            self._open -= 1

    def cached_in(self, outcome: Outcome) -> int | None:
        """Where it doesn't count hits, a response still says 0."""
        return outcome.cached_tokens or None

    def ends_unfinished(self, error: EngineError | None) -> bool:
        """It breaks off a model that repeats itself, with or without an error, on every attempt."""
        return error is None or "token repeat limit" in error.detail

    async def describe(self, request: Request) -> Json | None:
        """The lists have this model and no other."""
        if request.route is OLLAMA_TAGS:
            return {"models": [self.tag]}
        if request.route is OLLAMA_LOADED:
            loaded = (await self.client.get(request.route.path))["models"] or ()
            return {"models": [entry for entry in loaded if entry["name"] == self.model]}
        if request.route is OLLAMA_VERSION:
            return await self.client.get(request.route.path)
        if request.route is not OLLAMA_SHOW or not 0 < self.context_limit < self.largest_context:
            return None
        shown = await self.client.ask(request.route.path, self.as_sent(request).body)
        facts = shown["model_info"]  # editors ask for the context that they find here
        facts[f"{facts['general.architecture']}.context_length"] = self.context_limit
        return shown

    # Judging

    async def refuse_a_cut(self, request: Request, waiting: bool = False) -> None:
        """Its OpenAI and Anthropic routes can't be told to refuse. They drop a chat's oldest messages first.

        So it is asked to render the chat behind one more exchange, which needs no slot.
        """
        if request.route.engine or not request.route.limits or parameters.asks_for_cut(request):
            return
        if waiting and (self._asked_context or self._own_context not in (0, self.context)):
            return  # asking would load the model again, with its usual context
        if len(msgspec.json.encode(request.body)) + self._added_bytes + _TEMPLATE_TOKENS < self._own_context:
            return
        hello = [{"role": "user", "content": "Hello"}]
        chat = conversion.as_chat(request)
        body = (
            chat.request.body if chat else {"messages": [hello[0] | {"content": request.body.get("prompt")}]}
        )
        is_cut = False
        with suppress(*NO_ANSWER):  # the request's own route will say what is wrong, if anything is
            # A template may show only the last message, however short the chat.
            is_cut = await self._drops_oldest(body) and not await self._drops_oldest({"messages": hello})
        if is_cut:
            raise Rejected("the input length exceeds the context length", TOO_LONG)

    async def _drops_oldest(self, chat: Json) -> bool:
        """Templates may insist that system messages come first, and that the others take turns."""
        mark, messages = f"~{secrets.token_hex(2)}", chat["messages"]
        system = list(takewhile(lambda one: one["role"] == "system", messages))
        oldest = [{"role": "user", "content": mark}, {"role": "assistant", "content": "."}]
        body = {"messages": [*system, *oldest, *messages[len(system) :]], "tools": chat.get("tools")}
        return mark not in await self._render(Request(CHAT, body, None, stream=False))

    # Pausing

    def why_unpausable(self, request: Request) -> str | None:
        if self._parses:
            return "Ollama parses this model's reasoning only in an answer that it writes from the start"
        if request.route not in (CHAT, COMPLETION, OLLAMA_CHAT, OLLAMA_GENERATE):
            return "Ollama doesn't show the prompt that it makes on this route"
        if parameters.has_tools(request):
            return "Ollama finds tool calls only in an answer that it writes from the start"
        if request.route in (CHAT, OLLAMA_CHAT):
            chat = Request(CHAT, request.body, None, stream=False)
            reason = conversion.why_no_answer_can_follow(chat)
        else:
            prompt = request.body.get("prompt")
            reason = None if prompt and isinstance(prompt, str) else "its prompt isn't one text"
        defaults = self.defaults | ({} if request.route.engine else _CHAT_DEFAULTS)
        return parameters.why_unpausable(request, defaults) or reason

    def limit_for(self, request: Request) -> int | None:
        if request.limit is None and request.options.get("num_predict") is None:
            return count_in(self.defaults.get("num_predict")) or None
        return request.limit

    async def continuation(
        self, request: Request, log: Sequence[Piece], ahead: Sequence[Piece]
    ) -> Continuation:
        """With no parser in between, the stream is just what the model wrote."""
        if any(piece.reasoning for piece in log):
            raise Unfaithful("Ollama can't go on from reasoning")
        native = _as_generate(request) if request.route is COMPLETION else request
        prompt = (await self._render(native)).removeprefix(await self._start_token())
        body = (request if request.route.engine else _as_generate(request)).body
        rest: Json = {
            name: body[name] for name in ("options", "truncate", "shift", "keep_alive") if name in body
        }
        has_context = request.route is OLLAMA_GENERATE and not body.get("raw")
        rest |= {"template": _BARE_TEMPLATE} if has_context else {"raw": True}
        rest["prompt"] = prompt + "".join(piece.text for piece in log)
        return Continuation(
            Request(OLLAMA_GENERATE, rest, None, stream=True), sum(piece.tokens for piece in log)
        )

    async def recount(self, continuation: Continuation, log: Sequence[Piece]) -> int:
        """One event holds several tokens where they make one character, or might have begun a stop string.

        Only reading a prompt makes it count. Most of that reading was due anyway, and stays in its cache.
        """
        rest, text = continuation.request, "".join(piece.text for piece in log)
        stops = [*self.defaults["stop"], *(rest.options.get("stop") or ())]
        if text.isascii() and not any(stop[:1] in text for stop in stops):
            return continuation.written
        counts = []
        for prompt in (rest.body["prompt"].removesuffix(text), rest.body["prompt"]):
            one = self.as_sent(rest.with_fields(prompt=prompt, stream=False).with_limit(1))
            counts.append((await self.client.ask(one.route.path, one.body, None)).get("prompt_eval_count", 0))
        return max(int(counts[1] - counts[0]), continuation.written)

    async def _render(self, request: Request) -> str:
        """It loads the model. A version that doesn't know the flag generates instead, so keep that short."""
        sent = self.as_sent(request.with_limit(1))
        body = sent.body | {"stream": False, "stream_options": None, "_debug_render_only": True}
        answer = await self.client.ask(request.route.path, body, None)
        if not (self._own_context or sent.options.get("num_ctx")):
            entries = (await self.client.get(OLLAMA_LOADED.path))["models"] or ()
            ours = (
                one
                for one in entries
                if one["digest"] in (self.tag["digest"], (self.running or {}).get("digest"))
            )
            self._own_context = count_told(next((one.get("context_length") for one in ours), 0))
        if "_debug_info" not in answer:
            raise Unfaithful("this Ollama doesn't show the prompt that it makes")
        return str(answer["_debug_info"]["rendered_template"])

    async def _start_token(self) -> str:
        """A template may begin with it too, and a raw prompt would then have it twice."""
        if self._adds_start and self._start is None:
            facts = (await self.client.ask(OLLAMA_SHOW.path, {"model": self.model, "verbose": True}))[
                "model_info"
            ]
            self._start = facts["tokenizer.ggml.tokens"][facts["tokenizer.ggml.bos_token_id"]]
        return self._start or ""


def _as_generate(request: Request) -> Request:
    """A request to an OpenAI route, with the options that Ollama makes of it."""
    given = {name: request.body[name] for name in _OPTIONS if request.body.get(name) is not None}
    options = (_CHAT_DEFAULTS if request.route is CHAT else _COMPLETION_DEFAULTS) | given
    if isinstance(stop := options.get("stop"), str):
        options["stop"] = [stop]
    return Request(
        OLLAMA_GENERATE, {"prompt": request.body.get("prompt"), "options": options}, None, stream=False
    )


def _value_of(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:
        return text


class Ollama(Dialect[OllamaModel]):
    kind = "ollama"
    lists_all = True
    model_class = OllamaModel
    _listed_at = -math.inf

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self.swaps = True
        self._by_tag: dict[tuple[str, str], OllamaModel] = {}  # by name and manifest

    async def look(self, afresh: bool) -> list[OllamaModel]:
        if afresh or time.monotonic() - self._listed_at > _TAGS_SECONDS:
            await self._read_tags()
        models = list(self._by_tag.values())
        runners = {model.tag["digest"]: model.runner for model in models}
        entries = (await self.client.get(OLLAMA_LOADED.path))["models"] or ()
        running = {runners[entry["digest"]]: entry for entry in entries if entry["digest"] in runners}
        for model in models:
            model.take_running(running.get(model.runner))
        return models

    async def _read_tags(self) -> None:
        tags = {
            (tag["name"], tag["digest"]): tag
            for tag in (await self.client.get(OLLAMA_TAGS.path))["models"] or ()
        }
        for key, tag in tags.items():
            if key not in self._by_tag or self._by_tag[key].trouble:
                self._by_tag[key] = await self._model_for(tag)
        self._by_tag, self._listed_at = {key: self._by_tag[key] for key in tags}, time.monotonic()

    async def _model_for(self, tag: Json) -> OllamaModel:
        model = OllamaModel(self.client, tag["name"])
        model.tag = tag
        try:
            shown = await self.client.ask(OLLAMA_SHOW.path, {"model": model.model})
        except (EngineError, Rejected):
            model.trouble, shown = f"Ollama can't read {model.model!r}: see its log", {}
        # The manifest's digest won't do for the weights: it differs between machines that made one model.
        digest = "-".join(_FILES.findall(shown.get("modelfile", ""))) or tag["digest"][:12]
        model.weights = Weights(digest=sendable(digest))
        model.take_manifest(shown)
        return model
