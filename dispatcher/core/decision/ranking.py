"""The jobs that have a buffer, as arrays, so that ranking a slot is array work."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dispatcher.beliefs.outlook import Typical
from dispatcher.core.entities import Entry, Network
from dispatcher.core.settings import Plan
from dispatcher.plan.snapshot import TYPICAL, Queue
from policies.arrays import Bools, Floats, Ints
from policies.base import Jobs
from policies.guards import OUTWEIGHS, outweigh, priorities, scores


class Phase:
    """Plain numbers, since reading an enum's value would cost more than the comparison that it is for."""

    ASIDE = 0  # it ages, but can't be started or preempted just now
    WAITING = 1
    RUNNING = 2


# Times are in slots. `_PRIORITY` is NaN until it is needed.
_BORN, _RANKED_FROM, _SINCE, _PROCESSED, _REPORTED, _WEIGHT, _ARRIVAL, _RESUME_COST, _PRIORITY = range(9)
# A generation's tokens, as in `Generation`, and 1 while its prompt is being prefilled. All are 0 for other
# jobs.
_UNCACHED, _LEFT, _UNCUT, _CONTEXT, _PREFILLING = range(9, 14)
_NO_TOKENS = (0.0,) * 5
_PHASE, _GROUP, _NETWORK, _SERVICE, _LIMIT, _TIEBREAK = range(6)

_ROUNDING = 1e-4  # slots; Unix time divided by a short slot keeps only a few decimals
_COMMAND_DELAY = 0.1  # slots; what starts just after a boundary has had its slot by the next one
_FIRST = 1e300
_RUNNING_WINS_TIES = 2**62


