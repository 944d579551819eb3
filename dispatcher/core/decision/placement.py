"""Filling free places: the best waiting jobs that fit start, and generations go by the engines' plan."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from dispatcher.beliefs import bets, probes
from dispatcher.beliefs.engine import Engine
from dispatcher.beliefs.generation import Generation
from dispatcher.core.decision.engines import Engines
from dispatcher.core.decision.ranking import Phase
from dispatcher.core.decision.survey import Survey
from dispatcher.core.effects import OfferId, Probe
from dispatcher.core.entities import Entry, Offer
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.places import SERVER
from dispatcher.core.machines.suitability import may_take
from dispatcher.core.machines.transfers import Transfers
from dispatcher.plan import constants as k
from dispatcher.plan.plan import Decision, Pause, plan
from dispatcher.plan.snapshot import Hit
from policies.selection import select

_FEW_WAITING = 64


class Placement:
    def __init__(self, jobs: Lifecycle, survey: Survey, transfers: Transfers) -> None:
        self._transfers = transfers
        self._survey = survey
        self._jobs = jobs
        self._ranking = jobs.ranking
        self._fleet = jobs.fleet
        self._places = jobs.fleet.places
        self._holding: list[Engine] = []  # those that the last plan may have held calls from
        # How things stood at the last plan, and at the last one that could pause jobs.
        self._seen: Hashable = None
        self._seen_at_boundary: Hashable = None
        self._look_at = self._move_at = -math.inf
        self._must_plan_again = False

    def fill(self, at_boundary: bool, leaving: Mapping[Entry, Pause], now: float) -> None:
        """Only at a slot boundary may the plan pause jobs. `leaving` are those that can't stay."""
        moves = at_boundary and now >= self._move_at
        if moves:
            self._move_at = now + k.LOOK_SECONDS
            moves = any(map(self._survey.may_move_within, self._fleet.networks.values()))
        if self._has_a_choice(at_boundary, now) or leaving or moves:
            self._follow_plan(at_boundary, leaving, moves, now)
        while self._must_plan_again:
            self._must_plan_again = False
            self._follow_plan(False, {}, False, now)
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

    # Generations

    def _has_a_choice(self, at_boundary: bool, now: float) -> bool:
        """Whether a plan could decide anything new. Most reports bring only more tokens."""
        ranking, places = self._ranking, self._places
        if not ranking.generations:
            self._forget_holds()
            return False
        # With every engine full it can only say why each waits, which a long queue is told at the boundary.
        is_short = len(ranking.generations) <= k.SOME
        if not (
            at_boundary
            or is_short
            or any(one.generates and one.idle for one in self._fleet.networks.values())
        ):
            return False
        news = sum(offer.engine.version + len(offer.assignments) for offer in self._fleet.offers)
        state = ranking.version, news, tuple(places.used), tuple(places.size), tuple(places.parent)
        seen, self._seen = self._seen_at_boundary if at_boundary else self._seen, state
        if not at_boundary:
            return state != seen or now >= self._look_at
        self._seen_at_boundary, rules = state, ranking.plan
        goes_by_slots = not rules.policy.prices or ranking.outweighs or rules.guards.max_wait is not None
        return state != seen or now >= self._look_at or goes_by_slots

    def _follow_plan(
        self, at_boundary: bool, leaving: Mapping[Entry, Pause], moves: bool, now: float
    ) -> None:
        """Carry out the plan. It leaves places for the other jobs that outrank generations."""
        ranking = self._ranking
        for entry in list(itertools.islice(ranking.generations, k.FEW if at_boundary else 0)):
            # It goes to the back, so that each has its turn.
            ranking.generations[entry] = ranking.generations.pop(entry)
            self._jobs.estimate(entry)
        others = self._choose(now, []) if ranking.generations else []
        snapshot, engines = self._survey.snapshot(others, leaving, at_boundary, moves, now)
        self._forget_holds()
        self._look_at = now + k.LOOK_SECONDS
        beliefs = {name: one.engine for name, one in engines.offers.items()}
        for decision in plan(snapshot):
            entry, option = self._jobs.entries[decision.request.id], decision.option
            offer = engines.offers[option.engine.name] if option else None
            if decision.action == "probe" and offer:
                probes.sent(offer.engine, now)
                self._jobs.effects.append(Probe(OfferId(offer.agent.id, offer.told.id)))
                continue
            # The plan takes the limits that a machine's offers share to be each one's own.
            if decision.action == "start" and (
                offer is None or self._places.full_group(offer.group) is not None
            ):
                continue
            if entry.generation:
                bets.book(decision, entry.generation, beliefs, self._in_line(entry, engines), now)
            if decision.action == "pause":
                self._jobs.pause(entry, now)
            elif decision.action == "start" and offer and option and entry.generation:
                restored = offer.engine.restored_for(entry.generation)
                self._jobs.start(entry, offer, now, restored.slot if restored else option.hit.slot)
            elif decision.action == "transfer" and offer and option:
                self._transfer(entry, offer, option.hit, now)
                self._note_wait(entry, decision, engines, now)
            elif offer:
                self._note_wait(entry, decision, engines, now)

    def _transfer(self, entry: Entry, offer: Offer, hit: Hit, now: float) -> None:
        assert entry.generation is not None
        if not self._transfers.begin(offer, now, hit.saves, hit.restore, entry=entry):
            # There is no room on the disk after all, so the next plan does without it.
            entry.generation.transfers, self._must_plan_again = k.MOST_RESTARTS, True
            entry.generation.lookups.clear()

    def _note_wait(self, entry: Entry, decision: Decision, engines: Engines, now: float) -> None:
        assert decision.option is not None
        # While its own transfer is out, the disk is all that it waits for.
        is_own = decision.reason == "disk" and entry.job.phase in ("saving", "restoring")
        if entry.job.state == "queued" and not is_own:
            entry.job.turn_to(decision.reason, now)
        if decision.reason in ("room", "prefill", "decode", "probe", "disk"):  # these end with no news
            self._look_at = min(
                self._look_at, now + decision.option.wait - k.LEAD_SECONDS - decision.option.gap
            )
        for option in decision.options if decision.reason == "room" else ():
            offer = engines.offers[option.engine.name]
            offer.engine.savings.queued = len(self._ranking.generations) / len(decision.request.engines)
            self._holding.append(offer.engine)

    def _forget_holds(self) -> None:
        for engine in self._holding:
            engine.savings.held_tokens = engine.accounts.open_holds = 0.0
        self._holding.clear()

    def _in_line(self, entry: Entry, engines: Engines) -> Iterator[Generation]:
        """The generations that wait in the same line."""
        own = engines.lines.get(self._fleet.networks[entry.job.network])
        names = {network.name for network, line in engines.lines.items() if line == own}
        for other in self._ranking.generations:
            if other.generation and other.job.network in names:
                yield other.generation
