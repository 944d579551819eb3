"""What the model routes and the LLM backends agree on: kinds of request, and their payloads."""

from dataclasses import dataclass, field
from typing import Any

from dispatcher.protocol.prompt import Prompt, measure

TOO_LONG = "context_length_exceeded"  # the code of that refusal

_MAX_STOPS = 64
_MAX_STOP_LENGTH = 1024
_MAX_COUNT = 2**31 - 1  # engines keep counts in 32 bits
_LIMITS = ("max_completion_tokens", "max_tokens", "n_predict")
_LOOK_UP = Prompt(1, limit=1, relayed=True)  # the tokenizer alone costs an engine next to nothing


class BadRequest(ValueError):
    """The payload is not a request for a model."""


@dataclass(frozen=True, slots=True, eq=False)
class Kind:
    """One of an engine's routes."""

    path: str
    inputs: tuple[str, ...]  # the fields that hold what the model reads
    limits: tuple[str, ...] = ()  # those that limit what it writes, if it writes; the first one given wins
    runs_model: bool = True
    relayed: bool = True  # its payload names its route, which the oldest agents can't read


CHAT = Kind("/v1/chat/completions", ("messages",), _LIMITS, relayed=False)
COMPLETION = Kind("/v1/completions", ("prompt",), _LIMITS, relayed=False)
RESPONSE = Kind("/v1/responses", ("input", "instructions", "previous_input_messages"), ("max_output_tokens",))
MESSAGE = Kind("/v1/messages", ("messages", "system"), ("max_tokens",))
MESSAGE_COUNT = Kind("/v1/messages/count_tokens", MESSAGE.inputs, runs_model=False)
EMBEDDING = Kind("/v1/embeddings", ("input", "messages", "content"))
RERANKING = Kind("/v1/rerank", ("query", "documents", "texts"))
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


def payload_of(request: Request) -> dict[str, Any]:
    """An agent that knows only chats and completions finds neither in the other kinds' payloads."""
    return {"route": request.kind.path, "body": request.body} if request.kind.relayed else request.body


def parse_request(payload: Any) -> Request:
    """Read a job's payload: a `route` with its `body`, or a chat or completion request by itself."""
    if not isinstance(payload, dict):
        raise BadRequest("the request must be a JSON object with `messages` or `prompt`")
    if payload.keys() != {"route", "body"}:
        return read_request(COMPLETION if payload.get("messages") is None else CHAT, payload)
    if (kind := KINDS.get(str(payload["route"]))) is None:
        raise BadRequest(f"`route` must be one of {', '.join(KINDS)}")
    return read_request(kind, payload["body"])


def read_request(kind: Kind, given: Any) -> Request:
    if not isinstance(given, dict):
        raise BadRequest("the body must be a JSON object")
    body = {name: value for name, value in given.items() if value is not None}
    if not isinstance(stream := body.get("stream", False), bool):
        raise BadRequest("`stream` must be true or false")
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
    if not _is_count(body.get("n", 1)) or body.get("n") == 0:
        raise BadRequest("`n` must be a whole number, 1 or more")
    options = body.get("stream_options", {})
    if not isinstance(options, dict):
        raise BadRequest("`stream_options` must be an object")
    return Request(kind, body, _limit(kind, body), stream, _stops(body), bool(options.get("include_usage")))


def prompt_of(request: Request) -> Prompt:
    kind = request.kind
    if not kind.runs_model:
        return _LOOK_UP
    if not kind.limits:  # it writes nothing, and leaves nothing in the cache
        return Prompt(measure(request.body).size, limit=1, relayed=True)
    answers: int = 1 if kind.relayed else request.body.get("n", 1) * prompt_count(request)
    prompt = measure(request.body, None if request.limit is None else max(request.limit, 1) * answers)
    return prompt._replace(counted_at_end=request.whole, relayed=kind.relayed)


def request_in(payload: Any) -> Request | None:
    """A job's payload, if that is a request for a model."""
    try:
        return parse_request(payload)
    except BadRequest:
        return None


def prompt_in(payload: Any) -> Prompt | None:
    request = request_in(payload)
    return prompt_of(request) if request else None


def prompt_count(request: Request) -> int:
    prompt = request.body.get("prompt")
    return 1 if request.chat or not isinstance(prompt, list) or _is_ids(prompt) else len(prompt)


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
