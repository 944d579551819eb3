"""Errors, in the shape of the API that was called: Anthropic's or Ollama's on theirs, or else OpenAI's."""

import math
from typing import Any

from aiohttp import web

from dispatcher.api.bodies import json_response
from dispatcher.core.jobs.refusal import Code, Refused
from dispatcher.model_apis.request import TOO_LONG
from dispatcher.model_apis.routes import MESSAGE

_STATUS: dict[Code, int] = {
    "invalid_request": 400,
    "unauthenticated": 401,
    "forbidden": 403,
    "unknown_user": 403,
    "unknown_network": 404,
    "not_found": 404,
    "conflict": 409,
    "too_large": 413,
    "invalid_config": 422,
    "buffer_full": 429,
    "limit_reached": 429,
    "rate_limited": 429,
    "over_budget": 429,
    "unavailable": 503,
}
_WORTH_ASKING_AGAIN = (502, 503)
_TYPE = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
_ANTHROPIC_TYPE = _TYPE | {404: "not_found_error", 413: "request_too_large"}


def error_body(status: int, code: str, message: str, path: str = "") -> dict[str, Any]:
    # A name from a URL or header can hold bytes that aren't text.
    message = message.encode(errors="replace").decode()
    is_anthropic = path.startswith(MESSAGE.path)
    if code == TOO_LONG:  # clients know it by these words, and only then shorten the conversation
        message = (
            f"{'prompt is too long' if is_anthropic else 'the input exceeds the context window'}: {message}"
        )
    if path.startswith("/api/"):
        return {"error": message}
    if is_anthropic:
        kind = _ANTHROPIC_TYPE.get(status, "api_error" if status >= 500 else "invalid_request_error")
        return {"type": "error", "error": {"type": kind, "message": message, "code": code}}
    kind = _TYPE.get(status, "server_error" if status >= 500 else "invalid_request_error")
    return {"error": {"message": message, "type": kind, "param": None, "code": code}}


def stream_error_body(body: dict[str, Any], status: int) -> dict[str, Any]:
    """For a stream whose status has gone out. Anthropic's clients give up on an `api_error` there."""
    if status in _WORTH_ASKING_AGAIN and body.get("type") == "error":
        return body | {"error": body["error"] | {"type": "overloaded_error"}}
    return body


def refusal_body(refusal: Refused, path: str = "") -> dict[str, Any]:
    return error_body(_STATUS[refusal.code], refusal.code, str(refusal), path)


def refusal_response(refusal: Refused, path: str) -> web.Response:
    headers = {}
    if refusal.retry_after is not None:
        headers["Retry-After"] = str(max(1, math.ceil(refusal.retry_after)))
    if refusal.code == "unauthenticated":
        headers["WWW-Authenticate"] = "Bearer"
    return json_response(refusal_body(refusal, path), _STATUS[refusal.code], headers)
