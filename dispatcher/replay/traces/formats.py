"""What the logs of particular tools mean by their columns. docs/traces.md lists them.

- Mooncake counts time in ms, unless it is a Unix time, and its `hash_ids` are blocks of 512 tokens.
  Qwen-Bailian counts in seconds, with blocks of 16. A row of BurstGPT's with no output is a one-slot job.
- nginx logs a request at its end, so its arrival is the logged time less `request_time`. Its size is summed
  over the upstream attempts, and what nginx answered itself is left out.
- Envoy's `duration` is in ms, and a response flag such as `DC` means that the answer was cut short.
- vLLM's benchmark also lists requests that it never sent, which are left out.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

Cells = Mapping[str, str]

HISTORY_NUMBERS = (
    "preemptions",
    "cached_tokens",
    "weight",
    "parallel",
    "capacity",
    "machine_slots",
    "machine_memory",
    "machine_slotted",
    "block_tokens",
)
NGINX_CLOCKS = "msec time_iso8601 time_local timestamp time datetime ts"

_UNFINISHED = re.compile(
    r"cancel|fail|err(or|$)|abort|time[d_ -]*out|queued|running|preempt|pending|kill|reject|refused|expired"
    r"|interrupt|disconnect|incomplete|(client|server|internal|upstream)[_ -]?(error|closed|disconnect)"
    r"|node_fail|boot_fail|out_of_me|deadline|requeued|suspended|revoked|[45]\d\d(?!\d)"
)
_NO_ERROR = {"", "-", "0", "0.0", "false", "f", "no", "none", "null", "nan", "n/a", "ok", "{}", "[]"}
_PROBE = re.compile(
    r"(?:(?:get|head) )?(?:/[\w.-]+)*?"
    r"/(?:health\w*(?:/\w+)?|ready|readyz|livez|ping|metrics|v1/models|favicon\.ico)/?(?:[? ]|$)|options "
)
_SLURM_DONE = re.compile(r'(\[")?(complet|cd$|cg$|$)')
# These of Envoy's response flags don't mean that the answer was cut off.
_HARMLESS_FLAGS = {"", "DI", "RFCF"}


@lru_cache(maxsize=1024)
def _says(pattern: re.Pattern[str], text: str) -> bool:
    return bool(pattern.match(unicodedata.normalize("NFKC", text).casefold()))


def _cut_short(cells: Cells) -> bool:
    return _says(_UNFINISHED, cells.get("state", "")) or cells.get("error", "").casefold() not in _NO_ERROR


@dataclass(frozen=True, eq=False)
class Format:
    """Cells are by role. In `names`, a role's own list replaces the usual one, for which `*` stands."""

    name: str
    names: Mapping[str, str] = field(default_factory=dict)
    time_unit: str | None = None
    duration_unit: str | None = None
    blanks: frozenset[str] = frozenset()  # what the tool writes for no value
    cut_short: Callable[[Cells], bool] = _cut_short
    left_out: Callable[[Cells], str | None] = lambda cells: None  # what a row is, if it is no request
    advice: str = ""  # how to get a log that has times and sizes


def _probe(cells: Cells) -> str | None:
    return (
        "health checks and scrapes (--column path= keeps them)"
        if _says(_PROBE, cells.get("path", ""))
        else None
    )


def _nginx_left_out(cells: Cells) -> str | None:
    if cells.get("duration") == "" and not cells.get("output") and not _cut_short(cells):
        return _probe(cells) or "requests that nginx answered itself"
    return _probe(cells)


def _envoy_cut_short(cells: Cells) -> bool:
    state, flags = cells.get("state", ""), cells.get("error", "")
    return state == "0" or _says(_UNFINISHED, state) or not _HARMLESS_FLAGS.issuperset(flags.split(","))


def _slurm_step(cells: Cells) -> str | None:
    # A step's id is its job's with a suffix. Where sacct cut that off, the missing user tells.
    job = cells.get("job", "+")
    return "job steps" if "." in job or (job[-1:] == "+" and cells.get("user") == "") else None


