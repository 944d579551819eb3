"""One buffer per network and user, and who may enter it."""

from collections import OrderedDict, deque

from dispatcher.core.entities import Entry
from dispatcher.core.job import Job
from dispatcher.core.refusal import Refused
from dispatcher.core.settings import Settings
from policies.system import Profile, System

Key = tuple[str, str]


class Buffers:
    """The first job of a buffer competes for machines. The rest are its backlog."""

    def __init__(self) -> None:
        self.queues: dict[Key, deque[Entry]] = {}
        self.jobs = 0
        self.payload_bytes = 0
        self.unlisted: set[Key] = set()
        self._emptied_at: OrderedDict[Key, float] = OrderedDict()

    def admit(self, job: Job, system: System, settings: Settings) -> Profile:
        """The job's profile, or `Refused`."""
        key = job.network, job.user
        network = system.spec.networks.get(job.network)
        if network is None:
            raise Refused("unknown_network", f"there is no network named {job.network!r}")
        profile = system.profile(*key)
        if profile is None:
            raise Refused(
                "unknown_user",
                f"user {job.user!r} isn't listed in network {job.network!r}, which has no default_user",
            )
        queue = self.queues.get(key)
        if queue and len(queue) > network.backlog:
            raise Refused(
                "buffer_full",
                f"user {job.user!r} already has {len(queue)} open job(s) in network {job.network!r}, "
                f"whose backlog is {network.backlog}",
                retry_after=system.services[profile.service].mean * settings.slot,
            )
        if self.jobs >= settings.max_jobs:
            raise _limit("open_jobs", settings.max_jobs)
        if self.payload_bytes + len(job.payload) > settings.max_payload_bytes:
            raise _limit("open_bytes", settings.max_payload_bytes)
        if not queue and job.user not in network.users and len(self.unlisted) >= settings.max_unlisted_users:
            raise _limit("users", settings.max_unlisted_users)
        return profile

    def push(self, entry: Entry, listed: bool) -> bool:
        """Add a job, and say whether it is first in its buffer."""
        key = entry.job.network, entry.job.user
        queue = self.queues.get(key)
        if queue is None:
            queue = self.queues[key] = deque()
            if not listed:
                self.unlisted.add(key)
        queue.append(entry)
        self.jobs += 1
        self.payload_bytes += len(entry.job.payload)
        return len(queue) == 1

    def pop(self, entry: Entry) -> Entry | None:
        """Remove a job, and return the one that is first in its buffer now."""
        key = entry.job.network, entry.job.user
        queue = self.queues[key]
        queue.remove(entry)
        self.jobs -= 1
        self.payload_bytes -= len(entry.job.payload)
        if queue:
            return queue[0]
        del self.queues[key]
        self.unlisted.discard(key)
        return None

    def note_empty(self, key: Key, now: float, keep: int) -> None:
        self._emptied_at[key] = now
        if len(self._emptied_at) > keep:
            self._emptied_at.popitem(last=False)

    def take_idle_time(self, key: Key, now: float) -> float | None:
        emptied_at = self._emptied_at.pop(key, None)
        return None if emptied_at is None else max(0.0, now - emptied_at)


def _limit(name: str, value: int) -> Refused:
    return Refused("limit_reached", f"the dispatcher is at limits.{name} ({value})", retry_after=1.0)
