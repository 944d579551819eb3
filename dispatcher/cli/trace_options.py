"""The options that say how to read traces."""

import io
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from dispatcher.traces.columns import ROLES
from dispatcher.traces.placing import Source
from dispatcher.traces.reader import read_trace
from dispatcher.traces.recording import MADE_UP_USERS
from dispatcher.traces.times import MICROSECONDS
from dispatcher.traces.trace import Reading
from dispatcher.traces.wording import quote

_Command = TypeVar("_Command", bound=Callable[..., Any])


def rate(text: str) -> float:
    if not 1e-6 <= (value := float(text)) < math.inf:
        raise ValueError("must be a number above 0")
    return value


def _columns(_context: click.Context, _option: click.Parameter, given: Sequence[str]) -> dict[str, str]:
    parts = [text.partition("=") for text in given]
    if any(role not in ROLES or not equals for role, equals, _ in parts):
        raise click.BadParameter(f"write ROLE=NAME, where ROLE is one of {', '.join(ROLES)}")
    return {role: name for role, _, name in parts}


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError:
        raise ValueError(f"{quote(name)} is no text encoding; try cp1252, latin-1 or shift_jis") from None
    return name


_READING = (
    click.option(
        "--tokens-per-second",
        type=rate,
        default=Reading.tokens_per_second,
        show_default=True,
        metavar="RATE",
        help="How fast a machine generates one job's output.",
    ),
    click.option(
        "--prefill-per-second",
        type=rate,
        metavar="RATE",
        help="How fast it reads a prompt's tokens. Default: prompts take no time.",
    ),
    click.option(
        "--column",
        "columns",
        multiple=True,
        callback=_columns,
        metavar="ROLE=NAME",
        help=f"A trace's column for a role: {', '.join(ROLES)}. An empty NAME ignores the role.",
    ),
    click.option("--time-unit", type=click.Choice(list(MICROSECONDS)), help="The unit of numeric times."),
    click.option(
        "--duration-unit", type=click.Choice(list(MICROSECONDS)), help="The unit of numeric durations."
    ),
    click.option(
        "--trust-times", is_flag=True, help="Accept times that look wrong, such as a span of decades."
    ),
    click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read 01/02/2024."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, where a trace leaves it open."
    ),
    click.option(
        "--encoding", type=_encoding, metavar="NAME", help="The code page of a trace that isn't Unicode."
    ),
)


users_option = click.option(
    "--users",
    type=click.IntRange(1, 100_000),
    default=MADE_UP_USERS,
    show_default=True,
    metavar="N",
    help="Users to make up for a network that lists none, where a trace's rows name nobody.",
)


def reading_options(command: _Command) -> _Command:
    """Passes every field of `Reading` but `slot` and `most_blocks`."""
    for option in reversed(_READING):
        command = option(command)
    return command


def read_sources(
    given: Sequence[str], reading: Reading, progress: Callable[[str, float], None]
) -> list[Source]:
    """Each is FILE or NETWORK=FILE."""

    def read(text: str) -> Source:
        # Both a network's name and a path may hold "=": split where the rest is a file.
        splits = [(None, text), *((text[:at], text[at + 1 :]) for at, char in enumerate(text) if char == "=")]
        network, name = next(
            (split for split in splits if os.path.exists(os.path.expanduser(split[1]))), splits[:2][-1]
        )
        path = Path(os.path.expanduser(name))
        trace = read_trace(
            path, reading, lambda rows, done: progress(f"reading {path.name}, {rows:,} rows", done)
        )
        return Source(trace, network or None)

    return [read(text) for text in given]
