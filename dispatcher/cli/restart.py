"""`dispatcher restart`: a new process takes the running daemon's place."""

import click

from dispatcher.cli.client import Client
from dispatcher.cli.connect import client_options
from dispatcher.cli.terminal import print_json, say

_PATIENCE_SECONDS = 300.0  # longer than the daemon gives its successor


@click.command()
@client_options
def command(client: Client, as_json: bool) -> None:
    """Start the daemon's own command again, with the code and config that are now installed.

    No request is refused and no answer is cut. If the new process fails to start, the old one goes on, and
    this says why and exits with status 2. SIGUSR2 does the same.
    """
    answer = client.request("POST", "restart", timeout=_PATIENCE_SECONDS)
    if as_json:
        print_json(answer)
    else:
        say(f"Restarted. Version {answer['version']} now serves, as process {answer['pid']}.")
