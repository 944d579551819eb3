"""Models' names as clients see them, and patterns for them, in which only `*` stands for any text."""

import re
from fnmatch import fnmatchcase

from dispatcher.common.printable import printable

ANY_NAME = "*"

_LONGEST_NAME = 128


def as_name(model: str) -> str:
    """An engine may call a model anything, but a network's name has rules."""
    return printable(model)[-_LONGEST_NAME:].strip() or "model"


def listed_name(model: str) -> str:
    """llama-server's name for a model may be its file's whole path, which differs from machine to machine."""
    return as_name(re.split(r"[/\\]", model)[-1] if model.endswith(".gguf") else model)


def is_pattern(name: str) -> bool:
    return ANY_NAME in name


def matches(pattern: str, name: str) -> bool:
    """Case is ignored, as Ollama ignores it."""
    return fnmatchcase(name.casefold(), re.sub(r"[?\[]", r"[\g<0>]", pattern.casefold()))
