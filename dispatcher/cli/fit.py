"""`dispatcher fit`: turn traces into a config."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dispatcher.cli.options import duration
from dispatcher.cli.planning import Refusal, output, refusals, refuse_overwriting
from dispatcher.cli.trace_options import read_sources, reading_options, users_option
from dispatcher.common.printable import printable
from dispatcher.fitting.config import fit
from dispatcher.fitting.fleet import WhatIf
from dispatcher.replay.terminal import progress
from dispatcher.traces.trace import Reading

_MOST_BLOCKS = 1_000_000  # ids; enough to tell the size of a block, and of an engine's cache


def _cache(text: str) -> Callable[[int], float]:
    if not (size := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)([x×]?)", text.strip().lower())):
        raise ValueError("give a multiple of the cache that they had, such as 2x, or tokens, such as 900000")
    return lambda had: float(size[1]) * (had if size[2] else 1)


@click.command()
@click.argument("files", nargs=-1, metavar="[NETWORK=]FILE...")
@click.option("--trace", "traces", multiple=True, metavar="[NETWORK=]FILE", help="The same as an argument.")
@click.option("--output", "-o", "path", type=click.Path(path_type=Path), help="Write here, not to stdout.")
@click.option("--force", is_flag=True, help="Replace the output file if it exists.")
@click.option("--slot", type=duration, default="500ms", show_default=True, help="The length of a slot.")
@click.option(
    "--capacity", type=click.IntRange(1, 10**9), metavar="N", help="Default: what the traffic keeps busy."
)
@click.option(
    "--machines",
    type=click.IntRange(1, 1000),
    metavar="N",
    help="Of an export's engines, keep the N fastest, or add more like the fastest.",
)
@click.option(
    "--cache",
    type=_cache,
    metavar="2x|TOKENS",
    help="Give each of an export's engines this multiple of its cache, or a cache of so many tokens.",
)
@click.option("--disk", is_flag=True, help="Let an export's llama.cpp engines save sessions.")
@users_option
@click.option("--seed", type=int, default=0, show_default=True, help="For dealing rows to made-up users.")
@reading_options
def command(
    files: tuple[str, ...],
    traces: tuple[str, ...],
    path: Path | None,
    force: bool,
    slot: float,
    capacity: int | None,
    machines: int | None,
    cache: Callable[[int], float] | None,
    disk: bool,
    users: int,
    seed: int,
    **reading: Any,
) -> None:
    """Turn a trace into a config, with its job sizes, users and arrival rates.

    From an export it also takes the users' weights and the engines' pace.
    """
    if not files and not traces:
        raise click.UsageError("Name at least one trace file.")
    if not 0.001 <= slot <= 3600:
        raise click.BadParameter("must be between 1ms and 1h", param_hint="--slot")
    if path and str(path) != "-" and os.path.isfile(path) and not force:
        raise Refusal(f"{path} exists and was left alone. Name another file, or give --force to replace it.")
    with refusals(), output(path) as file:
        with progress() as tell:
            sources = read_sources(files + traces, Reading(slot, most_blocks=_MOST_BLOCKS, **reading), tell)
        refuse_overwriting(path, [source.trace.path for source in sources])
        fitted = fit(sources, slot, seed, users, capacity, WhatIf(machines, cache, disk))
        file.write(fitted.config)
    for note in fitted.notes:
        click.echo(printable(note), err=True)
    if path and str(path) != "-":
        click.echo(printable(f"Wrote {path}."), err=True)
