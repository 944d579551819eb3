"""The prices of saving a session to its engine's disk.

Every slot stands still during a save. That loss is sure, while the gain comes only if the session is lost
from memory and then returns. A restore's gain is nearly sure, so it takes the place of a prefill that is much
longer.
"""

from collections.abc import Sequence

from dispatcher.plan import constants as k
from dispatcher.plan.snapshot import Request, Save


def pays_now(saves: Sequence[Save], request: Request, seconds: float, others: float) -> bool:
    """Before this request, which takes so many seconds, displaces them. `others` is the engine's price.

    The prefill that is spared would have delayed a call like this one, and as many others as there are now.
    """
    stall = sum(one.seconds for one in saves)
    if stall < k.LEAD_SECONDS:  # nobody notices it, however heavy
        return sum(one.chance * one.spares for one in saves) > k.PAUSE_MARGIN * stall
    gain = sum(one.chance * one.spares * (one.weight * (seconds + one.spares / 2) + others) for one in saves)
    return gain > k.PAUSE_MARGIN * stall * (request.weight * (request.age + seconds) + others)


def pays_to_stop(spared: float) -> bool:
    """A prefill, for a restore that spares so many seconds. The engine first ends its present step."""
    return spared > k.PAUSE_MARGIN * k.LEAD_SECONDS


def idle_wait(save: Save) -> float | None:
    """For how long an engine must be idle before this save, or None if it isn't worth the writing.

    A request that comes during a save waits for it. The longer an engine has been idle, the less likely that
    is.
    """
    if save.chance * save.spares <= k.PAUSE_MARGIN * save.seconds:
        return None
    return max(k.LOOK_SECONDS, k.FEW * save.seconds)
