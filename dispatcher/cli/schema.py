"""`dispatcher schema`: prints a config's JSON Schema."""

import json

import click

from dispatcher.agent.registry import built_in_backends
from dispatcher.config.schema import agent_schema, daemon_schema


@click.command()
@click.option("--agent", is_flag=True, help="Describe an agent's config instead of the daemon's.")
def command(agent: bool) -> None:
    """Print the config's JSON Schema, with which editors complete and check the file."""
    if agent:
        schema = agent_schema({name: backend.Options for name, backend in built_in_backends().items()})
    else:
        schema = daemon_schema()
    click.echo(json.dumps(schema, indent=2))
