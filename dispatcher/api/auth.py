"""Who is calling, and what they may see."""

import ipaddress
from dataclasses import dataclass
from typing import Literal

from aiohttp import web

from dispatcher.api import cors
from dispatcher.config.daemon import Config
from dispatcher.config.keys import hash_key
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused

Role = Literal["user", "monitor", "operator"]


@dataclass(frozen=True)
class Caller:
    user: str | None  # None: auth is off, and everybody is an operator
    role: Role
    names_users: bool = False  # on the model routes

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


class Gate:
    """Identifies callers under one config."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._keys = (
            {key.hash: Caller(key.user, key.role, key.names_users) for key in config.auth.keys}
            if config.auth
            else None
        )
        self._hosts = {"localhost", *(host.lower() for host in config.http.allowed_hosts)}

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
        for key in sent:
            if key.isascii() and (caller := self._keys.get(hash_key(key.strip()))):
                return caller
        raise Refused("unauthenticated", "that API key isn't known")

    def _refuse_other_sites(self, request: web.Request) -> None:
        """Without keys, any web page that the operator opens could reach a loopback port."""
        host = request.headers.get("Host", "localhost").lower()
        origin = request.headers.get("Origin")
        if origin is not None and not cors.allows(request, self.config):
            site = origin.lower().partition("://")[2]
            if site != host and _without_port(site) not in self._hosts - {"localhost"}:
                raise Refused(
                    "forbidden", "with auth off, another site's page must be listed in http.cors_origins"
                )
        name = _without_port(host)
        if self.config.http.allow_unauthenticated or name == "127.0.0.1" or name in self._hosts:
            return
        try:
            ipaddress.ip_address(name)
        except ValueError:
            raise Refused("forbidden", f"add {name!r} to http.allowed_hosts, or turn auth on") from None


def _without_port(host: str) -> str:
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
