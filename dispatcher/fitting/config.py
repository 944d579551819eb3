"""Turns traces into a config.

`service` is the histogram of sizes, in which cancelled, failed and unfinished jobs count as needing more than
they got. `arrival` is the share of slots in which a user sent a request. An export with generations also
gives engines, and a `backlog` that drops nothing.
"""

import math
from collections.abc import Sequence
from statistics import mode
from typing import Any, NamedTuple

import numpy as np
import yaml

from dispatcher.fitting.fleet import LARGEST, WhatIf, fit_fleet, rounded
from dispatcher.fitting.traffic import offered_chances, rows_by_network, share_refused
from dispatcher.traces.errors import BadInput
from dispatcher.traces.names import config_name
from dispatcher.traces.placing import Source
from dispatcher.traces.recording import Recording, merge
from dispatcher.traces.sizes import in_slots, mean_size, size_pmf
from dispatcher.traces.trace import NONE, Trace
from policies.arrays import Floats, Ints
from policies.system import NetworkSpec, SystemSpec, UserSpec

_LISTED_USERS = 1000  # of a network; `default_user` admits the rest
_LONGEST_LIST = 1000  # slots; a longer pmf names only the sizes that occur
_SIZES_A_DECADE = 200
_MANY_DROPS = 0.25
_HEADING = "# Fitted to recorded traffic by `dispatcher fit`.\n"
_UNWEIGHTED = "# A trace says nothing of weights or machines: set each user's weight, and the capacities.\n"


class Fit(NamedTuple):
    config: str  # YAML
    notes: Sequence[str]


class _Network(NamedTuple):
    settings: dict[str, Any]  # all but its capacity
    load: float  # the capacity that its engines had, or else the mean number of jobs in service
    notes: list[str]


def fit(
    sources: Sequence[Source], slot: float, seed: int, made_up: int, capacity: int | None, what_if: WhatIf
) -> Fit:
    sources = [Source(trace, _home(trace, given)) for trace, given in sources]
    open_to_all = NetworkSpec(1, None, {}, UserSpec(1.0))
    names = [name for trace, home in sources for name in ([home] if home else _networks(trace))]
    recording = merge(sources, SystemSpec(1, dict.fromkeys(names, open_to_all)), slot, seed, made_up)
    arrivals: dict[str, dict[str, float]] = {name: {} for name in names}
    for (name, user), chance in zip(recording.buffers, offered_chances(recording).tolist(), strict=True):
        if chance:
            arrivals[name][user] = chance
    networks = {
        name: _network(name, recording, rows, arrivals[name], what_if)
        for name, rows in rows_by_network(recording).items()
    }
    if any(what_if) and not any("simulate" in network.settings for network in networks.values()):
        raise BadInput(
            "--machines, --cache and --disk need the output of `dispatcher export`, "
            "with generations that engines served."
        )
    config = {
        "slot": f"{slot * 1000:.10g}ms",
        "capacity": capacity or min(math.ceil(sum(network.load for network in networks.values())), LARGEST),
        "networks": {
            name: {"capacity": capacity or math.ceil(network.load), **network.settings}
            for name, network in networks.items()
        },
    }
    text = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100)
    heading = _HEADING if all(trace.history for trace in recording.traces) else _HEADING + _UNWEIGHTED
    return Fit(
        heading + text, [*recording.notes, *(note for each in networks.values() for note in each.notes)]
    )


