"""Drives the daemon's own scheduler on a virtual clock, on which a slot lasts one second."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from dispatcher.core.effects import Enrol, Save, Send
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.scheduler import Scheduler
from dispatcher.core.settings import Settings
from dispatcher.replay.ledger import Ledger
from dispatcher.replay.machines import Machines, Task
from dispatcher.replay.planner import Fraction, Planner
from dispatcher.replay.result import Result
from dispatcher.replay.workload import Request, Workload, copy_name
from policies.base import PolicyError

_SETTINGS = Settings(slot=1.0, lease=1e15, max_unlisted_users=2**62)
_PROGRESS_EVERY = 256  # slots that weren't skipped
# While a trace's jobs wait and nothing changes, each step is this share of the calm so far, or one slot.
_CALM_STEP = 1 / 1024
_MOST_MACHINES = 100_000  # in a network
_PATIENCE = 100_000  # slots for which a policy may leave every machine idle once the requests have ended


def run_core(planner: Planner, workload: Workload, progress: Fraction | None = None) -> Result:
    """The planner's system must be `scaled` as the workload is."""
    run = _Run(planner, workload)
    end = run.play(progress)
    run.machines.halt(end)
    run.note_buffered(run.tasks)
    profiles = [planner.plan.system.profile(*buffer) for buffer in workload.buffers]
    weight = np.array([profile.weight if profile else 0.0 for profile in profiles])
    capacity = planner.spec.capacity // workload.scale
    return run.ledger.close(end, run.tasks.values(), np.asarray(run.machines.stints), weight, capacity)


class _Run:
    def __init__(self, planner: Planner, workload: Workload) -> None:
        self._planner = planner
        self._workload = workload
        self._buffers = [
            (copy_name(network, copy), user)
            for copy in range(workload.scale)
            for network, user in workload.buffers
        ]
        self._core = Scheduler(_SETTINGS, planner.plan, planner.learner)
        self._arrivals = workload.arrivals()
        self._requests: dict[str, Request] = {}  # of the open jobs
        self._submitted = 0
        self._last_change = 0
        self._largest = 0
        self.tasks: dict[str, Task] = {}
        self.ledger = Ledger(workload)
        self.machines = Machines(self.tasks, self._core.receive)
        most_jobs: Counter[str] = Counter()
        for name, user in self._buffers:
            network = planner.spec.networks[name]
            rescued = 0 if planner.plan.guards.max_wait is None else network.backlog
            most_jobs[name] += network.buffers(user) + rescued
        for name, jobs in most_jobs.items():
            network = planner.spec.networks[name]
            for _ in range(min(network.capacity, planner.spec.capacity, jobs, _MOST_MACHINES)):
                self.machines.add(name, network.resume_cost)
        self._settle(0)

    def play(self, progress: Fraction | None) -> int:
        """Returns the slot at which the run ended."""
        workload, arrivals = self._workload, self._arrivals
        now = steps = last_active = 0
        while True:
            for task in self.machines.advance(now):
                self.note_buffered([task.id])
                self.ledger.leave(self.tasks.pop(task.id), now)
                arrivals.ended(self._requests.pop(task.id), now)
            work_left = bool(self.tasks) or arrivals.next_time < math.inf
            goes_on = work_left if workload.drains else now < workload.end
            if not goes_on:
                return now
            for request in arrivals.take(now):
                self._submit(request, now)
            self._planner.keep_up(self._core, now)
            self._core.tick(now)
            self._settle(now)

            steps += 1
            alarm = self.machines.next_alarm
            if progress and steps % _PROGRESS_EVERY == 0:
                progress(now / max(workload.end, alarm or 0, now))
            arrival = int(arrivals.next_time) if arrivals.next_time < math.inf else None
            if alarm is not None or arrival is not None or now < workload.end:
                last_active = now
            elif now - last_active > _PATIENCE + 100 * self._largest:  # `ngm` waits in proportion to sizes
                raise PolicyError(
                    f"the policy served nothing for {now - last_active:,} slots while jobs waited."
                )
            events = [alarm, arrival, workload.end]
            # While nobody waits there is nothing to decide.
            if self._core.views.has_waiting_jobs or (self._planner.plan.policy.idles and self.tasks):
                calm = now - self._last_change if workload.drains else 0
                events.append(now + max(1, int(calm * _CALM_STEP)))
            now = min((slot for slot in events if slot and slot > now), default=now + 1)

    def note_buffered(self, job_ids: Iterable[str]) -> None:
        for job_id in job_ids:
            if (since := self._core.views.ranked_from(job_id)) is not None:
                self.tasks[job_id].buffered = int(since)

    def _submit(self, request: Request, now: int) -> None:
        network, user = self._buffers[request.buffer]
        job = Job(str(self._submitted), user, network, b"null", now)
        try:
            self._core.submit(job, now)
        except Refused:
            self.ledger.drop(request.buffer, now)
            self._arrivals.ended(request, now)
            return
        self._submitted += 1
        self._largest = max(self._largest, request.size)
        self._last_change = now
        self._requests[job.id] = request
        self.tasks[job.id] = Task(job.id, request.buffer, now, request.size, request.pausable)
        self._core.stored([job])

    def _settle(self, now: int) -> None:
        """Carry out the core's effects, and those that follow from them, in no time."""
        while effects := self._core.effects(now):
            self._last_change = now
            for effect in effects:
                if isinstance(effect, Send):
                    self.machines.obey(effect, now)
                elif isinstance(effect, Save):
                    self._core.stored([effect.record])
                elif isinstance(effect, Enrol):
                    self._core.enrolled(effect.enrolment.agent)
