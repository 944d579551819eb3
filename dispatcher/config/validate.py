"""Loads the daemon's config, and makes sure that its policy suits it."""

import dataclasses
import difflib
from pathlib import Path

from dispatcher.config.daemon import Config
from dispatcher.config.kind import daemon_document
from dispatcher.config.loader import Document
from dispatcher.config.system import policy_spec, system_spec
from policies.base import PolicyError
from policies.learning import Learner
from policies.registry import build_policy, policy_names
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec

_SMALLEST_SYSTEM = SystemSpec(1, {"": NetworkSpec(1, Service.geometric(1.0), {"": UserSpec(1.0, 1.0)})})


def load_daemon_config(path: Path) -> Config:
    """Raises `ConfigError`."""
    return validate_daemon_config(daemon_document(path))


def validate_daemon_config(document: Document) -> Config:
    config = document.validate(Config)
    policy = policy_spec(config)
    if policy.name == "ngm" and policy.method == "closed-form":
        return config  # it suits every system, and building it would solve its LP
    if policy.method == "iterative":
        # The real build is slow. The smallest shows whether the policy has that method.
        policy, system = dataclasses.replace(policy, y_max=None), _SMALLEST_SYSTEM
    else:
        system = system_spec(config)
    try:
        build_policy(policy, Learner().system(system))
    except PolicyError as error:
        names = policy_names()
        close = [] if policy.name in names else difflib.get_close_matches(policy.name.lower(), names, n=1)
        message = f"{error} Did you mean {close[0]!r}?" if close else str(error)
        raise document.error(("policy",), message) from None
    return config
