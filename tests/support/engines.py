"""A deterministic LLM engine that speaks as llama.cpp, vLLM, SGLang or Ollama, with their awkward habits.

Its model repeats the last message, or what comes before `=>` in a prompt, a byte for each
token. It reads its place from the context alone, so a resume that is wrong by a byte derails it.
"""

import asyncio
import json
import threading
from dataclasses import dataclass

from aiohttp import web

from dispatcher.model_apis.chat import ChatReader, ChatWriter
from dispatcher.model_apis.request import parse_request
from tests.support.programs import free_port, until

_GENERATIONS = ("/v1/chat/completions", "/v1/completions", "/api/chat", "/api/generate")
PAUSING = ["llamacpp", "vllm", "ollama"]
KINDS = [*PAUSING, "sglang"]
PAUSE = "⏸"  # the model waits before this character while `engine.paused`


def tokenize(text):
    return [256 + byte for byte in text.encode()]


def detokenize(ids):
    return bytes(one - 256 for one in ids)


def render(body):
    """A last assistant message is left open."""
    *earlier, last = body["messages"]
    if last["role"] == "assistant":
        return render({"messages": earlier}) + last["content"]
    return f"{last['content']}=>"


def sse(*events):
    """Events as the Responses API and Anthropic's write them, or with no `type` as a chat's are."""
    return [
        (f"event: {event['type']}\n" if "type" in event else "").encode()
        + b"data: %s\n\n" % json.dumps(event).encode()
        for event in events
    ]


async def respond(request, answer):
    """JSON in bytes, a status with its JSON, a content type with its bytes, or a stream's writes.

    Among those, a number is a wait, and a function is a condition to wait for.
    """
    if isinstance(answer, bytes):
        return web.Response(body=answer, content_type="application/json")
    if isinstance(answer, tuple) and isinstance(answer[0], str):
        return web.Response(body=answer[1], content_type=answer[0])
    if isinstance(answer, tuple):
        status, body, *headers = answer
        return web.json_response(body, status=status, headers=dict(*headers))
    if answer == "hang up":
        request.transport.close()
        return web.Response()
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    for write in answer:
        if isinstance(write, bytes):
            await response.write(write)
        else:
            await (until(write) if callable(write) else asyncio.sleep(write))
    return response


async def _body_of(request):
    if request.content_type != "multipart/form-data":
        return await request.json() if request.can_read_body else {}
    form = {}
    async for part in await request.multipart():
        data = bytes(await part.read())
        value = (part.filename, part.headers["Content-Type"], data) if part.filename else data.decode()
        form.setdefault(part.name, []).append(value)
    return form


@dataclass
class Event:
    text: str  # empty for part of a character, and for the end of the turn
    count: int
    finish: str | None


