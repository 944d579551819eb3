"""Log settings."""

from typing import Literal

from dispatcher.config.fields import Section


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"  # auto: text on a terminal
