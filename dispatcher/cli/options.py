"""Options that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from dispatcher.common.printable import printable

_Command = TypeVar("_Command", bound=Callable[..., Any])

CONFIG, OPERATOR_KEY = "config.yaml", "operator.key"  # as `dispatcher init` names them

config_option = click.option(
    "--config",
    "-c",
    "config_path",
    required=True,
    type=click.Path(path_type=Path, readable=False),  # the loader says what is wrong with it
    metavar="FILE",
    help="The config file.",
)
plain_http_option = click.option(
    "--allow-plain-http", is_flag=True, help="Permit http:// beyond loopback, on a network that you trust."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def duration(text: str) -> float:
    """An option's type: written as in the config, passed as seconds."""
    from dispatcher.config.fields import parse_duration  # pydantic is slow to load

    try:
        seconds = float(parse_duration(text))
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    if not 0 < seconds < math.inf:
        raise click.BadParameter("must be above 0")
    return seconds


timeout_option = click.option("--timeout", type=duration, help="Wait, but no longer than this, such as 30s.")


def engine_options(command: _Command) -> _Command:
    """Passes `urls` and `key_variable`."""
    urls = click.option(
        "--engine", "urls", multiple=True, metavar="URL", help="An LLM engine. May be repeated."
    )
    key = click.option(
        "--engine-key-env",
        "key_variable",
        metavar="NAME",
        help="The variable that holds the engines' API key.",
    )
    return urls(key(command))


class OneLine(click.ClickException):
    """A mistake in what was given, said without the usage text."""

    exit_code = 2

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))
