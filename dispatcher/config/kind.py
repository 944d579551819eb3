"""Tells an agent's config from the daemon's, since one is easily given in place of the other."""

import shlex
from pathlib import Path

from dispatcher.config.daemon import Config
from dispatcher.config.errors import ConfigError, Problem
from dispatcher.config.loader import Document

_ONLY_AGENTS = ("name", "network", "machine", "grace")
_ONLY_DAEMONS = ("networks", "slot", "capacity", "http", "auth", "users")


def is_for_an_agent(document: Document) -> bool:
    keys = document.settings.keys()
    # An agent's file that lacks `backend` should be told so, not that it lacks `networks`.
    return "backend" in keys or (not keys.isdisjoint(_ONLY_AGENTS) and keys.isdisjoint(_ONLY_DAEMONS))


def daemon_document(path: Path) -> Document:
    """Raises `ConfigError` if the file is plainly an agent's."""
    document = Document.read(path)
    if is_for_an_agent(document) and "networks" not in document.settings:
        raise _mistaken(path, "an agent's config, not the daemon's", "dispatcher agent")
    return document


def spelt_out_config(path: Path) -> Config:
    """For commands that run no daemon, and so can't learn networks or capacities from machines."""
    document = daemon_document(path)
    config = document.validate(Config)
    if not config.networks:
        remedy = "list them, or have `dispatcher fit` write a config from exported traffic"
        raise document.error(("networks",), f"is required here, where no machine tells its models; {remedy}")
    for name, network in config.networks.items():
        if network.capacity is None and not (network.simulate and network.simulate.engines):
            remedy = "add it, as in `capacity: 2`"
            raise document.error(
                ("networks", name, "capacity"), f"is required here, with no machines to follow; {remedy}"
            )
    return config


def agent_document(path: Path) -> Document:
    """Raises `ConfigError` if the file is plainly the daemon's."""
    document = Document.read(path)
    if not document.settings.keys().isdisjoint(_ONLY_DAEMONS) and not is_for_an_agent(document):
        raise _mistaken(path, "the daemon's config, not an agent's", "dispatcher")
    return document


def _mistaken(path: Path, kind: str, command: str) -> ConfigError:
    message = f"this is {kind}; run `{command} --config {shlex.quote(str(path))}`"
    return ConfigError(path, [Problem(None, (), message)])
