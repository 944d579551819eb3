"""vLLM. It continues an answer on the client's own route, given the prompt and that answer as token ids.

Several things that no route tells are learned from requests that it refuses before it generates.
"""

import math
import re
from collections.abc import Sequence
from contextlib import aclosing, suppress
from typing import Any

from msgspec.structs import replace

from dispatcher.agent.engines import conversion, parameters
from dispatcher.agent.engines.client import LOOK_SECONDS
from dispatcher.agent.engines.continuation import SAID, THOUGHT, Marks, marks_in, written_by_model
from dispatcher.agent.engines.dialect import Dialect, count_told, list_models, sendable
from dispatcher.agent.engines.errors import NO_ANSWER, EngineError, Rejected, Unfaithful
from dispatcher.agent.engines.model import MEETING_SECONDS, SAMPLE_SIZE, SAMPLE_TEXT, Continuation, Model
from dispatcher.model_apis.base import count
from dispatcher.model_apis.chat import ChatReader
from dispatcher.model_apis.pieces import Outcome, Piece
from dispatcher.model_apis.request import Json, Request, count_in
from dispatcher.model_apis.routes import (
    CHAT,
    COMPLETION,
    EMBEDDING,
    MESSAGE,
    MESSAGE_COUNT,
    RERANKING,
    RESPONSE,
)

_FOR_THE_TEMPLATE = ("add_generation_prompt", "continue_final_message", "add_special_tokens", "chat_template")
_NOT_FOR_TOKENIZE = ("documents", "reasoning_effort")  # only the chat route gives these to the template
# They count only the tokens that one request has written.
_FORGOTTEN = ("frequency_penalty", "presence_penalty", "bad_words")
_WHOLE = {"stream": False, "stream_options": None}
_COMPLETION_LIMIT = 16  # where a completion names none
_HELLO = Request(CHAT, {"messages": [{"role": "user", "content": "Hello"}]}, None, stream=False)


