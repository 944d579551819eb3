"""The policies that know nothing of weights or job sizes."""

import numpy as np

from policies.arrays import Floats
from policies.base import Jobs, Policy

_MID_TURN = 1e18  # longer than any wait


class Fifo(Policy):
    """Oldest first, each job to its end."""

    preemptive = False

    def score(self, jobs: Jobs) -> Floats:
        return jobs.age.astype(np.float64)


class RoundRobin(Policy):
    """Longest wait first. Running jobs yield to any waiting job, the longest-running first."""

    def score(self, jobs: Jobs) -> Floats:
        # Of equal waits, the job that never ran goes first, or a job just paused could retake its own place.
        waiting = jobs.stint + np.where(jobs.processed == 0, 1.5, 1.0)
        score = np.where(jobs.running, 1 / (jobs.stint + 2.0), waiting)
        if jobs.resume_cost is None:
            return score
        # A turn must outlast the cost of taking it, or jobs would swap for ever and none advance.
        return np.where(jobs.running & (jobs.stint < 2 * jobs.resume_cost), _MID_TURN, score)
