"""Requests to the other APIs as the chats, or the completions, that engines make of them.

An answer begins on the engine's own route. The chat tells whether it could be resumed and how long its prompt
is, and takes its place where that route can't do what the chat route can.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from dispatcher.protocol.generation import (
    CHAT,
    COMPLETION,
    LLAMA_COMPLETION,
    MESSAGE,
    OLLAMA_CHAT,
    OLLAMA_GENERATE,
    RESPONSE,
    BadRequest,
    Kind,
    Request,
    read_request,
)

Json = dict[str, Any]

# Claude Code stamps each request anew, which would defeat the cache, so engines leave this out.
_BILLING_LINE = re.compile(r"\Ax-anthropic-billing-header:(\s*\w+=[^;]*;)*")
_MESSAGE_PARAMETERS = ("temperature", "top_p", "top_k", "chat_template_kwargs", "cache_salt", "metadata")
_NOT_IN_A_CHAT = (
    "input",
    "instructions",
    "tools",
    "max_output_tokens",
    "reasoning",
    "text",
    "include",
    "store",
)
_ONLY_RESPONSES_DO = ("previous_input_messages", "prompt", "max_tool_calls")
_TOOL_CHOICES = {"auto": "auto", "none": "none"}


@dataclass
class Asked:
    """A client's request, as the engine is asked it."""

    request: Request
    exact: bool = True  # false: it leaves out something that the engine may read
    # By the one name that a chat has for it, each tool's namespace and name.
    grouped: dict[str, tuple[str, str]] = field(default_factory=dict)


def as_chat(request: Request, namespaces: bool = False) -> Asked | None:
    """None for a request that is no conversation, or is too misshapen to read. The engine will say why."""
    if not request.kind.relayed:
        return Asked(request)
    if request.kind not in _CONVERTERS:
        return None
    converter = _CONVERTERS[request.kind](namespaces)
    try:
        body = converter.body(request.body) | {"max_tokens": request.limit, "stream": request.stream}
        chat = replace(read_request(converter.kind, body), added=request.added)
    except (BadRequest, LookupError, TypeError, AttributeError):
        return None
    return Asked(chat, converter.exact and not request.references, converter.grouped)


class _Converter(ABC):
    kind = CHAT

    def __init__(self, namespaces: bool) -> None:
        self._namespaces = namespaces
        self.exact = True
        self.grouped: dict[str, tuple[str, str]] = {}

    @abstractmethod
    def body(self, given: Json) -> Json: ...


class _FromOllama(_Converter):
    def body(self, given: Json) -> Json:
        messages = given["messages"] if "messages" in given else [_message("user", [given["prompt"]])]
        self.exact = bool(given.get("messages") or given.get("prompt"))
        self.exact &= not any(map(given.get, ("format", "logprobs", "tools", "think")))
        self.exact &= not any(holder.get("images") for holder in (given, *messages))
        options = given.get("options", {})
        return {"messages": messages} | {
            name: options.get(name) for name in ("seed", "temperature", "mirostat")
        }


class _FromLlamaCpp(_Converter):
    kind = COMPLETION

    def body(self, given: Json) -> Json:
        self.exact = not any(map(given.get, ("return_tokens", "n_indent")))
        self.exact &= given.get("t_max_predict_ms", 0) <= 0
        return {name: given[name] for name in given if name not in LLAMA_COMPLETION.limits} | {
            "n": given.get("n_cmpl", given.get("n"))
        }


class _FromMessage(_Converter):
    def body(self, given: Json) -> Json:
        body = {name: given[name] for name in _MESSAGE_PARAMETERS if name in given}
        system = [{"role": "system", "content": given["system"]}] if given.get("system") else []
        body["messages"] = [one for message in system + given["messages"] for one in self._messages(message)]
        body["stop"] = given.get("stop_sequences")
        body["tools"] = [self._tool(tool) for tool in given.get("tools", ())] or None
        if choice := given.get("tool_choice"):
            body["tool_choice"] = _TOOL_CHOICES.get(choice["type"], "required")
            body["parallel_tool_calls"] = False if choice.get("disable_parallel_tool_use") else None
        self.exact &= given.get("thinking", {}).get("type") in (None, "enabled", "adaptive", "disabled")
        self.exact &= not given.get("output_format") and not given.get("output_config", {}).get("format")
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
        body = {name: value for name, value in given.items() if name not in _NOT_IN_A_CHAT}
        body["messages"] = self._messages(given)
        body["tools"] = [one for tool in given.get("tools", ()) for one in self._tools(tool)] or None
        body["reasoning_effort"] = given.get("reasoning", {}).get("effort")
        body["response_format"] = given.get("text", {}).get("format")
        body["logprobs"] = "message.output_text.logprobs" in given.get("include", ()) or None
        self.exact &= given.get("truncation") != "auto" and not any(map(given.get, _ONLY_RESPONSES_DO))
        return body

    def _tools(self, tool: Json) -> Iterator[Json]:
        """Engines show the model no other kind of tool, apart from a `custom` one on vLLM."""
        if tool["type"] == "function":
            yield {"type": "function", "function": {name: tool[name] for name in tool if name != "type"}}
        elif tool["type"] == "namespace" and self._namespaces:
            for inner in tool["tools"]:
                name = _flat_name(tool["name"], inner["name"])
                self.grouped[name] = tool["name"], inner["name"]
                yield from self._tools(inner | {"name": name})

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
                name = _flat_name(item.get("namespace") if self._namespaces else None, item["name"])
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


_CONVERTERS: dict[Kind, type[_Converter]] = {
    MESSAGE: _FromMessage,
    RESPONSE: _FromResponse,
    OLLAMA_CHAT: _FromOllama,
    OLLAMA_GENERATE: _FromOllama,
    LLAMA_COMPLETION: _FromLlamaCpp,
}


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
    if request.kind is RESPONSE:
        items = (
            [{"role": "user", "content": body["input"]}] if isinstance(body["input"], str) else body["input"]
        )
        if reasoning:
            thought = [{"type": "reasoning_text", "text": reasoning}]
            items = [*items, {"type": "reasoning", "summary": [], "content": thought}]
        if text:
            said = [{"type": "output_text", "text": text}]
            items = [*items, {"type": "message", "role": "assistant", "content": said}]
        return replace(request, body=body | {"input": items})
    if request.kind is MESSAGE:
        blocks = [{"type": "thinking", "thinking": reasoning, "signature": ""}] if reasoning else []
        last = {"role": "assistant", "content": [*blocks, {"type": "text", "text": text}] if text else blocks}
    else:
        last = _message("assistant", [text], reasoning)
    return replace(request, body=body | {"messages": [*body["messages"], last]})
