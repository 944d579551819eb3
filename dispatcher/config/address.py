"""Finds a daemon from its config file."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from dispatcher.config.certificates import Leaf, read_leaf
from dispatcher.config.http import Http
from dispatcher.config.kind import daemon_document
from dispatcher.config.reach import from_within, url_of


class Local(NamedTuple):
    url: str
    certificate: Leaf | None  # if it has one, and this user may read it


class _Http(Http):
    tls: Any = None  # a client often may not read the private key


class _OnlyHttp(BaseModel):
    """A client lacks the daemon's secrets, and `reload` must reach it even when the rest is wrong."""

    http: _Http = _Http()


def local_daemon(path: Path) -> Local:
    """The daemon as seen from its own machine. Raises `ConfigError`."""
    document = daemon_document(path)
    http = document.validate(_OnlyHttp).http
    host, port = http.address
    if port == 0:
        raise document.error(("http", "listen"), "port 0 doesn't say where the daemon is; use --url")
    url = url_of(from_within(host), port, bool(http.tls))
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        return Local(url, read_leaf(path.parent / Path(http.tls["cert"]).expanduser()))
    return Local(url, None)
