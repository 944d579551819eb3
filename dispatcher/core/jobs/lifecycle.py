"""Every change in a job's life, from its arrival to its durable outcome."""

import heapq
import itertools
import math
from typing import Literal

from dispatcher.beliefs.files import Files
from dispatcher.beliefs.generation import Generation
from dispatcher.core.decision.ranking import Phase, Ranking
from dispatcher.core.effects import Effect, Finished, Output, Save, Started, Stopped, WorkLost
from dispatcher.core.entities import UNSENT, Assignment, Entry, Network, Offer
from dispatcher.core.jobs.buffers import Buffers, Queue
from dispatcher.core.jobs.continuity import Continuity
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.open_age import OpenAge
from dispatcher.core.jobs.salts import Salts
from dispatcher.core.jobs.tally import settle
from dispatcher.core.machines.fleet import Fleet
from dispatcher.core.machines.outbox import Outbox
from dispatcher.core.machines.suitability import largest_context_of_model
from dispatcher.core.settings import Plan, Settings
from policies.learning import Learner
from policies.system import Profile

Outcome = Literal["completed", "failed", "cancelled"]

_HISTORY_HEAD, _HISTORY_LENGTH = 4, 32
_PHASE_AFTER = {"submitted": "queue", "preempted": "paused", "requeued": "retry"}
_TIMER_SLACK = 0.1  # slots; a job that overshoots a boundary by less than this didn't need another slot
_CACHE_BLOCKS = 2**18  # hashes of prompts that are remembered, over all offers: about 25 MB


