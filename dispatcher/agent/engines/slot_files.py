"""The steps of a transfer on llama.cpp, which writes a slot to a file if it has a `--slot-save-path`."""

import logging
from collections.abc import Awaitable, Callable

from dispatcher.agent.engines.errors import NO_ANSWER, EngineError
from dispatcher.model_apis.request import Json
from dispatcher.protocol.disk import Outcome, Step

log = logging.getLogger(__name__)

# Posts one of the engine's actions, for the step's slot and file.
Act = Callable[[str, Step], Awaitable[Json]]


async def carry_out(steps: list[Step], may_take: Callable[[Step], bool], act: Act) -> list[Outcome]:
    outcomes: list[Outcome] = []
    for step in steps:
        # After a failed save, an emptying would probably fail too, and would erase what wasn't saved.
        is_in_vain = step.action == "empty" and any(one.state == "failed" for one in outcomes)
        try:
            outcomes.append(
                await _take(step, act) if may_take(step) and not is_in_vain else Outcome("skipped")
            )
        except NO_ANSWER as error:
            log.warning("transfer_failed", extra={"action": step.action, "reason": _cause(error)})
            outcomes.append(Outcome("failed"))
    return outcomes


async def _take(step: Step, act: Act) -> Outcome:
    if step.action == "restore":
        answer = await act("restore", step)
        return Outcome("done", answer["n_restored"], answer["n_read"], answer["timings"]["restore_ms"] / 1000)
    if step.action == "empty":
        # No route deletes a file, but an erased slot that is saved over one leaves a few bytes.
        await act("erase", step)
    answer = await act("save", step)
    if step.action == "save" and not answer["n_written"]:  # older builds answer 200 when the disk is full
        raise EngineError("/slots", 507, "nothing was written")
    return Outcome("done", answer["n_saved"], answer["n_written"], answer["timings"]["save_ms"] / 1000)


def _cause(error: Exception) -> str:
    """Its messages about files quote no prompt."""
    return error.detail if isinstance(error, EngineError) else str(error)
