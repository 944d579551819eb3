"""Which column of a trace means what."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from dispatcher.traces import formats
from dispatcher.traces.formats import Format, key
from dispatcher.traces.wording import listed, quote

_ARRIVALS = "submitted_at timestamp arrival_time arrived_at arrival"
_STARTS = "start_time started_at start started start_timestamp start_ts begin"
# By role, in order of preference. Case, spaces and punctuation don't count.
_NAMES = {
    "latency": "",
    "time": f"{_ARRIVALS} request_time time datetime ts t created_at created submit_time submit submitted "
    f"received_at {_STARTS} date",
    "date": "date day",
    "slots": "slots service_slots size_slots",
    "duration": "processed service_time service duration runtime seconds "
    "request_duration elapsed elapsed_time latency response_time",
    "output": "generated_tokens output_length response_tokens output_tokens completion_tokens "
    "num_decode_tokens usage.completion_tokens usage.output_tokens output_len tokens "
    "gen_ai.usage.output_tokens response_length",
    "input": "context_tokens input_length request_tokens input_tokens prompt_tokens num_prefill_tokens "
    "usage.prompt_tokens usage.input_tokens input_len gen_ai.usage.input_tokens query_length",
    "blocks": "hash_ids",
    "session": "session_id session conversation_id",
    "delay": "delay",
    "ending": "finish_reason stop_reason done_reason",
    "pausable": "pausable",
    "user": "user user_id username tenant tenant_id client client_id",
    "network": "network model gen_ai.request.model",
    "state": "state status status_code response_code",
    "error": "error",
    "started": _STARTS,
    "finished": "finished_at end_time ended_at end finished finish_time completed_at end_timestamp end_ts",
    # Only particular formats have these, and `latency`.
    "path": "",
    "job": "",
    "cache_hit": "",
}
ROLES = tuple(_NAMES)
CLOCKS = ("time", "started", "first_token", "finished")
# Tokens come before seconds, since a log's duration often includes waiting.
_SIZES = ("slots", "output", "duration", "finished")
_TIMED = (*CLOCKS, "duration", "latency", "delay")
# How R, pandas, databases and kubectl write a blank.
_NO_VALUE = {"NA", "N/A", "n/a", "NaN", "nan", "NaT", "None", "null", "NULL", r"\N", "<none>", "-"}
_SUFFIXES = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "usec", "micros", "microseconds", "\u03bcs"), "us"),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "mins", "minutes"), "min"),
    **dict.fromkeys(("h", "hours"), "h"),
    "utc": None,
    "": None,
}


@cache
def _known(kind: Format, role: str) -> dict[str, str | None]:
    """The keys that a role may have, each with the unit that it states."""
    names = kind.names.get(role, "*").replace("*", _NAMES.get(role, "")).split()
    suffixes = _SUFFIXES if role in _TIMED else {"": None}
    known = {key(name) + suffix: unit for name in names for suffix, unit in suffixes.items()}
    return known | {key(name): _suffix(name) for name in names}  # "ts" is a name, not "t" in seconds


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a row keeps each role."""

    names: Sequence[str]
    positions: Mapping[str, int]
    chosen: Mapping[str, str]  # by the user
    format: Format

    def name(self, role: str) -> str:
        return self.names[self.positions[role]]

    def unit_in_name(self, role: str, name: str | None = None) -> str | None:
        """The unit that the role's column states, or that another would state if it had the role."""
        name = name or (self.name(role) if role in self.positions else "")
        return _known(self.format, role).get(key(name)) or _suffix(name)

    @cached_property
    def exported(self) -> bool:
        return self.format is formats.EXPORT

    @cached_property
    def size(self) -> str | None:
        """The role that gives a job's size. `finished` gives it together with the start."""
        named = [
            role for role in _SIZES if self.chosen.get(role) and not (self.exported and role == "finished")
        ]
        usual = ("slots", "duration") if self.exported else _SIZES
        return next((role for role in named or usual if role in self.positions), None)

    @cached_property
    def start(self) -> str | None:
        """The role that holds a job's start. In a log that has no arrivals, the start serves as `time`."""
        if "started" in self.positions:
            return "started"
        is_start = "time" in self.positions and key(self.name("time")) in _known(self.format, "started")
        return "time" if is_start else None

    @cached_property
    def texts(self) -> list[tuple[str, int, frozenset[str]]]:
        """The role and position of each cell that is read as text, and what stands for a blank there."""
        optional = ("session", "delay", self.start, "time" if "delay" in self.positions else None)
        return [
            (role, at, self.format.blanks | _NO_VALUE if role in optional else self.format.blanks)
            for role, at in self.positions.items()
            if role != "blocks"
        ]

    @cached_property
    def logs_at_end(self) -> bool:
        """nginx and Ollama stamp a line when they write it, once the answer is sent."""
        stamps = map(key, self.format.names.get("time", "").split())
        return {"latency", "time"} <= self.positions.keys() and (
            bool(self.chosen.get("latency")) or key(self.name("time")) in stamps
        )

    @property
    def other_clocks(self) -> list[int]:
        """The columns that could be the time as well, unless something says which is the arrival."""
        if (
            "time" in self.chosen
            or "time" in self.format.names
            or re.match("submit|arriv", key(self.name("time")))
        ):
            return []
        known, own = _known(self.format, "time"), (self.positions["time"], self.positions.get("date"))
        return [at for at, name in enumerate(self.names) if key(name) in known and at not in own]

    @cached_property
    def complete(self) -> bool:
        return "time" in self.positions and self.size is not None

    @property
    def problem(self) -> str | None:
        """What keeps these columns from being a trace."""
        found = listed(self.names)
        for role, name in self.chosen.items():
            if name and role not in self.positions:
                return f"--column names {quote(name)}, which is not among {found}"
        advice = f"{self.format.advice}. Or name" if self.format.advice else "Name"
        if "time" not in self.positions:
            return (
                f"among {found} there is no column for the time of a request. "
                f"{advice} one with --column time=NAME"
            )
        if self.size is None:
            return (
                f"among {found} there is no column for the size of a request. {advice} one with "
                "--column output=NAME (tokens), --column duration=NAME, --column finished=NAME (the time "
                "of its end) or --column slots=NAME"
            )
        return self.repeated

    @cached_property
    def repeated(self) -> str | None:
        """The problem, if a column that is needed appears twice."""
        keys = [key(name) for name in self.names]
        for role, at in self.positions.items():
            if self.names.count(self.names[at]) > 1:
                return f"two columns are named {quote(self.names[at])}. Rename one"
            if keys.count(keys[at]) > 1 and self.chosen.get(role) != self.names[at]:
                other = next(name for name in self.names if key(name) == keys[at] and name != self.names[at])
                return f"two columns are named alike: {_either(role, self.names[at], other)}"
        if self.complete and self.size and (ends := key(self.name(self.size).rpartition(".")[2])):
            # A nested size that was found by the end of its name must be the only one that ends so.
            name = self.name(self.size)
            if self.size not in self.chosen and key(name) not in _known(self.format, self.size):
                for other in self.names:
                    if other != name and key(other.rpartition(".")[2]) == ends:
                        return f"two fields could be the size: {_either(self.size, name, other)}"
        return None


