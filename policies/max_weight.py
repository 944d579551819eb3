"""The two max-weight policies."""

from policies.arrays import Floats
from policies.base import Jobs
from policies.lookup import ServiceTable, TabledPolicy


def drift_weight(table: ServiceTable, jobs: Jobs) -> Floats:
    """w·(a+1)·h(x): the weighted age that serving the job for one slot is expected to remove."""
    return table.hazard.take(table.position(jobs.service, jobs.processed)) * (jobs.age + 1) * jobs.weight


class Mwl(TabledPolicy):
    """Minimises the one-slot Lyapunov drift."""

    def score(self, jobs: Jobs) -> Floats:
        return drift_weight(self.table, jobs)


class Mwh(TabledPolicy):
    """Weight times age."""

    def score(self, jobs: Jobs) -> Floats:
        return jobs.weight * jobs.age
