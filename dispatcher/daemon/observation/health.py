"""Whether the daemon is doing its work, and if not, why."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import filterfalse
from typing import Any, Literal

from dispatcher.daemon.leadership import Leadership
from dispatcher.daemon.machines.service import MachineView
from dispatcher.daemon.observation.activity import OUTCOME_SECONDS, Outcome

Problem = tuple[Literal["down", "degraded"], str]

_IN_A_ROW = 3  # failures, after which a model counts as down until it next succeeds
_MOST_NAMED = 3
_MOST_PROBLEMS = 10
_WORDS = {"partial": "serving only some models", "unable": "unable to serve"}


def health(leader: Leadership, machines: list[MachineView], is_staff: bool, now: float) -> dict[str, Any]:
    """The worst problem comes first. Only staff are told the store's own words, which name its address."""
    outcomes = leader.driver.activity.recent_outcomes(now)
    problems = [*_of_daemon(leader, is_staff), *_of_outcomes(outcomes), *_of_machines(leader, machines)]
    problems.sort(key=lambda problem: problem[0] != "down")
    lines = [line for _, line in problems[:_MOST_PROBLEMS]]
    return {
        "state": problems[0][0] if problems else "ok",
        "cause": lines[0] if lines else "Every machine is in service, and no request has failed lately.",
        "others": lines[1:],
        "finished": len(outcomes),
        "failed": sum(one.status is not None for one in outcomes),
    }


def _of_daemon(leader: Leadership, is_staff: bool) -> Iterator[Problem]:
    journal = leader.driver.journal
    if journal.failing or journal.stalled:
        cause = f" ({journal.failing or 'it is not answering'})" if is_staff else ""
        yield "down", f"The store can't be written{cause}, so durable jobs are refused and no usage is saved."
    if not leader.mqtt.connected:
        yield "down", "The MQTT broker can't be reached, so no job can start or be paused on its agents."


def _of_outcomes(outcomes: Sequence[Outcome]) -> Iterator[Problem]:
    """An engine's own message may quote a prompt, so only the status is given."""
    by_network: defaultdict[str, list[Outcome]] = defaultdict(list)
    for one in outcomes:
        by_network[one.network].append(one)
    for name, recent in by_network.items():
        if failed := [one for one in recent if one.status is not None]:
            count = f"{len(failed):,} of {len(recent):,} requests for {name}"
            where = f" on {failed[-1].machine}" if failed[-1].machine else ""
            last = f"the last with status {failed[-1].status}{where}"
            is_down = all(one.status is not None for one in recent[-_IN_A_ROW:])
            yield "down" if is_down else "degraded", f"{count} failed in {OUTCOME_SECONDS // 60} min, {last}."


def _of_machines(leader: Leadership, machines: list[MachineView]) -> Iterator[Problem]:
    views, networks = leader.driver.core.views, leader.config.networks
    troubled = [
        f"{one.name} is {_WORDS.get(one.state, one.state)}: {one.reason}" for one in machines if one.reason
    ]
    unserved = [name for name in networks if not views.serves(name)]
    if len(unserved) == len(networks):
        cause = troubled.pop(0) if troubled else "None is taking jobs; `dispatcher invite NAME` adds one"
        yield "down", f"No machine is serving. {cause}."
    elif unserved:
        named, more = ", ".join(unserved[:_MOST_NAMED]), len(unserved) - _MOST_NAMED
        yield "degraded", f"No machine is serving {named}" + (f" or {more} more." if more > 0 else ".")
    for line in troubled:
        yield "degraded", f"{line}."
    for name, network in networks.items():
        for other in filterfalse(leader.config.network_called, network.fallback):
            yield "degraded", f"{name} is to fall back on {other}, but there is no such model."
