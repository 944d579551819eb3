"""vLLM, continued by token ids: its `continue_final_message` may trim the whitespace at the cut."""

import re
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

import msgspec
from msgspec.structs import replace

from dispatcher.agent.backend import JobLost
from dispatcher.agent.dialects.dialect import Dialect, adding, cached_tokens, limited, to_ask
from dispatcher.agent.generation.conversion import Asked
from dispatcher.agent.generation.engine import CannotContinue, EngineError, Rejected, decode
from dispatcher.agent.generation.filters import END_THINK, THINK, has_foreign_reasoning, opens_reasoning
from dispatcher.agent.generation.ids import PromptIds, continuation_ids, written_ids
from dispatcher.agent.generation.parameters import has_media, sampling
from dispatcher.agent.generation.transcript import Habits, Step, Transcript
from dispatcher.protocol.generation import CHAT, MESSAGE, RESPONSE, Request

_FOR_THE_TEMPLATE = (
    "add_generation_prompt",
    "continue_final_message",
    "add_special_tokens",
    "chat_template_kwargs",
)
_NOT_FOR_TOKENIZE = ("documents", "reasoning_effort")  # only the chat route gives these to the template
_HELLO = [{"role": "user", "content": "Hello"}]
_fields = msgspec.json.Decoder(dict[str, msgspec.Raw])


