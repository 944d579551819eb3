"""`dispatcher user`: users and their keys, on a running daemon."""

import json
import math
import time
from collections.abc import Callable
from typing import Any

import click

from dispatcher.cli.client import Client, Json
from dispatcher.cli.connect import client_options
from dispatcher.cli.options import duration
from dispatcher.cli.terminal import print_json, print_table, say

_Command = Callable[..., None]
_DEFAULT = "default"


def _setting(is_whole: bool) -> Callable[[str], float | str]:
    def number(text: str) -> float | str:
        if text == _DEFAULT:
            return text
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 < value < math.inf or (is_whole and not value.is_integer()):
            raise click.BadParameter(f"must be a {'whole ' * is_whole}number above 0, or `{_DEFAULT}`")
        return int(value) if is_whole else value

    return number


def _user_options(command: _Command) -> _Command:
    past_budget = "Refuse with 429, or go on serving on capacity that nobody else wants. Default: refuse."
    for option in reversed(
        [
            click.option("--role", type=click.Choice(["user", "monitor", "operator"]), help="Default: user."),
            click.option(
                "--weight", type=_setting(False), help="How much their waiting counts, on all models."
            ),
            click.option("--at-once", type=_setting(True), help="The most requests that may be open."),
            click.option("--per-minute", type=_setting(True), help="The most requests in any minute."),
            click.option(
                "--daily-tokens", type=_setting(True), help="A budget for each day, in UTC, such as 2e6."
            ),
            click.option("--past-budget", type=click.Choice(["refuse", "spare", _DEFAULT]), help=past_budget),
        ]
    ):
        command = option(command)
    return command


def _key_options(command: _Command) -> _Command:
    label = click.option("--label", default="", help="What the key is for, such as laptop.")
    expires = click.option(
        "--expires", type=duration, help="How long it lasts, such as 90d. Default: for ever."
    )
    names = click.option("--names-users", is_flag=True, help="For a chat front end: it may name any user.")
    return label(expires(names(command)))


@click.group(invoke_without_command=True)
@click.pass_context
def command(ctx: click.Context) -> None:
    """Add, list, change and remove users and their keys. It needs an operator's key.

    A key is printed once, and the daemon stores only its hash. Only the key goes to stdout, so
    `dispatcher user add NAME > FILE` makes a file for --key-file.
    """
    if given := ctx.default_map:  # `dispatcher --config FILE user ...`
        ctx.default_map = dict.fromkeys(command.commands, given)
    if ctx.invoked_subcommand is None:
        click.echo(ctx.get_help())


@command.command()
@click.argument("name")
@_user_options
@_key_options
@click.option("--no-key", is_flag=True, help="For somebody whom a chat front end names.")
@client_options
def add(
    client: Client,
    name: str,
    label: str,
    expires: float | None,
    names_users: bool,
    no_key: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Add a user, and print their key."""
    if no_key and (label or expires or names_users):
        raise click.UsageError("--label, --expires and --names-users describe a key, so leave out --no-key.")
    key = None if no_key else {"label": label, "expires_in": expires, "names_users": names_users}
    answer = client.request("POST", "users", body=_body({"name": name, "key": key} | _given(settings)))
    (print_json if as_json else _print_key)(answer)


@command.command("list")
@client_options
def listing(client: Client, as_json: bool) -> None:
    """List the users and their keys, the config's too."""
    answer = client.request("GET", "users")
    if as_json:
        print_json(answer)
    elif answer["users"]:
        _print_users(answer["users"])
    else:
        say("There are no users. `dispatcher user add NAME` adds one.", err=True)


@command.command("set")
@click.argument("name")
@_user_options
@client_options
def change(client: Client, name: str, as_json: bool, **settings: Any) -> None:
    """Change a user's role, weight or limits. `default` in place of a value takes a setting away."""
    if not (given := _given(settings)):
        raise click.UsageError("Give something to change, such as --weight 5.")
    answer = client.request("PATCH", "users", name, body=_body(given))
    print_json(answer) if as_json else _print_users([answer["user"]])


@command.command()
@click.argument("name")
@client_options
def remove(client: Client, name: str, as_json: bool) -> None:
    """Remove a user, and revoke their keys. Their past usage stays."""
    answer = client.request("DELETE", "users", name)
    print_json(answer) if as_json else say(f"{name} is removed.")


@command.command()
@click.argument("name")
@_key_options
@client_options
def key(
    client: Client, name: str, label: str, expires: float | None, names_users: bool, as_json: bool
) -> None:
    """Make one more key for a user, and print it."""
    body = {"user": name, "label": label, "expires_in": expires, "names_users": names_users}
    (print_json if as_json else _print_key)(client.request("POST", "keys", body=_body(body)))


@command.command()
@click.argument("key_id")
@client_options
def revoke(client: Client, key_id: str, as_json: bool) -> None:
    """Revoke a key at once, and end its open answers. `dispatcher user list` gives the ids."""
    if key_id.startswith("dsp_"):  # the key itself, which has perhaps been found lying about
        from dispatcher.config.keys import hash_key, id_of_key

        key_id = id_of_key(hash_key(key_id))
    answer = client.request("DELETE", "keys", key_id)
    print_json(answer) if as_json else say(f"Key {key_id} of {answer['user']} is revoked.")


def _given(settings: Json) -> Json:
    return {
        name: None if value == _DEFAULT else value for name, value in settings.items() if value is not None
    }


def _body(fields: Json) -> bytes:
    return json.dumps(fields).encode()


def _print_key(answer: Json) -> None:
    name = answer["user"]["name"]
    if answer["key"] is None:
        say(f"{name} is added.", err=True)
        return
    say(f"The key of {name}, with the id {answer['key_id']}, is shown only this once:", err=True)
    say(answer["key"])
    if not answer["keys_required"]:
        say("The daemon asks for no key yet. Start it with --keys, or give its config `auth`.", err=True)


def _print_users(users: list[Json]) -> None:
    def budget(user: Json) -> str | None:
        return user["daily_tokens"] and f"{user['daily_tokens']:,}, then {user['past_budget']}"

    rows = (
        (
            *(one[name] for name in ("name", "role", "weight", "at_once", "per_minute")),
            budget(one),
            f"{one['tokens_today']:,}",
        )
        for one in users
    )
    print_table(rows, ("user", "role", "weight", "at once", "per minute", "daily tokens", "today"))
    if keys := [(one["name"], key) for one in users for key in one["keys"]]:
        say()
        print_table(
            (
                (
                    key["id"],
                    name,
                    key["role"],
                    _label(key),
                    _when(key["expires_at"]),
                    _when(key["last_used_at"]),
                )
                for name, key in keys
            ),
            ("key", "user", "role", "label", "expires", "last used"),
        )


def _label(key: Json) -> str | None:
    notes = ["(in the config)"] * (key["source"] == "config") + ["(names users)"] * key["names_users"]
    return " ".join([key["label"], *notes]).strip() or None


def _when(unix_time: float | None) -> str | None:
    return None if unix_time is None else time.strftime("%Y-%m-%d %H:%M", time.localtime(unix_time))
