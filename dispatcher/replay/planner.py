"""Builds the core's plan, and builds it again as the learner learns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dispatcher.core.scheduler import Scheduler
from dispatcher.core.settings import Plan
from policies.base import Guards, Policy, PolicySpec
from policies.learning import Learner
from policies.registry import build_policy
from policies.system import System, SystemSpec

_REPLAN_GROWTH = 0.1  # of the observations so far
_REPLAN_AT_LEAST_EVERY = 500  # observations
_FIRST_TUNING = 500  # observations
_RETUNING_GROWTH = 8


def ready_policy(spec: PolicySpec, system: System, guards: Guards, scale: int) -> Policy:
    """The policy, tuned first if it is `tuned`."""
    return build_policy(replace(spec, tuning=_tuning(spec, system, guards, scale)), system)


class Planner:
    """The daemon plans by the clock. Here the count of observations decides, so that runs repeat."""

    def __init__(self, spec: SystemSpec, policy: PolicySpec, guards: Guards) -> None:
        self.spec = spec
        self.learner = Learner()
        self._policy = policy
        self._guards = guards
        self._next_plan = 1.0
        self._next_tuning = _FIRST_TUNING if spec.is_learned else 0

    def first_plan(self) -> Plan:
        return self._plan(self.learner.system(self.spec))

    def keep_up(self, core: Scheduler) -> None:
        seen = self.learner.observations
        if seen >= self._next_plan:
            self._next_plan = seen + min(max(1, seen * _REPLAN_GROWTH), _REPLAN_AT_LEAST_EVERY)
            core.replan(self._plan(self.learner.system(self.spec, core.unfinished())))

    def _plan(self, system: System) -> Plan:
        if self.learner.observations >= self._next_tuning:
            self._next_tuning = self.learner.observations * _RETUNING_GROWTH
            self._policy = replace(self._policy, tuning=_tuning(self._policy, system, self._guards))
        return Plan(system, build_policy(self._policy, system), self._guards)


def _tuning(spec: PolicySpec, system: System, guards: Guards, scale: int = 1) -> Mapping[str, Any] | None:
    if spec.name != "tuned":
        return None
    from policies.tuning import tune

    return tune(system, guards, scale=scale)
