"""Ollama, continued by a raw prompt: whether it continues a chat message depends on the model's template.

The prompt is rendered through `_debug_render_only`, a flag that is in Ollama's source but is not a stable
interface. Ollama counts tokens only at the end of a request, so after a cut `usage` may run low, and the
limit long, by the tokens that shared a character.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from typing import Any

from dispatcher.agent.backend import JobFailed
from dispatcher.agent.dialects.dialect import Dialect, to_ask
from dispatcher.agent.generation.conversion import Asked
from dispatcher.agent.generation.engine import EngineError
from dispatcher.agent.generation.transcript import Step, Transcript
from dispatcher.protocol.generation import OLLAMA, OLLAMA_GENERATE, Request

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


class Ollama(Dialect):
    kind = "ollama"
    _continues = False
    _added_start = ""  # the token that its tokenizer puts before every prompt

    async def meet(self) -> None:
        await super().meet()
        # Reasoning is parsed by rules of each model's own, which a raw prompt goes without.
        model = await self.engine.call("/api/show", {"model": self.model})
        self._continues = "thinking" not in model.get("capabilities", ())
        facts, self._added_start = model.get("model_info") or {}, ""
        if facts.get("tokenizer.ggml.add_bos_token") or facts.get("tokenizer.ggml.pre") == "lfm2":
            in_full = await self.engine.call("/api/show", {"model": self.model, "verbose": True})
            with suppress(LookupError, TypeError):
                facts = in_full["model_info"]
                self._added_start = facts["tokenizer.ggml.tokens"][facts["tokenizer.ggml.bos_token_id"]]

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
        prompt = (await self._render(request)).removeprefix(self._added_start) + transcript.written
        body = {"model": self.model, "prompt": prompt, "raw": True, "stream": True, "options": options}

        # Only the last event has counts. Until then, each event is taken for one token.
        before, counted = transcript.tokens, 0
        stream = self.engine.stream("/api/generate", body)
        async with aclosing(_ended_if_repeating(stream, _written, _BROKEN_OFF)) as events:
            async for event in events:
                if not event["done"]:
                    counted += 1
                    yield Step(event["response"], 1)
                    continue
                yield Step(
                    event["response"],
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
        path, given = ("/api/chat", "messages") if request.chat else ("/api/generate", "prompt")
        body: dict[str, Any] = {"model": self.model, given: request.body.get(given), "stream": False}
        if request.kind.engine:
            path, body = request.kind.path, self.body(request) | {"stream": False}
        # A version that doesn't know the flag generates instead, so keep that short.
        answer = await self.engine.call(
            path, body | {"_debug_render_only": True, "options": {"num_predict": 1}}
        )
        if "_debug_info" not in answer:
            raise JobFailed(
                "Ollama did not render the prompt: upgrade it, or set the backend's `resume: false`"
            )
        return str(answer["_debug_info"]["rendered_template"])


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