Record = tuple[int, Layout, list[Any]]  # a line, and the values there in the layout's order


def find_layout(
    names: Sequence[str], chosen: Mapping[str, str], example: Sequence[str] = (), kind: Format | None = None
) -> Layout:
    """Match column names to roles. `chosen` overrides the usual names; an empty one turns a role off."""
    keys = [key(name) for name in names]
    kind = kind or formats.recognise(dict.fromkeys(keys, "") | dict(zip(keys, example, strict=False)))
    positions = {
        role: names.index(name) if name in names else keys.index(key(name))
        for role, name in chosen.items()
        if name and key(name) in keys
    }
    layout = Layout(names, _assigned(keys, kind, positions, chosen), chosen, kind)
    if layout.complete or kind is not formats.PLAIN:
        return layout
    # A log may wrap its fields, as in response.usage.completion_tokens. Then their own names count.
    inner = [key(name.rpartition(".")[2]) for name in names]
    return Layout(names, _assigned(inner, kind, layout.positions, chosen), chosen, kind)


def _assigned(
    keys: list[str], kind: Format, given: Mapping[str, int], chosen: Mapping[str, str]
) -> dict[str, int]:
    positions = dict(given)
    for role in (*ROLES, *kind.names):
        if role in chosen or role in positions:
            continue
        # nginx's `request_time` is both the latency and, for want of a better one, the duration.
        taken = {at for other, at in positions.items() if (role, other) != ("duration", "latency")}
        if role == "latency":
            taken.clear()
        free = {name: at for at, name in reversed(list(enumerate(keys))) if at not in taken}
        if found := next((name for name in _known(kind, role) if name in free), None):
            positions[role] = free[found]
    return positions


def _suffix(name: str) -> str | None:
    words = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name.rstrip(")] "))
    return _SUFFIXES.get(words[-1].casefold()) if len(words) > 1 else None


def _either(role: str, name: str, other: str) -> str:
    return f"give {column_flag(role, name)} or {column_flag(role, other)}"


def column_flag(role: str, name: str) -> str:
    """The option as it must be typed in a shell."""
    return f"--column {shlex.quote(f'{role}={name}')}"
