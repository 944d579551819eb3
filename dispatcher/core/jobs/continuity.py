"""What a request takes over from earlier ones: its session, and the place of a client that gave up."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

from dispatcher.core.entities import Entry, Network
from dispatcher.core.jobs.job import State

_RETRY_SECONDS = 120.0  # clients back off for up to about a minute before they ask again
_MOST_PLACES = 4096


class _Place(NamedTuple):
    left_at: float
    ranked_from: float
    since: float


class Continuity:
    def __init__(self, networks: Mapping[str, Network]) -> None:
        self._networks = networks
        self._places: OrderedDict[Hashable, _Place] = OrderedDict()

    def arrive(self, entry: Entry, now: float) -> None:
        job, generation = entry.job, entry.generation
        assert generation is not None
        self._networks[job.network].traffic.arrive(generation, now)
        place = self._places.pop(_request(entry), None) if self._places else None
        if place and now - place.left_at < _RETRY_SECONDS:
            entry.ranked_from, entry.since = place.ranked_from, place.since

    def leave(self, entry: Entry, outcome: State, now: float) -> None:
        """Call it before the outcome is copied, since it completes the job's `usage`."""
        job, generation = entry.job, entry.generation
        assert generation is not None
        if job.usage and generation.written:  # or else the count of an earlier run or daemon stands
            job.usage = job.usage._replace(output_tokens=generation.written)
        if job.usage and (session := generation.session) and session.calls > 1:
            job.usage = job.usage._replace(session=session.name, gap=session.gap)
        ending = job.usage.ending if job.usage else None
        self._networks[job.network].traffic.leave(generation, ending, outcome == "completed", now)
        if outcome == "cancelled" and not generation.written:
            self._places[_request(entry)] = _Place(now, entry.ranked_from, entry.since)
            if len(self._places) > _MOST_PLACES:
                self._places.popitem(last=False)


def _request(entry: Entry) -> Hashable:
    job = entry.job
    assert job.prompt is not None
    return job.network, job.user, job.prompt.size, tuple(job.prompt.blocks[-1:])