class Vllm(Dialect):
    kind = "vllm"
    completion_limit = 16
    reasoning_fields = ("reasoning", "reasoning_content")  # its present name and its older one
    lists_all = True
    reads_namespaces = True
    _keeps_responses = False
    _needs_system_first = False  # its template refuses a system message anywhere else
    _continues_chat = False
    _default_limit: int | None = None  # of a chat, from the model's `generation_config.json`
    _highest_limit: int | None = None  # from `--override-generation-config`
    _ending: tuple[list[int], str] = [], ""

    async def meet(self) -> None:
        self._ending = [], ""
        await super().meet()
        self.limits["memory"] = await self._memory()
        try:
            sample = await self._tokenize(messages=_HELLO)
        except (Rejected, EngineError):
            self._continues_chat = self.continues_parsed = False  # a base model, with no chat template
            return
        self._continues_chat = not has_foreign_reasoning(await self._detokenize(sample["tokens"]))
        room = sample["max_model_len"] - len(sample["tokens"])
        self._default_limit = await self._applied_limit(room)
        self._highest_limit = await self._applied_limit(room, max_tokens=room)
        await self._try_continuing(room)

    async def _try_continuing(self, room: int) -> None:
        """Each request is one that it refuses before it generates, in words that tell what it can do."""
        no_ids = {
            "messages": _HELLO,
            "min_tokens": room + 1,
            "kv_transfer_params": {"prompt_token_ids": [-1]},
        }
        takes_ids = "prompt_token_ids" in await self._refusal(CHAT.path, **no_ids)
        self.continues_parsed = self.continues_reasoning = takes_ids and self._continues_chat
        if self.continues_parsed:
            stored = {"input": "Hello", "background": True, "previous_response_id": "resp_none"}
            self._keeps_responses = "does not support" not in await self._refusal(RESPONSE.path, **stored)
            late_system = [*_HELLO, {"role": "system", "content": "Hello"}, *_HELLO]
            self._needs_system_first = bool(await self._refusal("/tokenize", messages=late_system))

    async def _refusal(self, path: str, **body: Any) -> str:
        try:
            await self.engine.call(path, {"model": self.model, **body})
        except Rejected as refusal:
            return str(refusal)
        except EngineError as error:  # a model for embeddings has no chat route
            return error.detail
        return ""

    async def _applied_limit(self, room: int, **given: int) -> int | None:
        """No route tells the limit, but vLLM names it when it refuses a `min_tokens` above it."""
        refusal = await self._refusal(CHAT.path, messages=_HELLO, min_tokens=room + 1, **given)
        named = re.search(r"max_tokens=(\d+)", refusal)
        return int(named[1]) if named and int(named[1]) < room else None

    def habits(self, request: Request) -> Habits:
        model, limit, fields = super().habits(request)
        bounds = self._default_limit if limit is None else limit, self._highest_limit
        hidden = fields and request.body.get("include_reasoning") is False
        return Habits(
            model, min((one for one in bounds if one is not None), default=None), () if hidden else fields
        )

    async def tokenize_prompt(self, request: Request) -> int | None:
        is_text = not has_media(request) if request.chat else isinstance(request.body["prompt"], str)
        return (await self._tokenize_request(request))[0].count if is_text else None

    def as_chat(self, request: Request) -> Asked | None:
        chat = super().as_chat(request)
        if chat is None or not request.kind.relayed:
            return chat
        body = chat.request.body
        if request.kind is RESPONSE:
            chat.exact &= all(tool["type"] not in ("custom", "mcp") for tool in request.body.get("tools", ()))
        if request.kind is MESSAGE:
            _think_as_asked(request.body, chat)
        if request.kind is MESSAGE and self._needs_system_first:
            system = "".join(one["content"] for one in body["messages"] if one["role"] == "system")
            others = [one for one in body["messages"] if one["role"] != "system"]
            body["messages"] = [{"role": "system", "content": system}, *others] if system else others
        return chat

    def can_continue_parsed(self, request: Request, chat: Request) -> bool:
        # While it looks for a stop string it holds back some characters, so a cut could split a token.
        # A response that ends as a chat isn't kept, though a later request may name it.
        kept = request.kind is RESPONSE and self._keeps_responses and request.body.get("store") is not False
        hidden = chat.body.get("include_reasoning") is False
        return super().can_continue_parsed(request, chat) and not (chat.stops or kept or hidden)

    async def continued(self, request: Request, transcript: Transcript) -> Asked:
        """Only its chat route takes a prompt's ids and still parses calls."""
        if (chat := self.as_chat(request)) is None:
            raise CannotContinue
        prompt, context = await self._tokenize_request(chat.request)
        reasoning, written = transcript.shown
        opened = await self._opens_reasoning(prompt)
        if reasoning:
            written = ("" if opened else THINK) + reasoning + (END_THINK + written if written else "")
        ids = await continuation_ids(written, self._tokenize_text)
        transcript.recount(len(ids))
        room = max(context - prompt.count - len(ids), 1)
        asked = adding(chat.request, kv_transfer_params={"prompt_token_ids": prompt.followed_by(ids)})
        if isinstance(minimum := asked.body.get("min_tokens"), int):
            asked = adding(asked, min_tokens=max(0, minimum - transcript.tokens))
        chat.request = limited(asked, min(to_ask(transcript) or room, room))
        return chat

    def events(self, request: Request) -> AsyncGenerator[dict[str, Any], None]:
        if request.kind.relayed:
            return super().events(request)
        counting = {"include_usage": True, "continuous_usage_stats": True}  # a chunk may hold several tokens
        return self._under_both_names(super().events(adding(request, stream_options=counting)))

    async def _under_both_names(
        self, chunks: AsyncGenerator[dict[str, Any], None]
    ) -> AsyncGenerator[dict[str, Any], None]:
        async with aclosing(chunks):
            async for chunk in chunks:
                for choice in chunk.get("choices") or ():
                    delta = choice.get("delta") or {}
                    if reasoning := delta.get("reasoning") or delta.get("reasoning_content"):
                        delta |= dict.fromkeys(self.reasoning_fields, reasoning)
                yield chunk

    async def _memory(self) -> int | None:
        try:
            metrics = (await self.engine.read("/metrics")).decode(errors="replace")
        except (Rejected, EngineError):
            return None
        line = next((line for line in metrics.splitlines() if line.startswith("vllm:cache_config_info{")), "")
        if total := re.search(r'[{,]kv_cache_size_tokens="(\d+)"', line):  # a hybrid model's blocks differ
            return int(total[1])
        sizes = [re.search(rf'[{{,]{name}="(\d+)"', line) for name in ("block_size", "num_gpu_blocks")]
        return int(sizes[0][1]) * int(sizes[1][1]) if sizes[0] and sizes[1] else None

    def can_continue(self, request: Request) -> bool:
        if not request.chat:
            return isinstance(request.body["prompt"], str)
        return self._continues_chat and not any(name in request.body for name in _NOT_FOR_TOKENIZE)

    async def steps(self, request: Request, transcript: Transcript) -> AsyncGenerator[Step, None]:
        prompt, context = await self._tokenize_request(request)
        fresh_chat = request.chat and not transcript.pieces
        thinking = fresh_chat and await self._opens_reasoning(prompt)
        yield Step(prompt_tokens=prompt.count, thinking=thinking)

        ids = await self._written(transcript)
        room = context - prompt.count - len(ids)
        if room < 1 and transcript.pieces:
            yield Step(finish="length")
            return
        limit = max(min(to_ask(transcript) or room, room), 1)  # it refuses one that goes past the context

        body = {name: value for name, value in sampling(request).items() if name not in _FOR_THE_TEMPLATE}
        body |= self.streaming(limit) | {"prompt": prompt.followed_by(ids), "return_token_ids": True}
        body["stream_options"]["continuous_usage_stats"] = True
        if isinstance(minimum := body.get("min_tokens"), int):
            body["min_tokens"] = max(0, minimum - transcript.tokens)
        if request.stops:  # so that it ends where the transcript will, and gives its last count
            body |= {"stop": request.stops, "include_stop_str_in_output": True}
        counted, last, cached = 0, None, None
        async with aclosing(self.engine.stream("/v1/completions", body)) as chunks:
            async for chunk in chunks:
                cached = cached_tokens(chunk)
                for choice in chunk["choices"]:
                    if choice.get("finish_reason") in ("abort", "error"):
                        raise JobLost("the engine gave the request up")
                    new = choice.get("token_ids") or []  # older versions send none
                    total = (chunk.get("usage") or {}).get("completion_tokens", counted + max(len(new), 1))
                    step = Step(choice["text"], total - counted, new, choice.get("finish_reason"))
                    counted = total
                    if step.finish:
                        last = step
                    else:
                        yield step
        if last:  # it waits for the chunk after it, which alone tells of the cache
            yield replace(last, cached=cached)

    async def _opens_reasoning(self, prompt: PromptIds) -> bool:
        """The template ends every chat in the same few tokens, and their text usually settles it."""
        ids = prompt.last(8)
        if ids[-4:] != self._ending[0]:
            self._ending = ids[-4:], await self._detokenize(ids[-4:])
        text = self._ending[1]
        return opens_reasoning(await self._detokenize(ids) if THINK.endswith(text.rstrip()) else text)

    async def _tokenize_request(self, request: Request) -> tuple[PromptIds, int]:
        """The prompt, and the model's context."""
        names = ("messages", *_FOR_THE_TEMPLATE) if request.chat else ("prompt", "add_special_tokens")
        body = request.body
        given = {name: body[name] for name in names if name in body}
        if request.chat and body.get("tools"):
            given["tools"] = body["tools"]
        if request.chat and (late := {name: body[name] for name in _NOT_FOR_TOKENIZE if name in body}):
            thinks = (
                {"enable_thinking": body["reasoning_effort"] != "none"} if "reasoning_effort" in body else {}
            )
            given["chat_template_kwargs"] = thinks | body.get("chat_template_kwargs", {}) | late
        answer = await self.engine.read("/tokenize", {"model": self.model, **given})
        try:
            fields = _fields.decode(answer)
            return PromptIds(fields["tokens"]), msgspec.json.decode(fields["max_model_len"], type=int)
        except (msgspec.DecodeError, KeyError) as error:
            decode("/tokenize", answer)  # raises the error that it holds, if it holds one
            raise JobLost("the engine's answer to /tokenize has no tokens") from error

    async def _written(self, transcript: Transcript) -> list[int]:
        ids = await written_ids(transcript.pieces, self._tokenize_text)
        # A chunk of several tokens can end inside a character, with its ids ahead of its text.
        if ids and (await self._detokenize(ids)).count("\ufffd") > transcript.written.count("\ufffd"):
            return await continuation_ids(transcript.written, self._tokenize_text)
        return ids

    async def _tokenize_text(self, text: str) -> list[int]:
        return list((await self._tokenize(prompt=text, add_special_tokens=False))["tokens"])

    async def _tokenize(self, **body: Any) -> dict[str, Any]:
        return await self.engine.call("/tokenize", {"model": self.model, **body})

    async def _detokenize(self, ids: list[int]) -> str:
        return str((await self.engine.call("/detokenize", {"model": self.model, "tokens": ids}))["prompt"])


def _think_as_asked(message: dict[str, Any], chat: Asked) -> None:
    """What its Messages route makes of `thinking` and `output_config`."""
    thinking, settings = message.get("thinking", {}), message.get("output_config", {})
    if effort := "none" if thinking.get("type") == "disabled" else settings.get("effort"):
        chat.request.body["reasoning_effort"] = effort
    if thinking.get("type") == "enabled":
        chat.request = adding(chat.request, thinking_token_budget=thinking.get("budget_tokens"))
