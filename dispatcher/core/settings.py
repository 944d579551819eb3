"""What the core is told before any event."""

from dataclasses import dataclass, field

from dispatcher.beliefs.files import Terms
from policies.base import Guards, Policy
from policies.system import System


@dataclass(frozen=True)
class Settings:
    """Times are in seconds."""

    slot: float
    lease: float = 10.0
    epoch: int = 1
    max_attempts: int = 5
    max_jobs: int = 2**62
    max_payload_bytes: int = 2**62  # over all open jobs
    max_unlisted_users: int = 100_000
    max_output_bytes: int = 0  # of one job; 0 for no limit
    share_caches: bool = False  # engines are sent no salt for each user
    saving: Terms = field(default_factory=Terms)


@dataclass(frozen=True)
class Plan:
    """How to rank jobs. It is built away from the slot loop and swapped in whole."""

    system: System
    policy: Policy
    guards: Guards = field(default_factory=Guards)
