"""The paper's model, simulated over many replications at once.

Each replication first warms up, uncounted, for five times the size of a long job plus ten times an estimate
of the longest wait. Requests of the same slot come in random order. Ties go to the running job, and then to
the one that came first.
"""

from policies.batch_simulator.batch import Batch, Slot
from policies.batch_simulator.draws import Draws
from policies.batch_simulator.measure import Outcome, simulate
from policies.batch_simulator.plan import Plan, plan_run

__all__ = ["Batch", "Draws", "Outcome", "Plan", "Slot", "plan_run", "simulate"]
