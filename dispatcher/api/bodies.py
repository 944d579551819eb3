"""Bodies: reading users' within the limits, and writing ours."""

import asyncio
import contextlib
import json
import re
import zlib
from collections.abc import Iterator
from typing import Any

import aiohttp
import msgspec
import numpy as np
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from dispatcher.api.port import DAEMON
from dispatcher.common.printable import printable
from dispatcher.config.daemon import Limits
from dispatcher.core.jobs.refusal import Refused
from dispatcher.model_apis.relayed import Bytes

_SILENCE_SECONDS = 30
# Reading a body holds the event loop up, for as long as it has parts. These keep that under half a second.
_MOST_CONTAINERS, _MOST_STRINGS, _MOST_VALUES = 200_000, 500_000, 4_000_000
_MOST_FORM_FIELDS = 1000
_LARGE_BYTES = 2**15  # such bodies are read one at a time, and the event loop turns between them
_HALF_A_CHARACTER = re.compile(r"[\ud800-\udfff]")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_QUOTE, _BACKSLASH = b'"\\'
_SMALL_BYTES = 2**12  # up to here, counting brackets is quicker than finding the strings
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # one level down, or up
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32

BODY: web.RequestKey[bytes] = web.RequestKey("body")  # once read; a restart may have to forward it
_TURN: web.AppKey[asyncio.Lock] = web.AppKey("turn")

_unfinished_bytes = 0  # of all the bodies in this process that are waiting for more


def json_response(body: Any, status: int = 200, headers: dict[str, str] | None = None) -> web.Response:
    encoded = msgspec.json.encode(body)
    return web.Response(body=encoded, status=status, headers=headers, content_type="application/json")


def set_up(app: web.Application) -> None:
    app[_TURN] = asyncio.Lock()


async def read_json(request: web.Request) -> Any:
    """It is JSON whatever its Content-Type says: curl calls it a form."""
    return parse_json(await _read_bytes(request), request.app[DAEMON].config.limits)


async def read_model_request(request: web.Request) -> tuple[bytes, Any]:
    """The body as JSON in UTF-8, and its value. A multipart form becomes an object."""
    body = await _read_bytes(request)
    if request.content_type == "multipart/form-data":
        fields = await _form_fields(request, body)
        text = msgspec.json.encode(fields)
        return text, msgspec.json.decode(text)
    return _parse(body, request.app[DAEMON].config.limits, mends=True)


async def _read_bytes(request: web.Request) -> bytes:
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
    if size > _LARGE_BYTES or encoding:
        with _holding(size, limits):
            async with request.app[_TURN]:
                await asyncio.sleep(0)
    body = b"".join(chunks)
    chunks.clear()
    request[BODY] = body if encoding in ("", "identity") else _inflate(body, encoding, limits)
    return request[BODY]


async def _next_chunk(request: web.Request, held: int, limits: Limits) -> bytes:
    with _holding(held, limits):
        async with asyncio.timeout(_SILENCE_SECONDS):
            return await request.content.readany()


@contextlib.contextmanager
def _holding(held: int, limits: Limits) -> Iterator[None]:
    global _unfinished_bytes
    if held and _unfinished_bytes + held > max(limits.open_bytes, limits.body_bytes):
        message = f"unfinished uploads already hold limits.open_bytes ({limits.open_bytes})"
        raise Refused("limit_reached", message, retry_after=1.0)
    _unfinished_bytes += held
    try:
        yield
    finally:
        _unfinished_bytes -= held


