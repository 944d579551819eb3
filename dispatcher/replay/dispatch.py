"""The daemon's real core, and a real agent's state for each machine, with nothing between them.

No message is lost or late, the store takes no time, and no lease ends. The core learns only what those
agents report.
"""

import math
from collections.abc import Callable
from typing import Protocol

from dispatcher.agent.instructions import Pause, Start, Stop
from dispatcher.agent.state import AgentState
from dispatcher.beliefs.files import Terms
from dispatcher.core.effects import Enrol, FilesKept, Probe, Save, Send, SendTransfer
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.scheduler import Scheduler
from dispatcher.core.settings import Settings
from dispatcher.protocol.messages import Command, Mode, OfferReport
from dispatcher.replay.planner import Planner

_ROUNDING = 1e-9  # of a slot


def payload(pausable: bool) -> bytes:
    """All that an agent reads of a replayed job."""
    return b"true" if pausable else b"false"


def _mode(pausable: bool) -> Mode:
    return "portable" if pausable else "atomic"


class Backend(Protocol):
    """A simulated machine under an agent. It tells the agent's `state` how its work ends."""

    def start(self, start: Start, now: float) -> None: ...

    def stop(self, job: str, now: float, keep_progress: bool) -> None:
        """End the job's work at once. The agent's state is told of that afterwards."""

    def catch_up(self, now: float) -> None:
        """A report is about to be made, so tell the state of all progress since the last."""


class Agent:
    def __init__(self, name: str, core: Scheduler, on_report: Callable[[], None]) -> None:
        self.name = name
        self.state = AgentState("replay", in_parts=False)
        self.state.connected()
        self.reported_at = 0.0
        self._core = core
        self._on_report = on_report
        self._backends: dict[int, Backend] = {}

    def offer(self, told: OfferReport, backend: Backend) -> None:
        """Add an offer, or say something new of the one with this `id`."""
        self._backends[told.id] = backend
        self.state.offer(told, _mode)

    def obey(self, command: Command, now: float) -> None:
        state = self.state
        state.command(command, now)
        for instruction in state.instructions():
            if isinstance(instruction, Start):
                self._backends[instruction.offer].start(instruction, now)
            elif isinstance(instruction, Pause | Stop):
                backend = self._backends[state.jobs[instruction.job].offer]
                backend.catch_up(now)
                backend.stop(instruction.job, now, keep_progress=isinstance(instruction, Pause))
                state.stopped(instruction.job, now)
        self.report(now)

    def report(self, now: float) -> None:
        """If one is due."""
        for backend in self._backends.values():
            backend.catch_up(now)
        if report := self.state.report(now):
            self.reported_at = now
            self._core.receive(self.name, report, now)
            self._on_report()


class Dispatch:
    def __init__(
        self,
        planner: Planner,
        slot: float,
        every_slot: bool,
        calm_step: float = 0.0,
        saving: Terms | None = None,
    ) -> None:
        """Unless it decides in `every_slot` in which a job is open, it skips those in which none waits.

        While jobs wait and nothing changes, it may also skip `calm_step` of the calm so far at a time.
        """
        settings = Settings(slot=slot, lease=1e15, max_unlisted_users=2**62, saving=saving or Terms())
        self.core = Scheduler(settings, planner.plan, planner.learner)
        self._planner = planner
        self._slot = slot
        self._every_slot = every_slot
        self._calm_step = calm_step
        self.askable: dict[tuple[str, int], Callable[[Probe | SendTransfer, float], None]] = {}  # by offer
        self._agents: dict[str, Agent] = {}
        self._boundary = -1  # the last at which it decided
        self._changed_at = 0.0
        self._has_news = False
        self._due_at = math.inf

    def agent(self, name: str) -> Agent:
        """The agent of this name, which is started if it is new."""
        if name not in self._agents:
            self._agents[name] = Agent(name, self.core, self._note_news)
        return self._agents[name]

    def connect(self) -> None:
        """Call it once the agents have their offers."""
        for agent in self._agents.values():
            agent.report(0.0)
        self._settle(0.0)

    def submit(self, job: Job, now: float) -> bool:
        try:
            self.core.submit(job, now)
        except Refused:
            return False
        self.core.stored([job])
        self._has_news = True
        return True

    def tell(self, event: Callable[..., None], *details: object) -> None:
        """Call one of the core's methods."""
        event(*details)
        self._has_news = True

    def decide(self, now: float) -> float:
        slots = now / self._slot
        boundary = math.floor(slots + _ROUNDING * (1 + slots / 1e6))
        is_boundary = boundary > self._boundary and (now >= self._due_at or slots - boundary < _ROUNDING)
        if is_boundary:
            self._boundary = boundary
            self._planner.keep_up(self.core, now)
            self.core.tick(now)
        if is_boundary or self._has_news:
            self._settle(now)
            self._due_at = self._next_decision(boundary, now)
        return self._due_at

    def _next_decision(self, boundary: int, now: float) -> float:
        views = self.core.views
        watches_all = self._every_slot or self._planner.plan.policy.idles
        if not (views.has_waiting_jobs or views.has_chores or (watches_all and next(views.jobs(), None))):
            return math.inf
        calm = (now - self._changed_at) / self._slot
        return (boundary + max(1, int(calm * self._calm_step))) * self._slot

    def _note_news(self) -> None:
        self._has_news = True

    def _settle(self, now: float) -> None:
        """Carry out the core's effects, and those that follow from them, in no time."""
        while effects := self.core.effects(now):
            self._changed_at = now
            for effect in effects:
                if isinstance(effect, Send):
                    self._agents[effect.agent.name].obey(effect.command, now)
                elif isinstance(effect, Save):
                    self.core.stored([effect.record])
                elif isinstance(effect, Probe | SendTransfer):
                    self.askable[effect.offer.agent.name, effect.offer.id](effect, now)
                elif isinstance(effect, FilesKept):
                    self.core.files_kept(effect.transfer, now)
                elif isinstance(effect, Enrol):
                    self.core.enrolled(effect.enrolment.agent)
        self._has_news = False
