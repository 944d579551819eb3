"""Jobs to rows and back, the same for every database.

A payload is written once, and output as it grows, so an update stays small. In text columns a backslash, NUL
or lone surrogate is stored as a backslash, `u` and four hex digits. `history` is JSON. Output is MessagePack
arrays of pieces, and `usage`, which format 2 added, is MessagePack too: a generation's `Usage` and, once it
has finished, its prompt's size and hashes. Both are stored by position, so add fields only at their ends.

To change the format, append to `MIGRATIONS` in `_sqlite_schema.py` and `_postgres_schema.py`, and add a dump
of the released format to `tests/data/store/`, where the tests open it.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import msgspec

from dispatcher.core.jobs.job import Job, Usage
from dispatcher.protocol.prompt import Prompt
from dispatcher.store.base import StoreUnusable

Row = tuple[Any, ...]

FIXED = ("id", '"user"', "network", "submitted_at", "source")
CHANGING = (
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
)
COLUMNS = (*FIXED, *CHANGING, "route")
SUMMARY = COLUMNS[:-3]
# `payload` is null if it is stored already. Unless `output_from` is null, the stored output from
# that piece on gives way to `output`.
CHANGE = (*COLUMNS, "payload", "output_from", "output")

_BULKY = tuple(CHANGE.index(name) for name in ("error", "usage", "history", "result", "payload", "output"))

# Python's strings can hold NUL and lone surrogates, and a database's can't.
_UNSTORABLE = re.compile(r"[\\\x00\ud800-\udfff]")
_ESCAPED = re.compile(r"\\u([0-9a-f]{4})")


class _Hashes(msgspec.Struct, array_like=True):
    """What `export` needs of a `Prompt`."""

    size: int
    blocks: list[int]
    block_size: int


_decode_pieces = msgspec.msgpack.Decoder(list[bytes]).decode
_decode_usage = msgspec.msgpack.Decoder(tuple[Usage | None, _Hashes | None]).decode


def escape(text: str) -> str:
    if text.isprintable() and "\\" not in text:
        return text
    return _UNSTORABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def unescape(text: str) -> str:
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text) if "\\" in text else text


def summary(row: Row) -> Job:
    """The job in a row that starts with `SUMMARY`."""
    try:
        usage, prompt = _decode_usage(row[16]) if row[16] else (None, None)
    except msgspec.DecodeError:
        raise StoreUnusable(f"the store is corrupt: job {unescape(row[0])} can't be decoded") from None
    return Job(
        id=unescape(row[0]),
        user=unescape(row[1]),
        network=unescape(row[2]),
        payload=b"",
        submitted_at=row[3],
        source=row[4],
        deadline=row[5],
        size_limit=row[6],
        state=row[7],
        attempt=row[8],
        failures=row[9],
        preemptions=row[10],
        processed=row[11],
        agent=row[12] and unescape(row[12]),
        started_at=row[13],
        finished_at=row[14],
        error=row[15] and unescape(row[15]),
        usage=usage,
        prompt=Prompt(prompt.size, prompt.blocks, prompt.block_size) if prompt else None,
    )


def whole(row: Row, output: Iterable[bytes]) -> Job:
    """The job in a row that starts with `COLUMNS` and the payload."""
    job = summary(row)
    history, job.result, job.route, job.payload = row[len(SUMMARY) : len(COLUMNS) + 1]
    if job.payload is None:
        raise StoreUnusable(f"the store is corrupt: job {job.id} has lost its payload")
    try:
        job.history = [(time, event, detail) for time, event, detail in json.loads(history)]
        job.output = [piece for run in output for piece in _decode_pieces(run)]
    except (ValueError, TypeError, msgspec.DecodeError):
        raise StoreUnusable(f"the store is corrupt: job {job.id} can't be decoded") from None
    return job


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
    def changes(self, jobs: Sequence[Job]) -> Iterator[list[Row]]:
        """Rows of `CHANGE`, one a job, for the block to commit.

        A block that fails may or may not have committed, so its jobs are written in full next time.
        """
        latest: dict[str, Job] = {}
        for job in jobs:
            if job.id not in latest or not latest[job.id].finished:
                latest[job.id] = job
        stored = {job.id: (job.output, len(job.output)) for job in latest.values() if not job.finished}
        yield [self._change(job) for job in latest.values()]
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
            _encode_usage(job),
            _encode_history(job.history),
            job.result,
            job.route,
            job.payload if output is None else None,
            output_from,
            msgspec.msgpack.encode(pieces) if pieces else None,
        )


def _encode_usage(job: Job) -> bytes | None:
    # An open job's prompt is measured again from its payload, so it needn't be written with each change.
    prompt = job.prompt if job.finished else None
    hashes = _Hashes(prompt.size, list(prompt.blocks), prompt.block_size) if prompt else None
    return msgspec.msgpack.encode((job.usage, hashes)) if job.usage or hashes else None


def _encode_history(history: list[tuple[float, str, str]]) -> bytes:
    try:
        return msgspec.json.encode(history)
    except (UnicodeEncodeError, TypeError):  # a lone surrogate, or a subclass of float
        return json.dumps(history, ensure_ascii=False).encode(errors="surrogatepass")
