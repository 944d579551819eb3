"""A stand-in engine that answers any prompt with one token: `python -m benchmarks.prompt_reader PORT KIND`.

Its tokenizer and its template cost next to nothing, but their answers are as large as real ones.
"""

import sys

import msgspec
import uvloop
from aiohttp import web

from benchmarks.stand_in import MODEL
from dispatcher.model_apis.base import event_of

CONTEXT = 2**21


class Asked(msgspec.Struct):
    messages: list[dict[str, msgspec.Raw]] = []
    stream: bool = False


def stream(*events):
    last = b"" if "type" in events[0] else b"data: [DONE]\n\n"
    reply = web.Response(body=b"".join(map(event_of, events)) + last, content_type="text/event-stream")
    reply.enable_chunked_encoding()
    return reply


def message(size):
    counts = {"input_tokens": size, "output_tokens": 1}
    return stream(
        {"type": "message_start", "message": {"id": "1", "content": [], "usage": counts}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": " w"}},
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "max_tokens"}, "usage": counts},
        {"type": "message_stop"},
    )


def response(size):
    counts = {"input_tokens": size, "output_tokens": 1}
    return stream(
        {"type": "response.created", "response": {"id": "1", "output": []}},
        {"type": "response.output_item.added", "item": {"id": "2", "type": "message"}},
        {"type": "response.output_text.delta", "delta": " w"},
        {"type": "response.completed", "response": {"id": "1", "status": "completed", "usage": counts}},
    )


def answer(kind, path, body):
    size = len(body) // 4
    usage = {
        "choices": [],
        "usage": {"prompt_tokens": size, "completion_tokens": 1, "total_tokens": size + 1},
    }
    head = {"id": "1", "object": "chat.completion.chunk", "created": 1, "model": MODEL}
    choice = {"index": 0, "finish_reason": "length"}
    match kind, path:
        case _, "/health":
            return {}
        case _, "/v1/models":
            return {"data": [{"id": MODEL, "object": "model", "owned_by": kind, "max_model_len": CONTEXT}]}
        case _, "/v1/chat/completions" if msgspec.json.decode(body, type=Asked).stream:
            return stream(head | {"choices": [choice | {"delta": {"content": " w"}}]}, head | usage)
        case "vllm", "/v1/chat/completions":  # by this an agent learns that answers with tools can be paused
            return web.json_response({"error": {"message": "bad prompt_token_ids"}}, status=400)
        case _, "/v1/messages":
            return message(size)
        case _, "/v1/responses" if msgspec.json.decode(body, type=Asked).stream:
            return response(size)
        case "vllm", "/v1/completions":
            return stream({"choices": [choice | {"text": " w", "token_ids": [7]}]}, usage)
        case "vllm", "/tokenize":
            return msgspec.Raw(
                b'{"count":%d,"max_model_len":%d,"tokens":[%b1]}' % (size + 1, CONTEXT, b"7340," * size)
            )
        case "vllm", "/detokenize":
            return {"prompt": "assistant\n"}
        case "llamacpp", "/props":
            return {"model_alias": MODEL, "total_slots": 4, "default_generation_settings": {"n_ctx": CONTEXT}}
        case "llamacpp", "/apply-template":
            texts = [
                memoryview(one["content"])[1:-1] for one in msgspec.json.decode(body, type=Asked).messages
            ]
            return msgspec.Raw(b'{"prompt":"%b"}' % b"\\n".join(texts))
        case "llamacpp", "/completion":
            counts = {"tokens_predicted": 1, "tokens_evaluated": size}
            last = {"content": "", "stop": True, "stop_type": "limit"}
            return stream(counts | {"content": " w", "tokens": [7], "stop": False}, counts | last)
    return web.json_response({}, status=404)


def main(port, kind):
    async def serve(request):
        given = answer(kind, request.path, await request.read())
        if isinstance(given, web.Response):
            return given
        return web.Response(body=msgspec.json.encode(given), content_type="application/json")

    app = web.Application(client_max_size=2**26)
    app.router.add_route("*", "/{path:.*}", serve)
    web.run_app(app, host="127.0.0.1", port=port, access_log=None, print=None, loop=uvloop.new_event_loop())


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
