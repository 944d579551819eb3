"""Simulated engines, and the record of every request that is sent to them."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from dispatcher.beliefs.prompt import BYTES_PER_TOKEN, Prompt
from dispatcher.config.network import SimulatedEngine
from dispatcher.core.jobs.job import Job
from dispatcher.protocol.messages import Ending
from dispatcher.replay.arrivals import Arrivals
from dispatcher.replay.dispatch import payload
from dispatcher.replay.loop import Front, play
from dispatcher.replay.on_engines.host import Host
from dispatcher.replay.planner import Fraction
from dispatcher.simulation.engine import Batcher, Generation
from dispatcher.traces.recording import Recording
from dispatcher.traces.sessions import ENDINGS
from dispatcher.traces.trace import NONE

_PATIENCE = 100_000  # slots
_LEAST_DELAY = 1e-9  # an engine has begun its next step before a client can send its next call


@dataclass(slots=True, eq=False)
class Request:
    """One row of a trace, and what became of it. Times are seconds."""

    row: int  # `NONE` for a probe
    buffer: int
    network: str
    user: str
    arrived_at: float
    prompt: int
    output: int
    blocks: Sequence[int]
    block_tokens: int
    ending: Ending = "end"  # which a scheduler may learn only when the answer ends
    pausable: bool = True
    written: int = 0  # when it last stopped
    cached: int = 0  # on the engine that wrote its first token
    first_token_at: float | None = None
    buffered_at: float = 0.0  # the end of its wait in the backlog
    finished_at: float | None = None
    preemptions: int = 0
    counts: bool = True  # in the figures, which an outside client's request and a probe don't


class Machine:
    def __init__(self, network: str, number: int, settings: SimulatedEngine) -> None:
        self.network = network
        self.name = f"sim-{network}-{number}"
        self.batcher = Batcher(settings)
        self.requests: dict[Generation, Request] = {}
        self.host = Host(self.name, self)  # its own, unless it is one of a machine's models
        self.stepping = False  # or loading, restarting, or at its disk
        self.boots = 0
        # What its disk is to do before its next step, which gives the seconds that it takes. Then what
        # follows.
        self.errand: Callable[[], float] | None = None
        self.after_errand: Callable[[float], None] | None = None
        self.is_down = False
        self.busy = 0.0  # seconds
        self.completed = 0
        # Told at the end of each step whether it was eventful, and which requests it ended. An eventful step
        # writes some request's first token or its last, loads the model, or begins or ends a restart.
        self.on_step: Callable[[bool, Sequence[Generation], float], None] = lambda eventful, ended, now: None

    @property
    def open(self) -> int:
        """The requests on its machine, for any model."""
        return len(self.host.waiting) + (self.host.loaded.batcher.open if self.host.loaded else 0)

    @staticmethod
    def generation_for(request: Request, slot: int | None = None) -> Generation:
        return Generation(
            request.prompt,
            request.output,
            request.blocks,
            request.block_tokens,
            request.written,
            slot,
            request,
        )


class Cluster:
    """A `World`, whose requests are these `rows` of a recording."""

    def __init__(
        self,
        engines: Mapping[str, Sequence[SimulatedEngine]],
        recording: Recording,
        rows: Sequence[int],
        slot: float,
        progress: Fraction = lambda done: None,
    ) -> None:
        self.requests: list[Request] = []
        self.open: dict[str, Request] = {}  # by job
        self.patience = _PATIENCE * slot
        self._recording = recording
        self._rows = rows
        self._slot = slot
        self._progress = progress
        self.machines = [
            Machine(network, number, settings)
            for network, each in engines.items()
            for number, settings in enumerate(each, 1)
        ]
        hosts: dict[str, Host[Machine]] = {}
        copies = Counter[tuple[str, str]]()
        for machine in self.machines:
            if name := machine.batcher.settings.machine:
                copies[machine.network, name] += 1
                name = f"{name}-{copies[machine.network, name]}"
                machine.host = hosts.setdefault(name, Host(name, machine))
        self._numbers = {machine: number for number, machine in enumerate(self.machines)}
        self._step_ends: list[tuple[float, int]] = []
        self._woken: dict[Machine, None] = {}
        self._restarts = sorted(
            (at, number) for number, one in enumerate(self.machines) for at in one.batcher.settings.restarts
        )
        self._outsiders = {
            (one.network, user): one
            for one in reversed(self.machines)
            for user in one.batcher.settings.outside_users
        }

    def send(self, machine: Machine, request: Request, slot: int | None = None) -> Generation:
        generation = machine.generation_for(request, slot)
        machine.requests[generation] = request
        machine.host.waiting.append((machine, generation))
        machine.host.admit(self._add)
        self._woken[machine] = None
        return generation

    def stand_still(
        self, machine: Machine, errand: Callable[[], float], then: Callable[[float], None]
    ) -> None:
        machine.errand, machine.after_errand, self._woken[machine] = errand, then, None

    def hang_up(self, machine: Machine, generation: Generation) -> None:
        request = machine.requests.pop(generation)
        request.written += machine.batcher.written(generation)
        request.preemptions += not machine.is_down
        machine.batcher.remove(generation)
        if (machine, generation) in machine.host.waiting:
            machine.host.waiting.remove((machine, generation))
        self._woken[machine] = None

    def play(self, front: Front) -> list[Request]:
        """Until every request that was let in has finished."""
        play(_arrivals(self._recording, self._rows, self._slot), self, front)
        return self.requests

    @property
    def is_empty(self) -> bool:
        return not self.open

    def arrive(self, row: int, now: float) -> Job | None:
        request = self.open[str(row)] = self._request(self._recording, row, now)
        if machine := self._outsiders.get((request.network, request.user)):
            request.counts = False
            self.send(machine, request)
            return None
        self.requests.append(request)
        self._progress(len(self.requests) / len(self._rows))
        job = Job(str(row), request.user, request.network, payload(request.pausable), now)
        size, block_size = request.prompt * BYTES_PER_TOKEN, request.block_tokens * BYTES_PER_TOKEN
        job.prompt = Prompt(size, request.blocks, block_size)
        return job

    def refuse(self, job: Job, now: float) -> None:
        del self.open[job.id]

    def advance(self, now: float) -> list[int]:
        finished: list[int] = []
        while self._step_ends and self._step_ends[0][0] <= now:
            finished += self._end_step(self.machines[heapq.heappop(self._step_ends)[1]], now)
        while self._restarts and self._restarts[0][0] <= now:
            self._restart(self.machines[heapq.heappop(self._restarts)[1]], now)
        return finished

    def next_event(self, now: float) -> float:
        self._begin_steps(now)
        step_end = self._step_ends[0][0] if self._step_ends else math.inf
        return min(step_end, self._restarts[0][0]) if self._restarts else step_end

    def _request(self, recording: Recording, row: int, now: float) -> Request:
        buffer = int(recording.buffer[row])
        network, user = recording.buffers[buffer]
        prompt, output = int(recording.prompt_tokens[row]), int(recording.output_tokens[row])
        blocks, block_tokens = recording.blocks(row), int(recording.block_tokens[row])
        if output <= 0 and recording.censored[row]:
            # It was refused or withdrawn before its first token, so it read only for as long as it ran.
            reads = (one.batcher.settings.per_token for one in self.machines if one.network == network)
            seconds = recording.work[row] * recording.slot_seconds
            prompt = min(prompt, int(seconds / max(min(reads), 1e-9)))
            blocks = blocks[: max(prompt, 0) // block_tokens]
        return Request(
            row,
            buffer,
            network,
            user,
            arrived_at=now,
            # Every request reads and writes at least one token.
            prompt=max(1, prompt),
            output=max(1, output),
            blocks=blocks,
            block_tokens=block_tokens,
            ending=ENDINGS[recording.ending[row]],
            pausable=bool(recording.pausable[row]),
            buffered_at=now,
        )

    def _end_step(self, machine: Machine, now: float) -> list[int]:
        """Returns the rows that have finished."""
        machine.stepping, self._woken[machine] = False, None
        if machine.host.loading is machine or machine.is_down:
            if not machine.is_down:
                machine.host.end_load()
            machine.is_down = False
            machine.on_step(True, (), now)
            return []
        if machine.after_errand and not machine.errand:
            then, machine.after_errand = machine.after_errand, None
            then(now)
            return []
        began, ended = machine.batcher.end_step()
        for generation in began:
            request = machine.requests[generation]
            if request.first_token_at is None:
                request.first_token_at, request.cached = now, generation.cached
        machine.on_step(bool(began or ended), ended, now)
        rows = []
        for generation in ended:
            request = machine.requests.pop(generation)
            request.finished_at, request.blocks = now, ()
            machine.completed += request.counts
            if request.row != NONE:
                del self.open[str(request.row)]
                rows.append(request.row)
        return rows

    def _restart(self, machine: Machine, now: float) -> None:
        """Its agent gives its jobs back. Any other client asks again, and goes on with its answer."""
        if machine.host.loaded is not machine:
            return
        number, machine.is_down, machine.boots = self._numbers[machine], True, machine.boots + 1
        machine.on_step(True, (), now)
        for generation in (broken_off := dict(machine.requests)):
            self.hang_up(machine, generation)
        machine.batcher, machine.stepping = Batcher(machine.batcher.settings), True
        for request in broken_off.values():
            self.send(machine, request)
        self._step_ends = sorted(end for end in self._step_ends if end[1] != number)
        heapq.heappush(self._step_ends, (now + machine.batcher.settings.downtime, number))

    @staticmethod
    def _add(machine: Machine, generation: Generation) -> None:
        machine.batcher.add(generation)

    def _begin_steps(self, now: float) -> None:
        for woken in self._woken:
            host = woken.host
            host.admit(self._add)
            if (machine := host.loaded) is None or machine.stepping:
                continue
            if machine.errand:
                seconds, machine.errand = machine.errand(), None
            elif machine.batcher.open:
                seconds = machine.batcher.begin_step()
            elif host.waiting:
                machine.batcher = Batcher(machine.batcher.settings)  # its cache goes with it
                machine = host.begin_load()
                seconds = machine.batcher.settings.load
            else:
                continue
            machine.stepping, machine.busy = True, machine.busy + seconds
            heapq.heappush(self._step_ends, (now + seconds, self._numbers[machine]))
        self._woken.clear()


def _arrivals(recording: Recording, rows: Sequence[int], slot: float) -> Arrivals[int]:
    chosen = set(rows)
    return Arrivals(
        ((recording.time.item(row) * slot, row) for row in rows if recording.follows[row] == NONE),
        lambda ended: [
            (max(recording.delay.item(row) * slot, _LEAST_DELAY), row)
            for row in recording.followers.get(ended, ())
            if row in chosen
        ],
    )
