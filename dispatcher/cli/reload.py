"""`dispatcher reload`: makes a running daemon read its config again."""

import click

from dispatcher.cli.client import Client
from dispatcher.cli.connect import client_options
from dispatcher.cli.terminal import print_json, say


@click.command()
@client_options
def command(client: Client, as_json: bool) -> None:
    """Make the daemon read its own config file again, as SIGHUP does.

    If the file is bad, the daemon keeps the old config, and this says why and exits with status 2.
    """
    answer = client.request("POST", "reload")
    if as_json:
        print_json(answer)
    else:
        say("Reloaded.")
