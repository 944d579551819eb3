"""Recognises other tools' logs, as `formats.yaml` describes them."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.resources import files

import msgspec
import yaml

Cells = Mapping[str, str]  # one row's text, by role
Patterns = dict[str, str]  # by role, how a cell begins, in any case

_CUT_SHORT: Patterns = {
    "state": r"cancel|fail|err(or|$)|abort|time[d_ -]*out|queued|running|preempt|pending|kill|reject|refused"
    r"|expired|interrupt|disconnect|incomplete|node_fail|boot_fail|out_of_me|deadline|requeued|suspended"
    r"|revoked|(client|server|internal|upstream)[_ -]?(error|closed|disconnect)|[45]\d\d(?!\d)",
    "error": r"(?!(-|0|0\.0|false|f|no|none|null|nan|n/a|ok|\{\}|\[\])$)",
}


@dataclass(frozen=True)
class _NoRequest:
    what: str  # such rows are
    role: str
    says: str  # a pattern, as in `also`
    also: Patterns = field(default_factory=dict)  # A role without a column counts as blank.
    cut_short: bool | None = None  # None: whether or not it was


@dataclass(frozen=True, eq=False)
class Format:
    name: str
    marks: str = ""  # Any one of these groups of columns identifies it, as in "a+b c".
    sign: str = ""  # A log in plain text is identified by a line that holds this pattern.
    line: str = ""  # the pattern of such a line, whose named groups are the columns, if it can be read
    names: dict[str, str] = field(default_factory=dict)  # columns by role; `*` stands for the usual ones
    units: dict[str, str] = field(default_factory=dict)  # by role
    blanks: frozenset[str] = frozenset()  # what the tool writes for no value
    cut_short: Patterns = field(default_factory=dict)  # in place of the usual ones
    left_out: tuple[_NoRequest, ...] = ()
    block_tokens: int = 512
    chained: bool = True  # A block's id stands for all the blocks before it too.
    advice: str = ""  # how to get a log that has times and sizes

    def is_cut_short(self, cells: Cells) -> bool:
        for role, usual in _CUT_SHORT.items():
            if (cell := cells.get(role)) and _begins(self.cut_short.get(role, usual), cell):
                return True
        return False

    def why_left_out(self, cells: Cells) -> str | None:
        """What the row is, if it is no request."""
        for rule in self.left_out:
            if (
                rule.role in cells
                and _begins(rule.says, cells[rule.role])
                and all(_begins(pattern, cells.get(role, "")) for role, pattern in rule.also.items())
                and rule.cut_short in (None, self.is_cut_short(cells))
            ):
                return rule.what
        return None


_DESCRIPTIONS = yaml.safe_load(files(__package__).joinpath("formats.yaml").read_bytes())
_KNOWN = {name: msgspec.convert({"name": name, **keys}, Format) for name, keys in _DESCRIPTIONS.items()}
PLAIN = Format("")
EXPORT, ENVOY, NGINX, SLURM = (
    _KNOWN[name] for name in ("the daemon's history", "Envoy", "nginx", "Slurm's sacct")
)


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


def recognise_line(line: str) -> Format | None:
    return next((kind for kind in _KNOWN.values() if kind.sign and re.search(kind.sign, line)), None)


def _times_a_request(example: Mapping[str, str]) -> bool:
    """Whether `request_time` is a latency beside a clock, as in nginx. Elsewhere it may be the clock."""
    clocks = (example.get(key(name), "") for name in NGINX.names["time"].removesuffix("*").split())
    return bool(re.fullmatch(r"\d{1,4}([.,]\d+)?", example.get("requesttime", ""))) and any(
        re.search(r"\d:\d\d|^\d{10}", clock) for clock in clocks
    )


@lru_cache(maxsize=4096)
def _begins(pattern: str, cell: str) -> bool:
    return bool(re.match(pattern, unicodedata.normalize("NFKC", cell), re.IGNORECASE))
