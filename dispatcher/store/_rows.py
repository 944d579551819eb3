"""Jobs to rows and back, the same for every database.

A payload is written once, and output as it grows, so an update stays small. In text columns a backslash, NUL
or lone surrogate is stored as a backslash, `u` and four hex digits. `history` is JSON. Output is MessagePack
arrays of pieces, and `usage`, which format 2 added, is MessagePack too: a `_Usage`. That and its parts are
stored by position, so add fields only at their ends.

To change the format, append to `MIGRATIONS` in `_sqlite_schema.py` and `_postgres_schema.py`, and add a dump
of the released format to `tests/data/store/`, where the tests open it.
"""

import hashlib
import json
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import msgspec

from dispatcher.beliefs.prompt import Prompt
from dispatcher.core.jobs.job import Job, Source, State, Usage
from dispatcher.core.jobs.tally import Tally, tally_of
from dispatcher.store.base import HOUR, StoreError, Unstorable

Row = tuple[Any, ...]

COLUMNS = (
    "id",
    '"user"',
    "network",
    "submitted_at",
    "source",
    "deadline",
    "size_limit",
    "state",
    "attempt",
    "failures",
    "preemptions",
    "processed",
    "agent",
    "started_at",
    "finished_at",
    "error",
    "usage",
    "history",
    "result",
    "route",
)
CHANGING = ("network", *COLUMNS[5:-1])
SUMMARY = COLUMNS[:-3]
# `payload` is null if it is stored already. Unless `output_from` is null, the stored output from
# that piece on gives way to `output`. `_COUNTED` is null until the job has finished.
_COUNTED = ("hour", "key", "machine", *Tally._fields)
CHANGE = (*COLUMNS, "payload", "output_from", "output", *_COUNTED)

_END_OF_TIME = 2**32  # a later time is damage
_DAMAGE = (ValueError, TypeError, RecursionError, msgspec.DecodeError)

_BULKY = tuple(CHANGE.index(name) for name in ("error", "usage", "history", "result", "payload", "output"))

# Python's strings can hold NUL and lone surrogates, and a database's can't.
_UNSTORABLE = re.compile(r"[\\\x00\ud800-\udfff]")
_ESCAPED = re.compile(r"\\u([0-9a-f]{4})")

# Prompts' hashes are stored under a key that only this process has, so the store alone confirms no guess.
_KEYED = hashlib.blake2s(key=secrets.token_bytes(32), digest_size=4)


class _Hashes(msgspec.Struct, array_like=True):
    """What `export` needs of a `Prompt`."""

    size: int
    blocks: list[int]
    block_size: int


class _Usage(msgspec.Struct, array_like=True):
    usage: Usage | None
    hashes: _Hashes | None  # once it has finished
    # Format 4 added the rest, which are as in `Job`.
    key: str = ""
    salt: str = ""
    own_cached: int | None = None
    phase: str = ""
    spent: dict[str, float] = {}


class _Summary(msgspec.Struct, array_like=True):
    """`SUMMARY`, less `usage`. A SQLite column can hold anything, and a default replaces what is damaged."""

    id: str = "?"
    user: str = "?"
    network: str = "?"
    submitted_at: float = 0.0
    source: Source = "http"
    deadline: float | None = None
    size_limit: float | None = None
    state: State = "failed"
    attempt: int = 1
    failures: int = 0
    preemptions: int = 0
    processed: float = 0.0
    agent: str | None = None
    started_at: float | None = None
    finished_at: float | None = None
    error: str | None = None


_decode_pieces = msgspec.msgpack.Decoder(list[bytes]).decode
_decode_usage = msgspec.msgpack.Decoder(_Usage).decode


def escape(text: str) -> str:
    if text.isprintable() and "\\" not in text:
        return text
    return _UNSTORABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def unescape(text: str) -> str:
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text) if "\\" in text else text


def summary(row: Row) -> Job:
    """The job in a row that starts with `SUMMARY`. Of a damaged row, it has what can still be read."""
    try:
        return _summary(row)
    except _DAMAGE:
        return _salvaged(row)


def whole(row: Row, output: Iterable[bytes]) -> Job:
    """The job in a row that starts with `COLUMNS` and the payload. A damaged one that was open has failed."""
    history, result, route, payload = row[len(SUMMARY) : len(COLUMNS) + 1]
    try:
        if not (isinstance(result, bytes | None) and isinstance(route, str) and isinstance(payload, bytes)):
            raise TypeError
        job = _summary(row)
        job.result, job.route, job.payload = result, route, payload
        job.history = [(float(time), event, detail) for time, event, detail in json.loads(history)]
        job.output = [piece for run in output for piece in _decode_pieces(run)]
    except _DAMAGE:
        job = _salvaged(row)
        job.result = result if isinstance(result, bytes) else None
        job.payload = payload if isinstance(payload, bytes) else b"null"
        if not job.finished:
            job.state, job.error = "failed", "its record in the store is damaged"
    return job


