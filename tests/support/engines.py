"""A deterministic LLM engine that speaks as llama.cpp, vLLM, SGLang or Ollama, with their awkward habits.

Its model repeats the last message, or what comes before `=>` in a prompt, in tokens of one to three
bytes. It reads its place from the context alone, so a resume that is wrong by a byte derails it.
"""

import asyncio
import json
import threading
from dataclasses import dataclass

from aiohttp import web

from tests.support.programs import free_port

KINDS = ["llamacpp", "vllm", "sglang", "ollama"]
EOS = 2
PAUSE = "⏸"  # the model waits before this character while `engine.paused`


def tokenize(text):
    return [256 + byte for byte in f" {text}".encode()]  # the space is SentencePiece's habit


def detokenize(ids):
    return b"".join(b"</s>" if one == EOS else one.to_bytes(4).lstrip(b"\0")[1:] for one in ids)


def render(body):
    opened = "<think>\n" if body.get("chat_template_kwargs", {}).get("think") else ""
    return f"{body['messages'][-1]['content']}=>{opened}"


def sse(*events):
    """Events as the Responses API and Anthropic's write them, or with no `type` as a chat's are."""
    return [
        (f"event: {event['type']}\n" if "type" in event else "").encode()
        + b"data: %s\n\n" % json.dumps(event).encode()
        for event in events
    ]


async def respond(request, answer):
    """A whole body in bytes, a status with its JSON, or a stream's writes, among which a number is a wait."""
    if isinstance(answer, bytes):
        return web.Response(body=answer, content_type="application/json")
    if isinstance(answer, tuple):
        status, body, *headers = answer
        return web.json_response(body, status=status, headers=dict(*headers))
    if answer == "hang up":
        request.transport.close()
        return web.Response()
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    for write in answer:
        await (response.write(write) if isinstance(write, bytes) else asyncio.sleep(write))
    return response


@dataclass
class Event:
    text: str  # empty for part of a character, and for the end of the turn
    id: int
    count: int
    finish: str | None


