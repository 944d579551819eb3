"""`dispatcher key`: makes an API key."""

import json
from typing import get_args

import click
import yaml

from dispatcher.cli.options import json_option
from dispatcher.config.auth import Key
from dispatcher.config.fields import check_name
from dispatcher.config.keys import hash_key, new_key


@click.command()
@click.argument("user")
@click.option(
    "--role",
    type=click.Choice(get_args(Key.model_fields["role"].annotation)),
    default="user",
    show_default=True,
    help="What the key may do.",
)
@json_option
def command(user: str, role: str, as_json: bool) -> None:
    """Make an API key for USER, and print the lines that admit it in a config.

    `dispatcher user` needs no config, and its keys can expire and be revoked.

    The key is shown once and saved nowhere. The config holds only its hash. Only the key goes to
    stdout, so `dispatcher key USER > FILE` makes a file for --key-file.
    """
    try:
        check_name(user)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="USER") from None
    key = new_key()
    if as_json:
        click.echo(json.dumps({"key": key, "user": user, "role": role, "hash": hash_key(key)}))
        return
    click.echo("The key, shown only this once:", err=True)
    click.echo(key)
    click.echo(_instructions(user, role, key), err=True)


def _instructions(user: str, role: str, key: str) -> str:
    quoted_user = yaml.safe_dump(user, default_style='"', allow_unicode=True, width=10_000).strip()
    text = (
        "\nAdd this to the daemon's config. If it has `auth` already, add only the entry to its `keys`.\n\n"
        "auth:\n"
        "  keys:\n"
        f"    - user: {quoted_user}\n"
        f"      role: {role}\n"
        f"      hash: {hash_key(key)}\n\n"
        "Then run `dispatcher reload`, or send the daemon SIGHUP."
    )
    if role != "operator":
        text += (
            "\nOnce there are keys, `dispatcher reload` needs an operator's, which this is not."
            "\nMake one with --role operator. SIGHUP works without a key."
        )
    return text
