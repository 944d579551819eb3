"""The config's `http` section."""

import ipaddress
import re
from typing import Annotated

from pydantic import AfterValidator, Field

from dispatcher.config.fields import Duration, File, Section, at_least

_HOST_NAME = r"[A-Za-z0-9_]([A-Za-z0-9_.-]*[A-Za-z0-9_.])?"


class Tls(Section):
    """Serve HTTPS."""

    cert: File = Field(description="The certificate chain, in PEM.", examples=["tls/server.crt"])
    key: File = Field(description="The private key, in PEM.", examples=["tls/server.key"])


def _ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _is_host(host: str) -> bool:
    """Whether this is a host as URLs write it: a name, an IPv4 address, or an IPv6 address in brackets."""
    if host.startswith("[") and host.endswith("]"):
        return isinstance(_ip_address(host[1:-1]), ipaddress.IPv6Address)
    if re.fullmatch(r"[0-9.]+", host):
        return _ip_address(host) is not None
    return re.fullmatch(_HOST_NAME, host) is not None


def _check_listen(listen: str) -> str:
    host, _, port = listen.rpartition(":")
    if not _is_host(host) or not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
        raise ValueError('must be HOST:PORT, such as "127.0.0.1:8080", "0.0.0.0:8080" or "[::1]:8080"')
    return listen


def _check_allowed_host(host: str) -> str:
    if not _is_host(host):
        raise ValueError("must be a host's name, such as dispatcher.example.com, with no scheme or port")
    return host.lower()


def _check_origin(origin: str) -> str:
    origin = origin.lower().removesuffix("/")
    parts = re.fullmatch(r"[a-z][a-z0-9+.-]*://(.+?)(:[0-9]{1,5})?", origin)
    if origin != "*" and not (parts and _is_host(parts[1])):
        raise ValueError('must be a scheme and a host with no path, such as https://chat.example.com, or "*"')
    # Browsers leave the usual port out.
    return origin.removesuffix({"http": ":80", "https": ":443"}.get(origin.partition(":")[0], ""))


def _check_header(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]+", name):
        raise ValueError("must be a header's name, such as X-OpenWebUI-User-Id")
    if name.lower() in ("authorization", "x-api-key", "cookie"):
        raise ValueError("holds a secret, and users' names are shown in logs and metrics; name another")
    return name


class Http(Section):
    """The jobs API, the OpenAI API, the metrics and the status page."""

    listen: Annotated[str, AfterValidator(_check_listen)] = Field(
        default="127.0.0.1:8080", description="HOST:PORT. Port 0 takes any free one."
    )
    tls: Tls | None = Field(default=None, description="Serve HTTPS instead of HTTP.")
    allow_unauthenticated: bool = Field(
        default=False, description="Permit listening beyond loopback without `auth`."
    )
    allowed_hosts: list[Annotated[str, AfterValidator(_check_allowed_host)]] = Field(
        default=[], description="Further Host names to accept without `auth`."
    )
    keepalive: Annotated[Duration, at_least(0.01, "10ms")] = Field(
        default=10.0, description="The time between signs of life on a silent stream."
    )
    status_timeout: Annotated[Duration, at_least(0.01, "10ms")] = Field(
        default=50.0,
        description="How long the status of an answer that isn't streamed waits for its outcome.",
    )
    no_machine_timeout: Annotated[Duration, at_least(0.5, "500ms")] = Field(
        default=20.0,
        description="Model requests end once their network has had no healthy machine this long.",
    )
    cors_origins: list[Annotated[str, AfterValidator(_check_origin)]] = Field(
        default=[], description="The sites whose pages may call the API from a browser."
    )
    user_header: Annotated[str, AfterValidator(_check_header)] | None = Field(
        default=None, description="A header that names a model request's user, as its `user` field does."
    )

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)