async def _form_fields(request: web.Request, body: bytes) -> dict[str, Any]:
    content = aiohttp.StreamReader(request.protocol, len(body) + 1, loop=asyncio.get_running_loop())
    content.feed_data(body)
    content.feed_eof()
    fields: dict[str, list[Any]] = {}
    try:
        parts = aiohttp.MultipartReader(request.headers, content, client_max_size=len(body) + 1)
        for _ in range(_MOST_FORM_FIELDS):
            if (part := await parts.next()) is None:
                return {name: values if len(values) > 1 else values[0] for name, values in fields.items()}
            if not isinstance(part, aiohttp.BodyPartReader) or not (part.name and part.name.isprintable()):
                raise ValueError("each part needs a name")
            data = bytes(await part.read())
            kind = part.headers.get("Content-Type", "application/octet-stream")
            value = (
                data.decode()
                if part.filename is None
                else Bytes(printable(kind), data, printable(part.filename))
            )
            fields.setdefault(part.name, []).append(value)
    except (ValueError, AssertionError, HttpProcessingError) as error:
        cause = "a field isn't UTF-8 text" if isinstance(error, UnicodeError) else str(error)[:100]
        raise Refused(
            "invalid_request", f"the body isn't a whole multipart form: {printable(cause)}"
        ) from None
    raise Refused("too_large", f"the form has {_MOST_FORM_FIELDS} fields or more")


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


def _parse(body: bytes, limits: Limits, mends: bool = False) -> tuple[bytes, Any]:
    _check_size(len(body), limits)
    try:
        encoding = json.detect_encoding(body)  # Windows tools add a byte-order mark, or send UTF-16
        text = body if encoding == "utf-8" else body.decode(encoding).encode()
        _check_shape(text, limits)
        try:
            return text, msgspec.json.decode(text)
        except msgspec.DecodeError:
            if not (mends and (text := _without_half_characters(text))):
                raise
            return text, msgspec.json.decode(text)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        cause = "it isn't UTF-8 text" if isinstance(error, UnicodeError) else error
        raise Refused("invalid_request", f"the body isn't valid JSON: {cause}") from None


def _without_half_characters(text: bytes) -> bytes:
    """A client that shortens a text may cut an emoji in two. Like Ollama, we read U+FFFD for the half."""
    with contextlib.suppress(ValueError):
        return _HALF_A_CHARACTER.sub("\ufffd", json.dumps(json.loads(text), ensure_ascii=False)).encode()
    return b""


def _check_shape(text: bytes, limits: Limits) -> None:
    """It looks at the brackets outside strings, so that what is refused is never decoded."""
    if len(text) <= _SMALL_BYTES and text.count(b"[") + text.count(b"{") <= limits.nesting:
        return
    outside, strings = _outside_strings(text)
    brackets = outside.translate(None, _NOT_BRACKETS)
    steps = np.frombuffer(brackets[: 2 * _MOST_CONTAINERS].translate(_STEPS), np.int8)
    if steps.cumsum().max(initial=0) > limits.nesting:
        raise Refused("invalid_request", f"the body is nested deeper than limits.nesting ({limits.nesting})")
    if len(brackets) > 2 * _MOST_CONTAINERS:
        raise Refused("too_large", f"the body has more than {_MOST_CONTAINERS} arrays and objects")
    if strings > _MOST_STRINGS or outside.count(b",") > _MOST_VALUES:
        raise Refused(
            "too_large", f"the body has more than {_MOST_STRINGS} strings, or {_MOST_VALUES} values"
        )


def _outside_strings(text: bytes) -> tuple[bytes, int]:
    """And how many there are. They are nearly all of a long prompt, and numpy skips them quickly."""
    data = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    escaped = data[quotes - 1] == _BACKSLASH
    if (data[quotes[escaped] - 2] == _BACKSLASH).any():  # the backslash before a quote may itself be escaped
        escaped = np.frombuffer(text.replace(b"\\\\", b"  "), np.uint8)[quotes - 1] == _BACKSLASH
    lengths = np.diff(quotes[~escaped], prepend=0, append=len(data))
    is_outside = np.ones(len(lengths), bool)
    is_outside[1::2] = False
    return data[is_outside.repeat(lengths)].tobytes(), len(lengths) // 2


def _check_size(size: int, limits: Limits) -> None:
    if size > limits.body_bytes:
        raise Refused("too_large", f"the body is larger than limits.body_bytes ({limits.body_bytes})")
