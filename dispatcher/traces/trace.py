"""One file's requests, and the options for reading them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dispatcher.traces.blocks import Blocks
from policies.arrays import Bools, Floats, Ints

NONE = -1  # in place of a user, a row or a count of tokens that the trace doesn't tell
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
class Requests:
    """What a request is, wherever and whenever it comes. Each array has one element a request."""

    work: Floats  # slots of service
    censored: Bools  # it needed more than `work`
    prompt_tokens: Ints
    output_tokens: Ints
    block_tokens: Ints  # the tokens in each of its blocks
    ending: Ints  # position in `ENDINGS`
    pausable: Bools


@dataclass(frozen=True, eq=False)
class Trace(Requests):
    """One file's requests, in its order."""

    path: Path
    time: Ints  # microseconds; for a row with only a delay, when it would come if no call had to wait
    blocks: Blocks
    session: Ints  # the row of its session's first call
    follows: Ints  # the row whose answer it waits for, or `NONE` if it comes at its own time
    delay: Floats  # seconds after that answer
    user: Ints  # position in `users`
    network: Ints  # position in `networks`
    users: Mapping[str, int]  # the line where each first appears
    networks: Mapping[str, int]
    # Only the daemon's own export has these. Its further columns are by role, with times in microseconds, a
    # position in `machines`, and NaN for a blank. In a long file, those that describe machines end early.
    history: Mapping[str, Floats]
    machines: Sequence[str]
    notes: Sequence[str]  # what was read

    @property
    def dated(self) -> bool:
        """Whether its times are on the calendar, and not counted from an origin of its own."""
        return bool(self.time.min() > CALENDAR)
