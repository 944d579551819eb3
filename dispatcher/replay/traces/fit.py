"""Turns traces into a config.

`service` is the histogram of sizes, in which cancelled, failed and unfinished jobs count as needing more than
they got (`sizes.py`). `arrival` is the share of slots in which a user sent a request; an export lacks refused
requests, so there only the time with an empty buffer counts (`estimate.py`).

An export with generations also gives a `backlog` that drops nothing, and engines (`engines.py`):

- `step`, `per_token` and `per_context` are a least-squares fit of each job's time to the steps, tokens and
  context of all the jobs on its machine meanwhile. Stalls count less, and jobs that were preempted or cut
  short count only as load.
- `cache_tokens` is the largest cache that gives no more hits than the engine reported, up to the size of all
  prompts' blocks. If it reported none, it is `memory_tokens`.
- `memory_tokens` and `slots` are what the agent reported, or else the default memory and the most jobs that
  were held at once.
"""

import math
from collections.abc import Callable, Sequence
from statistics import mode
from typing import Any, NamedTuple

import numpy as np
import yaml

from dispatcher.replay.errors import ReplayError
from dispatcher.replay.traces.estimate import arrival_chances, rows_by_network, share_refused
from dispatcher.replay.traces.fleet import Recorded
from dispatcher.replay.traces.reader import config_name
from dispatcher.replay.traces.recording import Source, merge
from dispatcher.replay.traces.sizes import in_slots, mean_size, size_pmf
from dispatcher.replay.traces.trace import NOBODY, Trace
from policies.arrays import Floats
from policies.system import NetworkSpec, SystemSpec, UserSpec

_LISTED_USERS = 1000  # of a network; `default_user` admits the rest
_LONGEST_LIST = 1000  # slots; a longer pmf names only the sizes that occur
_SIZES_A_DECADE = 200
_LARGEST = 10**9
_MANY_DROPS = 0.25
_HEADING = "# Fitted to recorded traffic by `dispatcher fit`.\n"
_UNWEIGHTED = "# A trace says nothing of weights or machines: set each user's weight, and the capacities.\n"


class Fit(NamedTuple):
    config: str  # YAML
    notes: Sequence[str]


def fit(
    sources: Sequence[Source],
    slot: float,
    seed: int,
    made_up: int,
    capacity: int | None,
    machines: int | None = None,
    cache: Callable[[int], float] | None = None,
) -> Fit:
    """Without `capacity`, it is what the engines had, or else the mean number of jobs in service.

    `cache` gives an engine's `cache_tokens` from those that it had.
    """
    sources = [Source(trace, _home(trace, given)) for trace, given in sources]
    open_to_all = NetworkSpec(1, None, {}, UserSpec(1.0))
    names = [name for trace, home in sources for name in ([home] if home else _networks(trace))]
    recording = merge(sources, SystemSpec(1, dict.fromkeys(names, open_to_all)), slot, seed, made_up)
    arrivals: dict[str, dict[str, float]] = {name: {} for name in names}
    for (name, user), chance in zip(recording.buffers, arrival_chances(recording).tolist(), strict=True):
        if chance:
            arrivals[name][user] = chance

    networks, notes, total_load = {}, list(recording.notes), 0.0
    for name, rows in rows_by_network(recording).items():
        pmf = size_pmf(recording.work[rows], recording.censored[rows])
        mean = float(in_slots(recording.work[rows]).mean()) if pmf is None else mean_size(pmf)
        chances = np.array(list(arrivals[name].values()))
        in_service = mean / (mean + 1 / chances - 1)
        load = float(in_service.sum())
        recorded = Recorded(recording, [trace for trace, _ in sources], rows)
        fleet = recorded.fleet(machines)
        network: dict[str, Any] = {}
        if fleet:
            load = min(fleet.capacity, _LARGEST)
            # Each of these requests was accepted, so none may be refused in a replay.
            network = {"backlog": len(rows), "simulate": {"engines": fleet.engines}}
            notes += fleet.notes
            if cache:
                for engine in fleet.engines:
                    engine["cache_tokens"] = round(min(cache(engine["cache_tokens"]), _LARGEST))
        total_load += load
        network = {"capacity": capacity or math.ceil(load), **network}
        if pmf is None:
            notes.append(f"No job of {name!r} completed, so its service is left to be learned.")
        else:
            network["service"] = {"pmf": _written(pmf)}
        networks[name] = network | _user_settings(arrivals[name], recorded)
        if (
            not fleet
            and "parallel" not in networks[name]
            and (refused := share_refused(recording, rows)) > _MANY_DROPS
        ):
            notes.append(
                f"However many machines {name!r} has, {refused:.0%} of its requests would find their user's "
                "buffer full. Set `parallel` or `backlog`, or spread rows that name nobody over more --users."
            )
    if (machines or cache) and not any("simulate" in network for network in networks.values()):
        raise ReplayError(
            "--machines and --cache need the output of `dispatcher export`, "
            "with generations that engines served."
        )
    config = {
        "slot": f"{slot * 1000:.10g}ms",
        "capacity": capacity or min(math.ceil(total_load), _LARGEST),
        "networks": networks,
    }
    text = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100)
    return Fit(_HEADING + _UNWEIGHTED * any(trace.history is None for trace, _ in sources) + text, notes)


def _written(pmf: Floats) -> list[float] | dict[int, float]:
    """Where there are too many sizes, those within about 1% become their mean."""
    if len(pmf) <= _LONGEST_LIST:
        return [_rounded(chance, 8) for chance in pmf.tolist()]
    sizes = np.flatnonzero(pmf) + 1
    chances = pmf[sizes - 1]
    if len(sizes) > _LONGEST_LIST:
        _, group = np.unique(np.floor(np.log10(sizes) * _SIZES_A_DECADE), return_inverse=True)
        totals, chances = np.bincount(group, sizes * chances), np.bincount(group, chances).astype(np.float64)
        sizes = np.rint(totals / chances).astype(np.int64)
    return {size: _rounded(chance, 8) for size, chance in zip(sizes.tolist(), chances.tolist(), strict=True)}


def _home(trace: Trace, given: str | None) -> str | None:
    if given is not None:
        return config_name(given)
    return None if trace.networks else _file_name(trace)


def _networks(trace: Trace) -> list[str]:
    return sorted(trace.networks) + ([_file_name(trace)] if (trace.network == NOBODY).any() else [])


def _file_name(trace: Trace) -> str:
    stem = trace.path.name.partition(".")[0].removeprefix("AzureLLMInferenceTrace_")
    return config_name(stem or "main")


def _user_settings(arrivals: dict[str, float], recorded: Recorded) -> dict[str, Any]:
    weights = {user: _rounded(min(weight, 1e12), 6) for user, weight in recorded.by_user("weight").items()}
    buffers = {user: round(min(count, _LARGEST)) for user, count in recorded.by_user("parallel").items()}
    usual_weight, usual_buffers = mode(weights.values() or [1]), mode(buffers.values() or [1])

    def own(user: str) -> dict[str, Any]:
        parallel = buffers.get(user, usual_buffers)
        given = {"weight": weights.get(user, usual_weight), "arrival": _rounded(arrivals[user], 4)}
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
        settings["default_user"] = {"weight": usual_weight, "arrival": _rounded(chance, 4)}
    return settings


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}") or 0
