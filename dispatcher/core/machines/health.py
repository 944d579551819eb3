"""Setting aside an agent that fails job after job, and trying it again. It does no I/O.

A failure says little alone, since the job may be bad. The evidence is a run of them, weighed by how many
users they came from and by how the network's other agents are doing.
"""

import math
from collections.abc import Callable

from dispatcher.core.effects import SetAside
from dispatcher.core.entities import Assignment, Health, Network, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle

_FAILURES, _FAILURES_WITHOUT_WITNESS = 3, 5  # in a row
_MANY_USERS = 3  # so many aren't expected to send bad jobs at the same time
_FIRST_REST, _LONGEST_REST = 1.0, 300.0
_OUTLASTS = 4  # a probe that runs so many times longer than the failures did, and for a lease, has passed


class HealthWatch:
    def __init__(self, jobs: Lifecycle, review_offer: Callable[[Offer], None]) -> None:
        self._jobs = jobs
        self._review_offer = review_offer
        self._failing: dict[Offer, None] = {}  # with enough failures to be judged

    def completed(self, offer: Offer, user: str) -> None:
        if offer.health.failures:
            self._restore(offer)
        offer.health.proven = True
        for other in self._failing:
            other.health.singled_out |= other.network is offer.network and user in other.health.users

    def failed(self, assignment: Assignment, user: str, now: float, admitted: bool = False) -> None:
        """`admitted` means that the agent itself put it down to its machine."""
        offer, health = assignment.offer, assignment.offer.health
        health.singled_out |= admitted
        if not health.failures:
            health.since = now
        health.failures += 1
        health.longest = max(health.longest, now - assignment.ordered_at)
        if len(health.users) < _MANY_USERS:
            health.users.add(user)
        if health.set_aside:
            if not health.resting and assignment.ordered_at >= health.probe_at:
                self._rest(offer, min(2 * health.rest, _LONGEST_REST), now)
        elif health.failures >= _FAILURES:
            self._failing[offer] = None
            if _is_at_fault(offer):
                self._jobs.effects.append(SetAside(offer.name, health.failures))
                self._rest(offer, _FIRST_REST, now)

    def forget(self, offer: Offer) -> None:
        self._failing.pop(offer, None)

    def review(self, now: float) -> None:
        aside = [offer for offer in self._failing if offer.health.set_aside]
        peers = {network: _peers(network) for network in dict.fromkeys(offer.network for offer in aside)}
        for offer in aside:
            health, (serving, witnesses) = offer.health, peers[offer.network]
            # If the others fail these few users' jobs too, or there are no others, it deserves no blame.
            excused = len(health.users) < _MANY_USERS and not (serving if health.singled_out else witnesses)
            if excused or self._probe_has_lasted(offer):
                self._restore(offer)
            elif health.resting and now >= health.probe_at:
                health.resting, health.limit = False, self._jobs.fleet.places.used[offer.group] + 1
                self._review_offer(offer)

    def _probe_has_lasted(self, offer: Offer) -> bool:
        long_enough = max(self._jobs.settings.lease, _OUTLASTS * offer.health.longest)
        return any(
            one.state == "running"
            and offer.health.probe_at <= one.ordered_at <= one.reported_at - long_enough
            for one in offer.assignments.values()
        )

    def _rest(self, offer: Offer, seconds: float, now: float) -> None:
        health = offer.health
        health.rest, health.probe_at, health.resting, health.limit = seconds, now + seconds, True, math.inf
        self._review_offer(offer)

    def _restore(self, offer: Offer) -> None:
        was_aside, offer.health = offer.health.set_aside, Health(offer.health.proven)
        self.forget(offer)
        if was_aside:
            self._jobs.effects.append(SetAside(offer.name, 0))
            self._review_offer(offer)


def _peers(network: Network) -> tuple[int, int]:
    """The agents that take jobs freely, and those of them whose last job didn't fail."""
    serving = [offer for offer in network.offers if offer.pooled and not offer.health.set_aside]
    return len(serving), sum(not offer.health.failures for offer in serving)


def _is_at_fault(offer: Offer) -> bool:
    health, (serving, witnesses) = offer.health, _peers(offer.network)
    others = serving - offer.pooled
    if len(health.users) >= _MANY_USERS:
        return witnesses > 0 or health.failures >= _FAILURES_WITHOUT_WITNESS
    if health.singled_out:
        return others > 0
    # One user's bad jobs must not cost the network more than half of its agents, even for a moment.
    return witnesses > 0 and others > sum(one.health.set_aside for one in offer.network.offers)
