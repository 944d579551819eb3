"""What the model routes and the LLM backends agree on: kinds of request, and their payloads."""

import re
from dataclasses import dataclass, field
from typing import Any

import msgspec

from dispatcher.protocol.prompt import Prompt, measure

TOO_LONG = "context_length_exceeded"  # the code of that refusal

_MAX_STOPS = 64
_MAX_STOP_LENGTH = 1024
_MAX_COUNT = 2**31 - 1  # engines keep counts in 32 bits
_LIMITS = ("max_completion_tokens", "max_tokens", "n_predict")
_AT_ONCE = re.compile(r"[0.]+[a-zµ]*")  # a `keep_alive` of no time
_NOTHING = msgspec.Raw(b"null")
_LOOK_UP = Prompt(1, limit=1)  # the tokenizer alone costs an engine next to nothing


class BadRequest(ValueError):
    """The payload is not a request for a model."""


@dataclass(frozen=True, slots=True, eq=False)
class Kind:
    """One of an engine's routes."""

    path: str
    inputs: tuple[str, ...]  # the fields that hold what the model reads
    limits: tuple[str, ...] = ()  # those that limit what it writes, if it writes; the first one given wins
    runs_model: bool = True
    relayed: bool = True  # it is neither a chat nor a completion
    engine: str = ""  # the one kind of engine that has it, as in `EngineFacts.kind`
    method: str = "POST"


CHAT = Kind("/v1/chat/completions", ("messages",), _LIMITS, relayed=False)
COMPLETION = Kind("/v1/completions", ("prompt",), _LIMITS, relayed=False)
RESPONSE = Kind("/v1/responses", ("input", "instructions", "previous_input_messages"), ("max_output_tokens",))
MESSAGE = Kind("/v1/messages", ("messages", "system"), ("max_tokens",))
MESSAGE_COUNT = Kind("/v1/messages/count_tokens", MESSAGE.inputs, runs_model=False)
EMBEDDING = Kind("/v1/embeddings", ("input", "messages", "content"))
RERANKING = Kind("/v1/rerank", ("query", "documents", "texts"))

OLLAMA, LLAMA_CPP = "ollama", "llamacpp"
OLLAMA_CHAT = Kind("/api/chat", ("messages",), ("num_predict",), engine=OLLAMA)
OLLAMA_GENERATE = Kind("/api/generate", ("prompt", "system", "suffix"), OLLAMA_CHAT.limits, engine=OLLAMA)
OLLAMA_EMBED = Kind("/api/embed", ("input",), engine=OLLAMA)
OLLAMA_SHOW = Kind("/api/show", (), runs_model=False, engine=OLLAMA)
OLLAMA_TAGS = Kind("/api/tags", (), runs_model=False, engine=OLLAMA, method="GET")
OLLAMA_LOADED = Kind("/api/ps", (), runs_model=False, engine=OLLAMA, method="GET")
OLLAMA_VERSION = Kind("/api/version", (), runs_model=False, engine=OLLAMA, method="GET")
LLAMA_COMPLETION = Kind("/completion", ("prompt",), ("n_predict", *_LIMITS[:2]), engine=LLAMA_CPP)
INFILL = Kind(
    "/infill",
    ("input_extra", "input_prefix", "prompt", "input_suffix"),
    LLAMA_COMPLETION.limits,
    engine=LLAMA_CPP,
)
PROPS = Kind("/props", (), runs_model=False, engine=LLAMA_CPP, method="GET")
KINDS = {
    kind.path: kind
    for kind in (
        CHAT,
        COMPLETION,
        RESPONSE,
        MESSAGE,
        MESSAGE_COUNT,
        EMBEDDING,
        RERANKING,
        Kind("/tokenize", ("content", "prompt", "messages"), runs_model=False),
        Kind("/detokenize", (), runs_model=False),
        OLLAMA_CHAT,
        OLLAMA_GENERATE,
        OLLAMA_EMBED,
        Kind("/api/embeddings", ("prompt",), engine=OLLAMA),
        OLLAMA_SHOW,
        OLLAMA_TAGS,
        OLLAMA_LOADED,
        OLLAMA_VERSION,
        LLAMA_COMPLETION,
        INFILL,
        PROPS,
    )
}


