"""Options that several commands share."""

import math
from pathlib import Path

import click

config_option = click.option(
    "--config",
    "-c",
    "config_path",
    required=True,
    type=click.Path(path_type=Path, readable=False),  # the loader says what is wrong with it
    metavar="FILE",
    help="The config file.",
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
