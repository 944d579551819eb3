"""Read-only answers about the core, for everything outside it."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Literal, NamedTuple

import numpy as np

from dispatcher.beliefs.cache import occupancy
from dispatcher.beliefs.disk import Disk
from dispatcher.core.decision.engines import Engines
from dispatcher.core.decision.explain import Explanation, explain
from dispatcher.core.effects import AgentId, Enrolment, OfferId
from dispatcher.core.entities import Offer
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.chores import Chores
from dispatcher.core.machines.leases import Leases
from dispatcher.core.machines.places import SERVER
from dispatcher.core.machines.suitability import suits
from dispatcher.core.settings import Plan, Settings
from dispatcher.plan.snapshot import Engine
from dispatcher.protocol.messages import OfferReport
from policies.learning import Learner

_SOON = 120.0  # seconds; a session that returns within this counts as resident

OfferState = Literal["live", "draining", "set_aside", "unavailable", "refused", "offline"]


class BetView(NamedTuple):
    """The account of one kind of bet on one engine, in weighted seconds squared since the daemon began."""

    cost: float
    saved: float
    stopped: bool


class DiskView(NamedTuple):
    """An engine that can save sessions. The totals are since the daemon met it."""

    saves: int
    restores: int
    failures: int
    bytes_written: int
    bytes_read: int
    spared_tokens: float  # of prefill, by the engine's own counts after restores
    spared_seconds: float
    files: int  # that it has written, and that hold a session now
    bytes_kept: int  # in those, and in any that have yet to be emptied
    trouble: str | None  # why it saves nothing just now


class EngineView(NamedTuple):
    model: str
    context: int | None
    price: float  # the sum of its jobs' rates
    read_tokens_per_second: float | None  # this and the next are None until it has been measured
    write_tokens_per_second: float | None  # for one job, beside those that it has now
    kind: str  # such as llamacpp or vllm; empty if its agent doesn't say
    held: int  # the calls that wait for room in its cache
    residents: float  # the sessions in its cache, each counted by the chance that it is wanted soon
    resident_tokens: float
    room_slots: int | None  # where it keeps one conversation in each slot
    room_tokens: float | None  # beyond those; None until it has told or shown a limit
    rereading: float  # the share of its last few minutes that went on tokens which had been read before
    reread_seconds: float  # all such time
    at_once: int | None  # the requests that it runs together; None until it has told or shown a limit
    bets: dict[str, BetView]  # the kinds that have been made here
    disk: DiskView | None


class Member(NamedTuple):
    """One offer of an agent. An agent with none, or whose reports can't be used, has one with no `told`."""

    agent: AgentId
    name: str  # the agent's own, or OFFER@AGENT
    network: str  # the one that it serves or asks for, if any
    state: OfferState
    reason: str | None  # why it is unavailable, refused or offline
    told: OfferReport | None


class OfferView(NamedTuple):
    """A `Member`, and the work that it has."""

    agent: AgentId
    name: str
    network: str
    state: OfferState
    reason: str | None
    told: OfferReport | None
    draining: bool = False
    running: int = 0
    jobs: int = 0  # that it runs or keeps
    engine: EngineView | None = None


class NetworkView(NamedTuple):
    in_use: int
    usable_capacity: int  # the lower of its setting and its live agents' slots
    tokens_per_second: float | None  # of one job, on its slowest engine


class RankedJob(NamedTuple):
    job: Job
    weight: float
    processed: float  # what the index assumes: a running job has kept running since its agent's last report
    index_value: float


