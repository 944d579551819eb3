"""Recognises other tools' logs by their columns, as `formats.yaml` describes them."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.resources import files

import msgspec
import yaml

Cells = Mapping[str, str]  # one row's text, by role

_UNFINISHED = re.compile(
    r"cancel|fail|err(or|$)|abort|time[d_ -]*out|queued|running|preempt|pending|kill|reject|refused|expired"
    r"|interrupt|disconnect|incomplete|(client|server|internal|upstream)[_ -]?(error|closed|disconnect)"
    r"|node_fail|boot_fail|out_of_me|deadline|requeued|suspended|revoked|[45]\d\d(?!\d)"
)


@lru_cache(maxsize=1024)
def _is_unfinished(state: str) -> bool:
    return bool(_UNFINISHED.match(unicodedata.normalize("NFKC", state).casefold()))


class _Pattern:
    """How a cell begins, in any case. Cells repeat, so the answers are remembered."""

    def __init__(self, pattern: str) -> None:
        self.matches = lru_cache(maxsize=1024)(re.compile(pattern, re.IGNORECASE).match)


_NO_ERROR = _Pattern(r"(-|0|0\.0|false|f|no|none|null|nan|n/a|ok|\{\}|\[\])$")


@dataclass(frozen=True)
class _NoRequest:
    what: str  # such rows are
    role: str
    says: _Pattern
    also: dict[str, _Pattern] = field(default_factory=dict)  # by role; one without a column counts as blank
    cut_short: bool | None = None  # None: whether or not it was


@dataclass(frozen=True, eq=False)
class Format:
    name: str
    marks: str = ""  # Any one of these groups of columns identifies it, as in "a+b c".
    names: dict[str, str] = field(default_factory=dict)  # columns by role; `*` stands for the usual ones
    time_unit: str | None = None
    duration_unit: str | None = None
    blanks: frozenset[str] = frozenset()  # what the tool writes for no value
    no_error: _Pattern = _NO_ERROR  # an `error` that is none
    cut_short: dict[str, _Pattern] = field(default_factory=dict)  # by role, besides the usual states
    left_out: tuple[_NoRequest, ...] = ()
    block_tokens: int = 512
    chained: bool = True  # A block's id stands for all the blocks before it too.
    advice: str = ""  # how to get a log that has times and sizes

    def is_cut_short(self, cells: Cells) -> bool:
        for role, pattern in self.cut_short.items():
            if pattern.matches(cells.get(role, "")):
                return True
        state, error = cells.get("state"), cells.get("error")
        return bool((state and _is_unfinished(state)) or (error and not self.no_error.matches(error)))

    def why_left_out(self, cells: Cells) -> str | None:
        """What the row is, if it is no request."""
        for rule in self.left_out:
            if (
                rule.role in cells
                and rule.says.matches(cells[rule.role])
                and all(pattern.matches(cells.get(role, "")) for role, pattern in rule.also.items())
                and rule.cut_short in (None, self.is_cut_short(cells))
            ):
                return rule.what
        return None


_DESCRIPTIONS = yaml.safe_load(files(__package__).joinpath("formats.yaml").read_bytes())
_KNOWN = {
    name: msgspec.convert({"name": name, **keys}, Format, dec_hook=lambda _, text: _Pattern(text))
    for name, keys in _DESCRIPTIONS.items()
}
PLAIN = Format("")
EXPORT, ENVOY, NGINX, SLURM = (
    _KNOWN[name] for name in ("the daemon's history", "Envoy", "nginx", "Slurm's sacct")
)
NGINX_CLOCKS = NGINX.names["time"].removesuffix("*").split()


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A column's name without what doesn't count: its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFC", name).casefold())


def recognise(example: Mapping[str, str]) -> Format:
    """`example` is one row, by the keys of its columns."""
    for kind in _KNOWN.values():
        marked = any(all(key(name) in example for name in group.split("+")) for group in kind.marks.split())
        if marked or (kind is NGINX and _times_a_request(example)):
            return kind
    return PLAIN


def _times_a_request(example: Mapping[str, str]) -> bool:
    """Whether `request_time` is a latency beside a clock, as in nginx. Elsewhere it may be the clock."""
    clocks = (example.get(key(name), "") for name in NGINX_CLOCKS)
    return bool(re.fullmatch(r"\d{1,4}([.,]\d+)?", example.get("requesttime", ""))) and any(
        re.search(r"\d:\d\d|^\d{10}", clock) for clock in clocks
    )
