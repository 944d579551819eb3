"""The running jobs that can't stay at a slot boundary, by rank alone or because their machine is draining.

The plan has them paused, and itself decides who makes way for a waiting generation. `Placement` hands each
place on once its job has really stopped.
"""

from collections.abc import Iterator

import numpy as np

from dispatcher.beliefs.outlook import restore_would_spare
from dispatcher.core.decision.ranking import Phase
from dispatcher.core.entities import Entry, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.plan.plan import Pause
from dispatcher.plan.saving import pays_to_stop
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

    def leaving(self, now: float) -> dict[Entry, Pause]:
        ranking = self._ranking
        leaving: dict[Entry, Pause] = dict.fromkeys(self._on_draining_machines(), "draining")
        leaving |= dict.fromkeys(self._having_missed(now), "missed")
        room = self._places.room()
        if len(ranking.waiting) > len(ranking.generations) or ranking.plan.policy.idles or min(room) < 0:
            priority = self.priority(now)
            if ranking.generations:
                priority = priority.copy()
                priority[[entry.row for entry in ranking.generations]] = -np.inf
            leaving |= dict.fromkeys(self._outranked(priority, room, now), "outranked")
        return leaving

    def _outranked(self, priority: Floats, room: list[int], now: float) -> Iterator[Entry]:
        """The running jobs that aren't among the best that the capacities allow."""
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
            entry = ranking.entries[row]
            if row not in chosen and priority[row] < np.inf and not self._has_only_resumed(entry):
                yield entry

    def _has_only_resumed(self, entry: Entry) -> bool:
        """A generation's price changes when it starts. Paused again before a token, it might never end."""
        generation = entry.generation
        if not (generation and entry.job.preemptions and self._ranking.plan.policy.prices):
            return False
        return generation.written == generation.carried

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

    def _having_missed(self, now: float) -> Iterator[Entry]:
        """The prompts that are being prefilled although a file holds them."""
        for offer in (
            self._fleet.offers if self._jobs.files.by_name and self._ranking.plan.policy.prices else ()
        ):
            for run in offer.engine.prefilling:
                one = offer.assignments[run.generation.id]
                may_stop = one.entry and one.state == "running" and offer.pooled and not run.restored
                if one.entry and may_stop and pays_to_stop(restore_would_spare(offer.engine, run, now)):
                    yield one.entry

    def _on_draining_machines(self) -> Iterator[Entry]:
        for offer in self._fleet.offers if self._fleet.draining else ():
            for assignment in offer.assignments.values() if offer.usable and not offer.pooled else ():
                if assignment.entry and assignment.state == "running" and assignment.mode == "portable":
                    yield assignment.entry


def _frozen(offer: Offer) -> int:
    return sum(
        one.mode == "pinned" and one.state in ("pausing", "frozen") for one in offer.assignments.values()
    )