class Views:
    def __init__(self, state: Lifecycle, leases: Leases, chores: Chores) -> None:
        self._chores = chores
        self._state = state
        self._leases = leases

    @property
    def settings(self) -> Settings:
        return self._state.settings

    @property
    def plan(self) -> Plan:
        return self._state.ranking.plan

    @property
    def learner(self) -> Learner:
        return self._state.learner

    @property
    def in_use(self) -> int:
        return self._state.fleet.places.used[SERVER]

    @property
    def has_waiting_jobs(self) -> bool:
        """Whether the next slot boundary could change anything for a job that doesn't run."""
        state = self._state
        return bool(
            state.ranking.waiting or (state.buffers.backlog and self.plan.guards.max_wait is not None)
        )

    @property
    def has_chores(self) -> bool:
        """Whether time alone may give an engine's disk something to do."""
        return self._chores.has_more

    @property
    def draining(self) -> list[str]:
        return sorted(self._state.fleet.draining)

    def job(self, job_id: str) -> Job | None:
        """The job, unless it is unknown or its outcome is durable."""
        entry = self._state.entries.get(job_id)
        return entry.job if entry else None

    def jobs(self, accepted_only: bool = False) -> Iterator[Job]:
        return (entry.job for entry in self._state.entries.values() if entry.is_accepted or not accepted_only)

    def ranked_from(self, job_id: str) -> float | None:
        """When an open job got a buffer, or None while it is in the backlog."""
        entry = self._state.entries[job_id]
        return None if entry in self._state.buffers.backlog else entry.ranked_from

    def oldest_jobs(self) -> Iterator[Job]:
        """Each user's oldest job in each network."""
        return (next(iter(queue)).job for queue in self._state.buffers.queues.values())

    def unfinished(self) -> Iterator[tuple[str, str, int]]:
        """Network, user and processed slots of started jobs: lower bounds on size, for the learner."""
        slot = self.settings.slot
        for entry in self._state.ranking.entries:
            if entry.job.processed >= slot:
                yield entry.job.network, entry.job.user, int(entry.job.processed / slot)

    def top_jobs(self, user: str | None, count: int, now: float) -> Iterator[RankedJob]:
        """The running jobs with the highest indices, and then the others with the highest."""
        ranking = self._state.ranking
        if not ranking.entries:
            return
        jobs, scores = ranking.jobs(now, slice(len(ranking.entries))), ranking.scores(now)
        visible = (
            np.True_ if user is None else np.array([entry.job.user == user for entry in ranking.entries])
        )
        for group in (visible & jobs.running, visible & ~jobs.running):
            rows = np.flatnonzero(group)
            if len(rows) > count:
                rows = rows[np.argpartition(-scores[rows], count)[:count]]
            for row in rows[np.argsort(-scores[rows])].tolist():
                entry = ranking.entries[row]
                processed = max(entry.job.processed, int(jobs.processed[row]) * self.settings.slot)
                yield RankedJob(entry.job, entry.profile.weight, processed, float(scores[row]))

    def explain(self, job: Job, now: float) -> Explanation:
        entry = self._state.entries.get(job.id)
        return explain(self._state, entry, now) if entry else Explanation(f"It is {job.state}.")

    def network(self, name: str) -> NetworkView | None:
        network, places = self._state.fleet.networks.get(name), self._state.fleet.places
        if network is None:
            return None
        usable = min(
            places.size[network.group], sum(offer.ceiling for offer in network.offers if offer.pooled)
        )
        paces = [one.engine.pace for one in network.offers if one.facts and one.engine.pace]
        speed = 1 / max(pace.gap(1, 0) for pace in paces) if paces else network.tokens_per_second
        return NetworkView(places.used[network.group], usable, speed)

    def serves(self, name: str, job: Job | None = None) -> bool:
        """Whether some offer of the network is taking jobs, and could take this one."""
        entry = self._state.entries.get(job.id) if job else None
        return any(
            one.is_worth_waiting_for and (entry is None or suits(one, entry)) for one in self._offers(name)
        )

    def largest_engine(self, name: str) -> tuple[OfferId, int] | None:
        """An offer that takes jobs and has told its context, if no other in the network has a larger one."""
        for offer in self._offers(name):
            if offer.pooled and (facts := offer.facts) and facts.context >= offer.network.contexts[2]:
                return OfferId(offer.agent.id, offer.told.id), facts.context
        return None

    def any_engine(self, name: str, kind: str = "") -> OfferId | None:
        """An offer that takes jobs and has described its engine. One whose model is loaded comes first."""
        able = {
            OfferId(one.agent.id, one.told.id): facts.loaded
            for one in self._offers(name)
            if one.pooled and (facts := one.facts) and kind in ("", facts.kind)
        }
        return max(able, key=able.__getitem__, default=None)

    def engine_kinds(self, name: str) -> set[str]:
        """Those of the network's offers, up or down. One that takes jobs and names none adds ""."""
        return {one.facts.kind if one.facts else "" for one in self._offers(name) if one.facts or one.pooled}

    def agents_of(self, network: str) -> Iterator[AgentId]:
        return (offer.agent.id for offer in self._offers(network))

    def has_namesake(self, agent: AgentId) -> bool:
        """Whether another agent of its name is taking jobs."""
        others = (one for one in self._state.fleet.agents.values() if one.id.name == agent.name)
        return any(one.id != agent and one.accepting and one.online for one in others)

    def enrolments(self) -> list[Enrolment]:
        """What a daemon that took over now would have to be told of the agents."""
        agents = self._state.fleet.agents.values()
        return [Enrolment(one.id, self.settings.lease, one.enrolment) for one in agents if one.enrolment]

    def members(self) -> Iterator[Member]:
        """A quicker look than `offers`."""
        yield from map(_member, self._state.fleet.offers)
        yield from self._without_offers()

    def offers(self, now: float) -> list[OfferView]:
        """In the order of their names."""
        fleet = self._state.fleet
        described = Engines(fleet, fleet.networks.values(), now).by_name
        decisions = (
            entry.generation.decision for entry in self._state.ranking.generations if entry.generation
        )
        held = Counter(
            one.option.engine.name for one in decisions if one and one.option and one.reason == "room"
        )
        views = [
            OfferView(
                *_member(offer),
                draining=fleet.is_draining(offer),
                running=sum(one.occupies for one in offer.assignments.values()),
                jobs=sum(one.occupies or one.entry is not None for one in offer.assignments.values()),
                engine=_engine(offer, described.get(offer.engine.name), held[offer.engine.name], now),
            )
            for offer in fleet.offers
        ]
        views += [OfferView(*member) for member in self._without_offers()]
        return sorted(views, key=lambda view: (view.name, view.agent.boot))

    def _offers(self, network: str) -> Iterable[Offer]:
        known = self._state.fleet.networks.get(network)
        return known.offers if known else ()

    def _without_offers(self) -> Iterator[Member]:
        for agent in self._state.fleet.agents.values():
            if not agent.offers:
                yield Member(agent.id, agent.id.name, "", "unavailable", "it has nothing to offer", None)
        for agent_id, (reason, _) in self._leases.turned_away.items():
            yield Member(agent_id, agent_id.name, "", "refused", reason, None)


