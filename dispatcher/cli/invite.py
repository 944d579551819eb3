"""`dispatcher invite`: makes the command by which a machine joins."""

import json
from urllib.parse import urlsplit

import click

from dispatcher.cli.client import Client
from dispatcher.cli.connect import client_options
from dispatcher.cli.options import duration, plain_http_option
from dispatcher.cli.terminal import print_json, say, span
from dispatcher.config.reach import is_loopback


@click.command()
@click.argument("name")
@click.option(
    "--model",
    "models",
    metavar="NAME",
    multiple=True,
    help="Let it serve only this model, or those that match a pattern such as 'qwen*'. May be repeated.",
)
@click.option("--expires", type=duration, default="1h", show_default=True, help="How long the token lasts.")
@click.option(
    "--address",
    "addresses",
    metavar="URL",
    multiple=True,
    help="Where that machine reaches the daemon. Repeat it for a standby pair. Default: a guess.",
)
@plain_http_option
@client_options
def command(
    client: Client,
    name: str,
    models: tuple[str, ...],
    expires: float,
    addresses: tuple[str, ...],
    allow_plain_http: bool,
    as_json: bool,
) -> None:
    """Invite a machine under NAME, and print the one command to run on it.

    The machine will read the prompts that it is given. The token admits only the first machine that
    uses it. To replace a machine's credential, invite it again under the same name.
    """
    body = {
        "name": name,
        "models": models,
        "expires_in": expires,
        "urls": addresses or [client.url] * (not _is_local(client.url)),
        "allow_plain_http": allow_plain_http,
    }
    invitation = client.request("POST", "machines", body=json.dumps(body).encode())
    if as_json:
        print_json(invitation)
        return
    say(f"Run this on {name} within {span(expires)}, and again after each reboot:", err=True)
    say(invitation["command"])
    if _is_local(invitation["url"]) and not addresses:
        say("The daemon listens only on loopback, so no other machine can reach it yet.", err=True)
        say("`dispatcher init --shared` writes a config with keys and TLS, for others to reach.", err=True)


def _is_local(url: str) -> bool:
    return is_loopback(urlsplit(url).hostname or "")
