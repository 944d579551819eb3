"""The paper's model, simulated over many replications at once."""

from policies.simulation.batch import Batch, Slot
from policies.simulation.draws import Draws
from policies.simulation.measure import Outcome, simulate
from policies.simulation.plan import Plan, plan_run

__all__ = ["Batch", "Draws", "Outcome", "Plan", "Slot", "plan_run", "simulate"]
