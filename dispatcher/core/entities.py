"""The core's records: an open job, an agent, and a job's assignment to an agent."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from dispatcher.core.effects import AgentId
from dispatcher.core.jobs.job import Job
from dispatcher.protocol.identity import is_same_model
from dispatcher.protocol.messages import Action, Mode
from dispatcher.protocol.pieces import is_parsed
from dispatcher.protocol.prompt import BYTES_PER_TOKEN, Prompt
from policies.engines.demand import Demand, Sizes
from policies.engines.engine import Engine
from policies.engines.sessions import Sessions
from policies.system import Profile

UNSENT = 2**62  # in place of a command's number


@dataclass(slots=True, eq=False)
class Entry:
    """A job from its submission until its outcome is durable."""

    job: Job
    profile: Profile
    order: int  # rises with each submission
    since: float  # when it arrived, started or stopped
    ranked_from: float  # its rank counts its age from here, which leaves out its wait in the backlog
    demand: Demand | None = None  # of a generation
    stored_attempt: int = 0
    missed_starts: int = 0  # in a row
    row: int = -1  # in the ranking, while it has a buffer
    assignment: Assignment | None = None
    outcome: Job | None = None  # the finished record, while it is being written
    in_doubt: bool = False  # it was recovered, and an agent that hasn't reported yet may have it
    reclaimable: bool = False  # a copy of this attempt may yet turn up, so a start needs a new attempt
    at_stake: float = 0.0  # the seconds of work that only that copy has
    held_until: float = 0.0  # while it waits for that copy's agent
    awaits_room: Agent | None = None  # the engines' plan last held it for room in this one's cache
    suspicion: Suspicion | None = None  # once a machine has gone down under it
    left_busy_engine: bool = False  # it has been taken from one that answered no checks

    @property
    def durable(self) -> bool:
        return self.stored_attempt > 0

    @property
    def awaits_store(self) -> bool:
        """An attempt is stored before it runs, so that no later daemon takes an earlier one for current.

        A request that dies with its connection starts while it is being written: no later daemon will run it.
        """
        job = self.job
        return self.stored_attempt != job.attempt and not (job.source == "openai" and job.attempt == 1)

    @property
    def may_start(self) -> bool:
        return not (self.awaits_store or self.in_doubt or self.held_until)

    @property
    def confined_to(self) -> Agent | None:
        return self.suspicion.confined_to if self.suspicion else None

    def avoids(self, agent: Agent) -> bool:
        """Whether it would rather go to another machine that is free."""
        return self.suspicion is not None and agent.id.name in self.suspicion.tried


@dataclass(slots=True, eq=False)
class Loss:
    agent: AgentId
    silent: bool  # the agent didn't report it, and may only have been cut off
    charged: bool  # it spent an attempt


@dataclass(slots=True, eq=False)
class Suspicion:
    """What `Blame` holds against a job."""

    losses: list[Loss] = field(default_factory=list)
    tried: set[str] = field(default_factory=set)  # the agents that have lost it
    longest: float = 0.0  # that it ran before a loss
    is_suspect: bool = False
    company: float = math.inf  # the most jobs on its machine while it is a suspect, itself included
    confined_to: Agent | None = None
    verdict: str | None = None  # why it will fail, unless its agent comes back


@dataclass(slots=True, eq=False)
class Health:
    """An agent's failures since its last completed job."""

    proven: bool = False  # it has completed one
    failures: int = 0
    since: float = 0.0
    longest: float = 0.0  # that one of them took
    users: set[str] = field(default_factory=set)
    singled_out: bool = False  # it has admitted a fault, or another has since served one of these users
    rest: float = 0.0  # between probes, while it is set aside
    resting: bool = False
    probe_at: float = math.inf
    limit: float = math.inf  # on its places, during a probe

    @property
    def set_aside(self) -> bool:
        return self.rest > 0


class Choice(NamedTuple):
    """Why a generation went to its engine."""

    cached: float  # tokens
    context: float
    seconds: float  # to its end
    rivals: int  # the other engines that could have had it
    rival_seconds: float  # to its end on the cheapest of them


