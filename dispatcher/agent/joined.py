"""A joined machine's way to its daemon. `dispatcher.protocol.joining` explains how it comes to trust it."""

import asyncio
import contextlib
import hmac
import secrets
import ssl
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import ClassVar, Self, TypeVar

import aiohttp
import msgspec

from dispatcher.config.keys import hash_key
from dispatcher.protocol import joining
from dispatcher.protocol.packets import SUBPROTOCOL, Stream, websocket_stream

_T = TypeVar("_T")
_Trust = ssl.SSLContext | aiohttp.Fingerprint | bool  # True: the system's authorities; False: anybody

_ANSWER_SECONDS = 8.0
_CLOSE_SECONDS = 0.2
_LONGEST_ANSWER = 2**12


class Unwelcome(Exception):
    """The daemon refuses this token or credential, and trying again won't help."""


class JoinedDaemon:
    """An `Endpoint`. A standby pair has a URL for each daemon, and whichever leads is used."""

    ping_interval: ClassVar[float] = 1.0  # so that a dead leader is left well within the lease
    prefix = joining.PREFIX

    def __init__(self, urls: Sequence[str], name: str, secret: str, ca: ssl.SSLContext | None = None) -> None:
        """With `ca`, certificates are checked against that alone, and none is pinned."""
        self.username, self.password = name, secret
        self._urls = deque(urls)
        self._ca = ca
        self._pins: dict[str, _Trust] = {}

    def __str__(self) -> str:
        return ", ".join(sorted(self._urls))

    @property
    def endpoint(self) -> Self:
        return self

    async def redeem(self) -> joining.Admission:
        """Swap the secret, which is a token, for a credential. Raises `Unwelcome` or `OSError`."""
        application = joining.Application(self.password)
        async with aiohttp.ClientSession() as http:
            return await self._with_leader(
                http,
                lambda url, pin: _post(http, url + joining.JOIN_PATH, pin, application, joining.Admission),
            )

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Stream]:
        async with aiohttp.ClientSession() as http:
            socket = await self._with_leader(
                http,
                lambda url, pin: http.ws_connect(url + joining.MQTT_PATH, protocols=[SUBPROTOCOL], ssl=pin),
            )
            try:
                yield websocket_stream(socket)
            finally:
                with contextlib.suppress(OSError):
                    async with asyncio.timeout(_CLOSE_SECONDS):
                        await socket.close()

    async def _with_leader(
        self, http: aiohttp.ClientSession, action: Callable[[str, _Trust], Awaitable[_T]]
    ) -> _T:
        troubles = []
        for url in list(self._urls):
            # When a connection ends, the other daemon of a pair is the likelier leader.
            self._urls.rotate(-1)
            try:
                async with asyncio.timeout(_ANSWER_SECONDS):
                    return await action(url, await self._identify(http, url))
            except (aiohttp.ClientError, OSError) as error:
                troubles.append(f"{url}: {_cause(error)}")
        raise ConnectionError("; ".join(sorted(troubles)))

    async def _identify(self, http: aiohttp.ClientSession, url: str) -> _Trust:
        """Have the daemon at `url` prove itself, and say which certificate to accept there."""
        if self._ca:
            await self._proof(http, url, self._ca)
            return self._ca
        certificate = None
        if url in self._pins:
            with contextlib.suppress(aiohttp.ServerFingerprintMismatch):  # it may have been renewed
                certificate = await self._proof(http, url, self._pins[url])
        if certificate is None:
            try:
                certificate = await self._proof(http, url, False)
            except Unwelcome:
                if not self._pins:
                    raise
                # Anybody could have said that, and must not be able to send the machine away for good.
                raise ConnectionError("what answers has a new certificate, and doesn't know us") from None
        # A daemon with no certificate of its own is behind a proxy, whose certificate needs an authority.
        self._pins[url] = aiohttp.Fingerprint(bytes.fromhex(certificate)) if certificate else True
        return self._pins[url]

    async def _proof(self, http: aiohttp.ClientSession, url: str, trust: _Trust) -> str:
        hashed = hash_key(self.password)
        challenge = joining.Challenge(joining.id_of(hashed), secrets.token_hex(16))
        given = await _post(http, url + joining.PROOF_PATH, trust, challenge, joining.Proof)
        expected = joining.prove(hashed, challenge.nonce, given.certificate)
        if not hmac.compare_digest(given.proof.encode(), expected.proof.encode()):
            raise ConnectionError("what answers is not the daemon that invited this machine")
        return given.certificate


async def _post(http: aiohttp.ClientSession, url: str, trust: _Trust, body: object, shape: type[_T]) -> _T:
    async with http.post(url, data=msgspec.json.encode(body), ssl=trust, allow_redirects=False) as response:
        answer = await response.read() if (response.content_length or 0) in range(1, _LONGEST_ANSWER) else b""
    with contextlib.suppress(ValueError, RecursionError):
        if response.status == 200:
            return msgspec.json.decode(answer, type=shape)
        match msgspec.json.decode(answer):
            case {"error": {"message": str(message)}}:
                raise (Unwelcome if response.status == 401 else ConnectionError)(message)
    raise ConnectionError(f"it answered {response.status}, but not as a daemon would")


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ServerFingerprintMismatch):
        return (
            "the certificate isn't the daemon's own; if a proxy ends TLS there, give its authority with --ca"
        )
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return f"its certificate isn't trusted ({error.certificate_error}); give its authority with --ca"
    if isinstance(error, aiohttp.ClientSSLError):
        return "TLS failed; if the daemon has no `http.tls`, use http://"
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "it hung up; if the daemon has `http.tls`, use https://"
    if isinstance(error, aiohttp.WSServerHandshakeError):
        return f"it answered {error.status} in place of a WebSocket; a proxy in front must pass those on"
    if isinstance(error, aiohttp.ClientConnectorError):
        return f"it can't be reached ({error.os_error.strerror})"
    return str(error) or "it isn't answering"
