"""Tells an agent's config from the daemon's, since one is easily given in place of the other."""

import shlex
from pathlib import Path

from dispatcher.config.errors import ConfigError, Problem
from dispatcher.config.loader import Document


def is_for_an_agent(document: Document) -> bool:
    keys = document.settings.keys()
    # An agent's file that lacks `backend` should be told so, not that it lacks `networks`.
    return "backend" in keys or ("network" in keys and keys.isdisjoint(("networks", "slot", "capacity")))


def daemon_document(path: Path) -> Document:
    """Raises `ConfigError` if the file is plainly an agent's."""
    document = Document.read(path)
    if is_for_an_agent(document) and "networks" not in document.settings:
        raise _mistaken(path, "an agent's config, not the daemon's", "dispatcher agent")
    return document


def agent_document(path: Path) -> Document:
    """Raises `ConfigError` if the file is plainly the daemon's."""
    document = Document.read(path)
    if "networks" in document.settings and not is_for_an_agent(document):
        raise _mistaken(path, "the daemon's config, not an agent's", "dispatcher")
    return document


def _mistaken(path: Path, kind: str, command: str) -> ConfigError:
    message = f"this is {kind}; run `{command} --config {shlex.quote(str(path))}`"
    return ConfigError(path, [Problem(None, (), message)])
