"""Small systems and jobs, for testing policies without a config."""

import json
from pathlib import Path

import numpy as np

from dispatcher.config.daemon import Config
from dispatcher.config.loader import load
from dispatcher.config.system import system_spec
from policies.base import Jobs, PolicySpec
from policies.learning import Learner
from policies.registry import build_policy
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec

ROOT = Path(__file__).parents[2]
SCENARIOS = ROOT / "examples" / "scenarios"
REFERENCE_AGES = json.loads((ROOT / "tests" / "data" / "ages.json").read_text())


def scenario(name):
    return Learner().system(system_spec(load(SCENARIOS / f"{name}.yaml", Config)))


def one_network(service=(0.2, 0.3, 0.5), users=((1, 0.5),), capacity=1, **settings):
    """`service` is a pmf or a `Service`, or None to be learned. `users` are (weight, arrival) pairs."""
    if not isinstance(service, Service | None):
        service = Service.from_pmf(service)
    named = {f"u{number}": UserSpec(*user) for number, user in enumerate(users)}
    return Learner().system(SystemSpec(capacity, {"net": NetworkSpec(capacity, service, named, **settings)}))


def policy(name, system=None, **settings):
    return build_policy(PolicySpec(name, **settings), system or one_network())


def jobs(age, **given):
    """Waiting jobs of these ages. Any other field may be one value or one for each job."""
    fields = {"age": age, "processed": 0, "weight": 1.0, "arrival": 0.5, "network": 0, "service": 0}
    fields |= {"running": False, "stint": 0, **given}
    return Jobs(**dict(zip(fields, np.broadcast_arrays(*map(np.atleast_1d, fields.values())), strict=True)))
