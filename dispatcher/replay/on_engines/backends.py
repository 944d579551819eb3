"""Simulated engines under real agents.

The core is told what a daemon would be: each prompt's size and hashes, and what an agent reports of an engine
that gives `usage` only at the end of an answer.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from dispatcher.agent.backend import Counts
from dispatcher.agent.instructions import Start
from dispatcher.protocol.messages import COUNT_INTERVAL, MOST_SLOTS, EngineFacts, OfferReport
from dispatcher.replay.dispatch import Dispatch
from dispatcher.replay.on_engines.cluster import Cluster, Machine
from dispatcher.replay.planner import Planner
from dispatcher.simulation.engine import Generation

_SEEN = b'""'  # output, after which a job that can't pause can't begin again either


def behind_dispatcher(planner: Planner, cluster: Cluster, slot: float) -> Dispatch:
    """Each machine gets one agent, which offers all its models."""
    dispatch = Dispatch(planner, slot, every_slot=True)
    hosts: dict[object, list[EngineBackend]] = {}
    for machine in cluster.machines:
        slots = min(planner.spec.networks[machine.network].capacity, MOST_SLOTS)
        EngineBackend(dispatch, cluster, machine, slots, hosts.setdefault(machine.host, []))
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
        self._views = dispatch.core.views
        self._cluster = cluster
        self._machine = machine
        self._agent = dispatch.agent(machine.host.name)
        self._models = models
        self._jobs: dict[str, Generation] = {}
        self._told = OfferReport(len(models), slots, network=machine.network)
        if machine.batcher.settings.machine:
            self._told = replace(self._told, name=machine.network, engine=machine.host.name)
        models.append(self)
        machine.on_step = self._stepped
        self._describe()

    def facts(self) -> EngineFacts:
        machine, engine = self._machine, self._machine.batcher.settings
        return EngineFacts(
            machine.network,
            memory=engine.memory_tokens,
            batch=engine.slots or 0,
            slotted=engine.slotted,
            kind="simulated",
            loaded=machine.host.loaded is machine,
        )

    def start(self, start: Start, now: float) -> None:
        request = self._cluster.open[start.job]
        request.buffered_at = self._views.ranked_from(start.job) or request.arrived_at
        self._jobs[start.job] = self._cluster.send(self._machine, request, start.slot)

    def stop(self, job: str, now: float, keep_progress: bool) -> None:
        self._cluster.hang_up(self._machine, self._jobs.pop(job))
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

    def _describe(self) -> None:
        self._agent.offer(replace(self._told, facts=self.facts()), self)

    def _stepped(self, eventful: bool, ended: Sequence[Generation], now: float) -> None:
        agent = self._agent
        if not (eventful or (self._machine.batcher.writing and now >= agent.reported_at + COUNT_INTERVAL)):
            return
        for model in self._models if self._machine.host.loads else ():
            model._describe()
        if ended:
            self.catch_up(now)
            for job in [job for job, generation in self._jobs.items() if generation in ended]:
                generation = self._jobs.pop(job)
                agent.state.counted(job, Counts(0, generation.prompt, generation.cached))
                agent.state.completed(job, b"null", now, self._cluster.open[job].ending)
        agent.report(now)