class Ranking:
    def __init__(self, plan: Plan, slot: float, networks: Mapping[str, Network]) -> None:
        self.entries: list[Entry] = []
        self.waiting: dict[Entry, int] = {}  # with each one's group
        self.generations: dict[Entry, None] = {}  # those of them that wait for the engines' plan
        self.suspects: list[Entry] = []  # each holds a machine's places back, so it goes first
        self._unwritten: dict[Entry, tuple[int, int]] = {}
        self._slot = slot
        self._floats: Floats = np.empty((14, 64))
        self._ints: Ints = np.empty((6, 64), dtype=np.int64)
        self._networks = networks
        self.version = 0  # rises when a generation begins or ceases to wait, and with the rules
        self._has_limits = False
        self._has_tokens = False
        self.use(plan)

    def use(self, plan: Plan) -> None:
        """Switch plans. The entries' profiles must already be the new plan's."""
        self.plan = plan
        self._least_cost = [network.resume_cost for network in plan.system.spec.networks.values()]
        self._positions = {name: position for position, name in enumerate(plan.system.spec.networks)}
        self.version += 1
        self._has_costs = any(self._least_cost) or bool(self.entries and self._column(_RESUME_COST).any())
        # By network: a token's seconds to prefill, to decode (its share, and all) and for each token of
        # context, and the seconds to load its model.
        self._paces: Floats = np.tile(
            [TYPICAL.prefill, TYPICAL.step, TYPICAL.step, 0.0, 0.0], (len(self._least_cost), 1)
        )
        weights = [
            user.weight
            for network in plan.system.spec.networks.values()
            for user in (network.default_user, *network.users.values())
            if user
        ]
        far_apart = max(weights, default=0) >= OUTWEIGHS * min(weights, default=1)
        self.outweighs = far_apart and plan.guards.live and plan.policy.weighs
        if rows := len(self.entries):
            profiles = zip(*[entry.profile for entry in self.entries], strict=True)
            ints, floats = self._ints[:, :rows], self._floats[:, :rows]
            ints[_NETWORK], ints[_SERVICE], floats[_WEIGHT], floats[_ARRIVAL] = profiles
            self.forget_priorities()

    def least_resume_cost(self, entry: Entry) -> float:
        """The configured one, in seconds."""
        return self._least_cost[entry.profile.network] * self._slot

    def set_pace(self, network: str, typical: Typical) -> None:
        if (position := self._positions.get(network)) is not None:
            pace, decode = typical.pace, typical.pace.decode + typical.pace.step / typical.batch
            self._paces[position] = pace.prefill, decode, typical.gap, pace.context, 2 * typical.load

    def add(self, entry: Entry) -> None:
        entry.row = len(self.entries)
        self.entries.append(entry)
        if entry.row == self._floats.shape[1]:
            self._floats = np.hstack([self._floats, self._floats])
            self._ints = np.hstack([self._ints, self._ints])

    def update(self, entry: Entry, phase: int, group: int) -> None:
        """The row is written when the arrays are next read. A short job on a free machine is gone by then."""
        self._unwritten[entry], before = (phase, group), len(self.generations)
        if phase == Phase.WAITING:
            self.waiting[entry] = group
        else:
            self.waiting.pop(entry, None)
        # One that is frozen on its agent can only go on there.
        is_planned = (
            entry.generation and entry.assignment is None and self._networks[entry.job.network].generates
        )
        if is_planned and phase == Phase.WAITING:
            self.generations[entry] = None
        else:
            self.generations.pop(entry, None)
        self.version += len(self.generations) != before

    def _catch_up(self) -> None:
        for entry, (phase, group) in self._unwritten.items():
            self._write(entry, phase, group)
        self._unwritten.clear()

    def _write(self, entry: Entry, phase: int, group: int) -> None:
        job, profile, assignment, slot = entry.job, entry.profile, entry.assignment, self._slot
        cost = self._least_cost[profile.network]
        redo = (
            max(assignment.resume_cost, entry.generation.redo if entry.generation else 0.0)
            if assignment
            else 0.0
        )
        if assignment and (redo or assignment.offer.agent.round_trip):
            # A preemption takes two more orders, and a place stands idle during each.
            cost = max(cost, redo / slot) + 2 * assignment.offer.agent.round_trip / slot
            self._has_costs = True
        limit = 0
        if job.size_limit is not None:
            limit = min(max(1, math.ceil(job.size_limit / slot - _ROUNDING)), 2**31)
            self._has_limits = True
        reported = (
            assignment.reported_at / slot
            if assignment and assignment.is_confirmed and assignment.occupies
            else math.inf
        )
        born, since, processed = job.submitted_at / slot, entry.since / slot, job.processed / slot
        floats = (
            born,
            entry.ranked_from / slot,
            since,
            processed,
            reported,
            profile.weight,
            profile.arrival,
            cost,
            math.nan,
        )
        tiebreak = entry.order - _RUNNING_WINS_TIES if phase == Phase.RUNNING else entry.order
        self._floats[:, entry.row] = floats + (self._tokens(entry) if entry.generation else _NO_TOKENS)
        self._ints[:, entry.row] = phase, group, profile.network, profile.service, limit, tiebreak

    def _tokens(self, entry: Entry) -> tuple[float, ...]:
        generation = entry.generation
        assignment = entry.assignment
        network = self._networks[entry.job.network]
        if generation is None or not network.generates:
            return _NO_TOKENS
        self._has_tokens = self._has_costs = True
        run = assignment and assignment.offer.engine.runs.get(entry.job.id)
        prefilling = assignment is not None and run in assignment.offer.engine.prefilling
        # Progress never lowers a job's rank, or equal jobs would take turns.
        left = min(generation.left, generation.fresh)
        return generation.uncached, left, generation.uncut, generation.context, prefilling

    def remove(self, entry: Entry) -> None:
        last = self.entries.pop()
        if last is not entry:
            if last not in self._unwritten:
                self._floats[:, entry.row] = self._floats[:, last.row]
                self._ints[:, entry.row] = self._ints[:, last.row]
            self.entries[entry.row] = last
            last.row = entry.row
        entry.row = -1
        self._unwritten.pop(entry, None)
        self.waiting.pop(entry, None)
        self.version += entry in self.generations
        self.generations.pop(entry, None)

    @property
    def phase(self) -> Ints:
        return self._int_column(_PHASE)

    @property
    def running(self) -> Bools:
        """The jobs that have been started, whether or not they can be preempted."""
        running: Bools = self._column(_REPORTED) < math.inf
        return running

    @property
    def group(self) -> Ints:
        return self._int_column(_GROUP)

    @property
    def tiebreak(self) -> Ints:
        return self._int_column(_TIEBREAK)

    @property
    def network(self) -> Ints:
        return self._int_column(_NETWORK)

    @property
    def weight(self) -> Floats:
        return self._column(_WEIGHT)

    def queue(self, entries: Sequence[Entry], now: float) -> Queue:
        """Sums over these generations, which wait for one network."""
        if len(entries) == 1:  # which keeps the usual request quick
            weight = entries[0].profile.weight
            return Queue(1, weight, weight * max(0.0, now - entries[0].ranked_from))
        self._catch_up()
        floats = self._floats[:, [entry.row for entry in entries]]
        prefill, _, gap, *_ = self._paces[entries[0].profile.network]
        end_age = now - floats[_RANKED_FROM] * self._slot + floats[_UNCACHED] * prefill + floats[_LEFT] * gap
        return Queue(len(entries), float(floats[_WEIGHT].sum()), float((floats[_WEIGHT] * end_age).sum()))

    def scores(self, now: float) -> Floats:
        """Every row's score, before guards."""
        return scores(self.plan.policy, self.plan.guards, self.jobs(now, slice(len(self.entries))))

    def forget_priorities(self) -> None:
        self._column(_PRIORITY)[:] = math.nan

    def priority(self, now: float) -> Floats:
        """Every row's priority, computed at most once a slot unless the row changes."""
        known = self._column(_PRIORITY)
        if len(stale := np.isnan(known).nonzero()[0]):
            rows = slice(len(known)) if 2 * len(stale) > len(known) else stale
            known[rows] = priorities(self.plan.policy, self.plan.guards, self.jobs(now, rows))
        for entry in self.suspects:
            if entry.row >= 0:
                known[entry.row] = max(known[entry.row], _FIRST)
        if not self.outweighs or not len(known):
            return known
        # A heavy job that has only just come leaves a free place to one that has aged past it.
        waited = now / self._slot + _COMMAND_DELAY - self._column(_SINCE) >= 1
        presses = (self.phase == Phase.RUNNING) | ((self.phase == Phase.WAITING) & waited)
        return outweigh(known, self.weight, presses)

    def jobs(self, now: float, rows: slice | Ints) -> Jobs:
        self._catch_up()
        floats, ints = self._floats[:, rows], self._ints[:, rows]
        now = now / self._slot + _ROUNDING
        # Reports are rarer than slots, so ranking assumes that a running job has kept running.
        processed = np.maximum(now - floats[_REPORTED], _ROUNDING)
        processed += floats[_PROCESSED]
        cost = floats[_RESUME_COST] if self._has_costs else None
        work = remaining = None
        if self._has_tokens:
            # Stopping a prompt may lose what has been prefilled of it.
            cost = floats[_RESUME_COST] + floats[_PREFILLING] * (now - floats[_SINCE])
            work, remaining = self._token_times(floats, ints[_NETWORK])
        return Jobs(
            age=_whole_slots(now, floats[_RANKED_FROM]),
            processed=processed.astype(np.int64),
            weight=floats[_WEIGHT],
            arrival=floats[_ARRIVAL],
            network=ints[_NETWORK],
            service=ints[_SERVICE],
            running=ints[_PHASE] == Phase.RUNNING,
            stint=_whole_slots(now + _COMMAND_DELAY, floats[_SINCE]),
            limit=ints[_LIMIT] if self._has_limits else None,
            resume_cost=cost,
            work=work,
            remaining=remaining,
        )

    def _token_times(self, floats: Floats, network: Ints) -> tuple[Floats, Floats]:
        per_prompt, decode, gap, per_context, loads = self._paces[network].T / self._slot
        prefill = floats[_UNCACHED] * per_prompt + loads * (floats[_CONTEXT] > 0)
        decode = decode + per_context * floats[_CONTEXT]
        work = prefill + floats[_LEFT] * decode
        # The ratio of the two ignores `max_tokens`, or a smaller one could lower a job's rank.
        ratio = (prefill + floats[_UNCUT] * gap) / np.maximum(prefill + floats[_UNCUT] * decode, 1e-300)
        return work, work * ratio

    def weighted_age(self, now: float, slots: int) -> float:
        """Σ weight · age, summed over the last `slots` boundaries."""
        age = _whole_slots(now / self._slot + _ROUNDING, self._column(_BORN)).astype(np.float64)
        if slots > 1:
            present = np.minimum(age, slots)
            age = present * (age - (present - 1) / 2)
        # Not `@`: BLAS would wake its threads, which costs more than the sum.
        return float(np.einsum("i,i->", self._column(_WEIGHT), age))

    def _int_column(self, index: int) -> Ints:
        if self._unwritten:
            self._catch_up()
        return self._ints[index, : len(self.entries)]

    def _column(self, index: int) -> Floats:
        if self._unwritten:
            self._catch_up()
        return self._floats[index, : len(self.entries)]


def _whole_slots(now: float, start: Floats) -> Ints:
    elapsed = now - start
    return np.maximum(elapsed, 0, out=elapsed).astype(np.int64)
