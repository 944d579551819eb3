"""`dispatcher export`: write the daemon's history as a trace."""

import asyncio
import time
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import click

from dispatcher.cli.options import config_option, duration
from dispatcher.cli.planning import output, refuse_overwriting
from dispatcher.common.printable import printable
from dispatcher.config.daemon import Config
from dispatcher.config.kind import daemon_document
from dispatcher.store import open_store
from dispatcher.store.base import Query, StoreError
from dispatcher.traces.export import HistoryWriter

_PAGE = 2000


@click.command()
@config_option
@click.option("--output", "-o", "path", type=click.Path(path_type=Path), help="Write here, not to stdout.")
@click.option("--since", type=duration, help="Only jobs submitted within this long, such as 24h.")
@click.option("--network", help="Only this network's jobs.")
def command(config_path: Path, path: Path | None, since: float | None, network: str | None) -> None:
    """Write the daemon's history as a CSV trace for `replay` and `fit`, newest first.

    It reads the store, whether or not the daemon runs. Payloads and results are left out, and
    prompts appear only as salted hashes.
    """
    config = daemon_document(config_path).validate(Config)
    # The store may hold a network that was removed, or one that a machine's model made.
    if network is not None and network not in config.networks and config.is_spelt_out:
        known = ", ".join(map(repr, config.networks))
        click.echo(printable(f"Warning: the config has no network {network!r}, only {known}."), err=True)
    url = config.store.url.get_secret_value()
    refuse_overwriting(path, [config_path, Path(url.removeprefix("sqlite:///"))])
    earliest = 0.0 if since is None else time.time() - since
    try:
        with output(path) as file:
            count = asyncio.run(_export(config, Query(network=network, limit=_PAGE), earliest, file))
    except StoreError as error:
        raise click.ClickException(printable(str(error))) from None
    click.echo(f"Exported {count:,} job{'s' * (count != 1)}.", err=True)


async def _export(config: Config, query: Query, earliest: float, file: TextIO) -> int:
    store = open_store(config.store.url.get_secret_value())
    try:
        page = await store.find(query)  # an unreadable store must fail before the header is written
        writer, count = HistoryWriter(file, config), 0
        while jobs := [job for job in page if job.submitted_at >= earliest]:
            writer.write(jobs)
            count += len(jobs)
            page = await store.find(replace(query, before=(jobs[-1].submitted_at, jobs[-1].id)))
        return count
    finally:
        await store.close()
