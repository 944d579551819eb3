"""The addresses by which other machines reach a daemon."""

import ipaddress
import socket
from urllib.parse import urlsplit

PLAIN_HTTP = (
    "over {url} prompts and the machine's credential would cross the network in the clear; "
    "give the daemon `http.tls` and use https://, or on a network that you trust add --allow-plain-http"
)
_LOOPBACK_OF_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def url_of(host: str, port: int | None, tls: bool) -> str:
    return (
        f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}{f':{port}' if port else ''}"
    )


def from_within(listening_on: str) -> str:
    """The host by which a machine reaches its own listening socket."""
    return _LOOPBACK_OF_WILDCARD.get(listening_on, listening_on)


def daemon_url(url: str) -> str:
    """A daemon's address as people write it, tidied. Raises `ValueError`."""
    url = url.strip() if "://" in url else f"http://{url.strip()}"
    try:
        parts = urlsplit(url)
        valid = (
            parts.scheme in ("http", "https") and parts.port != 0 and (parts.hostname or "").encode("idna")
        )
    except ValueError:
        valid = False
    if not valid or "@" in url or " " in url or not url.isprintable():
        raise ValueError("the daemon's URL must look like http://HOST:PORT or https://HOST:PORT")
    return url.rstrip("/").removesuffix("/v1")  # as an OpenAI client's base_url ends


def is_exposed(url: str) -> bool:
    """Whether what is sent there can be read on the way."""
    parts = urlsplit(url)
    return parts.scheme == "http" and not is_loopback(parts.hostname or "")


def own_addresses() -> list[str]:
    """This machine's IPv4 addresses, but for loopback. The system lists real interfaces before bridges."""
    import psutil  # every command that talks to a daemon loads this module

    try:
        states, interfaces = psutil.net_if_stats(), psutil.net_if_addrs()
    except OSError:  # as in a sandbox without netlink
        return []
    up = [name for name, state in states.items() if state.isup]
    found = (one for name, addresses in interfaces.items() if name in up for one in addresses)
    return [one.address for one in found if one.family == socket.AF_INET and not is_loopback(one.address)]


def own_host(listening_on: str, certified: list[str]) -> str:
    """A guess at what others call this machine, given the names in its certificate.

    A short name or one under .local often resolves only on the machine itself, so an address goes first.
    """
    named = [name for name in certified if "." in name and "*" not in name and not name.endswith(".local")]
    bound = own_addresses() if listening_on in _LOOPBACK_OF_WILDCARD else [listening_on]
    return next((host for host in (*named, *bound) if not is_loopback(host)), socket.gethostname())
