"""The generations that each machine served, as an export tells them."""

import re
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispatcher.traces.recording import Recording
from policies.arrays import Bools, Floats, Ints


class Served(NamedTuple):
    """One element a generation, in order of their starts. Times are in seconds."""

    rows: Ints  # in the recording
    started: Floats
    resumed: Floats  # for a job that was paused, when it would have begun had it run in one piece
    first_token: Floats
    finished: Floats
    prompt: Floats  # tokens
    cached: Floats  # NaN where the engine didn't tell
    output: Floats
    block_tokens: Floats
    blocks: Sequence[Sequence[int]]
    # A job that was paused or cut short loaded the machine, but its own times don't show the pace.
    clean: Bools
    paused: Bools


def served_by_machine(recording: Recording, rows: Ints) -> dict[str, Served]:
    """Of these rows, those that an engine answered. The machines are in the order of their names."""
    rows = rows[(recording.history("machine", rows) >= 0) & (recording.output_tokens[rows] > 0)]
    started, first, ended = (recording.history(role, rows) for role in ("started", "first_token", "finished"))
    # The tokens that a job read are known from the engine's count, or else from the prompt's blocks.
    has_blocks = np.array([len(trace.blocks) for trace in recording.traces])[recording.file[rows]]
    read_known = (recording.row[rows] < has_blocks) | (recording.history("cached_tokens", rows) >= 0)
    usable = read_known & (started <= first) & (first <= ended) & (started < ended)
    rows = rows[usable][np.argsort(started[usable], kind="stable")]

    by_name: dict[str, list[int]] = {}
    for row, code in zip(rows.tolist(), recording.history("machine", rows).tolist(), strict=True):
        by_name.setdefault(recording.traces[recording.file[row]].machines[int(code)], []).append(row)
    return {name: _served(recording, np.array(by_name[name])) for name in sorted(by_name, key=_naturally)}


def _served(recording: Recording, rows: Ints) -> Served:
    times = [recording.history(role, rows) for role in ("started", "first_token", "finished")]
    started, first_token, finished = ((each - times[0][0]) / 1e6 for each in times)
    paused = recording.history("preemptions", rows) > 0
    served = np.maximum(recording.work[rows], 0.1) * recording.slot_seconds
    return Served(
        rows,
        started,
        np.where(paused, np.maximum(started, finished - served), started),
        first_token,
        finished,
        prompt=np.maximum(recording.prompt_tokens[rows], 1.0),
        cached=recording.history("cached_tokens", rows),
        output=recording.output_tokens[rows].astype(np.float64),
        block_tokens=recording.block_tokens[rows].astype(np.float64),
        blocks=[array("q", recording.blocks(row)) for row in rows.tolist()],
        clean=~paused & ~recording.censored[rows],
        paused=paused,
    )


def _naturally(name: str) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
