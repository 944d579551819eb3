"""One error shape for every route: the one that OpenAI clients expect."""

import math
from typing import Any

import msgspec
from aiohttp import web

from dispatcher.core.refusal import Code, Refused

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
    "unavailable": 503,
}
_TYPE = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}


def json_response(body: Any, status: int = 200, headers: dict[str, str] | None = None) -> web.Response:
    encoded = msgspec.json.encode(body)
    return web.Response(body=encoded, status=status, headers=headers, content_type="application/json")


def error_body(status: int, code: str, message: str) -> dict[str, Any]:
    kind = _TYPE.get(status, "server_error" if status >= 500 else "invalid_request_error")
    # A name from a URL or header can hold bytes that aren't text.
    message = message.encode(errors="replace").decode()
    return {"error": {"message": message, "type": kind, "param": None, "code": code}}


def refusal_body(refusal: Refused) -> dict[str, Any]:
    return error_body(_STATUS[refusal.code], refusal.code, str(refusal))


def refusal_response(refusal: Refused) -> web.Response:
    headers = {}
    if refusal.retry_after is not None:
        headers["Retry-After"] = str(max(1, math.ceil(refusal.retry_after)))
    if refusal.code == "unauthenticated":
        headers["WWW-Authenticate"] = "Bearer"
    return json_response(refusal_body(refusal), _STATUS[refusal.code], headers)
