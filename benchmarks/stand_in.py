"""An engine that costs next to nothing, and speaks as vLLM does: `python -m benchmarks.stand_in PORT PHASES`.

An answer's first token comes at once, and the others at `PACE`. With one phase, all answers get their tokens
together, as from a batch. With more they take turns, so that each token wakes its reader by itself.
Given tools, it spends the second half of its answer on a call.
"""

import asyncio
import itertools
import sys
import time

import msgspec
import uvloop

from tests.support.programs import free_port
from tests.support.standalone import Server

MODEL, PACE, CONTEXT = "chat", 50, 2**17

_STREAM = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
_WHOLE = b"HTTP/1.1 %b\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%b"
_HEAD = b'data: {"id":"cmpl-8f14e45fceea167a","object":"%b","created":1700000000,"model":"chat","choices":['
_CHAT, _TEXT = _HEAD % b"chat.completion.chunk", _HEAD % b"text_completion"
_USAGE = b'"usage":{"prompt_tokens":%d,"total_tokens":%d,"completion_tokens":%d}}\n\n'
_CALL = b'"tool_calls":[{"index":0,%b"arguments":" w%d"}}]'
_NAMED, _UNNAMED = b'"id":"call_1","type":"function","function":{"name":"edit",', b'"function":{'
_FIXED = {
    b"/health": {},
    b"/v1/models": {"data": [{"id": MODEL, "object": "model", "owned_by": "vllm", "max_model_len": CONTEXT}]},
    b"/detokenize": {"prompt": "assistant\n"},
}


class StandIn(Server):
    def __init__(self, folder, phases):
        port = free_port()
        super().__init__(folder, port, [sys.executable, "-m", "benchmarks.stand_in", str(port), str(phases)])


class Asked(msgspec.Struct):
    max_tokens: int = 1
    stream: bool = False
    stream_options: dict[str, bool] | None = None
    tools: list[msgspec.Raw] = []


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


def answer(chat, prompt, tokens, tools, counts):
    call_at = tokens // 2 + 1 if tools else tokens + 1
    for count in range(1, tokens + 1):
        usage = _USAGE % (prompt, prompt + count, count)
        counted = usage if counts else b'"usage":null}\n\n'
        end = b'"logprobs":null,"finish_reason":%b}]' % (b'"length"' if count == tokens else b"null")
        if count >= call_at:
            call = _CALL % (_NAMED if count == call_at else _UNNAMED, count)
            event = b'%b{"index":0,"delta":{%b},%b,%b' % (_CHAT, call, end, counted)
        elif chat:
            event = b'%b{"index":0,"delta":{"content":" w%d"},%b,%b' % (_CHAT, count, end, counted)
        else:
            event = b'%b{"index":0,"text":" w%d",%b,%b' % (_TEXT, count, end, counted)
        if count < tokens:
            yield chunk(event)
    last = (_CHAT if chat else _TEXT) + b"]," + usage
    yield chunk(event) + chunk(last) + chunk(b"data: [DONE]\n\n") + chunk(b"")


class Connection(asyncio.Protocol):
    def __init__(self, writing):
        self._writing, self._received = writing, b""

    def connection_made(self, transport):
        self._transport = transport

    def connection_lost(self, error):
        self._writing.pop(self._transport, None)

    def data_received(self, data):
        self._received += data
        head, complete, body = self._received.partition(b"\r\n\r\n")
        length = int(head.lower().partition(b"content-length:")[2].partition(b"\r")[0] or 0)
        if complete and len(body) >= length:
            self._received = b""
            self._closes = b"connection: close" in head.lower()
            self._serve(head.split()[1], body)

    def _serve(self, path, body):
        status, prompt = b"200 OK", len(body) // 4
        if path.endswith(b"completions") and (asked := msgspec.json.decode(body, type=Asked)).stream:
            counts = (asked.stream_options or {}).get("continuous_usage_stats")
            events = answer(b"chat" in path, prompt, asked.max_tokens, asked.tools, counts)
            self._writing[self._transport] = self._and_close(events) if self._closes else events
            self._transport.write(_STREAM + next(events))
            return
        if path == b"/tokenize":
            whole = b'{"max_model_len":%d,"tokens":[%b1]}' % (CONTEXT, b"734," * prompt)
        elif path in _FIXED:
            whole = msgspec.json.encode(_FIXED[path])
        else:
            status, whole = b"404 Not Found", b"{}"
        self._transport.write(_WHOLE % (status, len(whole), whole))

    def _and_close(self, events):
        for event in events:
            if event.endswith(chunk(b"")):
                asyncio.get_running_loop().call_soon(self._transport.close)
            yield event


async def main(port, count):
    phases = [{} for _ in range(count)]
    turns = itertools.cycle(phases)
    await asyncio.get_running_loop().create_server(
        lambda: Connection(next(turns)), "127.0.0.1", port, backlog=2048
    )
    due = time.monotonic()
    for writing in itertools.cycle(phases):
        due = max(due + 1 / PACE / count, time.monotonic() - 0.1)
        await asyncio.sleep(due - time.monotonic())
        for transport, events in list(writing.items()):
            if (event := next(events, None)) and not transport.is_closing():
                transport.write(event)
            else:
                del writing[transport]


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]), int(sys.argv[2])))
