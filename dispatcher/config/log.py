"""Log settings."""

from typing import Literal

from pydantic import Field

from dispatcher.config.fields import Section


class Log(Section):
    """Logs go to stderr."""

    level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least severe events to log."
    )
    format: Literal["auto", "json", "text"] = Field(
        default="auto", description="`auto` is text on a terminal and JSON lines elsewhere."
    )
