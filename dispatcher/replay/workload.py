"""The requests that a run of the real core meets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dispatcher.replay.arrivals import Arrivals
from dispatcher.traces.recording import Recording
from dispatcher.traces.trace import NONE
from policies.batch_simulator import Draws
from policies.batch_simulator.plan import settling_time
from policies.system import System, SystemSpec

_CHUNK = 4096


class Request(NamedTuple):
    buffer: int
    size: int  # slots
    pausable: bool = True
    row: int = NONE  # in the recording


@dataclass(frozen=True)
class Workload:
    """At a scale, copy c of buffer b is number c * len(buffers) + b."""

    buffers: Sequence[tuple[str, str]]  # (network, user), of one copy
    arrivals: Callable[[], Arrivals[Request]]  # in whole slots; the same each time
    warmup: int
    end: int  # from this slot on, only the later calls of sessions can come
    drains: bool  # the run goes on until every job has finished
    scale: int = 1


def synthetic(
    system: System, *, slots: int, seed: int, scale: int = 1, warmup: int | None = None
) -> Workload:
    """One replication of the batch simulator's draws."""
    if warmup is None:
        warmup = min(settling_time(system), slots)

    def requests() -> Iterator[tuple[int, Request]]:
        draws = Draws(system, replications=1, seed=seed, scale=scale)
        step = max(1, _CHUNK // max(1, len(system.buffers) * scale))
        for first in range(0, warmup + slots, step):
            columns = draws.next_submissions(min(step, warmup + slots - first))
            for slot, buffer, size in zip(*(column.tolist() for column in columns), strict=True):
                yield slot, Request(buffer, size)

    def arrivals() -> Arrivals[Request]:
        return Arrivals(requests(), lambda request: ())

    return Workload(list(system.buffers), arrivals, warmup, warmup + slots, drains=False, scale=scale)


def recorded(recording: Recording, *, slots: int | None = None, scale: int = 1) -> Workload:
    """The first `slots` of a recording, or all of it. Every copy meets the same requests."""
    drains = slots is None or slots >= recording.span
    end = recording.span if slots is None or drains else slots
    slot, size, users = recording.slot, recording.size, len(recording.buffers)

    def request(row: int, copy: int) -> Request:
        return Request(
            copy * users + recording.buffer.item(row), size.item(row), recording.pausable.item(row), row
        )

    def timed() -> Iterator[tuple[int, Request]]:
        for row in np.flatnonzero((recording.follows == NONE) & (slot < end)).data:
            for copy in range(scale):
                yield slot.item(row), request(row, copy)

    def followers(ended: Request) -> Iterator[tuple[int, Request]]:
        for row in recording.followers.get(ended.row, ()):
            yield int(recording.delay[row] + 1e-9), request(row, ended.buffer // users)

    return Workload(recording.buffers, lambda: Arrivals(timed(), followers), 0, end, drains, scale)


def copy_name(network: str, copy: int) -> str:
    # No configured name holds a tab.
    return f"{network}\t{copy}" if copy else network


def scaled(spec: SystemSpec, scale: int) -> SystemSpec:
    """The paper's scaling: copies of every network, under that many times the capacity."""
    networks = {
        copy_name(name, copy): network for copy in range(scale) for name, network in spec.networks.items()
    }
    return replace(spec, capacity=spec.capacity * scale, networks=networks)
