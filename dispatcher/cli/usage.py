"""`dispatcher usage`: who used what."""

import time

import click

from dispatcher.cli.client import Client, Exit, Failure, Json
from dispatcher.cli.connect import client_options
from dispatcher.cli.terminal import print_json, print_table, say, span
from dispatcher.common.spreadsheet import as_csv

_TITLES = {
    "prompt_tokens": "read",
    "cached_tokens": "cached",
    "output_tokens": "written",
    "engine_seconds": "engine time",
    "waiting_seconds": "waiting",
}


@click.command()
@click.option(
    "--since", default="7d", show_default=True, metavar="WHEN", help="Such as 24h, or 2026-03-01 (UTC)."
)
@click.option(
    "--by",
    "groups",
    metavar="GROUP",
    multiple=True,
    help="user, key, model, machine or day. May be repeated. Default: user.",
)
@click.option("--user", "-u", help="Only this user's.")
@click.option("--csv", "in_csv", is_flag=True, help="Print CSV.")
@client_options
def command(
    client: Client, since: str, groups: tuple[str, ...], user: str | None, in_csv: bool, as_json: bool
) -> None:
    """Show requests, failures, tokens read, cached and written, engine time and waiting.

    A request counts when it ends. The cached tokens are part of those read. A user sees only their own.
    """
    if in_csv and as_json:
        raise click.UsageError("Give --csv or --json, not both.")
    report = client.request(
        "GET", "usage", query={"since": since, "by": ",".join(groups) or None, "user": user}
    )
    if report["more"]:
        raise Failure("that is too many rows; choose a shorter time, or fewer groups", Exit.BAD_INPUT)
    if as_json:
        print_json(report)
    elif in_csv:
        click.echo(as_csv([report["columns"], *(row.values() for row in report["rows"])]).encode(), nl=False)
    else:
        _print_report(report)


def _print_report(report: Json) -> None:
    columns, rows = report["columns"], report["rows"]
    since = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(report["since"]))
    say(f"Since {since}:" if rows else f"No request has ended since {since}.", err=True)
    if len(rows) > 1:
        total = {name: sum(row[name] for row in rows) for name in columns[columns.index("requests") :]}
        rows = [*rows, dict.fromkeys(columns, " ") | {columns[0]: "(all)"} | total]
    if rows:
        cells = ([_shown(name, row[name]) for name in columns] for row in rows)
        print_table(cells, [_TITLES.get(name, name) for name in columns])


def _shown(column: str, value: str | float) -> str | None:
    if isinstance(value, str):
        return value or None
    return span(value) if column.endswith("_seconds") else f"{value:,}"
