"""Engines open whatever a media field names, including their own files and their neighbours."""

import re
from collections.abc import Iterator
from itertools import compress
from typing import Any

from dispatcher.agent.engines.errors import Rejected
from dispatcher.model_apis.relayed import is_bytes
from dispatcher.model_apis.request import Request
from dispatcher.model_apis.routes import CHAT, COMPLETION, RESPONSE

_WEB = ("http://", "https://")
_LONGEST_PATH = 4096
# Fields that are meant for an address, and those that are meant for base64 or for an object that has either.
_FOR_AN_ADDRESS = re.compile(r".*urls?|image|audio|video")
_FOR_MEDIA = re.compile(
    r"(input_|ref_)?(image|audio|video|file|mask)s?(_(url|uri|path|data|embed)s?)?|multimodal_data"
)
_MEDIA_TYPE = re.compile(r"image|audio|video|file|document|screenshot")
# fmt: off
# Within a message these hold the model's own output or a tool's description, which no engine opens.
_INERT = frozenset({"input", "annotations", "citations", "action", "tools", "tool_calls"})
# Within media these are words, which may well look like an address.
_WORDS = frozenset({
    "type", "media_type", "mime_type", "format", "detail", "filename", "name", "title", "context", "text",
    "content", "transcript", "revised_prompt", "uuid", "id",
})
# fmt: on


def check_media(request: Request, allow_web: bool) -> None:
    allowed = ("data:", *_WEB) if allow_web else ("data:",)
    for name, value in _fields(request):
        if not all(address.startswith(allowed) for address in _addresses(value, name, in_media=False)):
            raise Rejected(
                f"the URL of an image, audio, video, file or server must begin with {' or '.join(allowed)}"
                + ("" if allow_web else "; the backend's `media_urls` allows the web")
            )


def _fields(request: Request) -> Iterator[tuple[str, Any]]:
    """Whatever could name something for the engine to open. Front ends keep other addresses in messages."""
    body = request.body
    yield from _media_fields(body)
    for given in (value for name, value in body.items() if name.casefold() in request.route.inputs):
        for item in _without_numbers(given) if isinstance(given, list) else [given]:
            if not (
                isinstance(item, dict) and "role" in item and (request.route is CHAT or "content" in item)
            ):
                yield "", item
            elif len(item) > 2 or not isinstance(item.get("content"), str):
                yield "", [item.get("content"), item.get("output")]
                yield from _media_fields(item)
    if request.route not in (CHAT, COMPLETION):
        yield "", body.get("mcp_servers")
    if request.route is RESPONSE and isinstance(tools := body.get("tools"), list):
        for tool in (tool for tool in tools if isinstance(tool, dict)):
            yield "url", tool.get("server_url")
            yield "image", tool.get("input_image_mask")


def _media_fields(holder: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """No engine reads `files` there, where front ends list their own uploads."""
    named = ((key.casefold(), value) for key, value in holder.items())
    return ((name, value) for name, value in named if _FOR_MEDIA.fullmatch(name) and name != "files")


def _addresses(value: Any, name: str, in_media: bool) -> Iterator[str]:
    """Engines differ on which field of a part they open, so none is trusted for its name or its `type`."""
    if isinstance(value, list):
        for inner in _without_numbers(value):
            yield from _addresses(inner, name, in_media)
    elif isinstance(value, dict) and not _is_upload(value):
        kind = str(value.get("type"))
        in_media = in_media or bool(_FOR_MEDIA.fullmatch(name) or _MEDIA_TYPE.search(kind))
        for key, inner in value.items():
            is_words = key in _WORDS and isinstance(inner, str)
            if not (is_words or _is_plain_text(kind, key, inner) or (key in _INERT and not in_media)):
                yield from _addresses(inner, key.casefold(), in_media)
    elif isinstance(value, str):
        is_base64 = in_media or name == "data" or _FOR_MEDIA.fullmatch(name)
        if _FOR_AN_ADDRESS.fullmatch(name) or (is_base64 and _could_be_opened(value)):
            yield value


def _without_numbers(values: list[Any]) -> Iterator[Any]:
    """A prompt may be millions of token ids, too many to look at in turn."""
    return compress(values, map({str, list, dict}.__contains__, map(type, values)))


def _is_upload(value: dict[str, Any]) -> bool:
    return is_bytes(value) and value.keys() <= {"object", "content_type", "base64", "filename"}


def _is_plain_text(kind: str, key: str, value: Any) -> bool:
    """A document's text and its citations may hold anything. An image's `text` source is taken for a URL."""
    if kind != "document" or not isinstance(value, dict):
        return False
    return key == "citations" or (key == "source" and value.get("type") == "text" and "url" not in value)


def _could_be_opened(text: str) -> bool:
    """Base64 has none of these marks. It may begin with a slash, as that of every JPEG does."""
    is_path = text.startswith("/") and not text.startswith("/9j/") and len(text) < _LONGEST_PATH
    return is_path or any(mark in text for mark in ":.\\")
