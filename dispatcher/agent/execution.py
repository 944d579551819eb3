"""One run of one job on the backend, and how it ended."""

import asyncio
import logging
import traceback
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec

from dispatcher.agent.backend import Backend, Busy, Counts, JobFailed, JobLost, Work, too_large
from dispatcher.agent.cadence import Cadence
from dispatcher.agent.clock import now
from dispatcher.agent.instructions import Start
from dispatcher.agent.state import AgentState

log = logging.getLogger(__name__)


class Execution:
    """Tells `state` what the backend does. `on_change` follows each event; `on_end` follows the last."""

    def __init__(
        self,
        start: Start,
        backend: Backend,
        state: AgentState,
        cadence: Cadence,
        on_change: Callable[[], None],
        on_end: Callable[["Execution"], None],
    ) -> None:
        self.job = start.job
        self.fault: str | None = None  # why the machine lost the job
        self._backend = backend
        self._state = state
        self._on_change = on_change
        self._on_end = on_end
        job = state.jobs[start.job]
        self._work = Work(
            start.job,
            start.user,
            start.payload,
            start.processed,
            start.output,
            start.output_limit,
            self._emit,
            count=self._count,
            # A first token must not wait.
            next_report=lambda: cadence.next_report() if job.written > 1 else None,
            slot=start.slot,
            context=start.context,
            commit=self._commit,
            route=start.route,
        )
        self._failure: JobFailed | None = None
        self._blameless = False
        self._busy: Busy | None = None
        self._ended = False
        self._stopping = False
        self._signal: asyncio.Task[None] | None = None
        self.task = asyncio.create_task(self._run(), name=f"job-{start.job}")
        self.task.add_done_callback(lambda _: self._end())

    def stop(self) -> None:
        if not self._stopping:  # a second cancellation would interrupt the backend's cleanup
            self._stopping = True
            self.task.cancel()

    def pause(self) -> None:
        self._send(self._pause)

    def freeze(self) -> None:
        self._send(self._freeze)

    def thaw(self) -> None:
        self._send(lambda: self._backend.thaw(self._work))

    def share_estimates(self) -> None:
        self._state.estimated(self.job, self._work.resume_cost, self._work.overhead)

    async def _run(self) -> None:
        try:
            result, error = await self._backend.run(self._work), None
        except JobFailed as failure:
            result, error = failure.result, str(failure) or "the job failed"
            self._failure = failure
        except Busy as busy:
            self._busy = busy
            log.info("backend_busy", extra={"job": self.job, "reason": str(busy)})
            self._end()
            return
        except Exception as fault:
            self._blame_machine(fault)
            self._end()
            return
        try:
            encoded = _encode(result, "result")
        except JobFailed as failure:
            encoded, error = b"null", error or str(failure)
        # Not left to the task's callback, a turn later: a job that ends at once needs only one report.
        self._end(encoded, error)

    def _emit(self, piece: Any) -> None:
        if self._ended:
            return
        if not self._state.emitted(self.job, _encode(piece, "output")):
            raise JobFailed(too_large("the output", self._work.output_limit))
        self._on_change()

    def _count(self, counts: Counts) -> None:
        if not self._ended:
            self._state.counted(self.job, counts)
            self._on_change()

    def _commit(self, reason: str = "") -> None:
        if not self._ended:
            self._state.committed(self.job, reason)
            self._on_change()

    async def _pause(self) -> None:
        await self._backend.prepare_pause(self._work)
        if not self._ended and self._state.jobs[self.job].may_decline:
            self.stop()

    async def _freeze(self) -> None:
        await self._backend.freeze(self._work)
        if not self._ended:
            self._state.frozen(self.job, now())
            self._on_change()

    def _send(self, signal: Callable[[], Awaitable[None]]) -> None:
        async def after(previous: asyncio.Task[None] | None) -> None:
            if previous:
                await previous
            try:
                await signal()
            except Exception as fault:
                self._blame_machine(fault)
                self.stop()

        self._signal = asyncio.create_task(after(self._signal))

    def _blame_machine(self, fault: Exception) -> None:
        expected = isinstance(fault, JobLost)
        self.fault = (expected and str(fault)) or f"the backend raised {type(fault).__name__}"
        self._blameless = isinstance(fault, JobLost) and fault.blameless
        details = {"job": self.job, "reason": self.fault}
        if not expected:  # only the frames: the message may quote the payload
            details["frames"] = "".join(traceback.format_tb(fault.__traceback__))
        log.warning("job_lost", extra=details)

    def _end(self, result: bytes | None = None, error: str | None = None) -> None:
        if self._ended:
            return
        self._ended = True
        if self._signal:
            self._signal.cancel()
        self.share_estimates()
        if self._busy:
            self._state.turned_away(self.job, str(self._busy), self._busy.retry_after, now())
        elif result is None:
            self._state.stopped(self.job, now(), self.fault, self._blameless)
        elif error is None:
            self._state.completed(self.job, result, now(), self._work.ending)
        else:
            why = self._failure or JobFailed(error)
            self._state.failed(self.job, error, result, now(), why.too_long, why.blameless, why.doubtful)
        # The work and this object refer to each other, so a long prompt would stay until the next collection.
        self._work.payload, self._work.output = None, ()
        self._on_end(self)


def _encode(value: Any, what: str) -> bytes:
    try:
        return msgspec.json.encode(value)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise JobFailed(f"the backend's {what} can't be written as JSON ({type(error).__name__})") from None
