"""`dispatcher machines`: lists the machines, and removes one."""

import click

from dispatcher.cli.client import Client, Json
from dispatcher.cli.connect import client_options
from dispatcher.cli.terminal import print_json, print_table, say

_MODELS_SHOWN = 3


@click.command()
@click.argument("action", type=click.Choice(["list", "remove"]), default="list")
@click.argument("name", required=False)
@client_options
def command(client: Client, action: str, name: str | None, as_json: bool) -> None:
    """List the machines, present or not, or remove the one called NAME.

    A machine that is removed is cut off at once, and its jobs go elsewhere. To let them end first, use
    `dispatcher drain NAME --wait`.
    """
    if (action == "remove") != (name is not None):
        raise click.UsageError("Give `remove NAME`, or nothing for the list.")
    answer = client.request("GET", "machines") if name is None else client.request("DELETE", "machines", name)
    if as_json:
        print_json(answer)
    elif name is not None:
        say(f"{name} is removed.")
    elif answer["machines"]:
        print_machines(answer["machines"])
    else:
        say("There are no machines. `dispatcher invite NAME` adds one.", err=True)


def print_machines(machines: list[Json]) -> None:
    rows = (
        (one["name"], one["source"], one["state"], _some(one["models"]), one["reason"]) for one in machines
    )
    print_table(rows, ("machine", "source", "state", "models", "reason"))


def _some(models: list[str]) -> str | None:
    more = len(models) - _MODELS_SHOWN
    return ", ".join(models[:_MODELS_SHOWN]) + f" and {more} more" * (more > 0) or None