PLAIN = Format("")
EXPORT = Format(
    "the daemon's history",
    {"time": "submitted_at", "duration": "processed_seconds", "first_token": "first_token_at"}
    | {name: name for name in ("machine", *HISTORY_NUMBERS)},
)
MOONCAKE = Format("Mooncake's columns", time_unit="ms")
BAILIAN = Format("Qwen-Bailian", time_unit="s")
LITELLM = Format(
    "LiteLLM",
    {"time": "startTime", "user": "* end_user", "network": "* model_group", "cache_hit": "cache_hit"},
    blanks=frozenset({r"\N", "NULL"}),
    left_out=lambda cells: (
        "answers from LiteLLM's own cache (--column cache_hit= keeps them)"
        if cells.get("cache_hit", "").casefold() in ("true", "t")
        else None
    ),
)
NGINX = Format(
    "nginx",
    {
        "latency": "request_time",
        "time": f"{NGINX_CLOCKS} *",
        "duration": "upstream_response_time upstream_time request_time *",
        "user": "* remote_user",
        "path": "request request_uri uri path",
    },
    duration_unit="s",
    blanks=frozenset("-"),
    left_out=_nginx_left_out,
    advice="Add $msec and $request_time to nginx's log_format",
)
ENVOY = Format(
    "Envoy",
    {
        "time": "start_time *",
        "duration": "duration *",
        "state": "response_code *",
        "error": "response_flags",
        "path": "path x-envoy-origin-path",
    },
    duration_unit="ms",
    blanks=frozenset("-"),
    cut_short=_envoy_cut_short,
    left_out=_probe,
    advice="Add %START_TIME% and %DURATION% to Envoy's json_format",
)
SLURM = Format(
    "Slurm's sacct",
    {
        "time": "Submit time.submission Eligible Start",
        "duration": "Elapsed ElapsedRaw time.elapsed",
        "state": "State state.current",
        "user": "User UID",
        "job": "JobID JobIDRaw",
    },
    duration_unit="s",
    blanks=frozenset({"Unknown", "None"}),
    cut_short=lambda cells: not _says(_SLURM_DONE, cells.get("state", "")),
    left_out=_slurm_step,
    advice="Run sacct with --format=JobID,User,Submit,Elapsed,State",
)
AIPERF = Format(
    "aiperf",
    {
        "time": "metadata.request_start_ns",
        "output": "metrics.output_sequence_length.value metrics.output_token_count.value",
        "duration": "metrics.request_latency.value",
        "input": "metrics.input_sequence_length.value metrics.error_isl.value",
        "finished": "",
        "state": "metadata.was_cancelled",
        "error": "error.type error.message error.code error",
    },
    duration_unit="ms",
    cut_short=lambda cells: cells.get("state", "").casefold() == "true" or _cut_short(cells),
    advice="Of aiperf's files, only profile_export.jsonl lists the requests with their sizes",
)
VLLM = Format(
    "vllm bench",
    {
        "time": "start_times",
        "date": "",
        "output": "output_lens",
        "duration": "latencies",
        "input": "input_lens",
        "error": "errors",
    },
    time_unit="s",
    duration_unit="s",
    left_out=lambda cells: (
        "requests that failed before they were sent" if cells["time"] == "0.0" and _cut_short(cells) else None
    ),
    advice="Run `vllm bench serve` with --save-result --save-detailed, in a version that saves start_times",
)


def recognise(example: Cells) -> Format:
    """`example` is one row, by its columns' names in lower case and without punctuation."""

    def has(names: str) -> bool:
        return any(all(name in example for name in group.split("+")) for group in names.split())

    if has("submittedat+processedseconds"):
        return EXPORT
    if has("timestamp+inputlength+outputlength"):
        return BAILIAN if has("chatid+parentchatid") else MOONCAKE
    if has("metadatarequeststartns requestlatencyavg"):
        return AIPERF
    if has("outputlens numprompts+totalinputtokens"):
        return VLLM
    if has("starttime") and has("spend calltype completionstarttime modelgroup"):
        return LITELLM
    if has("responseflags upstreamcluster upstreamservicetime") or (
        has("responsecode") and has("upstreamhost authority bytesreceived starttime+protocol")
    ):
        return ENVOY
    if has("upstreamresponsetime timelocal timeiso8601 msec") or _times_a_request(example):
        return NGINX
    if has("submit+elapsed submit+elapsedraw jobidraw jobid+timesubmission jobid+exitcode+alloccpus") or has(
        "jobid+submit+end jobid+start+elapsed jobid+start+end+state jobid+partition+elapsed"
    ):
        return SLURM
    return PLAIN


def _times_a_request(example: Cells) -> bool:
    """Whether `request_time` is a latency beside a clock, as in nginx. Elsewhere it may be the clock."""
    clocks = (example.get(name, "") for name in NGINX_CLOCKS.split())
    return bool(re.fullmatch(r"\d{1,4}([.,]\d+)?", example.get("requesttime", ""))) and any(
        re.search(r"\d:\d\d|^\d{10}", clock) for clock in clocks
    )
