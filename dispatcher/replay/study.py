"""Compares policies on the same requests."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, Self

from dispatcher.replay import workload
from dispatcher.replay.driver import run_core
from dispatcher.replay.errors import ReplayError, quote
from dispatcher.replay.planner import Fraction, Planner, with_tuning
from dispatcher.replay.result import Result
from dispatcher.replay.traces.estimate import model_of
from dispatcher.replay.traces.recording import Recording
from policies.base import Guards, PolicySpec
from policies.learning import Learner
from policies.registry import build_policy
from policies.relaxed import lower_bound
from policies.simulation import plan_run, simulate
from policies.system import System, SystemSpec

Engine = Literal["batch", "core"]
Progress = Callable[[str, float], None]  # what is being done, and the fraction of it that is

_BATCH_CELLS = 10_000_000  # buffers times slots, in a run of the default length
_CORE_CELLS = 200_000


@dataclass(frozen=True)
class Comparison:
    capacity: int
    scale: int
    lower_bound: float
    results: Mapping[str, Result]  # by policy

    def gap(self, policy: str) -> float | None:
        """How far above the bound the policy is, as a fraction of it."""
        return self.results[policy].weighted_age / self.lower_bound - 1 if self.lower_bound > 1e-9 else None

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

    @property
    def core_reason(self) -> str | None:
        """What the batch simulator can't do here."""
        if self.recording:
            return "a trace"
        if self.learn:
            return "learning"
        return "a backlog" if any(network.backlog for network in self.spec.networks.values()) else None

    @property
    def engine(self) -> Engine:
        return "core" if self.use_core or self.core_reason else "batch"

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
        cells = _CORE_CELLS if self.engine == "core" else _BATCH_CELLS
        suited = max(cells // max(len(self.model.buffers) * self.scale, 10), 5000)
        return self.slots or round(suited, 1 - len(str(suited)))

    def check(self) -> None:
        """Raise now, not after the other policies' runs, if a policy doesn't suit the system."""
        _ = self.model
        system = Learner().system(self._told)
        for policy in self.policies:
            if policy.method == "closed-form":  # the others take long to build
                build_policy(policy, system)

    def run(self, progress: Progress | None = None) -> Comparison:
        tell = progress or (lambda what, done: None)
        engine = self._core if self.engine == "core" else self._batch
        results = {
            policy.name: engine(policy, partial(tell, policy.name), partial(tell, "searching for tuned"))
            for policy in self.policies
        }
        return Comparison(self.spec.capacity, self.scale, lower_bound(self.model), results)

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
        notes.append(
            "The lower bound is loose on small or lightly loaded systems: "
            "there even the best possible policy stays well above it."
        )
        if self.recording:
            notes.append(
                "It bounds steady, independent arrivals at the trace's mean rates and sizes, not the trace "
                "itself: bursts drop more requests, and can take a policy below it."
            )
        if any(network.backlog for network in self.spec.networks.values()):
            notes.append("The bound assumes no backlog. With one, jobs wait that would have been dropped.")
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
        return plan.settled and (self.engine == "batch" or plan.warmup <= self.length)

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
        raise ReplayError(f"the config lists no users, so there is no traffic to draw. List some, {remedy}.")
    for name, network in spec.networks.items():
        if network.users and network.service is None:
            raise ReplayError(
                f"network {quote(name)} has no `service` to draw job sizes from. Give one, {remedy}."
            )
        for user, given in network.users.items():
            if given.arrival is None:
                raise ReplayError(
                    f"user {quote(user)} of network {quote(name)} has no `arrival` to draw requests from. "
                    f"Give one, {remedy}."
                )
