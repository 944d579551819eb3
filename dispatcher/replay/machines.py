"""Simulated machines that obey the core at once. Time is counted in slots."""

import heapq
import itertools
from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dispatcher.core.effects import AgentId, Send
from dispatcher.protocol.messages import REVISION, JobReport, Mode, OfferReport, Report


@dataclass(slots=True)
class Task:
    """What the machines know of a job, and the scheduler doesn't."""

    id: str
    buffer: int
    born: int
    size: int
    pausable: bool = True
    processed: int = 0  # when it last stopped
    buffered: int | None = None  # when it left the backlog, if it has


@dataclass(slots=True, eq=False)
class _Machine:
    """Runs one job at a time."""

    id: AgentId
    network: str
    resume_cost: float
    reports: int = 0
    applied: int = 0
    task: Task | None = None
    attempt: int = 0
    started: int = 0
    works_from: int = 0  # until then it is resuming
    alarm: int = -1  # its one live entry among the alarms


class Machines:
    """Resuming costs whole slots. Each buffer carries the fraction over, as in the batch simulator."""

    def __init__(self, tasks: Mapping[str, Task], report: Callable[[str, Report, float], None]) -> None:
        self.stints = array("q")  # five numbers each: buffer, start, start of work, end, preempted
        self._tasks = tasks
        self._report = report
        self._machines: dict[AgentId, _Machine] = {}
        self._alarms: list[tuple[int, int, _Machine]] = []
        self._alarm_numbers = itertools.count()
        self._debts: dict[int, float] = {}

    def add(self, network: str, resume_cost: float) -> None:
        machine = _Machine(AgentId(f"m{len(self._machines)}", "replay"), network, resume_cost)
        self._machines[machine.id] = machine
        self._tell(machine, 0)

    @property
    def next_alarm(self) -> int | None:
        """No machine has anything to report before this slot."""
        return self._alarms[0][0] if self._alarms else None

    def advance(self, now: int) -> list[Task]:
        """Report what is due at this boundary, and return the jobs that finished."""
        finished = []
        while self._alarms and self._alarms[0][0] <= now:
            _, number, machine = heapq.heappop(self._alarms)
            task = machine.task
            if task is None or number != machine.alarm:
                continue
            if task.processed + now - machine.works_from < task.size:
                self._carry_on(machine, task, now)
            else:
                self._stop(machine, task, now)
                self._tell(
                    machine, now, JobReport(task.id, machine.attempt, "completed", "portable", task.size)
                )
                finished.append(task)
        return finished

    def obey(self, send: Send, now: int) -> None:
        machine, command = self._machines[send.agent], send.command
        machine.applied = command.seq
        for order in command.orders:
            if order.action == "start":
                self._start(machine, self._tasks[order.job], order.attempt, now)
            elif order.action == "pause" and (task := machine.task):
                self._stop(machine, task, now, preempted=True)
                self._tell(
                    machine, now, JobReport(task.id, machine.attempt, "paused", "portable", task.processed)
                )
        if command.poll and machine.task is None:
            self._tell(machine, now)

    def halt(self, now: int) -> None:
        """End the stints that are still going."""
        for machine in self._machines.values():
            if machine.task:
                self._stop(machine, machine.task, now)

    def _start(self, machine: _Machine, task: Task, attempt: int, now: int) -> None:
        stall = 0.0
        if task.processed and machine.resume_cost:
            stall, self._debts[task.buffer] = divmod(self._debts.get(task.buffer, 0) + machine.resume_cost, 1)
        machine.task, machine.attempt = task, attempt
        machine.started, machine.works_from = now, now + int(stall)
        self._carry_on(machine, task, now)

    def _carry_on(self, machine: _Machine, task: Task, now: int) -> None:
        mode: Mode = "portable" if task.pausable else "atomic"
        self._tell(machine, now, JobReport(task.id, machine.attempt, "running", mode, task.processed))
        # The core assumes progress between reports, so a resuming machine reports in every slot.
        due = now + 1 if now < machine.works_from else now + task.size - task.processed
        machine.alarm = next(self._alarm_numbers)
        heapq.heappush(self._alarms, (due, machine.alarm, machine))

    def _stop(self, machine: _Machine, task: Task, now: int, preempted: bool = False) -> None:
        works_from = min(machine.works_from, now)
        task.processed += now - works_from
        self.stints.extend((task.buffer, machine.started, works_from, now, preempted))
        machine.task = None

    def _tell(self, machine: _Machine, now: int, *jobs: JobReport) -> None:
        machine.reports += 1
        name, boot = machine.id
        report = Report(REVISION, boot, 1, machine.reports, 1, machine.applied, True, 0, [*jobs])
        if machine.reports == 1:
            report.offers = [OfferReport(0, 1, network=machine.network)]
        self._report(name, report, now)
