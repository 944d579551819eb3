"""A stand-in for llama.cpp's three chat routes, for answers with reasoning and tool calls at a set pace.

It has that server's habits: it ends all blocks and items after the last, numbers no event, continues a last
assistant message, and derails if that message isn't how its answer begins. A word is a token.
"""

import asyncio
import re
import secrets
import zlib

from aiohttp import web

from tests.support.answers import CHAT, MESSAGES, RESPONSES, ROUTES, Answer
from tests.support.engines import PAUSE, ScriptedEngine, sse

BREAK, GARBLE = "⚡", "☠"  # at these the connection breaks, or the engine can't parse what the model wrote
UNPARSED = "the model wrote a call that can't be parsed"
_MARK = "\u2063"  # parts the prompt, the reasoning and the text


def words(text):
    return re.findall(rf"\s*[^\s{_MARK}]+", text)


def recital(request):
    """The default script. The first message reads `reasoning|text|arguments|...`, with a call for each."""
    first = (request.get("messages") or request["input"])[0]["content"]
    reasoning, text, *calls = first.split("|") if "|" in first else ("", first)
    return Answer(reasoning, text, [["read", arguments] for arguments in calls])


class ToolEngine(ScriptedEngine):
    def __init__(self, script=recital, pace=0.0, slots=1, context=10**6):
        super().__init__()
        self.script, self.pace = script, pace
        self.facts = {"total_slots": slots, "default_generation_settings": {"n_ctx": context}}
        self.paths = []  # beside `requests`
        self.breaks = 1  # so many streams break at `BREAK`
        self.routes = {
            "/apply-template": lambda body: (200, {"prompt": self._render(body)}),
            "/tokenize": lambda body: (
                200,
                {"tokens": [zlib.crc32(one.encode()) for one in words(body["content"])]},
            ),
            f"{MESSAGES}/count_tokens": lambda body: (200, {"input_tokens": _size(MESSAGES, body)}),
        }

    def _render(self, chat):
        """Only a model that reasons has a template with room for that."""
        prompt, reasoning, *text = _prompt_and_prefill(CHAT, chat)
        return _MARK.join([prompt, reasoning, *text] if self.reasons(chat) else [prompt, "".join(text)])

    def reasons(self, chat):
        return self.script is not recital or bool(recital(chat).reasoning)

    async def _handle(self, request):
        path = request.path
        if path not in ROUTES or path in self.routes or self.status:
            return await super()._handle(request)
        body = await request.json()
        if (size := _size(path, body)) >= self.facts["default_generation_settings"]["n_ctx"]:
            error = {"code": 400, "type": "exceed_context_size_error", "message": "the context is full"}
            return web.json_response({"error": error}, status=400)
        self.requests.append(body)
        self.paths.append(path)
        speaker = {CHAT: _Chat, MESSAGES: _Message, RESPONSES: _Response}[path](size)
        response = web.StreamResponse()
        self.active += 1
        try:
            await response.prepare(request)
            async for event in self._speak(path, body, speaker):
                await response.write(*sse(event))
        except ConnectionError:
            request.transport and request.transport.close()
        finally:
            self.active -= 1
        return response

    async def _speak(self, path, body, speaker):
        tokens = _tokens(self.script(body), *_prompt_and_prefill(path, body)[1:])
        limit = body.get("max_tokens") or body.get("max_output_tokens") or len(tokens)
        for event in speaker.opening(body):
            yield event
        for kind, name, word in tokens[:limit]:
            await asyncio.sleep(self.pace)
            while self.paused and PAUSE in word:
                await asyncio.sleep(0.01)
            if BREAK in word and self.breaks:
                self.breaks -= 1
                await asyncio.sleep(0.2)  # so that what came before has reached the client
                raise ConnectionError
            if GARBLE in word:
                yield {"error": {"code": 500, "type": "server_error", "message": UNPARSED}}
                return
            for event in speaker.token(kind, name, word):
                yield event
        called = tokens and tokens[-1][0] == "arguments"
        finish = "length" if limit < len(tokens) else "tool_calls" if called else "stop"
        for event in speaker.ending(finish, min(limit, len(tokens))):
            yield event


def _tokens(answer, reasoning="", text=""):
    """What is left of the answer: each token's kind, the name of the call that it begins, and its word."""
    if not (answer.reasoning == reasoning if text else answer.reasoning.startswith(reasoning)):
        return [("text", None, "[derailed]")]
    if not answer.text.startswith(text):
        return [("text", None, "[derailed]")]
    tokens = [("reasoning", None, word) for word in words(answer.reasoning[len(reasoning) :])]
    tokens += [("text", None, word) for word in words(answer.text[len(text) :])]
    for name, arguments in answer.calls:
        tokens += [("arguments", None if at else name, word) for at, word in enumerate(words(arguments))]
    return tokens


