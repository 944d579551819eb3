"""Reduces a request's prompt to the size and the hashes that the scheduler may know."""

import hashlib
import zlib
from array import array
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any

import msgspec

from dispatcher.beliefs.prompt import BLOCK_BYTES, Prompt

_MOST_BLOCKS = 4096
_TEMPLATE_BYTES = 64  # about what a chat template adds
_MEDIA_BYTES = 2048  # an image costs some hundreds of tokens, however long its encoding is
# In the order that engines read them, after `tools` and `system`.
_FIELDS = (
    *("context", "instructions", "messages", "input", "input_extra", "input_prefix", "prompt"),
    *("input_suffix", "suffix", "query", "documents", "images"),
)
# Clients move or renew these from one call to the next, and no template reads them. Without `type`, a string
# equals a list of one block.
_UNREAD = frozenset({"type", "id", "status", "cache_control", "signature", "encrypted_content"})
_MEDIA = frozenset({"data", "images", "multimodal_data", "base64"})
_HOLD_TEXT = frozenset({str, list, dict})
_BILLING = b"x-anthropic-billing-header:"
# fmt: off
# They change from one call to the next, and have no part in how the prompt is rendered.
_ONLY_FOR_THE_ANSWER = frozenset({
    "model", "max_tokens", "max_completion_tokens", "max_output_tokens", "n_predict", "stream",
    "stream_options", "temperature", "top_p", "top_k", "seed", "stop", "stop_sequences", "metadata", "user",
    "client_metadata", "prompt_cache_key", "safety_identifier", "store", "keep_alive", "return_progress",
})
# fmt: on
_SHORTEST_STEP = 64  # bytes between marks. Further on, the steps are 1/64 of the way so far


def measure(
    body: Mapping[str, Any], limit: int | None = None, user_salt: str = "", route: str = ""
) -> Prompt:
    """The prompt in a request's body. Only what the engine reads counts, however a client spells it."""
    tools = body.get("tools")
    texts = [_as_json(tool) for tool in tools] if isinstance(tools, list) else []
    texts += _system(body.get("system"))
    for name in _FIELDS:
        value = body.get(name)
        if name == "input" and isinstance(value, str):
            value = [{"role": "user", "content": value}]
        _gather(value, name, texts)
    text = memoryview(b"\n".join(texts))
    # Prompts with different salts share no hash, as they share nothing in an engine that honours them.
    salt = body.get("cache_salt")
    blocks, checksum = array("I"), zlib.crc32(user_salt.encode() + (b"" if salt is None else _as_json(salt)))
    for end in range(BLOCK_BYTES, min(len(text), _MOST_BLOCKS * BLOCK_BYTES) + 1, BLOCK_BYTES):
        checksum = zlib.crc32(text[end - BLOCK_BYTES : end], checksum)
        blocks.append(checksum)
    marks = []
    if user_salt:
        others = body.keys() - {*_FIELDS, "tools", "system"} - _ONLY_FOR_THE_ANSWER
        marks = list(
            _marks(_as_json([user_salt, route, {name: body[name] for name in sorted(others)}]), texts)
        )
    return Prompt(
        len(text) + _TEMPLATE_BYTES, blocks, BLOCK_BYTES, limit, salted=salt is not None, marks=marks
    )


def _marks(seed: bytes, texts: list[bytes]) -> Iterator[tuple[bytes, int]]:
    """There is one at the end of each text, so that a chat which only adds messages has all of the last's."""
    digest, done, left = hashlib.sha256(seed), 0, sum(map(len, texts)) + len(texts)
    for text in texts[:_MOST_BLOCKS]:
        rest, left = memoryview(text), left - 1
        digest.update(b"\xff")  # which no UTF-8 holds
        while rest:
            step = rest[: max(_SHORTEST_STEP, done // _SHORTEST_STEP)]
            digest.update(step)
            rest, done, left = rest[len(step) :], done + len(step), left - len(step)
            yield digest.digest()[:12], left


def _gather(value: Any, name: str, texts: list[bytes]) -> None:
    kind = type(value)
    if kind is str:
        text = value.encode("utf-8", "replace")
        if name in _MEDIA or name.endswith("url"):
            text = (b"%08x" % zlib.crc32(text)).ljust(_MEDIA_BYTES)
        if text:
            texts.append(text)
    elif kind is dict:
        for key in sorted(value):
            if key not in _UNREAD:
                _gather(value[key], key, texts)
    elif kind is list and value and type(value[0]) is int and (ids := _as_ids(value)):
        texts.append(ids)
    elif kind is list:
        # There may be millions of numbers, too many to look at in turn.
        for inner in compress(value, map(_HOLD_TEXT.__contains__, map(type, value))):
            _gather(inner, name, texts)


def _as_ids(values: list[Any]) -> bytes:
    """At four bytes each. Empty unless all are tokens' ids."""
    try:
        return array("I", values).tobytes()
    except (TypeError, OverflowError):
        return b""


def _as_json(value: Any) -> bytes:
    """A template reads a tool's whole schema, names and all."""
    if isinstance(value, dict) and "cache_control" in value:
        value = {key: inner for key, inner in value.items() if key != "cache_control"}
    try:
        return msgspec.json.encode(value)
    except UnicodeEncodeError:
        return ascii(value).encode()


def _system(value: Any) -> list[bytes]:
    """Claude Code begins with a billing line whose stamp changes in every request. Engines ignore it."""
    texts: list[bytes] = []
    _gather(value, "system", texts)
    texts = [text.partition(b"\n")[2] if text.startswith(_BILLING) else text for text in texts]
    return [text for text in texts if text]