@dataclass(frozen=True, slots=True)
class Request:
    """A request body, with the fields that we interpret. The rest is the engine's to judge."""

    kind: Kind
    body: dict[str, Any]
    limit: int | None
    stream: bool
    stops: tuple[str, ...] = ()
    include_usage: bool = False
    added: dict[str, Any] = field(default_factory=dict)  # by the agent: parameters that no client may set

    @property
    def chat(self) -> bool:
        return self.kind is CHAT

    @property
    def whole(self) -> bool:
        """Whether the engine may be asked for one answer. We prefer a stream, which shows progress."""
        return not self.stream and (self.kind.relayed or "prompt_logprobs" in self.body)

    @property
    def references(self) -> list[str]:
        """The ids of earlier responses, and of their items, that the engine must remember."""
        if self.kind is not RESPONSE:
            return []
        items = self.body["input"] if isinstance(self.body.get("input"), list) else ()
        named = [item.get("id") for item in items if isinstance(item, dict) and _is_reference(item)]
        return [str(one) for one in (self.body.get("previous_response_id"), *named) if one]


class _Payload(msgspec.Struct):
    """The fields that show a job's payload to be a request for a model."""

    messages: msgspec.Raw = _NOTHING
    prompt: msgspec.Raw = _NOTHING
    route: str = ""
    body: msgspec.Raw = _NOTHING


def routed(payload: bytes) -> tuple[str, bytes]:
    """The route and the body of a payload that a user gave the jobs API. The route is "" for other work."""
    try:
        given = msgspec.json.decode(payload, type=_Payload)
    except (msgspec.DecodeError, RecursionError):
        return "", payload
    if given.route in KINDS and given.body != _NOTHING:
        return given.route, bytes(given.body)
    return CHAT.path if given.messages != _NOTHING else COMPLETION.path * (given.prompt != _NOTHING), payload


def parse_request(route: str, body: Any) -> Request:
    if route not in KINDS:
        raise BadRequest(
            "the payload must be an object with `messages` or `prompt`, or with a `body` and its `route`: "
            f"one of {', '.join(KINDS)}"
        )
    return read_request(KINDS[route], body)


def read_request(kind: Kind, given: Any) -> Request:
    if not isinstance(given, dict):
        raise BadRequest("the body must be a JSON object")
    body = {name: value for name, value in given.items() if value is not None}
    if kind.engine == OLLAMA:  # it matches names in any letter case, so `Options` would pass our checks
        body = {name.casefold(): value for name, value in body.items()}
    if not isinstance(stream := body.get("stream", kind.engine == OLLAMA), bool):
        raise BadRequest("`stream` must be true or false")
    if kind.engine == OLLAMA:
        return Request(kind, body, _ollama_limit(kind, body), stream and bool(kind.limits))
    if kind.engine == LLAMA_CPP:
        _check_choices(body, "n_cmpl", "n")
    if kind is RESPONSE and (body.get("background") or body.get("conversation")):
        raise BadRequest(
            "`background` and `conversation` aren't supported: use POST /v1/jobs and `previous_response_id`"
        )
    if kind.relayed:
        return Request(kind, body, _limit(kind, body), stream and bool(kind.limits))

    if kind is CHAT:
        _check_messages(body.get("messages"))
    else:
        body["prompt"] = _prompt(body.get("prompt"))
    _check_choices(body, "n")
    options = body.get("stream_options", {})
    if not isinstance(options, dict):
        raise BadRequest("`stream_options` must be an object")
    return Request(kind, body, _limit(kind, body), stream, _stops(body), bool(options.get("include_usage")))


def prompt_of(request: Request) -> Prompt:
    kind = request.kind
    if not kind.runs_model:
        return _LOOK_UP._replace(engine=kind.engine)
    if not kind.limits:  # it writes nothing, and leaves nothing in the cache
        return Prompt(measure(request.body).size, limit=1, engine=kind.engine)
    limit = None if request.limit is None else min(max(request.limit, 1) * answer_count(request), _MAX_COUNT)
    prompt = measure(request.body, limit)
    return prompt._replace(counted_at_end=request.whole, engine=kind.engine)


def request_in(route: str, payload: bytes) -> Request | None:
    """A job's payload, if that is a request for a model."""
    try:
        return parse_request(route, msgspec.json.decode(payload)) if route else None
    except BadRequest:
        return None


