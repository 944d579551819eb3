"""A stand-in for a system that is too large or too slow to simulate within a budget."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from policies.base import Guards
from policies.batch_simulator.plan import settling_time
from policies.service import Service
from policies.system import NetworkSpec, Profile, System, SystemSpec

_FEW_USERS = 12  # neither a network nor the system is thinned below this
_FEW_MACHINES = 4  # nor a capacity below this: small ones behave differently
_FINE_SIZE = 4.0  # slots that a typical job keeps, while there are users to drop instead
_COARSE_SIZE = 2.0  # and in any case


@dataclass(frozen=True)
class Model:
    system: System
    guards: Guards
    exact: bool  # it is the system itself


def model_of(system: System, guards: Guards, *, scale: int, users: int, settling: int) -> Model:
    """About `users` buffers at most and, where it can be had, a settling time within `settling` slots."""
    everyone = [*system.buffers.values(), *system.regulars.values()]
    total = len(everyone) * scale
    users = min(users, total)
    sample = _sample(system, everyone, scale, users)
    stride = 1
    while settling_time(sample) > settling * stride:
        size = _typical_size(sample) / (2 * stride)
        if size < _FINE_SIZE and users >= 2 * _FEW_USERS:
            users //= 2
            sample = _sample(system, everyone, scale, users)
        elif size >= _COARSE_SIZE:
            stride *= 2
        else:
            break
    if stride == 1:
        return Model(sample, guards, users == total)
    max_wait = guards.max_wait and math.ceil(guards.max_wait / stride)
    return Model(
        _coarsen(sample, stride), Guards(round(guards.min_run / stride), guards.margin, max_wait), False
    )


def _typical_size(system: System) -> float:
    """The geometric mean over the buffers, so that one slow network doesn't blur all the others."""
    return float(np.exp(np.log([service.mean for service in system.services])[system.service].mean()))


def _sample(system: System, everyone: list[Profile], scale: int, users: int) -> System:
    """Fewer networks, users and machines, with each machine offered the same load."""
    members: dict[int, list[Profile]] = defaultdict(list)
    for profile in sorted(everyone, key=lambda each: (each.network, each.weight * each.arrival)):
        members[profile.network].append(profile)
    specs = list(system.spec.networks.values())
    share = users / (len(everyone) * scale)

    networks: list[tuple[NetworkSpec, list[Profile]]] = []
    owed = 0.5
    for network, profiles in members.items():
        # A network that is due too few users is taken whole, or not at all.
        count = max(round(share * len(profiles)), min(len(profiles), _FEW_USERS))
        owed += scale * min(share * len(profiles) / count, 1)
        copies, owed = divmod(owed, 1)
        networks += [_thin(specs[network], profiles, count, system.capacity * scale)] * int(copies)
    if not networks:
        network, profiles = max(members.items(), key=lambda item: len(item[1]))
        networks = [_thin(specs[network], profiles, min(len(profiles), users), system.capacity * scale)]

    def offered(profiles: list[Profile]) -> float:
        return sum(each.arrival * system.services[each.service].mean for each in profiles)

    machines = system.capacity * sum(offered(profiles) for _, profiles in networks) / offered(everyone)
    capacity = max(round(machines), min(system.capacity * scale, _FEW_MACHINES, math.ceil(users / 3)))
    if share == 1:
        capacity, machines = system.capacity * scale, system.capacity * scale
    # Where the server's capacity binds, make up for having rounded it.
    binds = system.capacity < sum(specs[network].capacity for network in members)
    return _assemble(system, networks, capacity, capacity / machines if binds else 1.0)


def _thin(
    spec: NetworkSpec, profiles: list[Profile], count: int, server: int
) -> tuple[NetworkSpec, list[Profile]]:
    share = count / len(profiles)
    if share == 1:
        return spec, profiles
    machines = min(spec.capacity, server, len(profiles))
    capacity = max(math.ceil(machines * share), min(machines, _FEW_MACHINES, count // 3))
    busier = capacity / (machines * share)
    chosen = [profiles[int((place + 0.5) / share)] for place in range(count)]
    return replace(spec, capacity=capacity), [each._replace(arrival=each.arrival * busier) for each in chosen]


def _assemble(
    system: System, networks: list[tuple[NetworkSpec, list[Profile]]], capacity: int, busier: float
) -> System:
    services: dict[int, int] = {}
    buffers = {
        (str(network), str(user)): Profile(
            network,
            services.setdefault(each.service, len(services)),
            each.weight,
            min(each.arrival * busier, 1.0),
        )
        for network, (_, profiles) in enumerate(networks)
        for user, each in enumerate(profiles)
    }
    specs = {str(network): replace(spec, users={}) for network, (spec, _) in enumerate(networks)}
    return System(SystemSpec(capacity, specs), tuple(system.services[old] for old in services), buffers, {})


def _coarsen(system: System, stride: int) -> System:
    """The same system in slots `stride` times as long. Each user keeps its ratio of work to idleness."""
    services = tuple(_coarse_service(service, stride) for service in system.services)
    buffers = {}
    for key, profile in system.buffers.items():
        shrunk = services[profile.service].mean / system.services[profile.service].mean
        buffers[key] = profile._replace(arrival=1 / (1 + (1 / profile.arrival - 1) * shrunk))
    networks = {
        name: replace(network, resume_cost=network.resume_cost / stride)
        for name, network in system.spec.networks.items()
    }
    return System(SystemSpec(system.capacity, networks), services, buffers, {})


def _coarse_service(service: Service, stride: int) -> Service:
    """Sizes are rounded up or down at random, which keeps their mean, but never below one slot."""
    blocks = len(service.hazard) // stride + 3
    hazard = np.pad(service.hazard, (0, blocks * stride - len(service.hazard)), mode="edge")
    alive = np.cumprod(np.append(1, 1 - hazard[:-1])).reshape(blocks, stride).mean(axis=1)
    alive[0] = 1
    alive = alive[alive > 1e-200]
    tail = -math.expm1(stride * math.log1p(-min(float(hazard[-1]), 1 - 1e-16)))
    staying = alive[1:] / alive[:-1] if len(alive) == blocks else np.append(alive[1:], 0) / alive
    return Service(np.append(np.clip(1 - staying, 0, 1), tail))
