"""Each user's buffers and backlog in each network, and who may enter them."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field

from dispatcher.core.entities import Entry
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.settings import Settings
from policies.system import Profile, System

Key = tuple[str, str]


@dataclass(slots=True)
class Queue:
    """One user's open jobs in one network, each part oldest first."""

    competing: dict[Entry, None] = field(default_factory=dict)  # those that have a buffer
    backlog: OrderedDict[Entry, None] = field(default_factory=OrderedDict)

    def __len__(self) -> int:
        return len(self.competing) + len(self.backlog)

    def __iter__(self) -> Iterator[Entry]:
        yield from self.competing
        yield from self.backlog


class Buffers:
    def __init__(self) -> None:
        self.queues: dict[Key, Queue] = {}
        self.backlog: OrderedDict[Entry, None] = OrderedDict()  # of all users, oldest first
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
        if queue and len(queue) >= (buffers := network.buffers(job.user)) + network.backlog:
            raise Refused(
                "buffer_full",
                f"user {job.user!r} already has {len(queue)} open job(s) in network {job.network!r}, "
                f"whose backlog is {network.backlog} and where their `parallel` is {buffers}",
                retry_after=system.services[profile.service].mean * settings.slot,
            )
        if self.jobs >= settings.max_jobs:
            raise _limit("open_jobs", settings.max_jobs)
        if self.payload_bytes + len(job.payload) > settings.max_payload_bytes:
            raise _limit("open_bytes", settings.max_payload_bytes)
        if not queue and job.user not in network.users and len(self.unlisted) >= settings.max_unlisted_users:
            raise _limit("users", settings.max_unlisted_users)
        return profile

    def push(self, entry: Entry, listed: bool) -> Queue:
        """Add a job to the end of its user's backlog."""
        key = entry.job.network, entry.job.user
        queue = self.queues.get(key)
        if queue is None:
            queue = self.queues[key] = Queue()
            if not listed:
                self.unlisted.add(key)
        queue.backlog[entry] = self.backlog[entry] = None
        self.jobs += 1
        self.payload_bytes += len(entry.job.payload)
        return queue

    def promote(self, entry: Entry) -> None:
        """Give a job in the backlog a buffer."""
        queue = self.queues[entry.job.network, entry.job.user]
        del queue.backlog[entry], self.backlog[entry]
        queue.competing[entry] = None

    def pop(self, entry: Entry) -> Queue:
        """Remove a job, and return what is left of its user's."""
        key = entry.job.network, entry.job.user
        queue = self.queues[key]
        if entry in queue.competing:
            del queue.competing[entry]
        else:
            del queue.backlog[entry], self.backlog[entry]
        self.jobs -= 1
        self.payload_bytes -= len(entry.job.payload)
        if not queue:
            del self.queues[key]
            self.unlisted.discard(key)
        return queue

    def note_empty(self, key: Key, now: float, keep: int) -> None:
        self._emptied_at[key] = now
        if len(self._emptied_at) > keep:
            self._emptied_at.popitem(last=False)

    def take_idle_time(self, key: Key, now: float) -> float | None:
        emptied_at = self._emptied_at.pop(key, None)
        return None if emptied_at is None else max(0.0, now - emptied_at)


def _limit(name: str, value: int) -> Refused:
    return Refused("limit_reached", f"the dispatcher is at limits.{name} ({value})", retry_after=1.0)
