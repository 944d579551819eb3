"""Merges traces onto one clock, and gives every row a network and a user."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from dispatcher.traces.placing import Source, networks_of, users_of
from dispatcher.traces.sizes import in_slots
from dispatcher.traces.trace import NONE, Requests, Trace
from dispatcher.traces.wording import count, length
from policies.arrays import Floats, Ints
from policies.system import SystemSpec

MADE_UP_USERS = 8


@dataclass(frozen=True, eq=False)
class Recording(Requests):
    """Requests in order of arrival. Times are in slots, from 0."""

    traces: Sequence[Trace]
    buffers: Sequence[tuple[str, str]]  # (network, user)
    notes: Sequence[str]  # what was read, and how the rows were placed
    slot_seconds: float
    file: Ints  # position in `traces`
    row: Ints  # position in its own trace
    buffer: Ints  # position in `buffers`
    time: Floats
    session: Ints  # a position here, like `follows`
    follows: Ints
    delay: Floats

    def blocks(self, row: int) -> Sequence[int]:
        """The ids of the prompt's blocks, for the request at this position here. No two files share an id."""
        file, files = int(self.file[row]), len(self.traces)
        return [block * files + file for block in self.traces[file].blocks[self.row[row]]]

    def history(self, role: str, rows: Ints) -> Floats:
        """An export's `time` or further column, for the requests at these positions, or else NaN."""
        values = np.full(len(rows), np.nan)
        for file, trace in enumerate(self.traces):
            column = trace.time if role == "time" else trace.history.get(role, np.empty(0))
            has = (self.file[rows] == file) & (self.row[rows] < len(column))
            values[has] = column[self.row[rows[has]]]
        return values

    @cached_property
    def followers(self) -> dict[int, list[int]]:
        """By position, the calls that wait for that one's answer."""
        followers: dict[int, list[int]] = {}
        for row in np.flatnonzero(self.follows != NONE).tolist():
            followers.setdefault(int(self.follows[row]), []).append(row)
        return followers

    @property
    def slot(self) -> Ints:
        return (self.time + 1e-9).astype(np.int64)

    @property
    def size(self) -> Ints:
        return in_slots(self.work)

    @property
    def span(self) -> int:
        return int(self.time[-1] + 1e-9) + 1


def merge(
    sources: Sequence[Source], spec: SystemSpec, slot: float, seed: int, made_up: int = MADE_UP_USERS
) -> Recording:
    """The result doesn't depend on the order of the rows within a file."""
    random = np.random.default_rng([abs(seed), seed < 0])
    traces = [source.trace for source in sources]
    listed = [(name, user) for name, network in spec.networks.items() for user in network.users]
    buffers = {key: position for position, key in enumerate(listed)}
    notes = [note for trace in traces for note in trace.notes]
    # Until they are sorted, the requests are numbered through all the files.
    starts = np.cumsum([0, *(len(trace.time) for trace in traces)], dtype=np.int32)
    buffer, placed = np.empty(starts[-1], np.int32), []
    for trace, start, network_of in zip(
        traces, starts, networks_of(sources, list(spec.networks)), strict=False
    ):
        order = np.lexsort((_ranks(trace.users)[trace.user], trace.censored, trace.work, trace.time))
        for position, (name, network) in enumerate(spec.networks.items()):
            if not len(rows := order[network_of[order] == position]):
                continue
            users, user_of = users_of(trace, rows, name, network, random, made_up)
            positions = [buffers.setdefault((name, user), len(buffers)) for user in users]
            buffer[start + rows] = np.array(positions)[user_of]
            placed.append((start + rows).astype(np.int32))
            unnamed = np.count_nonzero(trace.user[rows] == NONE)
            drawn = f", {unnamed:,} of them from users drawn at random" if unnamed else ""
            notes.append(f"{trace.path.name}: {count(len(rows), 'request')} for network {name!r}{drawn}.")

    time, numbers = _on_one_clock(traces) / (slot * 1e6), np.concatenate(placed)
    if len(traces) > 1:
        notes.append(f"Together, the files span {length(float(time.max()) * slot)}.")
    # Simultaneous requests are shuffled: left sorted, the shortest would always get the buffer.
    numbers = numbers[np.lexsort((random.random(len(time)), time[numbers]))]
    file = np.searchsorted(starts, numbers, side="right").astype(np.int32) - 1
    position_of = np.argsort(numbers).astype(np.int32)

    def column(name: str) -> np.ndarray:
        return np.asarray(np.concatenate([getattr(trace, name) for trace in traces])[numbers])

    def positions_for(rows: Ints) -> Ints:
        return np.where(rows == NONE, NONE, position_of[starts[file] + rows])

    return Recording(
        traces=traces,
        buffers=list(buffers),
        notes=notes,
        slot_seconds=slot,
        file=np.asarray(file),
        row=numbers - starts[file],
        buffer=np.asarray(buffer[numbers]),
        time=time[numbers],
        session=positions_for(column("session")),
        follows=positions_for(column("follows")),
        delay=column("delay") / slot,
        **{field.name: column(field.name) for field in fields(Requests)},
    )


def _on_one_clock(traces: Sequence[Trace]) -> Ints:
    """Files with dates share an origin, and so do those that count from their own."""
    origins = {
        dated: min((trace.time.min() for trace in traces if trace.dated == dated), default=0)
        for dated in (False, True)
    }
    return np.concatenate([trace.time - origins[trace.dated] for trace in traces])


def _ranks(names: Mapping[str, int]) -> Ints:
    """By code, a name's place in alphabetical order. The last is for blank cells."""
    place = {name: rank for rank, name in enumerate(sorted(names))}
    return np.array([*(place[name] for name in names), -1])
