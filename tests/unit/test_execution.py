"""One run of one job on a backend."""

import gc
import weakref
from unittest.mock import MagicMock

from dispatcher.agent.backends.simulated import Simulated
from dispatcher.agent.execution import Execution
from dispatcher.agent.instructions import Start


class Payload(dict):
    """A plain dict can't be referred to weakly."""


async def test_a_payload_is_freed_when_its_job_ends_without_the_collector():
    payload, state = Payload(seconds=0), MagicMock()
    watched, start = weakref.ref(payload), Start("a", 1, "ann", payload, 0.0, [], 100)
    execution = Execution(start, Simulated(Simulated.Options(), 1), state, None, lambda: None, lambda _: None)
    del payload, start
    gc.disable()
    try:
        await execution.task
        assert state.completed.called and watched() is None
    finally:
        gc.enable()
