"""Turns the config, which counts seconds, into the policies' terms, which count slots."""

import math

import numpy as np

from dispatcher.config import daemon
from dispatcher.config import network as section
from policies.base import Guards, PolicySpec
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec

_NO_LIMIT = 10**9  # the machines' own slots bind first


def system_spec(config: daemon.Config) -> SystemSpec:
    networks = {
        name: NetworkSpec(
            capacity=network.capacity or _NO_LIMIT,
            service=_service(network.service) if network.service else None,
            users={user: _user(settings) for user, settings in network.users.items()},
            default_user=_user(network.default_user) if network.default_user else None,
            parallel=network.parallel,
            backlog=network.backlog,
            resume_cost=network.resume_cost / config.slot,
        )
        for name, network in config.networks.items()
    }
    return SystemSpec(config.capacity or _NO_LIMIT, networks)


def policy_spec(config: daemon.Config) -> PolicySpec:
    policy = config.policy
    return PolicySpec(policy.name, policy.method, policy.y_max, policy.options)


def guards(config: daemon.Config, live: bool = False) -> Guards:
    """`live` adds the guards that the paper's model goes without."""

    def slots(seconds: float) -> int:
        return math.ceil(seconds / config.slot - 1e-9)

    policy = config.policy
    max_wait = None if policy.max_wait is None else slots(policy.max_wait)
    return Guards(slots(policy.min_run), policy.margin, max_wait, live)


def _service(service: section.JobSizes) -> Service:
    if service.geometric is not None:
        return Service.geometric(service.geometric)
    chances = service.chances
    return Service.from_pmf(np.bincount(list(chances), list(chances.values()))[1:].astype(np.float64))


def _user(user: section.User) -> UserSpec:
    return UserSpec(user.weight, user.arrival, user.parallel)