class Lifecycle:
    def __init__(self, settings: Settings, plan: Plan, learner: Learner) -> None:
        self.settings = settings
        self.learner = learner
        self.entries: dict[str, Entry] = {}
        self.buffers = Buffers()
        self.fleet = Fleet()
        self.outbox = Outbox()
        self.ranking = Ranking(plan, settings.slot, self.fleet.networks)
        self.open_age = OpenAge()
        self.salts = Salts()
        self.files = Files(settings.saving, self.entries.__contains__)
        self.deadlines: list[tuple[float, str]] = []
        self.held: dict[Entry, None] = {}
        self.effects: list[Effect] = []
        self._orders = itertools.count()
        self._continuity = Continuity(self.fleet.networks)

    def enter(self, job: Job, profile: Profile, now: float) -> Entry:
        """Whatever this raises, the job is left out and all else is as it was."""
        entry = Entry(job, profile, next(self._orders), now, job.submitted_at)
        if job.prompt:
            # llama.cpp's Messages route drops the slot that a request names.
            generation = Generation(
                job.id, job.prompt, job.user, profile.weight, job.submitted_at, job.route != "/v1/messages"
            )
            entry.generation = generation
            if job.output:  # it has been read from the store, and will go on from there
                generation.written = (job.usage and job.usage.output_tokens) or len(job.output)
            self._continuity.arrive(entry, now)
        self.open_age.add(profile.weight, job.submitted_at, now)
        network = self.ranking.plan.system.spec.networks[job.network]
        queue = self.buffers.push(entry, listed=job.user in network.users)
        try:
            if len(queue.backlog) == 1 and len(queue.competing) < network.buffers(job.user):
                self._promote(entry)
                idle = self.buffers.take_idle_time((job.network, job.user), now)
                if idle is not None:
                    self.learner.observe_idle(job.network, job.user, int(idle / self.settings.slot + 1e-4))
        except Exception:
            self._vacate(entry, now)
            raise
        if job.phase not in ("paused", "retry"):
            job.turn_to("queue" if entry.row >= 0 else "backlog", now)
        if job.deadline is not None:
            heapq.heappush(self.deadlines, (job.deadline, job.id))
        self.entries[job.id] = entry
        return entry

    def fill_buffers(self, queue: Queue, now: float) -> None:
        """Move jobs from a user's backlog into their free buffers."""
        while queue.backlog:
            entry = next(iter(queue.backlog))
            network = self.ranking.plan.system.spec.networks[entry.job.network]
            if len(queue.competing) >= network.buffers(entry.job.user):
                return
            self._promote(entry, ranked_from=now)

    def rescue_backlog(self, now: float) -> None:
        """A job that has spent `max_wait` in a backlog competes without a buffer of its own."""
        max_wait, backlog = self.ranking.plan.guards.max_wait, self.buffers.backlog
        while max_wait is not None and backlog:
            entry = next(iter(backlog))
            if now - entry.since < (max_wait - _TIMER_SLACK) * self.settings.slot:
                return
            self._promote(entry, ranked_from=now)

    def _promote(self, entry: Entry, ranked_from: float | None = None) -> None:
        self.buffers.promote(entry)
        if ranked_from is not None:
            entry.ranked_from = ranked_from
            if entry.job.phase == "backlog":
                entry.job.turn_to("queue", ranked_from)
            if self.ranking.plan.guards.max_wait is None:  # which counts the wait in the backlog too
                entry.since = ranked_from
        self.ranking.add(entry)
        self.estimate(entry)

    def estimate(self, entry: Entry) -> None:
        """Bring a waiting job's expected size up to date, and its row."""
        network = self.fleet.networks[entry.job.network]
        if (generation := entry.generation) and network.generates:
            network.traffic.estimate(generation)
            engines = network.offers if generation.prompt.blocks else ()
            cached = max((offer.engine.cache.cached(generation) for offer in engines), default=0.0)
            generation.uncached = generation.context - cached
        self.refresh(entry)

    def note_engine(self, network: Network) -> None:
        """An offer has shown that the network's jobs run on an LLM engine."""
        if not network.generates:
            network.generates = True
            for entry in self.ranking.entries:
                if entry.generation and entry.job.network == network.name:
                    self.estimate(entry)

    def refresh(self, entry: Entry) -> None:
        """Put the job's row in the ranking in line with its state."""
        if entry.row < 0:
            return
        assignment = entry.assignment
        offer = assignment.offer if assignment else entry.confined_to
        group = offer.group if offer else self.fleet.networks[entry.job.network].pool
        if assignment is None or assignment.state == "frozen":
            phase = Phase.WAITING if entry.may_start else Phase.ASIDE
        elif (
            assignment.state in ("starting", "running")
            and assignment.mode != "atomic"
            and assignment.offer.usable
        ):
            phase = Phase.RUNNING
        else:
            phase = Phase.ASIDE
        self.ranking.update(entry, phase, group)

    def start(self, entry: Entry, offer: Offer, now: float, slot: int | None = None) -> None:
        """`slot` is the one of its engine that a generation is to take, if we name one."""
        job, assignment = entry.job, entry.assignment
        if entry.reclaimable:
            self.supersede(entry)
        if assignment is None:
            assignment = entry.assignment = Assignment(offer, job.id, job.attempt, entry, "new", now, UNSENT)
            assignment.slot = slot
            self.fleet.assign(assignment)
            self.fleet.decide(assignment, "place")
            if not entry.awaits_store:
                self.send(assignment, "start")
        else:
            assignment.ordered_at, assignment.reported_at = now, -math.inf
            self.send(assignment, "resume")
        self.note_running(entry, offer, now, "resumed" if job.state == "preempted" else "started", slot)
        self.refresh(entry)

    def send(self, assignment: Assignment, action: Literal["start", "resume"]) -> None:
        self.fleet.decide(assignment, "send")
        self.outbox.order(assignment, action)
        assignment.run_seq = self.outbox.next_seq

    def note_running(
        self, entry: Entry, offer: Offer, now: float, event: str, slot: int | None = None
    ) -> None:
        job = entry.job
        self.effects.append(Started(job, offer.name, first=job.started_at is None))
        if job.started_at is None:
            job.started_at = now
        job.state, job.agent, entry.since = "running", offer.name, now
        record(job, now, event, offer.name)
        facts = offer.facts if job.prompt else None
        loads = job.prompt and (not offer.engine.is_loaded or offer.engine.must_reload_for(job.prompt))
        job.turn_to("running" if facts is None else "loading" if loads else "reading", now)
        self.salts.start(job, facts, self.settings)
        if entry.generation and offer.network.generates:
            if not entry.generation.prompt_tokens:  # it was found running while still in the backlog
                offer.network.traffic.estimate(entry.generation)
            blocks = _CACHE_BLOCKS // len(self.fleet.offers)
            offer.engine.start(entry.generation, slot, blocks, now)
            if not entry.generation.written:
                entry.generation.owed_context = largest_context_of_model(offer)

    def pause(self, entry: Entry, now: float) -> None:
        assignment = entry.assignment
        assert assignment is not None
        restarts, assignment.ordered_at = assignment.mode == "atomic", now
        self.fleet.decide(assignment, "restart" if restarts else "pause")
        self.outbox.order(assignment, "drop" if restarts else "pause")
        self.refresh(entry)

    def paused(self, entry: Entry, assignment: Assignment, now: float, suspended: bool) -> None:
        """The agent has stopped the job, and we have all of its output."""
        if suspended and entry.job.state == "running":
            entry.since = now
            record(entry.job, now, "requeued", f"the lease of agent {assignment.offer.name} ended")
            self.effects.append(Stopped(entry.job, "lost"))
        else:
            self._note_preempted(entry, assignment, now)
        entry.job.state = "preempted"
        if assignment.mode == "portable":
            self.release(assignment)
            entry.reclaimable = suspended  # a later daemon would take such a copy for the newest
        else:
            self.fleet.decide(assignment, "keep")
        self.checkpoint(entry)
        self.estimate(entry)

    def restarted(self, entry: Entry, assignment: Assignment, now: float) -> None:
        """The agent has dropped a job that couldn't pause, so it will begin again."""
        job = entry.job
        self._note_preempted(entry, assignment, now)
        self.release(assignment)
        self.effects.append(WorkLost(job.network, "preemption", job.processed))
        self._discard_progress(entry)
        job.stand_by()
        self.supersede(entry)

    def _note_preempted(self, entry: Entry, assignment: Assignment, now: float) -> None:
        job = entry.job
        if job.state == "running":
            job.preemptions += 1
            entry.since = now
            record(job, now, "preempted", assignment.offer.name)
            self.effects.append(Stopped(job, "preempted"))

    def requeue(
        self, entry: Entry, assignment: Assignment, now: float, cause: str, reclaimable: bool = False
    ) -> None:
        """The agent no longer runs the job. If it is `reclaimable`, the agent may come back with it."""
        job = entry.job
        self.release(assignment)
        if job.state == "running":
            self.effects.append(Stopped(job, "lost"))
        if assignment.mode != "portable":
            entry.at_stake = job.processed
            self._discard_progress(entry)
        job.stand_by()
        record(job, now, "requeued", cause)
        if reclaimable:
            entry.reclaimable = True
            self.checkpoint(entry)
            self.estimate(entry)
        else:
            self.supersede(entry)

    def supersede(self, entry: Entry) -> None:
        """Begin a new attempt, which fences off whatever the old one still sends."""
        entry.job.attempt, entry.reclaimable = entry.job.attempt + 1, False
        self._write_off(entry)
        self.checkpoint(entry)
        self.estimate(entry)

    def _write_off(self, entry: Entry) -> None:
        if entry.at_stake:
            self.effects.append(WorkLost(entry.job.network, "agent_lost", entry.at_stake))
            entry.at_stake = 0.0

    def hold(self, entry: Entry, until: float) -> None:
        entry.held_until, self.held[entry] = max(entry.held_until, until), None
        self.refresh(entry)

    def release_hold(self, entry: Entry) -> None:
        entry.held_until = 0.0
        self.held.pop(entry, None)
        self.refresh(entry)

    def _discard_progress(self, entry: Entry) -> None:
        job = entry.job
        if entry.generation:
            entry.generation.written = entry.generation.carried = 0
        if job.usage and not job.output:  # its client has yet to see a first token
            job.usage = job.usage._replace(first_token_at=None)
        job.processed = 0.0
        if job.output:
            job.output = []
            self.effects.append(Output(job))

    def release(self, assignment: Assignment) -> None:
        """Part a job from its assignment, which keeps its place until the agent lets go."""
        if assignment.entry:
            assignment.entry.assignment = None
        if assignment.state == "reserved":
            assignment.run_seq = 0
        assignment.entry = None
        self.fleet.decide(assignment, "release")
        self.outbox.order(assignment, "drop")

    def checkpoint(self, entry: Entry) -> None:
        saved = entry.job.copy()
        if entry.assignment is None or entry.assignment.mode == "portable":
            # Sharing the log lets the store write only the new pieces. An empty one isn't shared,
            # since the job may next run where it can't be resumed.
            saved.output = saved.output or []
        else:
            # This progress exists only on its agent, which tells a later daemon about it.
            saved.output, saved.processed = [], 0.0
        self.effects.append(Save(saved))

    def take_back(self, entry: Entry, now: float) -> None:
        """End a job that was never accepted, and so has no outcome."""
        if entry.generation:
            self._continuity.leave(entry, "cancelled", now)
        self.give_up_place(entry, now, "cancelled")

    def finish(
        self, entry: Entry, now: float, state: Outcome, result: bytes | None = None, error: str | None = None
    ) -> None:
        """Settle the outcome. A durable job's is hidden, and its agent keeps a copy, until it is stored."""
        job = entry.job
        record(job, now, state, error or "")
        if entry.generation:
            self._continuity.leave(entry, state, now)
        outcome = entry.outcome = job.copy()
        outcome.state, outcome.finished_at, outcome.output = state, now, []
        outcome.result, outcome.error = result, error
        if state == "completed" and job.route and result:
            settle(outcome, result, now)
        self.effects.append(Save(outcome))
        self._learn_size(job, state == "completed")
        self.give_up_place(entry, now, state)
        if job.lifetime == "connected":
            self.close(entry, outcome)

    def give_up_place(self, entry: Entry, now: float, state: Outcome) -> None:
        job, assignment = entry.job, entry.assignment
        if job.state == "running":
            self.effects.append(Stopped(job, state))
        self.held.pop(entry, None)
        self._write_off(entry)
        if assignment and (assignment.occupies or assignment.state == "frozen"):
            self.release(assignment)
        self._vacate(entry, now)

    def _vacate(self, entry: Entry, now: float) -> None:
        job = entry.job
        queue = self.buffers.pop(entry)
        self.open_age.add(-entry.profile.weight, job.submitted_at, now)
        if entry.row < 0:
            return
        self.ranking.remove(entry)
        spec = self.ranking.plan.system.spec.networks[job.network]
        user = spec.users.get(job.user, spec.default_user)
        learns_arrival = user is not None and user.arrival is None
        if queue.backlog:
            self.fill_buffers(queue, now)
            if learns_arrival:
                self.learner.observe_idle(job.network, job.user, 0)
        elif learns_arrival and not queue:
            keep = self.settings.max_unlisted_users + len(self.ranking.plan.system.buffers)
            self.buffers.note_empty((job.network, job.user), now, keep)

    def close(self, entry: Entry, outcome: Job) -> None:
        job = entry.job
        job.state, job.finished_at = outcome.state, outcome.finished_at
        job.result, job.error = outcome.result, outcome.error
        job.usage, job.own_cached, job.spent = outcome.usage, outcome.own_cached, outcome.spent
        self.salts.finish(job)
        if entry.assignment:
            self.release(entry.assignment)
        del self.entries[job.id]
        self.effects.append(Finished(job))

    def enforce_deadlines(self, now: float) -> None:
        while self.deadlines and self.deadlines[0][0] <= now:
            deadline, job_id = heapq.heappop(self.deadlines)
            entry = self.entries.get(job_id)
            if entry and entry.outcome is None and entry.job.deadline == deadline:
                self.finish(entry, now, "failed", error="the deadline passed")
        if len(self.deadlines) > 2 * len(self.entries):
            self.deadlines = sorted(pair for pair in self.deadlines if pair[1] in self.entries)

    def _learn_size(self, job: Job, completed: bool) -> None:
        if self.ranking.plan.system.spec.networks[job.network].service is not None:
            return
        slots = job.processed / self.settings.slot
        if completed:
            self.learner.observe_service(job.network, job.user, max(1, math.ceil(slots - _TIMER_SLACK)), True)
        elif slots >= 1:
            self.learner.observe_service(job.network, job.user, int(slots), False)


def record(job: Job, now: float, event: str, detail: str = "") -> None:
    if event in _PHASE_AFTER:
        job.turn_to(_PHASE_AFTER[event], now)
    job.history.append((now, event, detail))
    if len(job.history) > _HISTORY_LENGTH:
        del job.history[_HISTORY_HEAD]
