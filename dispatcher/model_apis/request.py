"""A request for a model: the few fields that we interpret. The rest is the engine's to judge."""

import re
from dataclasses import dataclass, replace
from typing import Any

import msgspec

from dispatcher.beliefs.prompt import Prompt
from dispatcher.model_apis.measure import measure
from dispatcher.model_apis.routes import (
    CHAT,
    COMPLETION,
    LLAMA_CPP,
    OLLAMA,
    OLLAMA_CHAT,
    OLLAMA_GENERATE,
    RESPONSE,
    ROUTES,
    Route,
)

Json = dict[str, Any]

TOO_LONG = "context_length_exceeded"  # the code of that refusal

_MAX_COUNT = 2**31 - 1  # engines keep counts in 32 bits
_AT_ONCE = re.compile(r"[0.]+[a-zµ]*")  # a `keep_alive` of no time
_NOTHING = msgspec.Raw(b"null")
_LOOK_UP = Prompt(1, limit=1)  # the tokenizer alone costs an engine next to nothing


class BadRequest(ValueError):
    """The payload is not a request for a model."""


@dataclass(frozen=True, slots=True)
class Request:
    route: Route
    body: Json  # as the client sent it, so any field may be null
    limit: int | None  # on the tokens of one answer
    stream: bool

    def with_fields(self, **fields: Any) -> "Request":
        return replace(self, body=self.body | fields)

    def with_limit(self, limit: int | None) -> "Request":
        """Every name for the limit that the client used is set, since engines differ on which one wins."""
        if limit is None:
            return self
        names = [name for name in self.route.limits if name in self.body] or self.route.limits[:1]
        fields: Json = dict.fromkeys(names, limit)
        if self.route.engine == OLLAMA:
            fields = {"options": self.options | fields}
        return replace(self, body=self.body | fields, limit=limit)

    @property
    def options(self) -> Json:
        """Ollama's own routes keep their parameters apart."""
        return self.body.get("options") or {} if self.route.engine == OLLAMA else {}

    @property
    def stream_options(self) -> Json:
        options = self.body.get("stream_options")
        return options if isinstance(options, dict) else {}

    @property
    def prompts(self) -> int:
        """A list with a token's id in it is one prompt: llama.cpp lets ids and texts take turns."""
        prompt = self.body.get("prompt") if "prompt" in self.route.inputs else None
        return len(prompt) if isinstance(prompt, list) and prompt and int not in map(type, prompt) else 1

    @property
    def answers(self) -> int:
        if self.route not in (CHAT, COMPLETION) and self.route.engine != LLAMA_CPP:
            return 1
        return (count_in(self.body.get("n_cmpl") or self.body.get("n")) or 1) * self.prompts

    @property
    def references(self) -> list[str]:
        """The ids of earlier responses, and of their items, that the engine must remember."""
        if self.route is not RESPONSE:
            return []
        items = self.body["input"] if isinstance(self.body.get("input"), list) else ()
        named = [item.get("id") for item in items if isinstance(item, dict) and _is_reference(item)]
        return [str(one) for one in (self.body.get("previous_response_id"), *named) if one]

    @property
    def only_loads(self) -> bool:
        """Ollama takes a request with nothing to answer for an order to load the model, or to unload it."""
        return self.route in (OLLAMA_CHAT, OLLAMA_GENERATE) and not self.body.get(self.route.inputs[0])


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
    if given.route in ROUTES and given.body != _NOTHING:
        return given.route, bytes(given.body)
    if given.messages != _NOTHING:
        return CHAT.path, payload
    return COMPLETION.path if given.prompt != _NOTHING else "", payload


def request_in(route: str, payload: bytes) -> Request | None:
    """A job's payload, if that is a request for a model."""
    try:
        return parse_request(route, msgspec.json.decode(payload)) if route else None
    except BadRequest:
        return None


def parse_request(path: str, body: Any) -> Request:
    if (route := ROUTES.get(path)) is None:
        raise BadRequest(
            "the payload must be an object with `messages` or `prompt`, or with a `body` and its `route`, "
            "such as /v1/embeddings"
        )
    if not isinstance(body, dict):
        raise BadRequest("the body must be a JSON object")
    if route.engine == OLLAMA:
        return _parse_ollama(route, body)
    if route is CHAT:
        _check_messages(body.get("messages"))
    if route is RESPONSE and (body.get("background") or body.get("conversation")):
        raise BadRequest(
            "`background` and `conversation` aren't supported: use POST /v1/jobs and `previous_response_id`"
        )
    limits = (count_in(body.get(name)) for name in route.limits)
    limit = max((one for one in limits if one is not None), default=None)
    return Request(route, body, limit, _streams(route, body, by_default=False))


def prompt_of(request: Request, salt: str = "") -> Prompt:
    """What the scheduler is told of the request. `salt` is its user's, if there are keys."""
    route = request.route
    if not route.runs_model:
        return _LOOK_UP._replace(engine=route.engine)
    known: Json = {"engine": route.engine, "context": count_in(request.options.get("num_ctx")) or 0}
    if not route.limits:  # it writes no tokens, and leaves nothing in the cache
        return Prompt(measure(request.body).size, limit=1, counted_at_end=True, **known)
    limit = None if request.limit is None else min(max(request.limit, 1) * request.answers, _MAX_COUNT)
    return measure(request.body, limit, salt, route.path)._replace(counted_at_end=not request.stream, **known)


def count_in(value: Any) -> int | None:
    """None for anything but a number that could count tokens, such as llama.cpp's -1 for no limit."""
    return min(int(value), _MAX_COUNT) if type(value) in (int, float) and value >= 0 else None


def failure_result(status: int, code: str | None, message: str) -> Json:
    """A failed job's result, which tells the API what to answer."""
    kind = "invalid_request_error" if status < 500 else "server_error"
    return {"error": {"message": message, "type": kind, "param": None, "code": code}, "status": status}


def _parse_ollama(route: Route, given: Json) -> Request:
    # It matches names in any letter case, so `Options` would pass our checks.
    body = {name.casefold(): value for name, value in given.items()}
    if not isinstance(body.get("options"), dict | None):
        raise BadRequest("`options` must be an object")
    request = Request(route, body, None, _streams(route, body, by_default=bool(route.limits)))
    if request.only_loads and _AT_ONCE.fullmatch(str(body.get("keep_alive"))):
        raise BadRequest("unloading a model changes a machine that others use: do it on that machine")
    if request.only_loads:
        return replace(request, limit=0)
    return replace(request, limit=count_in(request.options.get("num_predict")) or None)  # 0 is no limit too


def _streams(route: Route, body: Json, by_default: bool) -> bool:
    stream = body.get("stream")
    if not route.limits:  # a form's fields are text
        return route.runs_model and (str(stream).lower() == "true" or bool(body.get("stream_format")))
    if not isinstance(stream, bool | None):
        raise BadRequest("`stream` must be true or false")
    return by_default if stream is None else stream


def _is_reference(item: Json) -> bool:
    return item.get("type") == "item_reference" or (item.get("type") is None and "role" not in item)


def _check_messages(messages: Any) -> None:
    """Every engine refuses these, so they needn't wait their turn to be told."""
    if not isinstance(messages, list) or not messages:
        raise BadRequest("`messages` must be a list of one or more messages")
    for position, message in enumerate(messages):
        if not isinstance(message, dict) or not isinstance(message.get("role"), str):
            raise BadRequest(f"`messages[{position}]` must be an object with a `role`")
        if not isinstance(message.get("content"), str | list | None):
            raise BadRequest(f"`messages[{position}].content` must be text or a list of parts")
