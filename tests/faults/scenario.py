"""What a seed decides before the run begins: the system, and how bad the weather is."""

import random
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from dispatcher.core.settings import Plan
from policies.base import Guards, PolicySpec
from policies.learning import Learner
from policies.registry import build_policy
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec

SLOT = 0.5
USERS = ("ann", "bob", "cy", "guest")  # a plan lists only some

# Shares of the lease. At their worst, an agent's work ends at 0.8 / 0.92 + 0.03 = 0.90 of it,
# and the daemon gives that work away at (1 - 0.05) / 1.03 = 0.92.
AGENT_DRIFT = 0.08
DAEMON_DRIFT = 0.03
DAEMON_JUMP = 0.05
KILL_TIME = 0.03

_POLICIES = ("wimwf", "wimwf", "whittle", "mwl", "mwh", "ngm", "fifo", "round-robin", "priced")
_PLANS = 48  # for each set of networks; few enough to build once and share between seeds
_MODES = ("portable", "pinned", "atomic")


class Served(NamedTuple):
    """One of an agent's offers, as it is set up."""

    name: str  # empty if it is the agent's only one
    network: str
    slots: int
    engine: str = ""
    machine: str = ""


@dataclass(frozen=True)
class Scenario:
    networks: tuple[str, ...]
    agents: dict[str, tuple[Served, ...]]
    modes: tuple[str, ...]
    engines: bool  # most jobs are generations, and most agents count tokens
    connected: float  # the share of generations that live with their connection
    commits: float  # the share of portable jobs that decline a pause, or pass their last checkpoint
    lease: float
    max_attempts: int
    storm_seconds: float
    jobs: int
    faults: int
    link_rate: float  # bytes a second, each way, between an agent and the broker
    loss: float  # this and the rest are chances
    repeat: float
    delay: float
    spite: float  # of a further fault just after the daemon changes something
    slowness: float  # of a write, or of work that is told to stop
    bulk: float  # of a large payload, result or log


def draw_scenario(chance):
    networks = ("chat", "code", "batch")[: chance.choice((1, 1, 1, 2, 2, 3))]
    served = networks + tuple(
        chance.choices(networks, k=chance.randint(len(networks) == 1, 3 - len(networks)))
    )
    engines = chance.random() < 0.5
    return Scenario(
        networks=networks,
        agents=_draw_agents(chance, networks, served),
        modes=chance.choice((_MODES, _MODES, _MODES[:1], _MODES[:1], _MODES[2:] if engines else _MODES[1:2])),
        engines=engines,
        commits=chance.choice((0, 0.3, 0.9)),
        connected=chance.choice((0, 0.5, 1)),
        lease=chance.choice((3.0, 3.0, 5.0, 10.0)),
        max_attempts=chance.choice((1, 2, 3, 5)),
        storm_seconds=chance.uniform(6, 20),
        jobs=chance.randint(4, 14),
        faults=chance.randint(2, 12),
        loss=chance.choice((0, 0.03, 0.1, 0.3)),
        repeat=chance.choice((0, 0.1)),
        delay=chance.choice((0, 0.05, 0.3)),
        spite=chance.choice((0, 0.05, 0.2)),
        slowness=chance.choice((0, 0.1, 0.5)),
        bulk=chance.choice((0, 0, 0.15)),
        link_rate=chance.choice((1e9, 250_000, 60_000)),
    )


def _draw_agents(chance, networks, served):
    agents = {
        f"m{n}": (Served("", network, chance.choice((1, 1, 2, 3))),) for n, network in enumerate(served)
    }
    (first,), (second,) = agents["m0"], agents["m1"]
    if len(networks) > 1 and chance.random() < 0.25:  # two agents on one machine
        agents["m0"] = (first._replace(machine="shared"),)
        agents["m1"] = (second._replace(machine="shared", slots=first.slots),)
    elif chance.random() < 0.5:  # one agent for several models, on one engine or two
        slots = {"e0": first.slots, "e1": chance.choice((1, 2))}
        models = [(first.network, "e0")]
        models += [
            (chance.choice(networks), chance.choice(("e0", "e0", "e1"))) for _ in range(chance.randint(1, 3))
        ]
        agents["m0"] = tuple(
            Served(f"{network}-{engine}", network, slots[engine], engine)
            for network, engine in dict.fromkeys(models)
        )
    return agents


def draw_plan(chance, scenario, priced=0.6):
    return _plan(scenario.networks, chance.randrange(_PLANS), scenario.engines and chance.random() < priced)


@cache
def _plan(networks, number, priced):
    chance = random.Random(f"{networks} {number}")
    policy = "priced" if priced else _POLICIES[number % len(_POLICIES)]
    services = [Service.geometric(0.4)]
    if policy != "whittle":
        services += [Service.from_pmf((0.2, 0.3, 0.5)), None]
    # Beside a far heavier user, `ngm` would hold a light one's jobs for longer than a run lasts.
    weights = (1, 3, 20) if policy == "ngm" else (1, 3, 20, 5000)
    specs = {name: _network(chance, services, weights) for name in chance.sample(networks, len(networks))}
    system = Learner().system(SystemSpec(chance.choice((1, 2, 2, 3, 5)), specs))
    guards = chance.choice((Guards(), Guards(), Guards(min_run=2, margin=0.2), Guards(max_wait=4)))
    return Plan(system, build_policy(PolicySpec(policy), system), replace(guards, live=True))


def _network(chance, services, weights):
    listed = [USERS[0], *chance.sample(USERS[1:-1], chance.choice((1, 2, 2)))]
    return NetworkSpec(
        capacity=chance.choice((1, 1, 2, 3)),
        service=chance.choice(services),
        users={user: UserSpec(chance.choice(weights), chance.choice((0.3, None))) for user in listed},
        default_user=chance.choice((None, UserSpec(2, 0.2), UserSpec(2))),
        backlog=chance.choice((0, 1, 3)),
        resume_cost=chance.choice((0, 0, 0.1)),
        parallel=chance.choice((1, 1, 3)),
    )