class VllmModel(Model):
    continues = True
    reaches = parameters.VLLM_REACHES
    _default_limit: int | None = None  # of a chat, from the model's `generation_config.json`
    _highest_limit: int | None = None  # from `--override-generation-config`
    _keeps_responses = False
    _needs_system_first = False  # its template refuses a system message anywhere else
    _may_reason = True  # its template has marks for reasoning, or hasn't been seen
    _parses_from_midway = True  # its parser knows reasoning whose mark is in the prompt

    async def meet(self) -> None:
        for step in (self._learn_memory, self._learn_limits, self._learn_parser, self._take_sample):
            with suppress(*NO_ANSWER):  # a base model has no template, and one for embeddings no chat route
                await step()

    async def _learn_memory(self) -> None:
        """With data parallelism each of its engines has a line."""
        metrics = (await self.client.get_bytes("/metrics")).decode(errors="replace")
        lines = re.findall(r"^vllm:cache_config_info\{(.*)\}", metrics, re.MULTILINE)
        self.memory = count_told(sum(_memory_in(dict(re.findall(r'(\w+)="(\d+)"', line))) for line in lines))

    async def _learn_limits(self) -> None:
        room = self.context - len(await self._prompt_ids(_HELLO))

        async def limit(**given: int) -> int | None:
            """It names the limit when it refuses a `min_tokens` above that."""
            named = re.search(r"max_tokens=(\d+)", await self._refusal(_HELLO, min_tokens=room + 1, **given))
            return int(named[1]) if named and int(named[1]) < room else None

        if room > 0:
            self._default_limit, self._highest_limit = await limit(), await limit(max_tokens=room)
        stored = {"input": "Hello", "background": True, "previous_response_id": "resp_none"}
        self._keeps_responses = "does not support" not in await self._refusal(
            Request(RESPONSE, stored, 1, False)
        )
        hello = _HELLO.body["messages"]
        try:
            await self._prompt_ids(
                _HELLO.with_fields(messages=[*hello, {"role": "system", "content": "Hi"}, *hello])
            )
        except (Rejected, EngineError):
            self._needs_system_first = True

    async def _learn_parser(self) -> None:
        """Some parsers take text for reasoning only if they saw the model write the opening mark."""
        ids = await self._prompt_ids(_HELLO)
        prompt, answered = await self._detokenize(ids), await self._answered(_HELLO)
        marks = marks_in(prompt, answered)
        self._may_reason = THOUGHT in answered or marks != Marks()
        if marks.before_reasoning:
            ids += await self._tokenize(marks.before_reasoning + "Yes")
            probe = _HELLO.with_fields(
                stream=True,
                max_tokens=1,
                allowed_token_ids=ids[-1:],
                kv_transfer_params={"prompt_token_ids": ids},
            )
            reader = ChatReader(probe)
            async with self.send(self.as_sent(probe)) as reply, aclosing(reply.events(lambda: None)) as reads:
                pieces = [piece async for events in reads for piece in reader.read_all(events)]
            self._parses_from_midway = not any(piece.text for piece in pieces)

    async def _take_sample(self) -> None:
        body = {"model": self.model, "prompt": SAMPLE_TEXT, "max_tokens": 1, "logprobs": SAMPLE_SIZE}
        answer = await self.client.ask(COMPLETION.path, body | {"temperature": 0})
        likeliest = answer["choices"][0]["logprobs"]["top_logprobs"][0]
        sample = tuple((sendable(token), round(math.exp(one), 4)) for token, one in likeliest.items())
        self.weights = replace(self.weights, sample=sample)

    async def _refusal(self, request: Request, **more: Any) -> str:
        """What it says against this request, or "" if it takes it."""
        body = request.body | _WHOLE | {"model": self.model, **more}
        try:
            await self.client.ask(request.route.path, body, LOOK_SECONDS)
        except Rejected as refusal:
            return f"{refusal.result['error']['code']}: {refusal}"
        except EngineError as error:
            return error.detail
        return ""

    def as_sent(self, request: Request, pausable: bool = False, slot: int | None = None) -> Request:
        sent = super().as_sent(request)
        if request.stream and request.route in (CHAT, COMPLETION):  # a chunk may hold several tokens
            sent.body["stream_options"]["continuous_usage_stats"] = True
        return sent

    def streams_alike(self, request: Request) -> bool:
        """Its parsers of reasoning and of calls each have one way for a stream and another for a whole."""
        return request.route is COMPLETION or not (self._may_reason or parameters.has_tools(request))

    async def count(self, request: Request) -> int | None:
        if request.route is MESSAGE:
            try:
                return int(
                    (await self.client.ask(MESSAGE_COUNT.path, self.as_sent(request).body))["input_tokens"]
                )
            except Rejected as refusal:
                if not refusal.too_long:  # it won't count what doesn't fit, except as a chat
                    raise
        if request.route in (EMBEDDING, RERANKING):  # each of their texts is read by itself
            return len(await self._tokenize(max(conversion.texts_of(request), key=len, default="")))
        if request.route is COMPLETION:
            return len(await self._prompt_ids(request)) if isinstance(request.body["prompt"], str) else None
        chat = conversion.as_chat(request, as_vllm=True)
        return (
            len(await self._prompt_ids(self._as_rendered(request, chat.request)))
            if chat and chat.exact
            else None
        )

    def why_unpausable(self, request: Request) -> str | None:
        body = request.body
        if named := next((name for name in (*_FORGOTTEN, "n_predict") if body.get(name)), None):
            reason: str | None = f"it has `{named}`, which its engine wouldn't carry over"
        elif parameters.has_stops(request):
            reason = "it has stop strings, for which its engine holds back parts of tokens"
        elif body.get("include_reasoning") is False:
            reason = "its reasoning is hidden"
        elif request.route is RESPONSE and self._keeps_responses and body.get("store") is not False:
            reason = "its engine keeps the response, and would keep only the last stretch"
        elif request.route is COMPLETION:
            reason = None if isinstance(body.get("prompt"), str) else "its prompt isn't one text"
        else:
            reason = conversion.why_no_answer_can_follow(request)
        return super().why_unpausable(request) or reason

    def limit_for(self, request: Request) -> int | None:
        default = self._default_limit
        if request.route is COMPLETION and "max_tokens" not in request.body:
            default = _COMPLETION_LIMIT
        bounds = default if request.limit is None else request.limit, self._highest_limit
        return min((one for one in bounds if one is not None), default=None)

    async def continuation(
        self, request: Request, log: Sequence[Piece], ahead: Sequence[Piece]
    ) -> Continuation:
        if request.route is COMPLETION:
            ids, prompt, marks = await self._prompt_ids(request), request.body["prompt"], Marks()
        else:
            chat = self._as_rendered(request, conversion.exact_chat(request, as_vllm=True))
            ids = await self._prompt_ids(chat)
            prompt = await self._detokenize(ids)
            marks = marks_in(prompt, await self._answered(chat))
            told = sum(piece.prompt_tokens for piece in log)
            await self._check_route(request, len(ids), told, MEETING_SECONDS if ahead else None)
        is_reasoning = any(piece.reasoning for piece in log) and not any(piece.text for piece in log)
        if is_reasoning and marks.before_reasoning and not self._parses_from_midway:
            raise Unfaithful("its engine would take the rest of the reasoning for text")
        greedy = parameters.is_greedy(request, self.defaults)
        written = await written_by_model(prompt, marks, log, ahead, self._tokenize, greedy, as_ids=True)
        ids += written.ids
        rest: Json = (
            {"prompt": ids}
            if request.route is COMPLETION
            else {"kv_transfer_params": {"prompt_token_ids": ids}}
        )
        if minimum := count_in(request.body.get("min_tokens")):
            rest["min_tokens"] = max(0, minimum - written.tokens)
        # Left to itself it would measure the room by the prompt alone.
        room = max(self.context - len(ids), 0)
        budget = _thinking_budget(request)
        if budget and budget >= min(room, (request.limit or room) - written.tokens):
            raise Unfaithful("its engine takes no budget for thinking above what is left of its limit")
        return Continuation(request.with_fields(**rest), written.tokens, room=room)

    async def _check_route(self, request: Request, ours: int, told: int, seconds: float | None) -> None:
        """The route must take ids in place of its prompt, and ours must be as many as it made of that."""
        no_ids = {"kv_transfer_params": {"prompt_token_ids": [-1]}}
        if _thinking_budget(request):  # or it would refuse the limit of one token first
            request = request.with_fields(thinking=None)
        if "prompt_token_ids" not in await self._refusal(request.with_limit(1), **no_ids):
            raise Unfaithful("its engine takes no token ids on this route")
        if not told:  # a response tells it only at its end. The prompt is cached, so one token costs little
            short = request.with_limit(1).body | _WHOLE | {"model": self.model, "store": False}
            usage = (await self.client.ask(request.route.path, short, seconds)).get("usage")
            count(outcome := Outcome(), usage)
            told = outcome.prompt_tokens or 0
        if told != ours:
            raise Unfaithful("its engine's route renders the prompt in a way of its own")

    def _as_rendered(self, request: Request, chat: Request) -> Request:
        """The chat as its routes hand it to the template, which /tokenize doesn't do by itself."""
        messages = [
            one | {"reasoning": one["reasoning_content"]}
            if one.get("reasoning_content") and not one.get("reasoning")
            else one
            for one in chat.body["messages"]
        ]
        if request.route is MESSAGE and self._needs_system_first:
            system = "".join(one["content"] for one in messages if one["role"] == "system")
            others = [one for one in messages if one["role"] != "system"]
            messages = [{"role": "system", "content": system}, *others] if system else others
        late = {name: chat.body[name] for name in _NOT_FOR_TOKENIZE if chat.body.get(name) is not None}
        thinks = {"enable_thinking": late["reasoning_effort"] != "none"} if "reasoning_effort" in late else {}
        kwargs = thinks | (chat.body.get("chat_template_kwargs") or {}) | late
        return chat.with_fields(messages=messages, chat_template_kwargs=kwargs or None)

    async def _prompt_ids(self, request: Request) -> list[int]:
        chat_fields = ("messages", "tools", "chat_template_kwargs", *_FOR_THE_TEMPLATE)
        names = ("prompt", "add_special_tokens") if request.route is COMPLETION else chat_fields
        given = {name: request.body[name] for name in names if request.body.get(name) is not None}
        return list((await self.client.ask("/tokenize", {"model": self.model, **given}))["tokens"])

    async def _answered(self, chat: Request) -> str:
        answered = conversion.with_answer(chat, THOUGHT, SAID).with_fields(add_generation_prompt=False)
        return await self._detokenize(await self._prompt_ids(answered))

    async def _tokenize(self, text: str) -> list[int]:
        return await self._prompt_ids(
            Request(COMPLETION, {"prompt": text, "add_special_tokens": False}, None, False)
        )

    async def _detokenize(self, ids: list[int]) -> str:
        return str((await self.client.ask("/detokenize", {"model": self.model, "tokens": ids}))["prompt"])


