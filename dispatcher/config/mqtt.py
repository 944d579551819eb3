"""How the daemon and agents reach the broker."""

import re
from typing import Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from dispatcher.config.fields import File, Invalid, Secret, Section
from dispatcher.protocol.endpoint import Broker, TlsFileError

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_URL_FORM = "write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS"


class Mqtt(Section):
    url: Secret | None = Field(
        None,
        description="The broker: mqtt://HOST:PORT, or mqtts:// for TLS. It may hold USER:PASSWORD@.",
        examples=["mqtt://127.0.0.1:1883"],
    )
    prefix: str = Field(
        "dispatcher", max_length=256, description="What every topic starts with. Agents need the same one."
    )
    username: str | None = Field(None, min_length=1, max_length=1024, description="The broker login.")
    password: Secret | None = Field(None, description="That login's password.")
    ca: File | None = Field(None, description="The PEM certificates to trust, in place of the system's.")
    cert: File | None = Field(None, description="A PEM client certificate.")
    key: File | None = Field(None, description="Its unencrypted key, unless the same file holds it.")

    @property
    def endpoint(self) -> Broker:
        if self.url is None:
            raise ValueError("mqtt.url is not set")
        url = _parse(self.url)
        username = self.username or url.username
        password = self.password.get_secret_value() if self.password else url.password
        return Broker(url.host, url.port, url.tls, username, password, self.ca, self.cert, self.key)

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            _parse(url)
        return url

    @field_validator("prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        if not prefix.isprintable() or prefix.startswith("$") or re.search(r"[+#\s]", prefix):
            raise ValueError("can't hold +, #, spaces or a leading $; use a name such as site-a/dispatcher")
        if "" in prefix.split("/"):
            raise ValueError("can't be empty or have an empty level; remove the spare /")
        return prefix

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.url is None:
            for key in ("username", "password", "ca", "cert", "key"):
                if getattr(self, key) is not None:
                    raise Invalid("has no use without a broker; set mqtt.url, or remove this", key)
            return self
        self._check_login(_parse(self.url))
        self._check_tls(self.endpoint)
        return self

    def _check_login(self, url: Broker) -> None:
        for key in ("username", "password"):
            if getattr(self, key) is not None and getattr(url, key) is not None:
                raise Invalid(f"the URL holds a {key} too; keep one of the two", key)
        if self.endpoint.password is not None and self.endpoint.username is None:
            raise Invalid("a password needs a login; set mqtt.username", "password")

    def _check_tls(self, endpoint: Broker) -> None:
        files = [key for key in ("ca", "cert", "key") if getattr(self, key)]
        if files and not endpoint.tls:
            raise Invalid("is for TLS, but the URL starts with mqtt://; change that to mqtts://", files[0])
        if self.key and not self.cert:
            raise Invalid("a key needs its certificate; set mqtt.cert", "key")
        if files:
            try:
                endpoint.tls_context()
            except TlsFileError as error:
                raise Invalid(str(error), error.setting) from None


def _parse(secret: SecretStr) -> Broker:
    """The errors never quote the URL, which may hold a password."""
    try:
        url = urlsplit(secret.get_secret_value().strip())
    except ValueError:
        raise ValueError(f"is not a URL; {_URL_FORM}") from None
    if url.scheme not in _PORTS or not url.hostname:
        raise ValueError(f"is not an MQTT broker's URL; {_URL_FORM}")
    if url.path not in ("", "/") or url.query or url.fragment:
        raise ValueError("must end with the host or port; percent-encode any /, ? or # in a password")
    try:
        port = _PORTS[url.scheme] if url.port is None else url.port
    except ValueError:
        port = 0
    if not port:
        raise ValueError(f"the port must be a number from 1 to 65535; {_URL_FORM}")
    if not all(re.fullmatch(r"[\w%:-]{1,63}", label) for label in url.hostname.removesuffix(".").split(".")):
        raise ValueError(f"the host is not a name or an address; {_URL_FORM}")
    username, password = (unquote(part) if part else None for part in (url.username, url.password))
    return Broker(url.hostname, port, url.scheme == "mqtts", username, password)
