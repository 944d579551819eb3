"""Simulated engines under real agents.

The core is told what a daemon would be: each prompt's size and hashes, and what the real engine of each kind
lets an agent report (`simulation/facts.py`).
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

from msgspec.structs import replace

from dispatcher.agent.backend import Counts
from dispatcher.agent.instructions import Start
from dispatcher.beliefs.files import Terms
from dispatcher.core.effects import OfferId, Probe, SendTransfer
from dispatcher.plan.constants import PROBE_OUTPUT, PROBE_PROMPT
from dispatcher.protocol.disk import Outcome
from dispatcher.protocol.messages import COUNT_INTERVAL, MOST_SLOTS, EngineFacts, OfferReport
from dispatcher.protocol.probe import Timing
from dispatcher.replay.dispatch import Dispatch
from dispatcher.replay.on_engines.cluster import Cluster, Machine, Request
from dispatcher.replay.planner import Planner
from dispatcher.simulation.disk import Disk, Folder
from dispatcher.simulation.engine import BLOCK_TOKENS, Generation
from dispatcher.simulation.facts import facts, told
from dispatcher.simulation.slot_cache import LlamaCache
from dispatcher.traces.trace import NONE

_SEEN = b'""'  # output, after which a job that can't pause can't begin again either

# It is given a request that has ended, or None if that was cut off.
_Then = Callable[[Request | None, float], None]


def behind_dispatcher(planner: Planner, cluster: Cluster, slot: float, saving: Terms) -> Dispatch:
    """Each machine gets one agent, which offers all its models."""
    dispatch = Dispatch(planner, slot, every_slot=True, saving=saving)
    hosts: dict[object, list[EngineBackend]] = {}
    folders: defaultdict[object, Folder] = defaultdict(dict)
    for machine in cluster.machines:
        slots = min(planner.spec.networks[machine.network].capacity, MOST_SLOTS)
        backend = EngineBackend(dispatch, cluster, machine, slots, hosts.setdefault(machine.host, []))
        if settings := machine.batcher.settings.disk:
            backend.disk = Disk(settings, folders[machine.network if settings.shared else machine.host])
    dispatch.connect()
    return dispatch


class EngineBackend:
    def __init__(
        self,
        dispatch: Dispatch,
        cluster: Cluster,
        machine: Machine,
        slots: int,
        models: list["EngineBackend"],
    ) -> None:
        """It joins `models`, which has the backends of its host."""
        self._dispatch = dispatch
        self._cluster = cluster
        self._machine = machine
        self._agent = dispatch.agent(machine.host.name)
        self._models = models
        self._jobs: dict[str, Generation] = {}
        self._untold: set[str] = set()  # the jobs whose prompts the engine has yet to count
        self.disk: Disk | None = None
        self._own: dict[Generation, tuple[Request, _Then]] = {}  # the agent's own requests
        self._transfer: int | None = None  # the number of the one that is under way
        self._told = OfferReport(len(models), slots, network=machine.network)
        if machine.batcher.settings.machine:
            self._told = replace(self._told, name=machine.network, engine=machine.host.name)
        dispatch.askable[machine.host.name, len(models)] = self._ask
        models.append(self)
        machine.on_step = self._stepped
        self._describe()

    def facts(self) -> EngineFacts:
        machine = self._machine
        told = facts(machine.batcher.settings, machine.network)
        return replace(told, loaded=machine.host.loaded is machine, boot=str(machine.boots) * told.slotted)

    def start(self, start: Start, now: float) -> None:
        request = self._cluster.open[start.job]
        request.buffered_at = self._dispatch.core.views.ranked_from(start.job) or request.arrived_at
        self._jobs[start.job] = self._cluster.send(self._machine, request, start.slot)
        self._untold.add(start.job)

    def stop(self, job: str, now: float, keep_progress: bool) -> None:
        self._cluster.hang_up(self._machine, self._jobs.pop(job))
        self._untold.discard(job)
        if not keep_progress:
            self._cluster.open[job].written = 0

    def catch_up(self, now: float) -> None:
        """Counting each token as it is written would take most of a replay's time."""
        state, written = self._agent.state, self._machine.batcher.written
        for job, generation in self._jobs.items():
            held = state.jobs[job]
            if new := written(generation) - held.written:
                if held.mode == "atomic" and not held.written:
                    state.emitted(job, _SEEN)
                state.counted(job, Counts(new))
            if job in self._untold:
                self._tell_counts(job, ended=False)

    def _tell_counts(self, job: str, ended: bool) -> None:
        settings, generation = self._machine.batcher.settings, self._jobs[job]
        prompt, cached = told(settings, generation, ended)
        if prompt is not None:
            self._agent.state.counted(
                job, Counts(0, prompt, cached, generation.taken_slot if settings.slotted else None)
            )
            self._untold.discard(job)

    def _ask(self, question: Probe | SendTransfer, now: float) -> None:
        if isinstance(question, Probe):
            self._probe(question.offer, now)
        elif self._machine.host.loaded is self._machine:
            self._use_disk(question)
        else:  # a tiny request loads the model, as a real agent's does
            self._transfer = question.number
            self._send_own(1, 1, now, lambda request, now: self._use_disk(question) if request else None)

    def _send_own(self, prompt: int, output: int, now: float, then: _Then) -> None:
        request = Request(NONE, NONE, "", "", now, prompt, output, (), BLOCK_TOKENS, counts=False)
        self._own[self._cluster.send(self._machine, request)] = request, then

    def _probe(self, offer: OfferId, now: float) -> None:
        def tell(request: Request | None, now: float) -> None:
            timing = None
            if request and (first := request.first_token_at) is not None:
                timing = Timing(request.prompt, request.output, first - request.arrived_at, now - first)
            self._dispatch.tell(self._dispatch.core.probed, offer, timing, now)

        self._send_own(PROBE_PROMPT, PROBE_OUTPUT, now, tell)

    def _use_disk(self, question: SendTransfer) -> None:
        outcomes, self._transfer = list[Outcome](), question.number

        def errand() -> float:
            cache = self._machine.batcher.cache
            assert self.disk and isinstance(cache, LlamaCache)
            outcomes.extend(self.disk.take(step, cache) for step in question.transfer.steps)
            return sum(outcome.seconds for outcome in outcomes)

        self._cluster.stand_still(self._machine, errand, partial(self._transferred, outcomes))

    def _transferred(self, outcomes: list[Outcome] | None, now: float) -> None:
        self._dispatch.tell(self._dispatch.core.transferred, self._transfer, outcomes, now)
        self._transfer = self._machine.errand = self._machine.after_errand = None

    def _describe(self) -> None:
        trouble = "the engine is restarting" if self._machine.is_down else ""
        self._agent.offer(replace(self._told, facts=self.facts(), trouble=trouble), self)

    def _stepped(self, eventful: bool, ended: Sequence[Generation], now: float) -> None:
        agent, machine = self._agent, self._machine
        has_news = machine.batcher.writing or (self._untold and machine.batcher.settings.slotted)
        if not (eventful or (has_news and now >= agent.reported_at + COUNT_INTERVAL)):
            return
        for model in self._models if machine.host.loads or machine.batcher.settings.restarts else ():
            model._describe()
        if ended or machine.is_down:
            self.catch_up(now)
            self._end_jobs(ended, now)
        agent.report(now)

    def _end_jobs(self, ended: Sequence[Generation], now: float) -> None:
        state, is_down = self._agent.state, self._machine.is_down
        for job, generation in list(self._jobs.items()):
            if generation in ended:
                self._tell_counts(job, ended=True)
                state.completed(job, b"null", now, self._cluster.open[job].ending)
                del self._jobs[job]
            elif is_down:
                self.stop(job, now, keep_progress=self._cluster.open[job].pausable)
                state.stopped(job, now, "the engine has restarted")
        for generation, (request, then) in list(self._own.items()):
            if generation in ended or is_down:
                del self._own[generation]
                if is_down:
                    self._cluster.hang_up(self._machine, generation)
                then(None if is_down else request, now)
        if is_down and self._transfer:
            self._transferred(None, now)
