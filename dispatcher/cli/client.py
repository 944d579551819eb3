"""A small HTTP client for the commands that talk to a running daemon."""

import contextlib
import http.client
import json
import ssl
import time
from collections.abc import Mapping
from enum import IntEnum
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import click

from dispatcher.common.printable import printable

Json = dict[str, Any]

_TIMEOUT_SECONDS = 60.0
_OUTAGE_SECONDS = 60.0
_RETRY_SECONDS = 0.25


class Exit(IntEnum):
    FAILED = 1  # the daemon refused, or the job did not complete
    BAD_INPUT = 2
    UNAVAILABLE = 3
    BUSY = 4
    TIMED_OUT = 5


class Failure(click.ClickException):
    def __init__(self, message: str, status: Exit) -> None:
        super().__init__("\n".join(map(printable, message.split("\n"))))
        self.exit_code = status  # type: ignore[misc]


class Client:
    """Uses no proxy and follows no redirect, so the key goes only to the address that was given."""

    def __init__(
        self, url: str, key: str | None, tls: ssl.SSLContext | None, name: str | None = None
    ) -> None:
        """`name` is the one in the daemon's certificate, if that isn't the URL's."""
        self.url = url
        self._url = urlsplit(url)
        self._key = key
        self._tls = tls
        self._name = name or self._url.hostname
        self._has_answered = False

    @property
    def has_key(self) -> bool:
        return self._key is not None

    def request(
        self,
        method: str,
        *path: str,
        query: Mapping[str, Any] | None = None,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float = _TIMEOUT_SECONDS,
    ) -> Json:
        """Call /v1/`path` and return its JSON. Raises `Failure`."""
        if not all(path):
            raise Failure("a job's id or an agent's name can't be empty", Exit.BAD_INPUT)
        segments = (quote(part, safe="", errors="surrogateescape") for part in path)
        target = "/".join((quote(self._url.path.rstrip("/"), safe="/%"), "v1", *segments))
        if given := {name: value for name, value in (query or {}).items() if value is not None}:
            target += f"?{urlencode(given, errors='surrogateescape')}"
        headers = {"Accept": "application/json", "Content-Type": "application/json", **(headers or {})}
        headers["Host"] = self._url.netloc
        if self._key:
            headers["Authorization"] = f"Bearer {self._key}"
        response, content = self._exchange(method, target, body, headers, timeout)
        try:
            answer = json.loads(content)
        except ValueError:
            answer = None
        if response.status < 300 and isinstance(answer, dict):
            return answer
        raise self._refusal(response, answer)

    def poll(self, method: str, *path: str, query: Mapping[str, Any] | None = None, until: float) -> Json:
        """Repeat a request through a restart or a failover, though not past the monotonic time `until`."""
        give_up = None
        while True:
            try:
                return self.request(method, *path, query=query)
            except Failure as failure:
                if failure.exit_code not in (Exit.UNAVAILABLE, Exit.BUSY):
                    raise
                if give_up is None:
                    give_up = min(until, time.monotonic() + _OUTAGE_SECONDS)
                    click.echo(f"Retrying: {failure.message}", err=True)
                if time.monotonic() >= give_up:
                    raise
                time.sleep(_RETRY_SECONDS)

    def _exchange(
        self, method: str, target: str, body: bytes | None, headers: Mapping[str, str], timeout: float
    ) -> tuple[http.client.HTTPResponse, bytes]:
        port = self._url.port or (http.client.HTTPS_PORT if self._tls else http.client.HTTP_PORT)
        connection = http.client.HTTPConnection(self._url.hostname or "", port, timeout=timeout)
        try:
            connection.connect()
            if self._tls:
                connection.sock = self._tls.wrap_socket(connection.sock, server_hostname=self._name)
            # A daemon that refuses a body may answer and hang up before all of it is sent.
            with contextlib.suppress(BrokenPipeError, ConnectionResetError):
                connection.request(method, target, body, headers)
            response = connection.getresponse()
            self._has_answered = True
            return response, response.read()
        except (OSError, http.client.HTTPException) as error:
            raise self._unreachable(error) from None
        finally:
            connection.close()

    def _unreachable(self, error: Exception) -> Failure:
        if isinstance(error, ssl.SSLCertVerificationError):
            cause = error.verify_message
            remedy = (
                "give --url with the name in its certificate"
                if "mismatch" in cause
                else "give the certificate that it serves, or its authority, with --ca"
            )
        elif self._has_answered:  # so the address and the scheme are right
            cause, remedy = "it stopped answering", "it may be restarting; see its log"
        elif isinstance(error, ssl.SSLError):
            cause, remedy = "TLS failed", "if it has no `http.tls`, use http://"
        elif isinstance(error, ConnectionResetError | http.client.HTTPException):
            cause, remedy = "it hung up", "see its log; if it has `http.tls`, use https://"
        else:
            cause = getattr(error, "strerror", None) or str(error)
            remedy = "start it, or give its address with --config, --url or DISPATCHER_URL"
        return Failure(
            f"can't reach the daemon at {self._url.geturl()} ({cause}); {remedy}", Exit.UNAVAILABLE
        )

    def _refusal(self, response: http.client.HTTPResponse, answer: Any) -> Failure:
        match answer:
            case {"error": {"message": str(message), "code": code}}:
                pass
            case _:
                message = f"{self._url.geturl()} answered {response.status}, but not as a daemon would"
                return Failure(f"{message}; check the address, and any proxy in front", Exit.UNAVAILABLE)
        if response.status == 401 and not self._key:
            message = "the daemon needs an API key; set DISPATCHER_API_KEY, or use --key-file"
        if seconds := response.getheader("Retry-After"):
            message += f" (try again in {seconds} s)"
        if code == "invalid_config":
            return Failure(message, Exit.BAD_INPUT)
        return Failure(message, {429: Exit.BUSY, 503: Exit.UNAVAILABLE}.get(response.status, Exit.FAILED))
