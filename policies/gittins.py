"""The Gittins index: the best chance of finishing per slot of service that a job can offer."""

import numpy as np

from policies.arrays import Floats
from policies.service import Service


def gittins_index(service: Service) -> Floats:
    """G(x) = max over n of P(Y <= x+n | Y > x) / E[min(Y-x, n) | Y > x], as long as the hazards.

    Works backwards over a stack of stretches. Each is merged at most once, so the time is linear.
    """
    tail = float(service.hazard[-1])
    index = [tail]
    stretches = [(1.0, 1 / tail)]  # given that a job enters one: its chance to finish, its slots there
    for finish in service.hazard[-2::-1].tolist():
        slots = 1.0
        while stretches and stretches[-1][0] * slots >= finish * stretches[-1][1]:
            later_finish, later_slots = stretches.pop()
            finish, slots = finish + (1 - finish) * later_finish, slots + (1 - finish) * later_slots
        stretches.append((finish, slots))
        index.append(finish / slots)
    return np.array(index[::-1])
