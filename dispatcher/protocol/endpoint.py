"""Where an MQTT client connects, and how it logs in."""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Protocol

from dispatcher.protocol.packets import Stream, tcp_stream

_CONNECT_SECONDS = 5.0
_CLOSE_SECONDS = 0.2


class Endpoint(Protocol):
    """An outside broker, or the daemon that a machine has joined. Its `str` is for the log."""

    ping_interval: ClassVar[float]  # after four of these in silence, the connection is given up

    @property
    def username(self) -> str | None: ...

    @property
    def password(self) -> str | None: ...

    def connect(self) -> contextlib.AbstractAsyncContextManager[Stream]:
        """Raises `OSError` if a later attempt may succeed."""


class TlsFileError(OSError):
    """A certificate or key can't be used."""

    def __init__(self, setting: str, message: str) -> None:
        super().__init__(message)
        self.setting = setting


@dataclass(frozen=True)
class Broker:
    ping_interval: ClassVar[float] = 5.0

    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Stream]:
        # Certificates are read at each attempt, so renewed ones need no restart.
        tls = await asyncio.to_thread(self.tls_context) if self.tls else None
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                reader, writer = await asyncio.open_connection(self.host, self.port, ssl=tls)
        except TimeoutError:
            raise TimeoutError("nothing answers there") from None
        try:
            yield tcp_stream(reader, writer)
        finally:
            writer.close()
            try:
                async with asyncio.timeout(_CLOSE_SECONDS):
                    with contextlib.suppress(OSError):  # it has already ended, with this error
                        await writer.wait_closed()
            except TimeoutError:  # it has stopped reading
                writer.transport.abort()

    def tls_context(self) -> ssl.SSLContext | None:
        """Read the certificates from disk. The broker's certificate and name are always verified."""
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca)
        except OSError as error:
            raise TlsFileError(
                "ca", f"can't load {self.ca} ({_cause(error)}); it must hold PEM certificates"
            ) from None
        if self.cert:
            try:
                # With no password at all, OpenSSL would ask for one on the terminal.
                context.load_cert_chain(self.cert, self.key, password="")
            except OSError as error:
                raise TlsFileError(
                    "cert",
                    f"can't load {self.cert} with the key in {self.key or self.cert} ({_cause(error)}); "
                    "mqtt.cert and mqtt.key must be a PEM certificate and its unencrypted key",
                ) from None
        return context


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return (error.reason or "not PEM").replace("_", " ").lower()
    return error.strerror or str(error)
