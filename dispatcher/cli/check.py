"""`dispatcher check`: validates a config and prints it."""

import json
from pathlib import Path
from typing import Any

import click
import yaml
from pydantic import BaseModel

from dispatcher.agent import registry
from dispatcher.cli.options import config_option, json_option
from dispatcher.config.loader import Document
from dispatcher.config.resolved import resolved
from dispatcher.printable import printable


@click.command()
@config_option
@json_option
def command(config_path: Path, as_json: bool) -> None:
    """Validate a daemon's or an agent's config, and print it with every default.

    Durations are shown in seconds, and secrets are hidden. A bad config exits with status 2.
    """
    document = Document.read(config_path)
    config: BaseModel
    if _is_for_an_agent(document):
        kind, config = "agent", registry.validate(document)
    else:
        from dispatcher.config.validate import validate_daemon_config  # loads numpy, which agents don't need

        kind, config = "daemon", validate_daemon_config(document)
    settings = resolved(config)
    if as_json:
        click.echo(json.dumps(settings, indent=2))
    else:
        click.echo(_as_yaml(settings), nl=False)
        click.echo(f"{printable(str(config_path))} is a valid {kind} config.", err=True)


def _is_for_an_agent(document: Document) -> bool:
    keys = document.settings.keys()
    # An agent's file that lacks `backend` should be told so, not that it lacks `networks`.
    return "backend" in keys or ("network" in keys and keys.isdisjoint(("networks", "slot", "capacity")))


def _as_yaml(settings: dict[str, Any]) -> str:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(
        settings, Dumper=dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100
    )
