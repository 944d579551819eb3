"""Compares policies on the same requests."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np

from dispatcher.beliefs.files import Terms
from dispatcher.fitting.traffic import model_of
from dispatcher.replay import workload
from dispatcher.replay.driver import run_core
from dispatcher.replay.loop import Front
from dispatcher.replay.on_engines.backends import behind_dispatcher
from dispatcher.replay.on_engines.cluster import Cluster
from dispatcher.replay.on_engines.routers import ROUTERS, Router
from dispatcher.replay.on_engines.run import Engines, run_engines
from dispatcher.replay.planner import Fraction, Planner, with_tuning
from dispatcher.replay.result import Result
from dispatcher.traces.errors import BadInput
from dispatcher.traces.recording import Recording
from dispatcher.traces.wording import count, quote
from policies.base import Guards, PolicyError, PolicySpec
from policies.batch_simulator import plan_run, simulate
from policies.learning import Learner
from policies.registry import build_policy
from policies.relaxed import lower_bound
from policies.system import System, SystemSpec

Simulator = Literal["batch", "core"]
Progress = Callable[[str, float], None]  # what is being done, and the fraction of it that is

_BATCH_CELLS = 10_000_000  # buffers times slots, in a run of the default length
_CORE_CELLS = 200_000
_ENGINE_NOTES = [
    "The engines are simulated, and take their own time for a request's tokens, whatever its size in slots.",
    "The dispatcher started cold and learned their pace and caches from reports.",
    "The direct-* routers see the true caches, ignore capacities, and drop nothing. "
    "A dropped request adds no age, so read each age beside its drop rate.",
]
_NO_PROMPTS = "The trace doesn't give every prompt's tokens. Such prompts took no time to read."


@dataclass(frozen=True)
class Comparison:
    capacity: int
    scale: int
    lower_bound: float | None  # None on engines, which the paper's model doesn't describe
    results: Mapping[str, Result]  # by policy

    @property
    def sessions(self) -> int:
        """Those of two or more calls, if the run was on engines."""
        return max((result.engines.sessions for result in self.results.values() if result.engines), default=0)

    def gap(self, policy: str) -> float | None:
        """How far above the bound the policy is, as a fraction of it."""
        bound = self.lower_bound or 0.0
        return self.results[policy].weighted_age / bound - 1 if bound > 1e-9 else None

    def as_json(self, by_user: bool = True) -> dict[str, Any]:
        return {
            "lower_bound": self.lower_bound,
            "policies": {name: result.as_json(by_user) for name, result in self.results.items()},
            "capacity": self.capacity,
        }


@dataclass(frozen=True, eq=False)
class Study:
    """Without a recording, requests are drawn from the parameters in `spec`."""

    spec: SystemSpec
    policies: Sequence[PolicySpec]
    guards: Guards = field(default_factory=Guards)
    recording: Recording | None = None
    slots: int | None = None  # None: all of a recording, or a length that suits the engine
    seed: int = 0
    scale: int = 1
    learn: bool = False  # hide every service and arrival from the scheduler
    use_core: bool = False  # even where the batch simulator would do
    engines: Engines = field(default_factory=dict)  # the config's `simulate.engines`
    slot: float = 1.0  # seconds. Only engines need this and the next
    saving: Terms = field(default_factory=Terms)

    @property
    def core_reason(self) -> str | None:
        """What the batch simulator can't do here."""
        if self.recording:
            return "a trace"
        if self.learn:
            return "learning"
        if any(network.is_parallel for network in self.spec.networks.values()):
            return "`parallel`"
        return "a backlog" if any(network.backlog for network in self.spec.networks.values()) else None

    @property
    def simulator(self) -> Simulator:
        return "core" if self.use_core or self.core_reason else "batch"

    @cached_property
    def why_no_engines(self) -> str | None:
        """What keeps this study off simulated engines. Then jobs take whole machines and slots."""
        if self.recording is None:
            return "there is no --trace"
        used = dict.fromkeys(
            self.recording.buffers[at][0] for at in np.unique(self.recording.buffer).tolist()
        )
        if missing := [name for name in used if not self.engines.get(name)]:
            return f"network {quote(missing[0])} has no `simulate.engines`"
        if not ((self.recording.output_tokens >= 0) | self.recording.censored).all():
            return "the trace doesn't give every request's output tokens"
        return None

    @cached_property
    def model(self) -> System:
        """The traffic in the paper's terms: as configured, or as fitted to the recording."""
        if self.recording:
            return Learner().system(model_of(self.recording, self.spec))
        _require_parameters(self.spec)
        return Learner().system(self.spec)

    @cached_property
    def length(self) -> int:
        """The slots to measure."""
        if self.recording:
            return min(self.slots or self.recording.span, self.recording.span)
        cells = _CORE_CELLS if self.simulator == "core" else _BATCH_CELLS
        suited = max(cells // max(len(self.model.buffers) * self.scale, 10), 5000)
        return self.slots or round(suited, 1 - len(str(suited)))

    def check(self) -> None:
        """Raise now, not after the other policies' runs, if a policy doesn't suit the system."""
        if self.why_no_engines is None and self.scale > 1:
            raise BadInput("--scale doesn't apply to simulated engines. Raise their `count` instead.")
        if self.why_no_engines:
            _ = self.model
        system = Learner().system(self._told)
        for policy in self.policies:
            if policy.name in ROUTERS and self.why_no_engines:
                raise PolicyError(f"{policy.name} runs only on simulated engines, and {self.why_no_engines}.")
            if policy.name not in ROUTERS and policy.method == "closed-form":  # the others take long to build
                build_policy(policy, system)

    def run(self, progress: Progress | None = None) -> Comparison:
        tell = progress or (lambda what, done: None)
        in_slots = self._core if self.simulator == "core" else self._batch
        run = in_slots if self.why_no_engines else self._engines
        results = {
            policy.name: run(policy, partial(tell, policy.name), partial(tell, "searching for tuned"))
            for policy in self.policies
        }
        bound = lower_bound(self.model) if self.why_no_engines else None
        return Comparison(self.spec.capacity, self.scale, bound, results)

    def with_capacity(self, capacity: int) -> Self:
        """Each network keeps its share of the capacity, rounded up."""
        networks = {
            name: replace(network, capacity=math.ceil(network.capacity * capacity / self.spec.capacity))
            for name, network in self.spec.networks.items()
        }
        return replace(self, spec=SystemSpec(capacity, networks))

    def notes(self) -> list[str]:
        """What a reader must know to take the figures rightly."""
        notes = list(self.recording.notes) if self.recording else []
        if self.recording and self.recording.followers:
            notes.append(
                f"{count(sum(map(len, self.recording.followers.values())), 'call')} came a delay after their "
                "session's last answer, so a faster policy meets them sooner."
            )
        if self.why_no_engines is None:
            return (
                notes
                + _ENGINE_NOTES
                + [_NO_PROMPTS] * bool(self.recording and self.recording.prompt_tokens.min() < 0)
            )
        if self.recording and any(self.engines.values()):
            notes.append(f"The simulated engines weren't used, because {self.why_no_engines}.")
        notes.append(
            "The lower bound is loose on small or lightly loaded systems: "
            "there even the best possible policy stays well above it."
        )
        if self.recording:
            notes.append(
                "It bounds steady, independent arrivals at the trace's mean rates and sizes, not the trace "
                "itself: bursts drop more requests, and can take a policy below it."
            )
        if any(network.backlog or network.is_parallel for network in self.spec.networks.values()):
            notes.append(
                "The bound assumes no backlog and one buffer for a user, so it drops jobs that wait here."
            )
        notes.append("A dropped request adds no age, so read each age beside its drop rate.")
        if self.learn or (self.recording and self.spec.is_learned):
            notes.append(
                "The scheduler started cold and learned from the traffic; that time is measured too."
            )
        if self.slots and self.length < self.slots:
            notes.append(f"The trace ends after {self.length:,} of the {self.slots:,} slots asked for.")
        if not self.recording and not self.learn and not self._settles:
            notes.append("The run is too short for this system to settle, so ages read low. Raise --slots.")
        return notes

    @property
    def _settles(self) -> bool:
        plan = plan_run(self.model, self.length, scale=self.scale)
        return plan.settled and (self.simulator == "batch" or plan.warmup <= self.length)

    @property
    def _told(self) -> SystemSpec:
        return hidden(self.spec) if self.learn else self.spec

    def _core(self, policy: PolicySpec, progress: Fraction, tuning: Fraction) -> Result:
        if self.recording:
            requests = workload.recorded(self.recording, slots=self.slots, scale=self.scale)
        else:
            requests = workload.synthetic(
                self.model,
                slots=self.length,
                seed=self.seed,
                scale=self.scale,
                warmup=0 if self.learn else None,
            )
        return run_core(
            Planner(workload.scaled(self._told, self.scale), policy, self.guards, tuning), requests, progress
        )

    def _engines(self, policy: PolicySpec, progress: Fraction, tuning: Fraction) -> Result:
        def front(cluster: Cluster) -> Front:
            if policy.name in ROUTERS:
                return Router(policy.name, cluster)
            return behind_dispatcher(
                Planner(self._told, policy, replace(self.guards, live=True), tuning),
                cluster,
                self.slot,
                self.saving,
            )

        assert self.recording is not None
        return run_engines(front, self.engines, self.spec, self.recording, self.slot, self.length, progress)

    def _batch(self, policy: PolicySpec, progress: Fraction, tuning: Fraction) -> Result:
        outcome = simulate(
            self.model,
            build_policy(with_tuning(policy, self.model, self.guards, self.scale, tuning), self.model),
            slots=self.length,
            seed=self.seed,
            scale=self.scale,
            guards=self.guards,
            progress=progress,
        )
        return Result(
            buffers=list(self.model.buffers),
            slots=outcome.slots,
            scale=self.scale,
            capacity=self.spec.capacity,
            weighted_age=float(outcome.weighted_age.mean()),
            samples=outcome.weighted_age,
            age=outcome.age,
            completed=outcome.completed,
            dropped=outcome.dropped,
            completion_times=outcome.completion_times,
            preemptions=outcome.preemptions,
            busy=outcome.busy,
            resuming=outcome.resuming,
        )


def hidden(spec: SystemSpec) -> SystemSpec:
    """The same system with every service and arrival left out."""
    networks = {
        name: replace(
            network,
            service=None,
            users={user: given._replace(arrival=None) for user, given in network.users.items()},
            default_user=network.default_user and network.default_user._replace(arrival=None),
        )
        for name, network in spec.networks.items()
    }
    return SystemSpec(spec.capacity, networks)


def _require_parameters(spec: SystemSpec) -> None:
    remedy = "or replay recorded traffic with --trace FILE"
    if not any(network.users for network in spec.networks.values()):
        raise BadInput(f"the config lists no users, so there is no traffic to draw. List some, {remedy}.")
    for name, network in spec.networks.items():
        if network.users and network.service is None:
            raise BadInput(
                f"network {quote(name)} has no `service` to draw job sizes from. Give one, {remedy}."
            )
        for user, given in network.users.items():
            if given.arrival is None:
                raise BadInput(
                    f"user {quote(user)} of network {quote(name)} has no `arrival` to draw requests from. "
                    f"Give one, {remedy}."
                )
