"""Numbers the kinds of buffer, since the iterative methods need a table for each."""

import numpy as np

from policies.arrays import Ints
from policies.base import Jobs
from policies.system import Profile, System


class Kinds:
    def __init__(self, system: System) -> None:
        distinct = dict.fromkeys([*system.buffers.values(), *system.newcomers.values()])
        self._numbers = {profile: number for number, profile in enumerate(distinct)}

    @property
    def profiles(self) -> list[Profile]:
        return list(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def of(self, jobs: Jobs) -> Ints:
        """Each job's position in `profiles`, which grows if a job is of a new kind."""
        fields = np.broadcast_arrays(jobs.network, jobs.service, jobs.weight, jobs.arrival)
        profiles = map(Profile, *(field.ravel().tolist() for field in fields))
        numbers = [self._numbers.setdefault(profile, len(self._numbers)) for profile in profiles]
        return np.array(numbers, dtype=np.int64).reshape(fields[0].shape)
