"""The core's records, which all refer to each other.

A `Job` is the one record of a request, and its `Entry` adds only where it stands with the scheduler. An
`Agent` is one process with one link and one lease. Each thing that it can run is an `Offer`, which serves one
`Network`. An `Assignment` ties a job to an offer.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from dispatcher.beliefs.engine import Engine
from dispatcher.beliefs.generation import Generation
from dispatcher.beliefs.traffic import Traffic
from dispatcher.core.effects import AgentId, EnrolledOffer, Refusal
from dispatcher.core.jobs.job import Job
from dispatcher.core.transitions import OCCUPYING, State
from dispatcher.protocol.messages import Action, EngineFacts, Mode, OfferReport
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
    generation: Generation | None = None  # if the job is one
    stored_attempt: int = 0
    row: int = -1  # in the ranking, while it has a buffer
    assignment: Assignment | None = None
    outcome: Job | None = None  # the finished record, while it is being written
    in_doubt: bool = False  # it was recovered, and an agent that hasn't reported yet may have it
    reclaimable: bool = False  # a copy of this attempt may yet turn up, so a start needs a new attempt
    at_stake: float = 0.0  # the seconds of work that only that copy has
    held_until: float = 0.0  # while it waits for that copy's agent
    suspicion: Suspicion | None = None  # once a machine has gone down under it

    @property
    def durable(self) -> bool:
        return self.stored_attempt > 0

    @property
    def is_accepted(self) -> bool:
        return self.durable or self.job.lifetime == "connected"

    @property
    def awaits_store(self) -> bool:
        """An attempt is stored before it runs, so that no later daemon takes an earlier one for current.

        A connected request needn't wait, since no later daemon will run it from the store.
        """
        return self.stored_attempt != self.job.attempt and self.job.lifetime == "durable"

    @property
    def may_start(self) -> bool:
        return not (self.awaits_store or self.in_doubt or self.held_until)

    @property
    def confined_to(self) -> Offer | None:
        return self.suspicion.confined_to if self.suspicion else None

    def avoids(self, offer: Offer) -> bool:
        """Whether it would rather go to another machine that is free."""
        return self.suspicion is not None and offer.name in self.suspicion.tried


@dataclass(slots=True, eq=False)
class Loss:
    agent: AgentId
    offer: str  # its name
    silent: bool  # the agent didn't report it, and may only have been cut off
    charged: bool  # it spent an attempt


@dataclass(slots=True, eq=False)
class Suspicion:
    """What `Blame` holds against a job."""

    losses: list[Loss] = field(default_factory=list)
    tried: set[str] = field(default_factory=set)  # the names of the offers that have lost it
    longest: float = 0.0  # that it ran before a loss
    is_suspect: bool = False
    company: float = math.inf  # the most jobs on its machine while it is a suspect, itself included
    confined_to: Offer | None = None
    verdict: str | None = None  # why it will fail, unless its agent comes back


@dataclass(slots=True, eq=False)
class Health:
    """An offer's failures since its last completed job."""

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


class Crowdings(NamedTuple):
    """How often a job has joined another."""

    engine: int
    machine: int


class EngineName(NamedTuple):
    offer: str
    number: int  # a restarted agent's offers have their old names, but new engines


@dataclass(slots=True, eq=False)
class Assignment:
    """A job that an agent has, or has been told to start. Only `Fleet` changes `state`, by `transitions`."""

    offer: Offer
    job_id: str
    attempt: int
    entry: Entry | None  # None: the agent should drop it
    state: State
    ordered_at: float
    run_seq: int = 0  # reports from before this command know nothing of this assignment
    rewind_seq: int = 0
    reported_at: float = -math.inf  # when a report last showed it, since it was started or resumed
    mode: Mode = "portable"  # this and the next three are as in `JobReport`
    unpausable: str = ""
    resume_cost: float = 0.0
    overhead: float = 0.0
    crowdings: Crowdings | None = None  # its offer's, from before it took its place
    slot: int | None = None  # of its engine, where we name it

    @property
    def occupies(self) -> bool:
        return self.state in OCCUPYING

    @property
    def is_confirmed(self) -> bool:
        return self.reported_at > -math.inf

    def ran_alone(self, on_machine: bool) -> bool:
        """On its engine, or on its whole machine."""
        then, now = self.crowdings, self.offer.crowdings
        return then is not None and (then.machine == now.machine if on_machine else then.engine == now.engine)


