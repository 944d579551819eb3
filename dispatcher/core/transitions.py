"""The states of an assignment, and every transition between them.

An assignment moves for two reasons: the daemon decides something, or an agent's report shows something. The
usual life is `new`, `reserved`, `starting`, `running`, `stopped`, `released`, `gone`.

A decision can take a place, but only a report frees one. That is why capacity is never exceeded: a job that
has been told to stop counts as running until its agent says otherwise, or has lost its lease.
"""

from typing import Literal

State = Literal[
    "new",
    "reserved",  # it has its place, and its `start` goes out once its attempt is durable
    "starting",  # a `start` or a `resume` is on its way
    "loading",  # its `start` is arriving in parts, and stopping it would waste that
    "running",
    "pausing",
    "restarting",  # it can't pause, so it is being dropped, to begin again later
    "stopped",  # its work has ended or paused, but its log has yet to arrive or its outcome to be stored
    "frozen",  # paused on its agent, and it can only go on there
    "dropping",  # we have parted from it, and it may still run
    "released",  # we have parted from it, and have all that it holds. A new `start` may replace it
    "leftover",  # a stopped copy that we can't vouch for. It must go before the job may start there
    "gone",  # its agent no longer has it
]
Decision = Literal["place", "send", "pause", "restart", "keep", "release"]
# `unpausable` is running, in the mode `atomic`. `stopped` is paused, finished or lost.
Sighting = Literal["loading", "running", "unpausable", "stopped", "missing"]

OCCUPYING: frozenset[State] = frozenset(
    ("reserved", "starting", "loading", "running", "pausing", "restarting", "dropping")
)
STOPPING: frozenset[State] = frozenset(("pausing", "restarting"))
UNWANTED: frozenset[State] = frozenset(("dropping", "released", "leftover"))  # these have no job

# A decision that isn't listed is a bug in the core.
_DECISIONS: dict[State, dict[Decision, State]] = {
    "new": {"place": "reserved"},
    "reserved": {"send": "starting", "release": "dropping"},
    "starting": {"pause": "pausing", "release": "dropping"},
    "loading": {"release": "dropping"},
    "running": {"pause": "pausing", "restart": "restarting", "release": "dropping"},
    "pausing": {"release": "dropping"},
    "restarting": {"release": "dropping"},
    "stopped": {"keep": "frozen", "release": "released"},
    "frozen": {"send": "starting", "release": "released"},
    "gone": {"release": "gone"},
}

_AS_REPORTED: dict[Sighting, State] = {
    "loading": "loading",
    "running": "running",
    "unpausable": "running",
    "stopped": "stopped",
}
_STILL_AT_WORK: dict[Sighting, State] = {
    "loading": "dropping",
    "running": "dropping",
    "unpausable": "dropping",
}

# An agent may say anything, so a sighting that isn't listed changes nothing. `missing` always means `gone`.
_SIGHTINGS: dict[State, dict[Sighting, State]] = {
    "new": _AS_REPORTED,
    "starting": _AS_REPORTED,
    "loading": _AS_REPORTED,
    "running": _AS_REPORTED,
    "pausing": _AS_REPORTED | {"running": "pausing"},  # `loading` and `unpausable` call the pause off
    "stopped": _AS_REPORTED,
    "frozen": _AS_REPORTED | {"stopped": "frozen"},
    "dropping": {"stopped": "leftover"},
    "released": _STILL_AT_WORK,
    "leftover": _STILL_AT_WORK,
}


def after_decision(state: State, decision: Decision) -> State:
    return _DECISIONS[state][decision]


def after_sighting(state: State, sighting: Sighting) -> State:
    return "gone" if sighting == "missing" else _SIGHTINGS.get(state, {}).get(sighting, state)