@dataclass(slots=True, eq=False)
class Assignment:
    """A job that an agent has, or has been told to start."""

    agent: Agent
    job_id: str
    attempt: int
    entry: Entry | None  # None: the agent should drop it
    want: Literal["run", "pause", "keep", "drop"]
    ordered_at: float
    run_seq: int = 0  # reports from before this command know nothing of this assignment
    rewind_seq: int = 0
    occupies: bool = False  # it runs, or may
    seen: bool = False  # the agent has listed it
    confirmed: bool = False  # the last start or resume has taken effect
    stray: bool = False  # we never asked for it, so what it holds can't be trusted
    mode: Mode = "portable"
    reported_at: float = 0.0
    resume_cost: float = 0.0
    overhead: float = 0.0
    loading: bool = False  # its start is still on its way, and stopping it would waste that
    restarting: bool = False  # it can't pause, so it is dropped, to start again later
    crowdings: int = -1  # its agent's count from before it took its place
    choice: Choice | None = None
    slot: int | None = None  # of its engine, where we name it

    @property
    def ran_alone(self) -> bool:
        return self.crowdings == self.agent.crowdings

    @property
    def awaits_store(self) -> bool:
        """It has its place, and its `start` will go out once its new attempt is durable."""
        return self.run_seq == UNSENT

    @property
    def is_running(self) -> bool:
        """Its agent has confirmed that it runs, and nobody has told it to stop."""
        return self.want == "run" and self.occupies and self.seen and not self.loading


@dataclass(slots=True, eq=False)
class Network:
    name: str
    group: int
    pool: int  # the group of the agents that take new jobs
    idle: dict[Agent, None] = field(default_factory=dict)  # those with a free slot, longest idle first
    agents: dict[Agent, None] = field(default_factory=dict)
    ghosts: int = 0
    ghost_slots: int = 0
    found: int = 0  # the jobs that an earlier daemon's agents were running when they reported
    sizes: Sizes = field(default_factory=lambda: Sizes(BYTES_PER_TOKEN))
    sessions: Sessions = field(default_factory=Sessions)
    generates: bool = False  # an agent has shown that its jobs run on an LLM engine
    # The smallest and the largest context of the engines that take jobs, and the largest of all.
    contexts: tuple[float, float, float] = (math.inf, math.inf, math.inf)
    tokens_per_second: float | None = None

    def largest_contexts(self, prompt: Prompt) -> tuple[float, float]:
        """The last two of `contexts`, among the engines that could have this request."""
        _, usable, largest = self.contexts
        if prompt.machine or prompt.engine:
            able = (agent.engine.context for agent in self.agents if agent.pooled and agent.can_serve(prompt))
            usable = largest = max(able, default=largest)
        return usable, largest

    def context_for(self, entry: Entry, hands_over: bool = True) -> float:
        """The context that an engine must have for this job. The largest is left to judge for itself.

        An agent that `hands_over` an answer which fills its context needs room only for a likely one.
        """
        demand, prompt = entry.demand, entry.job.prompt
        assert demand and prompt
        largest_usable, largest = self.largest_contexts(prompt)
        # But an answer that has begun waits for one that can hold it, or it would end as if it were whole.
        least = (
            demand.least_context
            if demand.written and demand.least_context <= demand.owed_context
            else min(demand.least_context, largest)
        )
        ample, whole = demand.ample_context, demand.prompt_tokens + (prompt.limit or 0)
        if not hands_over and whole <= largest_usable:
            ample = max(ample, whole)
        return max(least, min(ample, largest_usable))