@dataclass(slots=True, eq=False)
class Network:
    name: str  # empty for the one that holds the offers which serve no network
    group: int
    pool: int  # the group of the offers that take new jobs
    idle: dict[Offer, None] = field(default_factory=dict)  # those with a free slot, longest idle first
    offers: dict[Offer, None] = field(default_factory=dict)
    ghost_slots: int = 0
    found: int = 0  # the jobs that an earlier daemon's agents were running when they reported
    traffic: Traffic = field(default_factory=Traffic)
    generates: bool = False  # an offer has shown that its jobs run on an LLM engine
    # The smallest and the largest context of the engines that take jobs, and the largest of all.
    contexts: tuple[float, float, float] = (math.inf, math.inf, math.inf)
    tokens_per_second: float | None = None  # of one job, as a backend that counts no tokens last told


@dataclass(slots=True, eq=False)
class Agent:
    """One process: its lease, and how far its reports and our commands have come."""

    id: AgentId
    expires_at: float
    deaf_at: float  # unless it shows by then that our commands reach it, its lease is left to run out
    first_seq: int  # once it has applied this command, its reports are current and it obeys only us
    ghost: bool = False  # enrolled by an earlier daemon, and not in step yet
    enrolment: tuple[EnrolledOffer, ...] = ()  # what the store was last asked to keep
    accepting: bool = False
    report_seq: int = -1
    ack: int = 0  # the last report that renewed its lease
    applied: int = 0  # our last command that is known to have reached it
    connection: int = 0
    dead_connection: int = -1
    version: int = 0  # of its offers
    offers: dict[int, Offer] = field(default_factory=dict)
    assignments: dict[str, Assignment] = field(default_factory=dict)  # of all its offers, by job
    # Unsent orders, by job and by whether it is a rewind.
    orders: dict[tuple[str, bool], tuple[Action, Assignment, Job | None]] = field(default_factory=dict)
    poll: bool = False
    untold: dict[Offer, None] = field(default_factory=dict)  # refused offers that it has yet to hear of
    round_trip: float = 0.0  # the usual time from an order to its confirmation

    def time_order(self, seconds: float) -> None:
        # Clipped, so that one stall doesn't put off preemptions for long afterwards.
        self.round_trip += 0.2 * (min(seconds, 2 * self.round_trip + 0.005) - self.round_trip)

    @property
    def in_step(self) -> bool:
        return self.applied >= self.first_seq

    @property
    def online(self) -> bool:
        return self.connection > self.dead_connection


@dataclass(slots=True, eq=False)
class Offer:
    """One backend of an agent, such as one model of one engine: its places, and what we believe of it.

    Offers stand together in two ways. Those of one `engine_key` share their slots. Those of one `machine` go
    down together, which matters only for blame.
    """

    agent: Agent
    told: OfferReport  # the last that its agent said of it
    name: str  # as jobs and operators know it
    network: Network
    group: int
    engine: Engine
    engine_key: Hashable
    machine: list[Offer]  # itself included
    most_slots: int = 0  # that it has had in this network
    enrolled: int = 0  # the slots that the store knows of. It is given no more
    ghost: int = 0  # while its agent is one: the slots that count as busy
    found: int = 0  # the jobs that it was running when its agent stopped being one
    refusal: Refusal | None = None
    lent: int = 0  # its engine's places that other offers use
    lent_alike: int = 0  # those of them that run the same model
    offered: int = 0  # the places that it adds to its network's pool
    usable: bool = False  # it would carry out an order now
    pooled: bool = False  # usable, and neither draining nor resting
    health: Health = field(default_factory=Health)
    limit: float = math.inf  # on its engine's places, while a suspect is confined to its machine
    most_used: int = 0  # of its engine's places
    crowdings: Crowdings = field(default_factory=lambda: Crowdings(0, 0))
    assignments: dict[str, Assignment] = field(default_factory=dict)

    @property
    def facts(self) -> EngineFacts | None:
        return self.told.facts

    @property
    def model(self) -> str | None:
        return self.told.facts.model if self.told.facts else None

    @property
    def shares_engine(self) -> bool:
        """It may, at least. One that names neither an engine nor a machine has its slots to itself."""
        return bool(self.told.engine or self.told.machine)

    @property
    def places(self) -> int:
        on_engine = min(self.told.slots - self.lent, self.ceiling - self.lent_alike, self.enrolled)
        return max(0, int(min(on_engine, self.limit - self.lent, self.health.limit)))

    @property
    def ceiling(self) -> int:
        """`slots` is a ceiling: the engine may say that it runs fewer at once."""
        slots, facts = self.told.slots, self.told.facts
        return min(slots, facts.batch) if facts and facts.batch else slots

    @property
    def is_worth_waiting_for(self) -> bool:
        """It takes jobs, or will again once its engine has read what it has."""
        return self.pooled or bool(self.facts and self.facts.busy and self.engine.runs)
