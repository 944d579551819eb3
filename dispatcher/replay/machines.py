"""The paper's machines, which run one job at a time for a whole number of slots. Time is counted in slots."""

import heapq
import itertools
import math
from array import array
from dataclasses import dataclass

from dispatcher.agent.instructions import Start
from dispatcher.core.jobs.job import Job
from dispatcher.protocol.messages import OfferReport
from dispatcher.replay.dispatch import Agent, Dispatch, payload
from dispatcher.replay.ledger import Ledger, Task
from dispatcher.replay.planner import Fraction
from dispatcher.replay.workload import Request, Workload, copy_name

_PROGRESS_EVERY = 256  # slots that weren't skipped
_PATIENCE = 100_000  # slots


@dataclass(slots=True)
class _Open:
    request: Request
    task: Task
    processed: int = 0  # when it last stopped


class Machines:
    """A `World`. Resuming costs whole slots, and a buffer carries the rest, as in the batch simulator."""

    def __init__(self, workload: Workload, dispatch: Dispatch, progress: Fraction | None) -> None:
        self.buffers = [
            (copy_name(network, copy), user)
            for copy in range(workload.scale)
            for network, user in workload.buffers
        ]
        self.ledger = Ledger(workload)
        self.stints = array("q")  # five numbers each: buffer, start, start of work, end, preempted
        self.open: dict[str, _Open] = {}
        self.debts: dict[int, float] = {}  # by buffer
        self._workload = workload
        self._dispatch = dispatch
        self._progress = progress
        self._machines: list[_Machine] = []
        self._alarms: list[tuple[int, int, _Machine]] = []
        self._numbers = itertools.count()  # for jobs and alarms
        self._steps = 0
        self._largest = 0

    def add(self, network: str, resume_cost: float) -> None:
        agent = self._dispatch.agent(f"m{len(self._machines)}")
        self._machines.append(machine := _Machine(self, agent, resume_cost))
        agent.offer(OfferReport(0, 1, network=network), machine)

    @property
    def is_empty(self) -> bool:
        return not self.open

    @property
    def patience(self) -> float:
        return _PATIENCE + 100 * self._largest  # `ngm` waits in proportion to sizes

    def arrive(self, request: Request, now: float) -> Job:
        network, user = self.buffers[request.buffer]
        job = Job(str(next(self._numbers)), user, network, payload(request.pausable), now)
        self.open[job.id] = _Open(request, Task(request.buffer, int(now)))
        self._largest = max(self._largest, request.size)
        return job

    def refuse(self, job: Job, now: float) -> None:
        self.ledger.drop(self.open.pop(job.id).request.buffer, int(now))

    def advance(self, now: float) -> list[Request]:
        self._steps += 1
        if self._progress and self._steps % _PROGRESS_EVERY == 0:
            self._progress(now / max(self._workload.end, self._alarms[0][0] if self._alarms else 0, now))
        finished = []
        while self._alarms and self._alarms[0][0] <= now:
            _, number, machine = heapq.heappop(self._alarms)
            if number == machine.alarm and (job := machine.wake(int(now))):
                done = self._leave(job)
                self.ledger.leave(done.task, int(now))
                finished.append(done.request)
        return finished

    def next_event(self, now: float) -> float:
        return self._alarms[0][0] if self._alarms else math.inf

    def set_alarm(self, machine: "_Machine", due: int) -> None:
        machine.alarm = next(self._numbers)
        heapq.heappush(self._alarms, (due, machine.alarm, machine))

    def halt(self, now: int) -> list[Task]:
        """End the stints that are still going, and return the jobs that haven't finished."""
        for machine in self._machines:
            machine.end_stint(now)
        return [self._leave(job).task for job in list(self.open)]

    def _leave(self, job: str) -> _Open:
        leaving = self.open.pop(job)
        if (since := self._dispatch.core.views.ranked_from(job)) is not None:
            leaving.task.buffered = int(since)
        return leaving


class _Machine:
    """A `Backend`."""

    def __init__(self, world: Machines, agent: Agent, resume_cost: float) -> None:
        self.alarm = -1  # its one live entry among the alarms
        self._world = world
        self._agent = agent
        self._resume_cost = resume_cost
        self._job: str | None = None
        self._started = 0
        self._works_from = 0  # until then it is resuming

    def start(self, start: Start, now: float) -> None:
        running, debts, stall = self._world.open[start.job], self._world.debts, 0.0
        if running.processed and self._resume_cost:
            buffer = running.request.buffer
            stall, debts[buffer] = divmod(debts.get(buffer, 0) + self._resume_cost, 1)
        self._job, self._started, self._works_from = start.job, int(now), int(now) + int(stall)
        self._set_alarm(running, int(now))

    def stop(self, job: str, now: float, keep_progress: bool) -> None:
        self.end_stint(int(now), preempted=True)

    def catch_up(self, now: float) -> None:
        if self._job is not None and self._works_from > self._started:
            self._agent.state.estimated(self._job, 0.0, min(now, self._works_from) - self._started)

    def wake(self, now: int) -> str | None:
        """Its alarm has gone off. Returns its job if that has finished."""
        job, state = self._job, self._agent.state
        assert job is not None
        running = self._world.open[job]
        if is_done := running.processed + now - self._works_from >= running.request.size:
            self.catch_up(now)
            self.end_stint(now)
            state.completed(job, b"null", now)
        else:
            state.hello()  # the core assumes progress between reports, so it hears of each slot of resuming
            self._set_alarm(running, now)
        self._agent.report(now)
        return job if is_done else None

    def end_stint(self, now: int, preempted: bool = False) -> None:
        if self._job is not None:
            running, works_from = self._world.open[self._job], min(self._works_from, now)
            running.processed += now - works_from
            self._world.stints.extend((running.request.buffer, self._started, works_from, now, preempted))
            self._job, self.alarm = None, -1

    def _set_alarm(self, running: _Open, now: int) -> None:
        left = running.request.size - running.processed
        self._world.set_alarm(self, now + 1 if now < self._works_from else now + left)
