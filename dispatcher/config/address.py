"""Finds a daemon from its config file."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel

from dispatcher.config.daemon import Http
from dispatcher.config.kind import daemon_document

_LOOPBACK_OF_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class _Http(Http):
    tls: Any = None  # a client often may not read the private key


class _OnlyHttp(BaseModel):
    """A client lacks the daemon's secrets, and `reload` must reach it even when the rest is wrong."""

    http: _Http = _Http()


def local_url(path: Path) -> str:
    """The daemon's URL as seen from its own machine. Raises `ConfigError`."""
    document = daemon_document(path)
    http = document.validate(_OnlyHttp).http
    host, port = http.address
    if port == 0:
        raise document.error(("http", "listen"), "port 0 doesn't say where the daemon is; use --url")
    host = _LOOPBACK_OF_WILDCARD.get(host, host)
    return f"{'https' if http.tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
