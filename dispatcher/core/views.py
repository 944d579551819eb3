"""Read-only answers about the core, for everything outside it."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from dispatcher.core.decision.explain import Explanation, explain
from dispatcher.core.decision.survey import Survey
from dispatcher.core.effects import AgentId
from dispatcher.core.entities import Agent
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.lifecycle import Lifecycle
from dispatcher.core.machines.places import SERVER
from dispatcher.core.settings import Plan, Settings
from policies.engines.slot_cache import SlotCache
from policies.engines.standing import Standing
from policies.learning import Learner

AgentStatus = Literal["live", "draining", "set_aside", "unavailable", "offline"]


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


class AgentView(NamedTuple):
    id: AgentId
    network: str
    state: AgentStatus
    draining: bool
    slots: int
    running: int
    jobs: int  # that it runs or keeps
    engine: EngineView | None
    machine: str | None  # agents that name one share its slots


class NetworkView(NamedTuple):
    in_use: int
    usable_capacity: int  # the lower of its setting and its live agents' slots
    tokens_per_second: float | None  # of one job, as an agent last told


class RankedJob(NamedTuple):
    job: Job
    weight: float
    processed: float  # what the index assumes: a running job has kept running since its agent's last report
    index_value: float


class Views:
    def __init__(self, state: Lifecycle, survey: Survey) -> None:
        self._state = state
        self._survey = survey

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
    def draining(self) -> list[str]:
        return sorted(self._state.fleet.draining)

    def job(self, job_id: str) -> Job | None:
        """The job, unless it is unknown or its outcome is durable."""
        entry = self._state.entries.get(job_id)
        return entry.job if entry else None

    def jobs(self, durable_only: bool = False) -> Iterator[Job]:
        return (entry.job for entry in self._state.entries.values() if entry.durable or not durable_only)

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
        return explain(self._state, self._survey, entry, now) if entry else Explanation(f"It is {job.state}.")

    def network(self, name: str) -> NetworkView | None:
        network, places = self._state.fleet.networks.get(name), self._state.fleet.places
        if network is None:
            return None
        usable = min(
            places.size[network.group], sum(agent.ceiling for agent in network.agents if agent.pooled)
        )
        return NetworkView(places.used[network.group], usable, network.tokens_per_second)

    def serves(self, name: str, job: Job | None = None) -> bool:
        """Whether some agent of the network is taking jobs, and could take this one."""
        network = self._state.fleet.networks.get(name)
        entry = self._state.entries.get(job.id) if job else None
        agents = network.agents if network else ()
        return any(agent.is_worth_waiting_for and (entry is None or agent.suits(entry)) for agent in agents)

    def largest_engine(self, name: str) -> tuple[AgentId, int] | None:
        """An agent that takes jobs and has told its context, if no other in the network has a larger one."""
        network = self._state.fleet.networks.get(name)
        for agent in network.agents if network else ():
            if agent.pooled and (facts := agent.engine.facts) and facts.context >= agent.network.contexts[2]:
                return agent.id, facts.context
        return None

    def withholds_hits(self, now: float) -> bool:
        """Whether a hit in some engine's cache could tell of a prompt that was to be kept apart."""
        return any(now < until for until in self._state.salts.until.values())

    def any_engine(self, name: str, kind: str = "") -> AgentId | None:
        """An agent that takes jobs and has described its engine. One whose model is loaded comes first."""
        network = self._state.fleet.networks.get(name)
        able = {
            one.id: facts.loaded
            for one in (network.agents if network else ())
            if one.pooled and (facts := one.engine.facts) and kind in ("", facts.kind)
        }
        return max(able, key=able.__getitem__, default=None)

    def engine_kinds(self, name: str) -> set[str]:
        """Those of the network's agents, up or down. An agent that takes jobs and names none adds ""."""
        network = self._state.fleet.networks.get(name)
        told = ((one, one.engine.facts) for one in (network.agents if network else ()))
        return {facts.kind if facts else "" for one, facts in told if facts or one.pooled}

    def members(self) -> Iterator[tuple[AgentId, str, bool]]:
        """Each agent, its network, and whether it would carry out an order: a quicker look than `agents`."""
        return ((agent.id, agent.network.name, agent.usable) for agent in self._state.fleet.agents.values())

    def agents(self, now: float) -> list[AgentView]:
        fleet = self._state.fleet
        standings = {
            site: standing
            for network in fleet.networks.values()
            if network.generates
            for site, standing in self._survey.market(network, now).standings.items()
        }
        held = Counter(entry.awaits_room for entry in self._state.ranking.generations)
        return [
            AgentView(
                agent.id,
                agent.network.name,
                _status(agent),
                agent.id.name in fleet.draining,
                agent.slots,
                sum(one.occupies for one in agent.assignments.values()),
                sum(one.occupies or one.entry is not None for one in agent.assignments.values()),
                _engine(agent, standings.get(agent.group), held[agent], now),
                agent.machine,
            )
            for _, agent in sorted(fleet.agents.items(), key=lambda pair: pair[0])
        ]


def _status(agent: Agent) -> AgentStatus:
    if agent.usable and agent.health.set_aside:
        return "set_aside"
    if agent.usable:
        return "live" if agent.pooled else "draining"
    return "unavailable" if agent.online and not agent.ghost else "offline"


def _engine(agent: Agent, standing: Standing | None, held: int, now: float) -> EngineView | None:
    engine = agent.engine
    if engine.facts is None:
        return None
    pace, cache, occupancy = engine.fit.pace, engine.cache, engine.occupancy(now)
    slots, room = (cache.slots, cache.spare.room) if isinstance(cache, SlotCache) else (None, cache.room)
    return EngineView(
        engine.facts.model,
        engine.facts.context or None,
        standing.price if standing else 0.0,
        1 / pace.read if pace else None,
        1 / pace.gap(max(1, len(engine.runs)), engine.load.context) if pace else None,
        engine.facts.kind,
        held,
        occupancy.sessions,
        occupancy.tokens,
        slots,
        room if room < math.inf else None,
        min(1.0, engine.rereading.at(now)),
        engine.reread_seconds,
    )
