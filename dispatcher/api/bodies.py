"""JSON bodies: reading users' within the limits, and writing ours."""

import asyncio
import contextlib
import json
import zlib
from typing import Any

import msgspec
import numpy as np
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from dispatcher.api.port import DAEMON
from dispatcher.config.daemon import Limits
from dispatcher.core.jobs.refusal import Refused

_SILENCE_SECONDS = 30
_MOST_CONTAINERS = 200_000  # millions would hold the slot loop up for seconds
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_QUOTE, _BACKSLASH = b'"\\'
_SMALL_BYTES = 2**12  # up to here, counting brackets is quicker than finding the strings
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # one level down, or up
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32

BODY: web.RequestKey[bytes] = web.RequestKey("body")  # once read; a restart may have to forward it

_unfinished_bytes = 0  # of all the bodies in this process that are waiting for more


def json_response(body: Any, status: int = 200, headers: dict[str, str] | None = None) -> web.Response:
    encoded = msgspec.json.encode(body)
    return web.Response(body=encoded, status=status, headers=headers, content_type="application/json")


async def read_json(request: web.Request) -> Any:
    return (await read_body(request))[1]


async def read_body(request: web.Request) -> tuple[bytes, Any]:
    """The body in UTF-8, and its value. It is JSON whatever its Content-Type says: curl calls it a form."""
    limits = request.app[DAEMON].config.limits
    _check_size(request.content_length or 0, limits)
    chunks, size = [], 0
    try:
        while not request.content.at_eof():
            chunks.append(request.content.read_nowait() or await _next_chunk(request, size, limits))
            _check_size(size := size + len(chunks[-1]), limits)
    except TimeoutError:
        raise Refused("invalid_request", f"no more of the body came for {_SILENCE_SECONDS} s") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise Refused("invalid_request", "the body is cut short or wrongly encoded") from None
    encoding = request.headers.get("Content-Encoding", "").lower()
    body = b"".join(chunks)
    chunks.clear()
    text, value = _parse(body if encoding in ("", "identity") else _inflate(body, encoding, limits), limits)
    request[BODY] = text
    return text, value


async def _next_chunk(request: web.Request, held: int, limits: Limits) -> bytes:
    global _unfinished_bytes
    if held and _unfinished_bytes + held > max(limits.open_bytes, limits.body_bytes):
        message = f"unfinished uploads already hold limits.open_bytes ({limits.open_bytes})"
        raise Refused("limit_reached", message, retry_after=1.0)
    _unfinished_bytes += held
    try:
        async with asyncio.timeout(_SILENCE_SECONDS):
            return await request.content.readany()
    finally:
        _unfinished_bytes -= held


def _inflate(body: bytes, encoding: str, limits: Limits) -> bytes:
    """Stops just past the limit, so a small body can't cost a large one's time."""
    if encoding not in ("gzip", "deflate"):
        raise Refused("invalid_request", "Content-Encoding must be gzip or deflate, or be left out")
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
    with contextlib.suppress(zlib.error):
        inflated = inflater.decompress(body, limits.body_bytes + 1)
        _check_size(len(inflated), limits)
        if inflater.eof and not inflater.unused_data:
            return inflated
    raise Refused("invalid_request", f"the body isn't one whole {encoding} stream, as Content-Encoding says")


def parse_json(body: bytes, limits: Limits) -> Any:
    return _parse(body, limits)[1]


def _parse(body: bytes, limits: Limits) -> tuple[bytes, Any]:
    _check_size(len(body), limits)
    try:
        encoding = json.detect_encoding(body)  # Windows tools add a byte-order mark, or send UTF-16
        text = body if encoding == "utf-8" else body.decode(encoding).encode()
        _check_shape(text, limits)
        return text, msgspec.json.decode(text)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        cause = "it isn't UTF-8 text" if isinstance(error, UnicodeError) else error
        raise Refused("invalid_request", f"the body isn't valid JSON: {cause}") from None


def _check_shape(text: bytes, limits: Limits) -> None:
    """It looks at the brackets outside strings, so that what is refused is never decoded."""
    if len(text) <= _SMALL_BYTES and text.count(b"[") + text.count(b"{") <= limits.nesting:
        return
    brackets = _outside_strings(text).translate(None, _NOT_BRACKETS)
    steps = np.frombuffer(brackets[: 2 * _MOST_CONTAINERS].translate(_STEPS), np.int8)
    if steps.cumsum().max(initial=0) > limits.nesting:
        raise Refused("invalid_request", f"the body is nested deeper than limits.nesting ({limits.nesting})")
    if len(brackets) > 2 * _MOST_CONTAINERS:
        raise Refused("too_large", f"the body has more than {_MOST_CONTAINERS} arrays and objects")


def _outside_strings(text: bytes) -> bytes:
    """Nearly all of a long prompt is inside strings, which numpy skips far faster than Python."""
    data = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    escaped = data[quotes - 1] == _BACKSLASH
    if (data[quotes[escaped] - 2] == _BACKSLASH).any():  # the backslash before a quote may itself be escaped
        escaped = np.frombuffer(text.replace(b"\\\\", b"  "), np.uint8)[quotes - 1] == _BACKSLASH
    lengths = np.diff(quotes[~escaped], prepend=0, append=len(data))
    is_outside = np.ones(len(lengths), bool)
    is_outside[1::2] = False
    return data[is_outside.repeat(lengths)].tobytes()


def _check_size(size: int, limits: Limits) -> None:
    if size > limits.body_bytes:
        raise Refused("too_large", f"the body is larger than limits.body_bytes ({limits.body_bytes})")