class ScriptedEngine:
    """`with ScriptedEngine("vllm") as engine:` then give `engine.backend` to an agent."""

    def __init__(self, kind="llamacpp", api_key=None):
        self.kind, self.authorization = kind, api_key and f"Bearer {api_key}"
        self.port = free_port()
        self.backend = {"name": "llamacpp"} if kind == "llamacpp" else {"name": "openai", "engine": kind}
        self.backend["url"] = f"http://127.0.0.1:{self.port}"
        self.facts = {}  # added to what it says about itself
        self.routes = {}  # by path: a function of the body that gives what `respond` takes, or None to pass
        self.peers = []  # the client's port, for each request with a body
        self.router = None  # set: it is llama-server's router, and this says which of its models are loaded
        self.context = 10**7
        self.status = None  # set: every request gets this status
        self.drop_after = None  # set: streams break off after this many tokens
        self.requests = []  # the body of each generation
        self.aborted = []
        self.active = 0
        self.paused = True
        self.pace = 0.0  # seconds for each token

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
        return self

    def __exit__(self, *exception):
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _start(self):
        app = web.Application(client_max_size=2**26)
        app.router.add_route("*", "/{path:.*}", self._handle)
        self._runner = web.AppRunner(app, handler_cancellation=True, access_log=None, shutdown_timeout=0.05)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def _handle(self, request):
        if self.status:
            return web.json_response({"error": {"message": "out of order"}}, status=self.status)
        if self.authorization and request.headers.get("Authorization") != self.authorization:
            return web.json_response({"error": "wrong key"}, status=401)
        body = await _body_of(request)
        if body:
            self.peers.append(request.transport.get_extra_info("peername")[1])
        if request.path in self.routes and (answer := self.routes[request.path](body)) is not None:
            return await respond(request, answer)
        if self.router is not None and (answer := self._route(request, body)):
            return web.json_response(answer, status=400 if "error" in answer else 200)
        if isinstance(body.get("temperature", body.get("options", {}).get("temperature")), str):
            if request.path.startswith("/api/"):
                return web.json_response({"error": "temperature must be a number"}, status=500)
            return web.json_response({"error": {"message": "temperature must be a number"}}, status=400)
        if request.path not in _GENERATIONS or body.get("_debug_render_only") or "n_probs" in body:
            answer = self._answer(request.path, body)
            return web.json_response(answer, status=404 if answer is None else 200)
        if self.kind == "vllm" and (refusal := self._refusal_of_probe(body)):
            return web.json_response({"error": {"message": refusal}}, status=400)

        context, size = self._context(body)
        if size >= self.context:
            error = {"message": "the context is full", "type": "exceed_context_size_error"}
            return web.json_response({"error": error}, status=400)
        self.requests.append(body)
        speak = self._ollama if request.path.startswith("/api/") else self._openai
        if not body.get("stream", speak == self._ollama):
            return web.json_response(
                await self._whole(body, [one async for one in speak(body, context, size)])
            )
        response = web.StreamResponse()
        try:
            await response.prepare(request)
            async for event in speak(body, context, size):
                line = json.dumps(event, ensure_ascii=False).encode()
                await response.write(line + b"\n" if speak == self._ollama else b"data: %s\n\n" % line)
        except ConnectionError:
            pass
        return response

    async def _whole(self, body, events):
        if "choices" not in events[-1]:
            return events[-1]
        reader = ChatReader(request := parse_request(_GENERATIONS["messages" not in body], body))
        pieces = reader.read_all(events)
        return ChatWriter(request, "own", "parrot", 0).whole(pieces, reader.outcome)

    def _route(self, request, body):
        """What a router answers by itself."""
        model = body.get("model") or request.query.get("model")
        if request.method == "GET" and not model:
            return {"role": "router", "model_path": "none", "data": [{"id": name} for name in self.router]}
        if model not in self.router:
            return {"error": {"message": f"model '{model}' not found"}}
        if not self.router[model] and request.query.get("autoload") == "false":
            return {"error": {"message": "model is not loaded"}}
        self.router[model] = True
        return None

    def _answer(self, path, body):
        match self.kind, path:
            case "llamacpp", "/health" | "/props":
                return {"model_path": "/models/parrot.gguf", "default_generation_settings": {}, **self.facts}
            case "llamacpp", "/apply-template":
                return {"prompt": render(body)}
            case "llamacpp", "/tokenize":
                return {"tokens": tokenize(body["content"])}
            case _, "/v1/models":
                return {"data": [{"id": "parrot", "owned_by": self.kind, **self._room()}], **self.facts}
            case "ollama", "/v1/chat/completions" if body.get("_debug_render_only"):
                return {"_debug_info": {"rendered_template": render(body)}}
            case "vllm", "/tokenize":
                text = render(body) if "messages" in body else body["prompt"]
                return {"tokens": tokenize(text), "max_model_len": self.context}
            case "vllm", "/detokenize":
                return {"prompt": detokenize(body["tokens"]).decode(errors="replace")}
            case ("sglang", "/get_server_info") | ("ollama", "/api/show"):
                return self.facts
            case "ollama", "/api/tags":
                return {"models": [{"name": "parrot", "digest": "a" * 64}]}
            case "ollama", "/api/ps":
                return {"models": [{"name": "parrot", "digest": "a" * 64, "context_length": self.context}]}
            case "sglang", "/abort_request":
                self.aborted.append(body["rid"])
                return {}
            case "ollama", "/api/chat" | "/api/generate" if body.get("_debug_render_only"):
                text = render(body) if "messages" in body else body["prompt"]
                return {"_debug_info": {"rendered_template": text}}
        return None

    def _room(self):
        return {"max_model_len": self.context} if self.kind == "vllm" else {}

    def _context(self, body):
        """The bytes that the model sees, and how many tokens they are."""
        given = (body.get("kv_transfer_params") or {}).get("prompt_token_ids")
        prompt = given or (render(body) if "messages" in body else body["prompt"])
        parts = [prompt] if isinstance(prompt, str) else prompt
        ids = [one for part in parts for one in (tokenize(part) if isinstance(part, str) else [part])]
        return detokenize(ids), len(ids)

    async def _generate(self, context, size, limit):
        script, _, written = context.partition(b"=>")
        rest = script[len(written) :] if script.startswith(written) else b"[derailed]"
        limit = min(max(limit, 1) if limit is not None else self.context, self.context - size)
        unsent = b""
        self.active += 1
        try:
            for at in range(limit):
                if self.drop_after is not None and at >= self.drop_after:
                    return
                while self.paused and rest.startswith(PAUSE.encode(), at):
                    await asyncio.sleep(0.01)
                if at == len(rest):
                    yield Event("", at + 1, "stop")
                    return
                unsent += rest[at : at + 1]
                try:
                    text, unsent = unsent.decode(), b""
                except UnicodeDecodeError:
                    text = ""
                if self.pace:
                    await asyncio.sleep(self.pace)
                yield Event(text, at + 1, "length" if at + 1 == limit else None)
        finally:
            self.active -= 1

    async def _ollama(self, body, context, size):
        def said(text):
            return (
                {"message": {"role": "assistant", "content": text}}
                if "messages" in body
                else {"response": text}
            )

        async for event in self._generate(context, size, body.get("options", {}).get("num_predict")):
            if event.text:
                yield {**said(event.text), "done": False}
            if event.finish:
                counts = {"eval_count": event.count, "prompt_eval_count": size}
                yield {**said(""), "done": True, "done_reason": event.finish, **counts}

    async def _openai(self, body, context, size):
        chat, total = "messages" in body, 0
        if body.get("return_progress"):
            yield {"choices": [], "prompt_progress": {"total": size, "cache": 0, "processed": 0}}
        for index in range(body.get("n", 1)):
            first = True
            async for event in self._generate(context, size, body.get("max_tokens", None if chat else 16)):
                total += 1
                usage = {"prompt_tokens": size, "completion_tokens": total, "total_tokens": size + total}
                choice = {"index": index, "finish_reason": event.finish, "text": event.text}
                if chat:
                    choice["delta"] = {"role": "assistant", "content": choice.pop("text")}
                if body.get("tools"):
                    call = {"index": 0, "function": {"arguments": choice["delta"].pop("content")}}
                    if first:
                        call |= {"id": "call-1", "type": "function"}
                        call["function"]["name"] = body["tools"][0]["function"]["name"]
                    choice["delta"]["tool_calls"] = [call]
                    choice["finish_reason"] = event.finish and "tool_calls"
                continuous = (body.get("stream_options") or {}).get("continuous_usage_stats")
                counts = {"timings": {"predicted_n": total}} if body.get("timings_per_token") else {}
                yield {"choices": [choice], "usage": usage if continuous else None, **counts}
                first = False
        if total and (not body.get("stream") or (body.get("stream_options") or {}).get("include_usage")):
            yield {"choices": [], "usage": usage}

    def _refusal_of_probe(self, body):
        """What vLLM says to the requests by which an agent gets to know it."""
        if (body.get("kv_transfer_params") or {}).get("prompt_token_ids") == [-1]:
            return "`kv_transfer_params['prompt_token_ids']` must be a list of non-negative integers"
        if body.get("min_tokens", 0) > self.context - self._context(body)[1]:
            return "min_tokens is too large"
        return "no logprobs here" if body.get("logprobs") == 10 else None