def _member(offer: Offer) -> Member:
    network = offer.network.name or offer.told.network
    return Member(offer.agent.id, offer.name, network, *_condition(offer), offer.told)


def _condition(offer: Offer) -> tuple[OfferState, str | None]:
    agent = offer.agent
    if offer.usable:
        return "set_aside" if offer.health.set_aside else "live" if offer.pooled else "draining", None
    if agent.ghost:
        return "offline", "it hasn't reported since the daemon started"
    if not agent.online:
        return "offline", "its connection has ended"
    if offer.refusal:
        return "refused", offer.refusal.reason
    if offer.told.trouble:
        return "unavailable", offer.told.trouble
    if not offer.network.name:
        return "unavailable", "no network has been made for it"
    if not agent.in_step:
        return "unavailable", "no command has reached it"
    if not agent.accepting:
        return "unavailable", "it is stopping, or its lease has ended"
    return "unavailable", "it is being written to the store"


def _engine(offer: Offer, described: Engine | None, held: int, now: float) -> EngineView | None:
    engine = offer.engine
    if engine.facts is None:
        return None
    pace, room = engine.pace, engine.cache.room.tokens
    residents = occupancy(engine.cache.conversations(), _SOON, now)
    context, stopped = described.context if described else 0.0, engine.accounts.stopped(now)
    return EngineView(
        engine.facts.model,
        engine.facts.context or None,
        described.price if described else 0.0,
        1 / pace.prefill if pace else None,
        1 / pace.gap(max(1, len(engine.runs)), context) if pace else None,
        engine.facts.kind,
        held,
        residents.sessions,
        residents.tokens,
        engine.cache.slots,
        room if room < math.inf else None,
        min(1.0, engine.savings.rereading.per_second(now)),
        engine.savings.reread_seconds,
        int(engine.concurrency) if engine.concurrency < math.inf else None,
        {bet: BetView(one.cost, one.saved, bet in stopped) for bet, one in engine.accounts.of.items()},
        _disk(engine.disk, now) if engine.disk else None,
    )


def _disk(disk: Disk, now: float) -> DiskView:
    own = [one for one in disk.files.by_name.values() if (one.place, one.model) == (disk.place, disk.model)]
    return DiskView(
        **asdict(disk.totals),
        files=sum(file.state == "whole" for file in own),
        bytes_kept=sum(file.size for file in own),
        trouble=disk.trouble(now) or None,
    )