@dataclass(slots=True, eq=False)
class Agent:
    id: AgentId
    network: Network
    slots: int
    group: int
    expires_at: float
    deaf_at: float  # unless it shows by then that our commands reach it, its lease is left to run out
    first_seq: int  # once it has applied this command, its reports are current and it obeys only us
    engine: Engine
    ghost: bool = False  # enrolled by an earlier daemon and not in step yet: all its slots count as busy
    found: int = 0  # the jobs that it was running when it stopped being one
    enrolled: bool = False
    accepting: bool = False
    revision: int = 1
    continues: bool = False  # this and the next are as in `EngineFacts`
    busy: bool = False
    report_seq: int = -1
    ack: int = 0  # the last report that renewed its lease
    applied: int = 0  # our last command that is known to have reached it
    connection: int = 0
    dead_connection: int = -1
    machine: str | None = None
    sharing: list[Agent] = field(default_factory=list)  # all the agents of its machine, if it names one
    lent: int = 0  # the machine's places that the others use
    lent_alike: int = 0  # those of them that run the same model, and so on the same engine
    offered: int = 0  # the places that it adds to its network's pool
    usable: bool = False  # it would carry out an order now
    pooled: bool = False  # usable, and neither draining nor resting
    health: Health = field(default_factory=Health)
    limit: float = math.inf  # on its machine's places, while a suspect is confined to it
    most_used: int = 0  # of its machine's places
    crowdings: int = 0  # how often a job has joined another on its machine
    assignments: dict[str, Assignment] = field(default_factory=dict)
    # Unsent orders, by job and by whether it is a rewind.
    orders: dict[tuple[str, bool], tuple[Action, int, Job | None]] = field(default_factory=dict)
    poll: bool = False
    round_trip: float = 0.0  # the usual time from an order to its confirmation

    def time_order(self, seconds: float) -> None:
        # Clipped, so that one stall doesn't put off preemptions for long afterwards.
        self.round_trip += 0.2 * (min(seconds, 2 * self.round_trip + 0.005) - self.round_trip)

    def can_serve(self, prompt: Prompt) -> bool:
        facts = self.engine.facts
        can_read = prompt.engine in ("", facts.kind) if facts else not prompt.engine
        return can_read and prompt.machine in (None, self.id.name)

    def suits(self, entry: Entry) -> bool:
        """Whether its engine could run the job."""
        prompt, network = entry.job.prompt, self.network
        if prompt is None or entry.demand is None or not network.generates:
            return True
        # With no engine left that can go on with its answer, it begins again on any.
        if (
            not self.continues
            and is_parsed(entry.job.output)
            and any(one.continues and one.can_serve(prompt) for one in network.agents)
        ):
            return False
        hands_over = bool(self.engine.facts and self.engine.facts.kind)  # older agents give no kind
        return self.engine.context >= network.context_for(entry, hands_over) and self.can_serve(prompt)

    def may_take(self, entry: Entry) -> bool:
        if entry.suspicion and entry.suspicion.is_suspect and entry.suspicion.confined_to is not self:
            return False
        # An earlier copy of the job could be mistaken for the new one.
        leftover = self.assignments.get(entry.job.id)
        return leftover is None or not (leftover.occupies or leftover.stray)

    @property
    def model(self) -> str | None:
        return self.engine.facts.model if self.engine.facts else None

    @property
    def largest_context_of_model(self) -> float:
        """Among the engines that could go on with an answer that this one began."""
        model, largest = self.model or "", 0.0
        for other in self.network.agents:
            if other.pooled and largest < other.engine.context < math.inf:
                is_alike = other.model == model or is_same_model(other.model or "", model)
                largest = other.engine.context if is_alike else largest
        return largest

    @property
    def is_worth_waiting_for(self) -> bool:
        """It takes jobs, or will again once its engine has read what it has."""
        return self.pooled or (self.busy and bool(self.engine.runs))

    @property
    def places(self) -> int:
        on_machine = min(self.slots, self.limit) - self.lent
        return max(0, int(min(on_machine, self.ceiling - self.lent_alike, self.health.limit)))

    @property
    def ceiling(self) -> int:
        """`slots` is a ceiling: the engine may say that it runs fewer at once."""
        facts = self.engine.facts
        return min(self.slots, facts.batch) if facts and facts.batch else self.slots

    @property
    def in_step(self) -> bool:
        return self.applied >= self.first_seq

    @property
    def online(self) -> bool:
        return self.connection > self.dead_connection
