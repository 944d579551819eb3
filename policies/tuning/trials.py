"""Runs several policies side by side, on the same draws."""

from collections.abc import Callable

import numpy as np

from policies.arrays import Floats
from policies.base import Policy
from policies.batch_simulator import Batch, Draws
from policies.batch_simulator.plan import STEP_CELLS
from policies.tuning.model import Model

_MAX_CELLS = 24_000  # larger arrays fall out of the cache

Spend = Callable[[int], None]


class Trials:
    """A batch whose replications repeat in lanes. Work is counted in cells: one buffer for one slot.

    It has as many replications as leave room for `slots` slots within the `budget`, but no fewer
    than `replications`; `self.slots` is what the budget then allows.
    """

    def __init__(
        self, model: Model, *, lanes: int, replications: int, slots: int, budget: int, seed: int, spend: Spend
    ) -> None:
        width = len(model.system.buffers) * lanes
        self.replications = max(replications, min(budget // slots - STEP_CELLS, _MAX_CELLS) // width)
        self._step_cost = STEP_CELLS + width * self.replications
        self.slots = budget // self._step_cost
        self._model, self._spend = model, spend
        self._draws = Draws(model.system, replications=self.replications, seed=seed, lanes=lanes)
        self._batch: Batch | None = None

    def run(self, policy: Policy, *, warmup: int, slots: int) -> Floats:
        """Goes on for `slots` slots, `warmup` included. The weighted age, as (lanes, replications)."""
        system = self._model.system
        self._batch = self._batch or Batch(system, policy, self._draws, guards=self._model.guards)
        self._batch.policy = policy
        age = np.zeros(self._draws.shape, dtype=np.int64)
        for slot in range(slots):
            charged = self._batch.step().age
            if slot >= warmup:
                age += charged
            self._spend(self._step_cost)
        total: Floats = (age * system.weight[:, None]).sum(axis=0)
        return total.reshape(-1, self.replications) / (slots - warmup)
