"""One file's requests, and the options for reading them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dispatcher.replay.traces.blocks import Blocks
from dispatcher.replay.traces.sessions import Sessions
from policies.arrays import Bools, Floats, Ints

NOBODY = -1  # the code of a blank user or network
UNKNOWN = -1  # a count of tokens that the trace doesn't tell
NEVER = 2**62  # the time of what hasn't happened
CALENDAR = 1e14  # microseconds; later times are dates since 1973, and earlier ones have their own origin


@dataclass(frozen=True)
class Reading:
    """How to understand trace files."""

    slot: float  # seconds
    tokens_per_second: float = 32.0
    prefill_per_second: float | None = None  # None: prompts take no time
    columns: Mapping[str, str] = field(default_factory=dict)  # by role
    encoding: str | None = None
    time_unit: str | None = None
    duration_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    trust_times: bool = False
    most_blocks: float = math.inf  # Once so many ids are held, further rows have none.


@dataclass(frozen=True, eq=False)
class History:
    """What only the daemon's own trace tells. Times are microseconds, or `NEVER`.

    In a long file, the arrays that only describe machines end early.
    """

    started: Ints
    first_token: Ints
    finished: Ints
    machine: Ints  # position in `machines`
    machines: Sequence[str]
    numbers: Mapping[str, Floats]  # by column; NaN for a blank


@dataclass(frozen=True, eq=False)
class Trace:
    """One element a request, in the file's order."""

    path: Path
    dated: bool  # its times are on the calendar, not counted from an origin of its own
    time: Ints  # microseconds
    work: Floats  # slots of service
    censored: Bools  # it needed more than `work`
    history: History | None
    prompt_tokens: Ints
    output_tokens: Ints
    blocks: Blocks
    block_tokens: int
    sessions: Sessions
    ending: Ints  # position in `ENDINGS`
    pausable: Bools
    user: Ints  # position in `users`
    network: Ints
    users: Mapping[str, int]  # the line where each first appears
    networks: Mapping[str, int]
    notes: Sequence[str] = ()  # what was read
