"""The Whittle index in closed form, for any service distribution. docs/concepts/closed-form.md has the proof.

Every argument may be an array, and they broadcast together. `mean` is E[Y] and `pairs` is E[Y(Y-1)/2].
"""

import numpy as np

from policies.arrays import Floats


def whittle_index(
    theta: Floats, weight: Floats, arrival: Floats, mean: Floats | float, pairs: Floats | float
) -> Floats:
    """W(theta): the price of a slot at which a job with `age + residual = theta` is just worth serving.

    Not floored: with heavy tails it is negative for the youngest jobs.
    """
    cycle = 1 / arrival + (mean - 1)
    excess = theta - mean
    wait = np.maximum(np.ceil(excess), 0.0)
    index: Floats = (wait * (excess + 0.5 * (1 - wait)) + theta * cycle - pairs) * (weight / mean)
    return index


def best_response(
    price: Floats, weight: Floats, arrival: Floats, mean: Floats | float, pairs: Floats | float
) -> tuple[Floats, Floats]:
    """The inverse of `whittle_index`: theta at this price, and the slots that a new job should wait."""
    cycle = 1 / arrival + (mean - 1)
    target = price * mean / weight + pairs
    # The wait is the least whole t with t(t+1)/2 + t·cycle >= surplus. This root doesn't cancel at tiny p.
    surplus = np.maximum(target - mean * cycle, 0.0)
    slope = cycle + 0.5
    wait = np.ceil(2 * surplus / (np.hypot(slope, np.sqrt(2 * surplus)) + slope))
    return (target + wait * (mean + 0.5 * (wait - 1))) / (wait + cycle), wait
