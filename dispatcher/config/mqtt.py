"""How the daemon and agents reach the broker."""

from pathlib import Path

from dispatcher.config.fields import Secret, Section


class Mqtt(Section):
    url: Secret | None = None
    prefix: str = "dispatcher"
    username: str | None = None
    password: Secret | None = None
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
