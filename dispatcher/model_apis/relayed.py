"""What the relayed routes carry besides JSON. Payloads and results are JSON, so bytes travel in base64."""

from typing import Any

import msgspec


class Bytes(msgspec.Struct, tag_field="object", tag="bytes", omit_defaults=True):
    """A file in a multipart request, or an answer that isn't JSON."""

    content_type: str
    base64: bytes
    filename: str | None = None


def is_bytes(value: Any) -> bool:
    return isinstance(value, dict) and value.get("object") == "bytes"


def bytes_in(result: bytes) -> Bytes | None:
    return msgspec.json.decode(result, type=Bytes) if result.startswith(b'{"object":"bytes"') else None
