"""Requests to the other APIs as the chats that engines make of them, and requests with an answer added.

An engine is always sent the client's own request. The chat is only for the questions that it takes in no
other form: how it renders a prompt, and how long that is.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from dispatcher.agent.engines.errors import MISSHAPEN, Unfaithful
from dispatcher.model_apis.request import Json, Request
from dispatcher.model_apis.routes import CHAT, MESSAGE, RESPONSE, Route

# Claude Code stamps each request anew, which would defeat the cache, so engines leave this out or mask it.
_BILLING_LINE = re.compile(r"\Ax-anthropic-billing-header:(\s*\w+=[^;]*;)*")
_TOOL_CHOICES = {"auto": "auto", "none": "none"}
_IN_A_TEXT_PART = {"type", "text", "cache_control"}
_NOT_ONLY_TEXT = "its conversation has more than text"


class Chat(NamedTuple):
    request: Request
    exact: bool  # false: it has media, or leaves out something that the engine may read


def as_chat(request: Request, as_vllm: bool = False) -> Chat | None:
    """None for a request that is no conversation, or is too misshapen to read. The engine will say why.

    Unlike llama.cpp, vLLM shows the model the tools that a response groups, and reads a message's effort.
    """
    if request.route not in _CONVERTERS:
        return None
    converter = _CONVERTERS[request.route](as_vllm)
    try:
        body = converter.body({name: value for name, value in request.body.items() if value is not None})
    except MISSHAPEN:
        return None
    body = {name: value for name, value in body.items() if value is not None}
    return Chat(Request(CHAT, body, None, stream=False), converter.exact and not request.references)


def exact_chat(request: Request, as_vllm: bool = False) -> Request:
    if (chat := as_chat(request, as_vllm)) is None or not chat.exact:
        raise Unfaithful(_NOT_ONLY_TEXT)
    return chat.request


def why_no_answer_can_follow(request: Request) -> str | None:
    if (chat := as_chat(request)) is None:
        return "it is no conversation"
    if not chat.exact:
        return _NOT_ONLY_TEXT
    messages = chat.request.body["messages"]
    return "its client began the answer" if messages and messages[-1].get("role") == "assistant" else None


def texts_of(request: Request) -> list[str]:
    given = [request.body.get(name) for name in request.route.inputs]
    listed = [one for value in given for one in (value if isinstance(value, list) else [value])]
    return [one for one in listed if isinstance(one, str)]


class _Converter(ABC):
    def __init__(self, as_vllm: bool) -> None:
        self._as_vllm = as_vllm
        self.exact = True

    @abstractmethod
    def body(self, given: Json) -> Json: ...


class _FromChat(_Converter):
    def body(self, given: Json) -> Json:
        for message in given["messages"]:
            if len(message) > 2 or not isinstance(message.get("content"), str):
                parts = message["content"] if isinstance(message.get("content"), list) else ()
                self.exact &= not message.get("images") and all(
                    part.keys() <= _IN_A_TEXT_PART for part in parts
                )
        return {name: value for name, value in given.items() if name not in ("stream", "stream_options")}


class _FromMessage(_Converter):
    def body(self, given: Json) -> Json:
        body = {"chat_template_kwargs": given.get("chat_template_kwargs")}
        system = [{"role": "system", "content": given["system"]}] if given.get("system") else []
        body["messages"] = [one for message in system + given["messages"] for one in self._messages(message)]
        body["tools"] = [self._tool(tool) for tool in given.get("tools", ())] or None
        if choice := given.get("tool_choice"):
            body["tool_choice"] = _TOOL_CHOICES.get(choice["type"], "required")
            body["parallel_tool_calls"] = False if choice.get("disable_parallel_tool_use") else None
        is_off = given.get("thinking", {}).get("type") == "disabled"
        if self._as_vllm:
            body["reasoning_effort"] = "none" if is_off else given.get("output_config", {}).get("effort")
        return body

    def _tool(self, tool: Json) -> Json:
        described = {
            name: tool[name] for name in ("name", "description", "strict", "defer_loading") if name in tool
        }
        return {"type": "function", "function": described | {"parameters": tool.get("input_schema", {})}}

    def _messages(self, message: Json) -> Iterator[Json]:
        role, content = message["role"], message["content"]
        blocks = [{"type": "text", "text": content}] if isinstance(content, str) else content
        if role == "system":
            yield {
                "role": role,
                "content": "".join(_BILLING_LINE.sub("", one) for one in self._texts(blocks)),
            }
            return
        rest, reasoning, calls = [], "", []
        for block in blocks:
            if block["type"] == "tool_result":
                result = block.get("content") or ""
                text = result if isinstance(result, str) else "\n".join(self._texts(result))
                yield {"role": "tool", "tool_call_id": block["tool_use_id"], "content": text}
            elif block["type"] == "tool_use":
                arguments = msgspec.json.encode(block.get("input") or {}).decode()
                calls.append(_call(block["id"], block["name"], arguments))
            elif block["type"] == "thinking":
                reasoning += block["thinking"]
            elif block["type"] != "redacted_thinking":
                rest.append(block)
        if (texts := self._texts(rest)) or reasoning or calls:
            yield _message(role, texts, reasoning, calls)

    def _texts(self, blocks: list[Json]) -> list[str]:
        texts = [block["text"] for block in blocks if block["type"] == "text"]
        self.exact &= len(texts) == len(blocks)
        return texts


class _FromResponse(_Converter):
    def body(self, given: Json) -> Json:
        body = {
            name: given.get(name) for name in ("chat_template_kwargs", "tool_choice", "parallel_tool_calls")
        }
        body["messages"] = self._messages(given)
        body["tools"] = [one for tool in given.get("tools", ()) for one in self._tools(tool)] or None
        body["reasoning_effort"] = given.get("reasoning", {}).get("effort")
        return body

    def _tools(self, tool: Json) -> Iterator[Json]:
        """Engines show the model no other kind of tool, apart from a `custom` one on vLLM."""
        if tool["type"] == "function":
            yield {"type": "function", "function": {name: tool[name] for name in tool if name != "type"}}
        elif tool["type"] == "namespace" and self._as_vllm:
            for inner in tool["tools"]:
                yield from self._tools(inner | {"name": _flat_name(tool["name"], inner["name"])})

    def _messages(self, given: Json) -> list[Json]:
        items = (
            [{"role": "user", "content": given["input"]}]
            if isinstance(given["input"], str)
            else given["input"]
        )
        messages = [_message("system", [given["instructions"]])] if given.get("instructions") else []
        for item in items:
            kind = item.get("type") or ("message" if "role" in item else None)
            if kind == "function_call":
                name = _flat_name(item.get("namespace") if self._as_vllm else None, item["name"])
                _add_to_turn(messages, tool_calls=[_call(item["call_id"], name, item["arguments"])])
            elif kind == "function_call_output":
                messages.append(
                    _message("tool", self._texts(item["output"])) | {"tool_call_id": item["call_id"]}
                )
            elif kind == "reasoning":
                reasoning = "".join(self._texts(item.get("content") or item.get("summary") or []))
                _add_to_turn(messages, reasoning=reasoning, reasoning_content=reasoning)
            elif kind == "message" and item["role"] == "assistant":
                _add_to_turn(messages, content="".join(self._texts(item["content"])))
            elif kind == "message":
                messages.append(_message(item["role"], self._texts(item["content"])))
            else:
                self.exact = False
        return messages

    def _texts(self, content: str | list[Json]) -> list[str]:
        if isinstance(content, str):
            return [content]
        texts = [part["text"] for part in content if "text" in part]
        self.exact &= len(texts) == len(content)
        return texts


_CONVERTERS: dict[Route, type[_Converter]] = {CHAT: _FromChat, MESSAGE: _FromMessage, RESPONSE: _FromResponse}


def _add_to_turn(messages: list[Json], **fields: Any) -> None:
    """The items of one turn, its reasoning, text and calls, make one message."""
    if not messages or messages[-1]["role"] != "assistant":
        messages.append(_message("assistant", []))
    if calls := fields.pop("tool_calls", None):
        messages[-1].setdefault("tool_calls", []).extend(calls)
    elif any(map(messages[-1].get, fields)):
        messages.append(_message("assistant", []))
    messages[-1] |= fields


def _message(role: str, texts: list[str], reasoning: str = "", calls: list[Json] | None = None) -> Json:
    parts = [{"type": "text", "text": text} for text in texts]
    message: Json = {"role": role, "content": parts if len(texts) > 1 else "".join(texts)}
    if reasoning:  # vLLM's name for it, and llama.cpp's
        message["reasoning"] = message["reasoning_content"] = reasoning
    return message | {"tool_calls": calls} if calls else message


def _call(name_of_call: str, name: str, arguments: str) -> Json:
    return {"id": name_of_call, "type": "function", "function": {"name": name, "arguments": arguments}}


def _flat_name(namespace: str | None, name: str) -> str:
    return f"{namespace}__{name}" if namespace else name


def with_answer(request: Request, reasoning: str, text: str) -> Request:
    """The request with an unfinished answer as its last message, in the words of its own API."""
    body = request.body
    if request.route is RESPONSE:
        items = (
            [{"role": "user", "content": body["input"]}] if isinstance(body["input"], str) else body["input"]
        )
        if reasoning:
            thought = [{"type": "reasoning_text", "text": reasoning}]
            items = [*items, {"type": "reasoning", "summary": [], "content": thought}]
        if text:
            said = [{"type": "output_text", "text": text}]
            items = [*items, {"type": "message", "role": "assistant", "content": said}]
        return request.with_fields(input=items)
    if request.route is MESSAGE:
        blocks = [{"type": "thinking", "thinking": reasoning, "signature": ""}] if reasoning else []
        last = {"role": "assistant", "content": [*blocks, {"type": "text", "text": text}] if text else blocks}
    else:
        last = _message("assistant", [text], reasoning)
    return request.with_fields(messages=[*body["messages"], last])


def with_past_answer(chat: Request, reasoning: str, text: str) -> Iterator[Request]:
    """The chat with a finished answer. Many templates keep reasoning only until the user speaks again."""
    answer, call = _message("assistant", [text], reasoning), _call("call00001", "tool", "{}")
    result = {"role": "tool", "tool_call_id": call["id"], "content": "."}
    for more in ([answer | {"tool_calls": [call]}, result], [answer, _message("user", ["."])]):
        yield chat.with_fields(messages=[*chat.body["messages"], *more])