def _prompt_and_prefill(path, body):
    """The prompt, and the reasoning and text of a last assistant message as far as it has them."""
    items = list(body["input" if path == RESPONSES else "messages"])
    said = {}
    while items[-1].get("role") == "assistant" or items[-1].get("type") == "reasoning":
        last = items.pop()
        said["thinking"] = last.get("reasoning_content") or said.get("thinking", "")
        parts = (
            [{"type": "text", "text": last["content"]}]
            if isinstance(last["content"], str)
            else last["content"]
        )
        for part in parts:
            kind = "thinking" if part["type"] in ("thinking", "reasoning_text") else "text"
            said[kind] = part.get("text", part.get("thinking"))
    prompt = " ".join(str(item.get("content") or item.get("output") or "") for item in items)
    return prompt, said.get("thinking", ""), *filter(None, [said.get("text")])


def _size(path, body):
    return len(words(_MARK.join(_prompt_and_prefill(path, body))))


class _Chat:
    def __init__(self, size):
        self._size, self._calls = size, 0

    def opening(self, body):
        progress = {"total": self._size, "cache": 0, "processed": 0}
        yield self._chunk({"role": "assistant", "content": None}) | {"prompt_progress": progress}

    def token(self, kind, name, word):
        if kind != "arguments":
            yield self._chunk({"content" if kind == "text" else "reasoning_content": word})
            return
        self._calls += bool(name)
        call = {"index": self._calls - 1, "function": {"arguments": word}}
        if name:
            call |= {
                "id": secrets.token_hex(8),
                "type": "function",
                "function": {"name": name, "arguments": word},
            }
        yield self._chunk({"tool_calls": [call]})

    def ending(self, finish, count):
        yield self._chunk({}, finish)
        usage = {"prompt_tokens": self._size, "completion_tokens": count, "total_tokens": self._size + count}
        yield {"choices": [], "usage": usage, "timings": {"predicted_n": count}}

    def _chunk(self, delta, finish=None):
        return {"id": "chatcmpl-own", "choices": [{"index": 0, "delta": delta, "finish_reason": finish}]}


class _Message:
    def __init__(self, size):
        self._size, self._blocks = size, []

    def opening(self, body):
        usage = {"input_tokens": self._size, "cache_read_input_tokens": 0, "output_tokens": 0}
        message = {"id": "own", "type": "message", "role": "assistant", "content": [], "usage": usage}
        yield {"type": "message_start", "message": message}

    def token(self, kind, name, word):
        block, delta = {
            "reasoning": ({"type": "thinking", "thinking": ""}, {"type": "thinking_delta", "thinking": word}),
            "text": ({"type": "text", "text": ""}, {"type": "text_delta", "text": word}),
            "arguments": (
                {"type": "tool_use", "id": secrets.token_hex(8), "name": name},
                {"type": "input_json_delta", "partial_json": word},
            ),
        }[kind]
        if name or self._blocks[-1:] != [kind]:
            yield {"type": "content_block_start", "index": len(self._blocks), "content_block": block}
            self._blocks.append(kind)
        yield {"type": "content_block_delta", "index": len(self._blocks) - 1, "delta": delta}

    def ending(self, finish, count):
        yield from ({"type": "content_block_stop", "index": index} for index in range(len(self._blocks)))
        reason = {"length": "max_tokens", "tool_calls": "tool_use", "stop": "end_turn"}[finish]
        yield {"type": "message_delta", "delta": {"stop_reason": reason}, "usage": {"output_tokens": count}}
        yield {"type": "message_stop"}


class _Response:
    def __init__(self, size):
        self._size, self._items = size, []
        self._response = {"id": f"resp_{secrets.token_hex(8)}", "object": "response", "status": "in_progress"}

    def opening(self, body):
        yield {"type": "response.created", "response": self._response}
        if body.get("return_progress"):
            progress = {"total": self._size, "cache": 0, "processed": 0}
            yield {"type": "response.in_progress", "response": self._response, "prompt_progress": progress}

    def token(self, kind, name, word):
        item_type, content = {
            "reasoning": ("reasoning", "reasoning_text"),
            "text": ("message", "output_text"),
            "arguments": ("function_call", "function_call_arguments"),
        }[kind]
        if name or not self._items or self._items[-1]["type"] != item_type:
            call = {"call_id": secrets.token_hex(8), "name": name, "arguments": ""}
            said = {"content": [{"type": content, "text": ""}], "role": "assistant"}
            self._items.append({"id": secrets.token_hex(8), "type": item_type, **(call if name else said)})
            yield {"type": "response.output_item.added", "item": self._items[-1]}
        item = self._items[-1]
        holder, field = (item, "arguments") if kind == "arguments" else (item["content"][0], "text")
        holder[field] += word
        yield {"type": f"response.{content}.delta", "item_id": item["id"], "delta": word}

    def ending(self, finish, count):
        yield from ({"type": "response.output_item.done", "item": item} for item in self._items)
        usage = {"input_tokens": self._size, "output_tokens": count, "total_tokens": self._size + count}
        whole = {"status": "completed", "output": self._items, "usage": usage}
        yield {"type": "response.completed", "response": self._response | whole}