def _thinking_budget(request: Request) -> int | None:
    """A message's. vLLM counts the reasoning in a prompt against it, so it holds across a pause."""
    thinking = request.body.get("thinking") if request.route is MESSAGE else None
    return count_in(thinking.get("budget_tokens")) if isinstance(thinking, dict) else None


def _memory_in(labels: dict[str, str]) -> int:
    """Only the first is right for a hybrid model, whose blocks differ."""
    blocks = int(labels.get("block_size", 0)) * int(labels.get("num_gpu_blocks", 0))
    return int(labels.get("kv_cache_size_tokens", blocks))


class Vllm(Dialect[VllmModel]):
    kind = "vllm"
    lists_all = True
    model_class = VllmModel

    async def look(self, afresh: bool) -> list[VllmModel]:
        """It has an entry for each name of its one model, and for each adapter."""
        entries = await list_models(self.client)
        groups: dict[str, list[Json]] = {}
        for entry in entries:
            is_base = entry.get("root") and not entry.get("parent")
            groups.setdefault(f"root {entry['root']}" if is_base else f"id {entry['id']}", []).append(entry)
        context = max((count_told(entry.get("max_model_len")) for entry in entries), default=0)
        models = []
        for first, *others in groups.values():
            model = self.model(first["id"], tuple(one["id"] for one in others), file=first.get("root") or "")
            model.is_adapter = bool(first.get("parent"))
            model.context = count_told(first.get("max_model_len")) or context
            models.append(model)
        return models
