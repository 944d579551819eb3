"""Who is calling, and what they may see."""

import ipaddress
import socket
from dataclasses import dataclass
from itertools import chain

from aiohttp import web

from dispatcher.api import cors
from dispatcher.api.port import Daemon
from dispatcher.config.auth import Role
from dispatcher.config.keys import hash_key, id_of_key
from dispatcher.config.reach import is_loopback
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused

_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


@dataclass(frozen=True)
class Caller:
    user: str | None  # None: auth is off, and everybody is an operator
    role: Role
    names_users: bool = False  # on the model routes
    key: str = ""  # its id

    def require(self, *roles: Role) -> None:
        if self.role not in roles:
            raise Refused("forbidden", f"this needs a key with the role {' or '.join(roles)}")

    def owns(self, job: Job) -> bool:
        return self.role == "operator" or (self.role == "user" and job.user == self.user)

    def acting_as(self, named: str | None) -> str | None:
        """The user that a request is for. Only an operator may name another."""
        self.require("user", "operator")
        if named is None:
            return self.user
        if self.role != "operator" and named != self.user:
            raise Refused("forbidden", f"this key belongs to {self.user!r}, not {named!r}")
        return named


CALLER: web.RequestKey[Caller] = web.RequestKey("caller")
_ANYBODY = Caller(None, "operator", names_users=True)


def require_operator(request: web.Request) -> None:
    """For changes to users and machines. With no keys, not even a site in `cors_origins` may make those."""
    request[CALLER].require("operator")
    headers = request.headers
    # Behind a proxy `Host` may be another, but browsers send `Sec-Fetch-Site` only over TLS or loopback.
    site = headers.get("Origin", f"://{request.host}").lower().partition("://")[2]
    is_own = site == request.host.lower() or headers.get("Sec-Fetch-Site") == "same-origin"
    if request[CALLER].user is None and not is_own:
        raise Refused("forbidden", "with auth off, another site's page can't change users or machines")


def require_trusted_operator(request: web.Request, action: str) -> None:
    """For what lets somebody in. With no keys, that is only for those on the daemon's own machine."""
    require_operator(request)
    is_local = is_loopback(request.remote or "") and not any(one in request.headers for one in _PROXY_HEADERS)
    if request[CALLER].user is None and not is_local:
        where = "only from the daemon's own machine, over loopback and through no proxy"
        raise Refused("forbidden", f"with no keys {action} {where}")


class Gate:
    """Identifies callers under one config."""

    def __init__(self, daemon: Daemon) -> None:
        config = self.config = daemon.config
        self._daemon = daemon
        self._keys = {key.hash: key for key in config.auth.keys} if config.auth else None
        self._hosts = {"localhost", *(host.lower() for host in config.http.allowed_hosts)}
        machine = socket.gethostname().lower()
        self._own_names = {machine, short := machine.partition(".")[0], f"{short}.local"}

    def identify(self, request: web.Request) -> Caller:
        if self._keys is None:
            self._refuse_other_sites(request)
            return _ANYBODY
        scheme, _, key = request.headers.get("Authorization", "").partition(" ")
        sent = [key] if scheme.lower() == "bearer" else []
        sent += request.headers.getall("X-Api-Key", ())[:1]  # a client may fill one of the two with a dummy
        if not sent:
            raise Refused(
                "unauthenticated", "send an API key as 'Authorization: Bearer KEY', or as x-api-key"
            )
        hashes = [hash_key(key.strip()) for key in sent if key.isascii()]
        # The config's come first, since a standby has only those.
        for known in filter(None, chain(map(self._keys.get, hashes), map(self._daemon.stored_key, hashes))):
            self._daemon.note_use(key_id := id_of_key(known.hash))
            return Caller(known.user, known.role, known.names_users, key_id)
        raise Refused("unauthenticated", "that API key isn't known, or has been revoked")

    def _refuse_other_sites(self, request: web.Request) -> None:
        """Without keys, any web page that someone opens could reach the port."""
        host = request.headers.get("Host", "localhost").lower()
        origin, is_listed = request.headers.get("Origin"), cors.allows(request, self.config)
        if origin is not None and not is_listed:
            site = origin.lower().partition("://")[2]
            if site != host and _without_port(site) not in self._hosts - {"localhost"}:
                raise Refused(
                    "forbidden", "with auth off, another site's page must be listed in http.cors_origins"
                )
        # A site can point its own name at this machine, and its page is then of the same origin.
        name = _without_port(host)
        if name == "127.0.0.1" or name in self._hosts or _is_address(name):
            return
        if self.config.http.allow_unauthenticated and (
            is_listed or name in self._own_names or not _is_from_browser(request)
        ):
            return
        remedy = "add it to http.allowed_hosts or, with --engine, give it to --allow-host"
        raise Refused("forbidden", f"with auth off, the host name {name[:253]!r} must be allowed: {remedy}")


def _is_from_browser(request: web.Request) -> bool:
    """Over plain HTTP a page's GET may lack all three headers, and in Firefox it can change User-Agent."""
    headers = request.headers
    if "Origin" in headers or "Referer" in headers or "Sec-Fetch-Site" in headers:
        return True
    if request.method not in ("GET", "HEAD"):  # a browser would have added Origin
        return False
    # A page can't remove Accept-Language. Node.js sends it too, but with a header that no page can add.
    if "Accept-Language" in headers and "Sec-Fetch-Mode" not in headers:
        return True
    program = headers.get("User-Agent", "")
    return program.startswith("Mozilla/") and "PowerShell" not in program


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _without_port(host: str) -> str:
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
