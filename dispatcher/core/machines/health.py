"""Setting aside an agent that fails job after job, and trying it again. It does no I/O.

A failure says little alone, since the job may be bad. The evidence is a run of them, weighed by how many
users they came from and by how the network's other agents are doing.
"""

import math
from collections.abc import Callable

from dispatcher.core.effects import SetAside
from dispatcher.core.entities import Agent, Assignment, Health, Network
from dispatcher.core.jobs.lifecycle import Lifecycle

_FAILURES, _FAILURES_WITHOUT_WITNESS = 3, 5  # in a row
_MANY_USERS = 3  # so many aren't expected to send bad jobs at the same time
_FIRST_REST, _LONGEST_REST = 1.0, 300.0
_OUTLASTS = 4  # a probe that runs so many times longer than the failures did, and for a lease, has passed


class HealthWatch:
    def __init__(self, jobs: Lifecycle, review_agent: Callable[[Agent], None]) -> None:
        self._jobs = jobs
        self._review_agent = review_agent
        self._failing: dict[Agent, None] = {}  # with enough failures to be judged

    def completed(self, agent: Agent, user: str) -> None:
        if agent.health.failures:
            self._restore(agent)
        agent.health.proven = True
        for other in self._failing:
            other.health.singled_out |= other.network is agent.network and user in other.health.users

    def failed(self, assignment: Assignment, user: str, now: float, admitted: bool = False) -> None:
        """`admitted` means that the agent itself put it down to its machine."""
        agent, health = assignment.agent, assignment.agent.health
        health.singled_out |= admitted
        if not health.failures:
            health.since = now
        health.failures += 1
        health.longest = max(health.longest, now - assignment.ordered_at)
        if len(health.users) < _MANY_USERS:
            health.users.add(user)
        if health.set_aside:
            if not health.resting and assignment.ordered_at >= health.probe_at:
                self._rest(agent, min(2 * health.rest, _LONGEST_REST), now)
        elif health.failures >= _FAILURES:
            self._failing[agent] = None
            if _is_at_fault(agent):
                self._jobs.effects.append(SetAside(agent.id, health.failures))
                self._rest(agent, _FIRST_REST, now)

    def forget(self, agent: Agent) -> None:
        self._failing.pop(agent, None)

    def review(self, now: float) -> None:
        aside = [agent for agent in self._failing if agent.health.set_aside]
        peers = {network: _peers(network) for network in dict.fromkeys(agent.network for agent in aside)}
        for agent in aside:
            health, (serving, witnesses) = agent.health, peers[agent.network]
            # If the others fail these few users' jobs too, or there are no others, it deserves no blame.
            excused = len(health.users) < _MANY_USERS and not (serving if health.singled_out else witnesses)
            if excused or self._probe_has_lasted(agent):
                self._restore(agent)
            elif health.resting and now >= health.probe_at:
                health.resting, health.limit = False, self._jobs.fleet.places.used[agent.group] + 1
                self._review_agent(agent)

    def _probe_has_lasted(self, agent: Agent) -> bool:
        long_enough = max(self._jobs.settings.lease, _OUTLASTS * agent.health.longest)
        return any(
            one.is_running and agent.health.probe_at <= one.ordered_at <= one.reported_at - long_enough
            for one in agent.assignments.values()
        )

    def _rest(self, agent: Agent, seconds: float, now: float) -> None:
        health = agent.health
        health.rest, health.probe_at, health.resting, health.limit = seconds, now + seconds, True, math.inf
        self._review_agent(agent)

    def _restore(self, agent: Agent) -> None:
        was_aside, agent.health = agent.health.set_aside, Health(agent.health.proven)
        self.forget(agent)
        if was_aside:
            self._jobs.effects.append(SetAside(agent.id, 0))
            self._review_agent(agent)


def _peers(network: Network) -> tuple[int, int]:
    """The agents that take jobs freely, and those of them whose last job didn't fail."""
    serving = [agent for agent in network.agents if agent.pooled and not agent.health.set_aside]
    return len(serving), sum(not agent.health.failures for agent in serving)


def _is_at_fault(agent: Agent) -> bool:
    health, (serving, witnesses) = agent.health, _peers(agent.network)
    others = serving - agent.pooled
    if len(health.users) >= _MANY_USERS:
        return witnesses > 0 or health.failures >= _FAILURES_WITHOUT_WITNESS
    if health.singled_out:
        return others > 0
    # One user's bad jobs must not cost the network more than half of its agents, even for a moment.
    return witnesses > 0 and others > sum(one.health.set_aside for one in agent.network.agents)
