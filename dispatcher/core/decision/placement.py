"""Filling free places: the best waiting jobs that fit start, and generations go by the engines' plan."""

import math
from collections.abc import Sequence

import numpy as np

from dispatcher.core.decision.ranking import Phase
from dispatcher.core.decision.survey import Survey
from dispatcher.core.entities import Choice, Entry, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.places import SERVER
from dispatcher.core.machines.suitability import may_take
from policies.engines.plan import plan
from policies.engines.prices import Quote
from policies.selection import select

_FEW_WAITING = 64


class Placement:
    def __init__(self, jobs: Lifecycle, survey: Survey) -> None:
        self.survey = survey
        self._jobs = jobs
        self._ranking = jobs.ranking
        self._fleet = jobs.fleet
        self._places = jobs.fleet.places

    def fill(self, at_boundary: bool, now: float) -> None:
        """Only at a slot boundary may the plan stop jobs."""
        if self.survey.has_a_choice(at_boundary):
            self._follow_plan(at_boundary, now)
        passed_over: list[Entry] = []
        while self._ranking.waiting and self._places.free(SERVER) > 0:
            chosen = self._choose(now, passed_over)
            # Jobs that need or prefer one agent pick first.
            chosen.sort(key=lambda entry: (entry.assignment is None, entry.job.agent is None))
            before = len(passed_over)
            passed_over += [entry for entry in chosen if not self._start_anywhere(entry, now)]
            if len(passed_over) == before:
                break

    def _choose(self, now: float, passed_over: list[Entry]) -> list[Entry]:
        """The best of the jobs that need only a place."""
        ranking = self._ranking
        if len(ranking.waiting) == len(ranking.generations):
            return []
        if len(ranking.waiting) <= _FEW_WAITING and not (passed_over or ranking.generations):
            placeable, all_fit = self._trial_fit()
            if not placeable or (all_fit and not ranking.plan.policy.idles):
                return placeable
        priority = np.where(ranking.phase == Phase.WAITING, ranking.priority(now), -np.inf)
        for entry in (*passed_over, *ranking.generations):
            priority[entry.row] = -np.inf
        rows = select(priority, ranking.tiebreak, ranking.group, self._places.parent, self._places.room())
        return [ranking.entries[row] for row in rows]

    def _trial_fit(self) -> tuple[list[Entry], bool]:
        """The waiting jobs that would fit alone, and whether they fit together and so need no ranking."""
        places = self._places
        placeable = [pair for pair in self._ranking.waiting.items() if places.full_group(pair[1]) is None]
        wanted: dict[int, int] = {}
        for _, group in placeable:
            while group >= 0:
                wanted[group] = wanted.get(group, 0) + 1
                group = places.parent[group]
        all_fit = all(count <= places.free(group) for group, count in wanted.items())
        return [entry for entry, _ in placeable], all_fit

    def _start_anywhere(self, entry: Entry, now: float) -> bool:
        """For a job that isn't counted in tokens: its own machine if it has one, or else the emptiest."""
        offer = entry.assignment.offer if entry.assignment else self._emptiest(entry)
        if offer is None or self._places.free(offer.group) <= 0:  # another network may have taken it
            return False
        self._jobs.start(entry, offer, now)
        return True

    def _emptiest(self, entry: Entry) -> Offer | None:
        job, best, least = entry.job, None, (True, math.inf, 0)
        for offer in self._fleet.networks[job.network].idle:
            if not may_take(offer, entry):
                continue
            if offer.name == job.agent and not entry.avoids(offer):
                return offer  # its last machine may still have its cache
            # Of equally busy agents, spare those that paused jobs are tied to.
            crowding = (
                entry.avoids(offer),
                self._places.used[offer.group] / offer.places,
                len(offer.assignments),
            )
            if crowding < least:
                best, least = offer, crowding
                if crowding == (False, 0, 0) and job.agent is None:
                    break
        return best

    def _follow_plan(self, at_boundary: bool, now: float) -> None:
        """Carry out the engines' plan. It leaves places for the other jobs that outrank generations."""
        others = self._choose(now, [])
        for decision in plan(self.survey.snapshot(others, at_boundary, now)):
            entry = self._jobs.entries[decision.job]
            site = decision.site if decision.reason == "room" else None
            entry.awaits_room = self.survey.offer_at(site) if site else None
            if decision.action == "stop":
                self._jobs.pause(entry, now)
            elif decision.action == "start" and decision.quotes:
                self._start_on_engine(entry, decision.quotes, now)

    def _start_on_engine(self, entry: Entry, quotes: Sequence[Quote], now: float) -> None:
        best, rival = quotes[0], quotes[min(1, len(quotes) - 1)]
        self._jobs.start(entry, self.survey.offer_at(best.standing.site), now, best.spot)
        assert entry.assignment and entry.demand
        entry.assignment.choice = Choice(
            best.spot.held, entry.demand.context, best.seconds, len(quotes) - 1, rival.seconds
        )
