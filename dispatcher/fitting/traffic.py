"""Estimates the model's parameters from recorded requests."""

from dataclasses import replace

import numpy as np

from dispatcher.traces.recording import Recording
from dispatcher.traces.sizes import in_slots
from policies.arrays import Floats, Ints
from policies.service import Service
from policies.system import SystemSpec, UserSpec


def arrival_chances(recording: Recording) -> Floats:
    """By buffer, the share of slots with a request; 0 for a buffer without any."""
    order = np.argsort(recording.buffer, kind="stable")
    buffer, slot = recording.buffer[order], recording.slot[order]
    first_in_slot = np.append(True, (buffer[1:] != buffer[:-1]) | (slot[1:] != slot[:-1]))
    return np.bincount(buffer[first_in_slot], minlength=len(recording.buffers)) / recording.span


def offered_chances(recording: Recording) -> Floats:
    """The same, but an export lacks the requests that were refused, so there only idle slots count."""
    chances, count = arrival_chances(recording), len(recording.buffers)
    exported = np.flatnonzero(np.array([bool(trace.history) for trace in recording.traces])[recording.file])
    rows = exported[np.argsort(recording.buffer[exported], kind="stable")]
    buffer = recording.buffer[rows]
    idle = (recording.history("time", rows[1:]) - recording.history("finished", rows[:-1])) / (
        recording.slot_seconds * 1e6
    )
    known = (buffer[1:] == buffer[:-1]) & ~np.isnan(idle)
    gaps = np.bincount(buffer[1:][known], minlength=count)
    idle_slots = np.bincount(buffer[1:][known], np.floor(np.maximum(idle[known], 0) + 1e-4), count)
    return np.where(gaps > 0, gaps / np.maximum(gaps + idle_slots, 1), chances)


def share_refused(recording: Recording, rows: Ints) -> float:
    """The share of these requests that would find their user's one buffer full, if no job ever waited."""
    free_from, refused = [0] * len(recording.buffers), 0
    columns = recording.buffer[rows], in_slots(recording.work[rows]), recording.slot[rows]
    for buffer, size, slot in zip(*(column.data for column in columns), strict=True):
        if slot < free_from[buffer]:
            refused += 1
        else:
            free_from[buffer] = slot + size
    return refused / len(rows)


def rows_by_network(recording: Recording) -> dict[str, Ints]:
    names = list(dict.fromkeys(network for network, _ in recording.buffers))
    positions = {name: position for position, name in enumerate(names)}
    network = np.array([positions[name] for name, _ in recording.buffers])[recording.buffer]
    return {name: np.flatnonzero(network == position) for name, position in positions.items()}


def model_of(recording: Recording, spec: SystemSpec) -> SystemSpec:
    """`spec` with the users, mean rates and job sizes that a replay of the recording meets."""
    users: dict[str, dict[str, UserSpec]] = {name: {} for name in spec.networks}
    for (name, user), chance in zip(recording.buffers, arrival_chances(recording).tolist(), strict=True):
        network = spec.networks[name]
        if chance and (given := network.users.get(user, network.default_user)):
            users[name][user] = UserSpec(given.weight, chance)
    size = recording.size
    networks = {
        name: replace(
            spec.networks[name],
            service=Service.from_pmf(np.bincount(size[rows])[1:].astype(np.float64)),
            users=users[name],
            default_user=None,
        )
        for name, rows in rows_by_network(recording).items()
        if len(rows)
    }
    return SystemSpec(spec.capacity, networks)