class ScriptedEngine:
    """`with ScriptedEngine("vllm") as engine:` then give `engine.backend` to an agent."""

    def __init__(self, kind="llamacpp", api_key=None):
        self.kind, self.api_key = kind, api_key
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
        if self.api_key and request.headers.get("Authorization") != f"Bearer {self.api_key}":
            return web.json_response({"error": "wrong key"}, status=401)
        body = await request.json() if request.can_read_body else {}
        if body:
            self.peers.append(request.transport.get_extra_info("peername")[1])
        if request.path in self.routes and (answer := self.routes[request.path](body)) is not None:
            return await respond(request, answer)
        if self.router is not None and (answer := self._route(request, body)):
            return web.json_response(answer, status=400 if "error" in answer else 200)
        if isinstance(body.get("temperature", body.get("options", {}).get("temperature")), str):
            return web.json_response({"error": {"message": "temperature must be a number"}}, status=400)
        if not body.get("stream"):
            answer = self._answer(request.path, body)
            return web.json_response(answer, status=404 if answer is None else 200)

        context, size = self._context(body)
        if size >= self.context:
            error = {"message": "the context is full", "type": "exceed_context_size_error"}
            return web.json_response({"error": error}, status=400)
        self.requests.append(body)
        own = {"/completion": self._llamacpp, "/api/generate": self._ollama, "/api/chat": self._ollama}
        speak = own.get(request.path, self._openai)
        response = web.StreamResponse()
        self.active += 1
        try:
            await response.prepare(request)
            async for event in speak(body, context, size):
                line = json.dumps(event, ensure_ascii=False).encode()
                await response.write(line + b"\n" if speak == self._ollama else b"data: %s\n\n" % line)
        except ConnectionError:
            pass
        finally:
            self.active -= 1
        return response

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
                return {"model_path": "/models/parrot.gguf", "eos_token": "</s>", **self.facts}
            case "llamacpp", "/apply-template":
                return {"prompt": render(body)}
            case "llamacpp", "/tokenize":
                return {"tokens": tokenize(body["content"])}
            case _, "/v1/models":
                return {"data": [{"id": "parrot"}], **self.facts}
            case "ollama", "/v1/chat/completions" if body.get("_debug_render_only"):
                return {"_debug_info": {"rendered_template": render(body)}}
            case _, "/v1/chat/completions" | "/v1/completions":
                return {"usage": {"prompt_tokens": self._context(body)[1]}}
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
            case "ollama", "/api/chat" | "/api/generate" if body["_debug_render_only"]:
                text = render(body) if "messages" in body else body["prompt"]
                return {"_debug_info": {"rendered_template": text}}
        return None

    def _context(self, body):
        """The bytes that the model sees, and how many tokens they are."""
        if "messages" in body:
            *earlier, last = body["messages"]
            if body.get("continue_final_message"):
                kept = last["content"].rstrip() if self.kind == "vllm" else last["content"]
                ids = tokenize(render({"messages": earlier}) + kept)
            else:
                ids = tokenize(render(body))
        else:
            parts = [body["prompt"]] if isinstance(body["prompt"], str) else body["prompt"]
            ids = [one for part in parts for one in (tokenize(part) if isinstance(part, str) else [part])]
        return detokenize(ids), len(ids)

    async def _generate(self, context, size, limit):
        script, _, written = context[1:].partition(b"=>")
        written = written.removeprefix(b"<think>\n") if not script.startswith(b"<think>\n") else written
        at = len(written)
        if not script.startswith(written):
            script, at = b"[derailed]", 0
        limit = min(max(limit, 1) if limit is not None else self.context, self.context - size)
        unsent = b""
        for count in range(1, limit + 1):
            if self.drop_after is not None and count > self.drop_after:
                return
            token = script[at : at + 1 + (at * 7 // 5) % 3]
            while self.paused and PAUSE.encode() in script[max(0, at - 2) : at + len(token) + 2]:
                await asyncio.sleep(0.01)
            if not token:
                yield Event("", EOS, count, "stop")
                return
            at, unsent = at + len(token), unsent + token
            try:
                text, unsent = unsent.decode(), b""
            except UnicodeDecodeError:
                text = ""
            yield Event(text, int.from_bytes(b"\1" + token), count, "length" if count == limit else None)

    async def _llamacpp(self, body, context, size):
        common = {"stop": False, "tokens_evaluated": size}
        progress = {"total": size, "cache": 0, "processed": 0}
        yield {**common, "content": "", "tokens": [0], "tokens_predicted": 0, "prompt_progress": progress}
        async for event in self._generate(context, size, body.get("n_predict")):
            common["tokens_predicted"] = event.count
            if event.text or event.id == EOS:  # the earlier ids of a character are never sent
                yield {**common, "content": event.text, "tokens": [event.id]}
            if event.finish:
                kind = "limit" if event.finish == "length" else "eos"
                yield {**common, "content": "", "tokens": [], "stop": True, "stop_type": kind}

    async def _ollama(self, body, context, size):
        def said(text):
            return (
                {"message": {"role": "assistant", "content": text}}
                if "messages" in body
                else {"response": text}
            )

        async for event in self._generate(context, size, body["options"].get("num_predict")):
            if event.text:
                yield {**said(event.text), "done": False}
            if event.finish:
                counts = {"eval_count": event.count, "prompt_eval_count": size}
                yield {**said(""), "done": True, "done_reason": event.finish, **counts}

    async def _openai(self, body, context, size):
        chat, total = "messages" in body, 0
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
                if body.get("return_token_ids"):
                    choice["token_ids"] = [event.id]
                continuous = body["stream_options"].get("continuous_usage_stats")
                yield {"choices": [choice], "usage": usage if continuous else None}
                first = False
        if total:
            yield {"choices": [], "usage": usage}
