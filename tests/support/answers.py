"""One turn with tools in each API's words, and a strict reading of the stream that answers it."""

import json
from dataclasses import dataclass, field

CHAT, MESSAGES, RESPONSES = ROUTES = "/v1/chat/completions", "/v1/messages", "/v1/responses"
SCHEMA = {"type": "object", "properties": {"file": {"type": "string"}}}


def turn(path, text, limit=1000, **more):
    """A streamed request with one tool, `read`."""
    messages = [{"role": "user", "content": text}]
    function = {"name": "read", "description": "Reads a file", "parameters": SCHEMA}
    bodies = {
        CHAT: {
            "messages": messages,
            "max_tokens": limit,
            "tools": [{"type": "function", "function": function}],
            "stream_options": {"include_usage": True},
        },
        MESSAGES: {
            "messages": messages,
            "max_tokens": limit,
            "tools": [{"name": "read", "description": "Reads a file", "input_schema": SCHEMA}],
        },
        RESPONSES: {
            "input": messages,
            "max_output_tokens": limit,
            "tools": [{"type": "function", **function}],
            "store": False,
        },
    }
    body = {"stream": True} | bodies[path] | more
    return body if body["stream"] else {name: body[name] for name in body if name != "stream_options"}


@dataclass
class Answer:
    reasoning: str = ""
    text: str = ""
    calls: list = field(default_factory=list)  # the name and the arguments of each
    finished: bool = False
    tokens: tuple = ()  # of the prompt, and of the answer
    error: dict | None = None

    def add(self, kind, added):
        if kind == "arguments":
            self.calls[-1][1] += added
        else:
            setattr(self, kind, getattr(self, kind) + added)


def events_in(data):
    """Those that are whole. Each must be named for its type, if it has one."""
    events = []
    for block in data.decode().split("\n\n")[:-1]:
        fields = dict(line.split(": ", 1) for line in block.splitlines() if line and not line.startswith(":"))
        if fields.get("data", "").startswith("{"):
            events.append(json.loads(fields["data"]))
            assert fields.get("event") == events[-1].get("type"), block
    return events


def read_stream(path, data):
    """Raises `AssertionError` unless the stream is well formed as far as it goes."""
    answer = Answer()
    {CHAT: _chat, MESSAGES: _message, RESPONSES: _response}[path](events_in(data), answer)
    if path == CHAT:
        answer.finished &= data.endswith(b"data: [DONE]\n\n")
    return answer


def _chat(events, answer):
    ids = set()
    for position, event in enumerate(events):
        if "error" in event:
            answer.error = event["error"]
            continue
        assert event["id"] == events[0]["id"] and not answer.error
        if usage := event.get("usage"):
            answer.tokens = usage["prompt_tokens"], usage["completion_tokens"]
        for choice in event["choices"]:
            delta = choice["delta"]
            assert ("role" in delta) == (position == 0) and not answer.finished
            answer.add("reasoning", delta.get("reasoning_content") or delta.get("reasoning") or "")
            answer.add("text", delta.get("content") or "")
            for call in delta.get("tool_calls") or ():
                if "id" in call:
                    assert call["id"] not in ids
                    ids.add(call["id"])
                    answer.calls.append([call["function"]["name"], ""])
                assert call["index"] == len(answer.calls) - 1
                answer.add("arguments", call["function"]["arguments"])
            answer.finished = choice["finish_reason"] is not None


def _message(events, answer):
    kinds, block = [], None
    for position, event in enumerate(events):
        assert not (answer.finished or answer.error)
        if event["type"] == "error":
            answer.error = event["error"]
            continue
        assert (event["type"] == "message_start") == (position == 0)
        match event["type"]:
            case "content_block_start":
                assert block is None and event["index"] == len(kinds)
                block = event["content_block"]["type"]
                assert block == "tool_use" or block not in kinds
                kinds.append(block)
                answer.calls += [[event["content_block"]["name"], ""]] if block == "tool_use" else []
            case "content_block_delta" if event["delta"]["type"] != "signature_delta":
                assert event["index"] == len(kinds) - 1
                kind, name = {
                    "thinking": ("reasoning", "thinking"),
                    "text": ("text", "text"),
                    "tool_use": ("arguments", "partial_json"),
                }[block]
                answer.add(kind, event["delta"][name])
            case "content_block_stop":
                assert block and event["index"] == len(kinds) - 1
                block = None
            case "message_delta" if event["delta"]["stop_reason"]:
                usage = event["usage"]
                prompt = usage["input_tokens"] + usage.get("cache_read_input_tokens", 0)
                answer.tokens = prompt + usage.get("cache_creation_input_tokens", 0), usage["output_tokens"]
            case "message_stop":
                assert block is None and answer.tokens
                answer.finished = True


def _response(events, answer):
    done, item, content = [], None, ""
    assert [event["sequence_number"] for event in events] == list(range(len(events)))
    assert len({event["response"]["id"] for event in events if "response" in event}) <= 1
    for position, event in enumerate(events):
        kind = event["type"].removeprefix("response.")
        assert (kind == "created") == (position == 0) and not answer.finished
        if "item_id" in event:
            assert (event["item_id"], event["output_index"]) == (item["id"], len(done))
        if kind == "output_item.added":
            assert item is None and event["output_index"] == len(done)
            item, content = event["item"], ""
            assert item["type"] == "function_call" or item["type"] not in [one["type"] for one in done]
            answer.calls += [[item["name"], ""]] if item["type"] == "function_call" else []
        elif kind.endswith(".delta"):
            content += event["delta"]
            answer.add(
                {"reasoning": "reasoning", "message": "text"}.get(item["type"], "arguments"), event["delta"]
            )
        elif kind == "output_item.done":
            assert event["item"]["id"] == item["id"]
            item = event["item"]
            assert content == (item["arguments"] if "arguments" in item else _text_of(item))
            done, item = [*done, item], None
        elif kind in ("completed", "incomplete"):
            assert item is None and event["response"]["output"] == done
            usage = event["response"]["usage"]
            answer.finished, answer.tokens = True, (usage["input_tokens"], usage["output_tokens"])
        elif kind == "error":
            answer.error = event["error"]


def _text_of(item):
    """Ollama gives reasoning as a summary."""
    return (item.get("content") or item["summary"])[0]["text"]


def read_whole(path, body):
    """The same reading of an answer that wasn't streamed."""
    answer, usage = Answer(finished=True), body["usage"]
    if path == CHAT:
        message = body["choices"][0]["message"]
        answer.reasoning = message.get("reasoning_content") or message.get("reasoning") or ""
        answer.text = message["content"] or ""
        functions = [call["function"] for call in message.get("tool_calls") or ()]
        answer.calls = [[one["name"], one["arguments"]] for one in functions]
        answer.tokens = usage["prompt_tokens"], usage["completion_tokens"]
        return answer
    for part in body["content" if path == MESSAGES else "output"]:
        if "name" in part:
            answer.calls.append([part["name"], part.get("arguments") or json.dumps(part["input"])])
        else:
            said = _text_of(part) if path == RESPONSES else part[part["type"]]
            answer.add("text" if part["type"] in ("text", "message") else "reasoning", said)
    answer.tokens = (
        usage["input_tokens"] + (usage.get("cache_read_input_tokens") or 0),
        usage["output_tokens"],
    )
    return answer