def _summary(row: Row) -> Job:
    job = _job(msgspec.convert(row, _Summary))
    if row[16]:
        stored = msgspec.structs.astuple(_decode_usage(row[16]))
        job.usage, prompt, job.key, job.salt, job.own_cached, job.phase, job.spent = stored
        job.prompt = Prompt(prompt.size, prompt.blocks, prompt.block_size) if prompt else None
    return job


def _salvaged(row: Row) -> Job:
    columns = _Summary()
    for column, value in zip(msgspec.structs.fields(_Summary), row, strict=False):
        with suppress(msgspec.ValidationError):
            setattr(columns, column.name, msgspec.convert(value, column.type))
    return _job(columns)


def _job(row: _Summary) -> Job:
    return Job(
        id=unescape(row.id),
        user=unescape(row.user),
        network=unescape(row.network),
        payload=b"",
        submitted_at=row.submitted_at,
        source=row.source,
        deadline=row.deadline,
        size_limit=row.size_limit,
        state=row.state,
        attempt=row.attempt,
        failures=row.failures,
        preemptions=row.preemptions,
        processed=row.processed,
        agent=row.agent and unescape(row.agent),
        started_at=row.started_at,
        finished_at=row.finished_at,
        error=row.error and unescape(row.error),
    )


def size(change: Row) -> int:
    return sum([len(change[at]) for at in _BULKY if change[at]])


def split(changes: Iterable[Row], most_rows: int, most_bytes: int) -> list[list[Row]]:
    """Group changes into statements. One that is too large to share goes alone."""
    groups: list[list[Row]] = []
    room = 0
    for change in changes:
        needed = size(change)
        if not groups or needed > room or len(groups[-1]) == most_rows:
            groups.append([])
            room = most_bytes
        groups[-1].append(change)
        room -= needed
    return groups


class Ledger:
    """What is stored of each open job, so that its payload and output are written only once."""

    def __init__(self) -> None:
        self._outputs: dict[str, tuple[list[bytes], int]] = {}

    def loaded(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            self._outputs[job.id] = (job.output, len(job.output))

    @contextmanager
    def changes(self, jobs: Sequence[Job], skew: float) -> Iterator[list[Row]]:
        """Rows of `CHANGE`, one a job, for the block to commit.

        A block that fails may or may not have committed, so its jobs are written in full next time.
        """
        latest: dict[str, Job] = {}
        for job in jobs:
            if job.id not in latest or not latest[job.id].finished:
                latest[job.id] = job
        stored = {job.id: (job.output, len(job.output)) for job in latest.values() if not job.finished}
        try:
            yield [self._change(job) + counted(job, skew) for job in latest.values()]
        except StoreError:
            raise
        except Exception as error:  # from encoding a value, here or in the driver. Its message may quote that
            raise Unstorable(f"a job's record can't be encoded ({type(error).__name__})") from error
        self._outputs.update(stored)

    def _change(self, job: Job) -> Row:
        output, count = self._outputs.pop(job.id, (None, 0))
        output_from: int | None
        if output is not job.output or count > len(job.output):
            output_from = 0
        else:
            output_from = count if count < len(job.output) else None
        pieces = None if output_from is None else job.output[output_from:]
        return (
            escape(job.id),
            escape(job.user),
            escape(job.network),
            job.submitted_at,
            job.source,
            job.deadline,
            job.size_limit,
            job.state,
            job.attempt,
            job.failures,
            job.preemptions,
            job.processed,
            job.agent and escape(job.agent),
            job.started_at,
            job.finished_at,
            job.error and escape(job.error),
            encode_usage(job),
            _encode_history(job.history),
            job.result,
            job.route,
            job.payload if output is None else None,
            output_from,
            msgspec.msgpack.encode(pieces) if pieces else None,
        )


def counted(job: Job, skew: float) -> Row:
    if not job.finished:
        return (None,) * len(_COUNTED)
    ended = (job.finished_at or 0) + skew
    hour = int(ended // HOUR * HOUR) if 0 < ended < _END_OF_TIME else 0
    return hour, escape(job.key), escape(job.machine), *tally_of(job)


def encode_usage(job: Job) -> bytes:
    # An open job's prompt is measured again from its payload and its salt, which a finished one doesn't need.
    prompt, salt = (job.prompt, "") if job.finished else (None, job.salt)
    hashes = _Hashes(prompt.size, list(map(_keyed, prompt.blocks)), prompt.block_size) if prompt else None
    return msgspec.msgpack.encode(
        _Usage(job.usage, hashes, job.key, salt, job.own_cached, job.phase, job.spent)
    )


def _keyed(block: int) -> int:
    digest = _KEYED.copy()
    digest.update(b"%d" % block)
    return int.from_bytes(digest.digest())


def _encode_history(history: list[tuple[float, str, str]]) -> bytes:
    try:
        return msgspec.json.encode(history)
    except (UnicodeEncodeError, TypeError):  # a lone surrogate, or a subclass of float
        return json.dumps(history, ensure_ascii=False).encode(errors="surrogatepass")
