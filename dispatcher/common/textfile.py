"""Reads text as people save it: UTF-8, UTF-16 or UTF-32, with or without a BOM, any line ending."""

import io
import json


class NotText(ValueError):
    """Bytes in no Unicode encoding. Which code page they are in can't be told, so nothing is guessed."""

    cause = "this is not Unicode text; save the file as UTF-8"


def decode(data: bytes, errors: str = "strict") -> str:
    """The whole of a small file, with lines that end in "\\n". Raises `NotText`."""
    try:
        # JSON and YAML share one rule for telling the Unicode encodings apart by a file's first bytes.
        return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors).read()
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding).count("\n") + 1
        raise NotText(f"line {line}: {NotText.cause}") from None