def _network(
    name: str, recording: Recording, rows: Ints, arrivals: dict[str, float], what_if: WhatIf
) -> _Network:
    pmf = size_pmf(recording.work[rows], recording.censored[rows])
    settings: dict[str, Any] = {}
    if fleet := fit_fleet(recording, rows, what_if):
        # Each of these requests was accepted, so none may be refused in a replay.
        settings = {"backlog": len(rows), "simulate": {"engines": fleet.engines}}
        load, notes = min(fleet.capacity, LARGEST), fleet.notes
    else:
        size = float(in_slots(recording.work[rows]).mean()) if pmf is None else mean_size(pmf)
        idle = 1 / np.array(list(arrivals.values())) - 1
        load, notes = float((size / (size + idle)).sum()), []
    if pmf is None:
        notes.append(f"No job of {name!r} completed, so its service is left to be learned.")
    else:
        settings["service"] = {"pmf": _written(pmf)}
    settings |= _user_settings(arrivals, recording, rows)
    if not fleet and "parallel" not in settings and (refused := share_refused(recording, rows)) > _MANY_DROPS:
        notes.append(
            f"However many machines {name!r} has, {refused:.0%} of its requests would find their user's "
            "buffer full. Set `parallel` or `backlog`, or spread rows that name nobody over more --users."
        )
    return _Network(settings, load, notes)


def _written(pmf: Floats) -> list[float] | dict[int, float]:
    """Where there are too many sizes, those within about 1% become their mean."""
    if len(pmf) <= _LONGEST_LIST:
        return [rounded(chance, 8) for chance in pmf.tolist()]
    sizes = np.flatnonzero(pmf) + 1
    chances = pmf[sizes - 1]
    if len(sizes) > _LONGEST_LIST:
        _, group = np.unique(np.floor(np.log10(sizes) * _SIZES_A_DECADE), return_inverse=True)
        totals, chances = np.bincount(group, sizes * chances), np.bincount(group, chances).astype(np.float64)
        sizes = np.rint(totals / chances).astype(np.int64)
    return {size: rounded(chance, 8) for size, chance in zip(sizes.tolist(), chances.tolist(), strict=True)}


def _home(trace: Trace, given: str | None) -> str | None:
    if given is not None:
        return config_name(given)
    return None if trace.networks else _file_name(trace)


def _networks(trace: Trace) -> list[str]:
    return sorted(trace.networks) + ([_file_name(trace)] if (trace.network == NONE).any() else [])


def _file_name(trace: Trace) -> str:
    stem = trace.path.name.partition(".")[0].removeprefix("AzureLLMInferenceTrace_")
    return config_name(stem or "main")


def _user_settings(arrivals: dict[str, float], recording: Recording, rows: Ints) -> dict[str, Any]:
    weights = {user: rounded(min(each, 1e12), 6) for user, each in _latest(recording, "weight", rows).items()}
    buffers = {user: round(min(each, LARGEST)) for user, each in _latest(recording, "parallel", rows).items()}
    usual_weight, usual_buffers = mode(weights.values() or [1]), mode(buffers.values() or [1])

    def own(user: str) -> dict[str, Any]:
        parallel = buffers.get(user, usual_buffers)
        given = {"weight": weights.get(user, usual_weight), "arrival": rounded(arrivals[user], 4)}
        return given | ({} if parallel == usual_buffers else {"parallel": parallel})

    ranked = sorted(
        arrivals,
        key=lambda user: (weights.get(user, usual_weight) != usual_weight, arrivals[user]),
        reverse=True,
    )
    listed, rest = set(ranked[:_LISTED_USERS]), ranked[_LISTED_USERS:]
    settings: dict[str, Any] = {"parallel": usual_buffers} if max(buffers.values(), default=1) > 1 else {}
    settings["users"] = {user: own(user) for user in arrivals if user in listed}
    if rest:
        chance = sum(arrivals[user] for user in rest) / len(rest)
        settings["default_user"] = {"weight": usual_weight, "arrival": rounded(chance, 4)}
    return settings


def _latest(recording: Recording, role: str, rows: Ints) -> dict[str, float]:
    """Each user's latest setting in an export."""
    values = recording.history(role, rows)
    buffers, values = recording.buffer[rows][values > 0][::-1], values[values > 0][::-1]
    users, latest = np.unique(buffers, return_index=True)
    return {recording.buffers[user][1]: float(values[at]) for user, at in zip(users, latest, strict=True)}
