"""Who stops at a slot boundary, by rank alone. For a waiting generation, the engines' plan decides instead.

`Placement` hands each place on once its job has really stopped.
"""

import numpy as np

from dispatcher.core.decision.ranking import Phase
from dispatcher.core.entities import Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from policies.arrays import Floats
from policies.guards import OUTWEIGHS, OVERDUE
from policies.selection import select

# A frozen process keeps its memory. An agent with so many for each slot freezes no more.
_FROZEN, _FROZEN_FOR_URGENT = 2, 3


class Preemption:
    def __init__(self, jobs: Lifecycle) -> None:
        self._jobs = jobs
        self._ranking = jobs.ranking
        self._fleet = jobs.fleet
        self._places = jobs.fleet.places

    def decide(self, now: float) -> None:
        ranking = self._ranking
        ranking.forget_priorities()
        self._move_off_draining_agents(now)
        room = self._places.room()
        if len(ranking.waiting) > len(ranking.generations) or ranking.plan.policy.idles or min(room) < 0:
            priority = self.priority(now)
            if ranking.generations:
                priority = priority.copy()
                priority[[entry.row for entry in ranking.generations]] = -np.inf
            self._keep_the_best(priority, room, now)

    def _keep_the_best(self, priority: Floats, room: list[int], now: float) -> None:
        """Pause the running jobs that aren't among the best that the capacities allow."""
        ranking = self._ranking
        running = (ranking.phase == Phase.RUNNING).nonzero()[0]
        if not len(running):
            return
        making_way = [one.offer.group for one in self._fleet.making_way(now, self._jobs.settings.lease)]
        for group in ranking.group[running].tolist() + making_way:
            while group >= 0:
                room[group] += 1
                group = self._places.parent[group]
        priority = np.where(ranking.phase == Phase.ASIDE, -np.inf, priority)
        chosen = set(select(priority, ranking.tiebreak, ranking.group, self._places.parent, room))
        for row in running.tolist():
            if row not in chosen and priority[row] < np.inf:
                self._jobs.pause(ranking.entries[row], now)

    def priority(self, now: float) -> Floats:
        """The ranking's, except that an agent with too many frozen jobs keeps its running ones."""
        ranking = self._ranking
        priority = ranking.priority(now)
        if not ranking.plan.guards.live:
            return priority
        for offer in self._fleet.offers:
            if (
                len(offer.assignments) <= _FROZEN * offer.told.slots
                or (frozen := _frozen(offer)) < _FROZEN * offer.told.slots
            ):
                continue
            priority = priority.copy()
            for assignment in offer.assignments.values():
                if (
                    assignment.state in ("starting", "running")
                    and assignment.entry
                    and (row := assignment.entry.row) >= 0
                ):
                    rivals = (ranking.phase == Phase.WAITING) & (ranking.network == ranking.network[row])
                    urgent = (ranking.weight >= OUTWEIGHS * ranking.weight[row]) | (priority >= OVERDUE)
                    if frozen >= _FROZEN_FOR_URGENT * offer.told.slots or not (rivals & urgent).any():
                        priority[row] = np.inf
        return priority

    def _move_off_draining_agents(self, now: float) -> None:
        if not self._fleet.draining:
            return
        spare = {network: self._places.free(network.pool) for network in self._fleet.networks.values()}
        for offer in self._fleet.offers:
            if offer.pooled or not offer.usable:
                continue
            for assignment in offer.assignments.values():
                entry, network = assignment.entry, offer.network
                if not (
                    entry
                    and assignment.state == "running"
                    and assignment.mode == "portable"
                    and spare[network] > 0
                ):
                    continue
                if entry.demand is None or entry.demand.least_context <= network.contexts[1]:
                    spare[network] -= 1
                    self._jobs.pause(entry, now)


def _frozen(offer: Offer) -> int:
    return sum(
        one.mode == "pinned" and one.state in ("pausing", "frozen") for one in offer.assignments.values()
    )
