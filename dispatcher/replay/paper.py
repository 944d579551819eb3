"""The two experiments of Banerjee and Ulukus, "Preemptive Scheduling for Age of Job Minimization in
Task-Specific Machine Networks"."""

from collections.abc import Sequence
from typing import NamedTuple

from dispatcher.replay.study import Study
from policies.base import PolicySpec
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec

SCALES = (1, 2, 5, 10, 20, 50)

# By network, then by user.
_WEIGHTS = (2, 3, 1), (1, 2, 3), (4, 1, 2)
_ARRIVALS = (0.3, 0.4, 0.5), (0.4, 0.2, 0.6), (0.1, 0.3, 0.2)
_PMFS = (0.1, 0.2, 0.1, 0.1, 0.4, 0.1), (0.2, 0.3, 0.5), (0.1, 0.5, 0.3, 0.1)
_GEOMETRIC = 0.3, 0.5, 0.7
_CAPACITY = 2  # of the server, and of each network
_RIVALS = PolicySpec("mwl"), PolicySpec("mwh"), PolicySpec("ngm")


class Experiment(NamedTuple):
    name: str
    title: str
    study: Study


def experiments(seed: int) -> list[Experiment]:
    general = _system([Service.from_pmf(pmf) for pmf in _PMFS])
    geometric = _system([Service.geometric(chance) for chance in _GEOMETRIC])
    return [
        Experiment(
            "paper-general",
            "General service times",
            Study(general, [*_RIVALS, PolicySpec("wimwf", y_max=50)], seed=seed),
        ),
        Experiment(
            "paper-geometric",
            "Geometric service times",
            Study(geometric, [*_RIVALS, PolicySpec("whittle")], seed=seed),
        ),
    ]


def _system(services: Sequence[Service]) -> SystemSpec:
    networks = {}
    for at, service in enumerate(services):
        users = enumerate(zip(_WEIGHTS[at], _ARRIVALS[at], strict=True), 1)
        networks[f"n{at + 1}"] = NetworkSpec(
            _CAPACITY, service, {f"u{number}": UserSpec(*user) for number, user in users}
        )
    return SystemSpec(_CAPACITY, networks)