def prompt_count(request: Request) -> int:
    """A list with a token's id in it is one prompt: llama.cpp lets ids and texts take turns."""
    prompt = request.body.get("prompt")
    if request.chat or not isinstance(prompt, list):
        return 1
    return 1 if any(type(one) is int for one in prompt) else max(len(prompt), 1)


def answer_count(request: Request) -> int:
    body = request.body
    if request.kind.engine == LLAMA_CPP:
        return int(body.get("n_cmpl", body.get("n", 1))) * prompt_count(request)
    return 1 if request.kind.relayed else int(body.get("n", 1)) * prompt_count(request)


def only_loads(kind: Kind, body: dict[str, Any]) -> bool:
    """Ollama takes a request with nothing to answer for an order to load the model, or to unload it."""
    return kind in (OLLAMA_CHAT, OLLAMA_GENERATE) and not body.get(kind.inputs[0])


def failure_result(status: int, code: str | None, message: str) -> dict[str, Any]:
    """A failed job's result, which tells the API what to answer."""
    kind = "invalid_request_error" if status < 500 else "server_error"
    return {"error": {"message": message, "type": kind, "param": None, "code": code}, "status": status}


def _is_reference(item: dict[str, Any]) -> bool:
    return item.get("type") == "item_reference" or (item.get("type") is None and "role" not in item)


def _check_messages(messages: Any) -> None:
    if not isinstance(messages, list) or not messages:
        raise BadRequest("`messages` must be a list of one or more messages")
    for position, message in enumerate(messages):
        if not isinstance(message, dict) or not isinstance(message.get("role"), str):
            raise BadRequest(f"`messages[{position}]` must be an object with a `role`")
        content = message.get("content")
        parts = isinstance(content, list) and all(isinstance(part, dict) for part in content)
        if not (parts or isinstance(content, str | None)):
            raise BadRequest(f"`messages[{position}].content` must be text or a list of parts")


def _check_choices(body: dict[str, Any], *names: str) -> None:
    for name in names:
        if not _is_count(body.get(name, 1)) or body.get(name) == 0:
            raise BadRequest(f"`{name}` must be a whole number, 1 or more")


def _prompt(prompt: Any) -> Any:
    if prompt is None:
        raise BadRequest("the request needs `messages` or `prompt`")
    if isinstance(prompt, str) or _is_ids(prompt):
        return prompt
    if isinstance(prompt, list) and prompt and all(isinstance(one, str) or _is_ids(one) for one in prompt):
        return prompt[0] if len(prompt) == 1 else prompt
    raise BadRequest("`prompt` must be text, a list of token ids, or a list of these")


def _limit(kind: Kind, body: dict[str, Any]) -> int | None:
    name = next((name for name in kind.limits if name in body), None)
    if name is None or body[name] == -1:  # llama.cpp's clients send -1 for no limit
        return None
    limit = int(body[name]) if isinstance(body[name], float) and body[name].is_integer() else body[name]
    if not _is_count(limit):
        raise BadRequest(f"`{name}` must be a whole number from 0 to {_MAX_COUNT}")
    return int(limit)


def _ollama_limit(kind: Kind, body: dict[str, Any]) -> int | None:
    if not isinstance(options := body.get("options", {}), dict):
        raise BadRequest("`options` must be an object")
    if only_loads(kind, body):
        if _AT_ONCE.fullmatch(str(body.get("keep_alive"))):
            raise BadRequest("unloading a model changes a machine that others use: do it on that machine")
        return 0
    limit = options.get("num_predict") if kind.limits else None
    if not isinstance(limit, int | float | None):
        raise BadRequest("`options.num_predict` must be a number")
    return min(int(limit), _MAX_COUNT) if limit and limit >= 1 else None  # to Ollama, 0 is no limit too


def _stops(body: dict[str, Any]) -> tuple[str, ...]:
    stop = body.get("stop", [])
    stops = [stop] if isinstance(stop, str) else stop
    if not isinstance(stops, list) or not all(isinstance(one, str) for one in stops):
        raise BadRequest("`stop` must be text or a list of texts")
    if len(stops) > _MAX_STOPS or any(len(one) > _MAX_STOP_LENGTH for one in stops):
        raise BadRequest(f"`stop` takes at most {_MAX_STOPS} texts of {_MAX_STOP_LENGTH} characters")
    return tuple(one for one in stops if one)


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= _MAX_COUNT


def _is_ids(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_count, value))
