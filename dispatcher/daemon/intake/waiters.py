"""Requests that wait for something to happen to a job."""

import asyncio
from collections.abc import Callable

from dispatcher.core.jobs.refusal import Refused


class Waiters:
    def __init__(self) -> None:
        self._by_job: dict[str, dict[asyncio.Future[bool], Callable[[], bool] | None]] = {}
        self._closed: str | None = None

    async def wait(
        self, job_id: str, timeout: float | None = None, handle: Callable[[], bool] | None = None
    ) -> bool:
        """True when woken, False on timeout. The wait goes on for as long as `handle` returns True."""
        if self._closed:
            raise Refused("unavailable", self._closed, retry_after=1.0)
        loop = asyncio.get_running_loop()
        future: asyncio.Future[bool] = loop.create_future()
        futures = self._by_job.setdefault(job_id, {})
        futures[future] = handle
        timer = None if timeout is None else loop.call_later(timeout, _time_out, future)
        try:
            return await future
        finally:
            if timer:
                timer.cancel()
            if self._by_job.get(job_id) is futures:
                del futures[future]
                if not futures:
                    del self._by_job[job_id]

    def __contains__(self, job_id: str) -> bool:
        return job_id in self._by_job

    def wake(self, job_id: str) -> None:
        if futures := self._by_job.get(job_id):
            for future, handle in futures.items():
                try:
                    if not future.done() and not (handle and handle()):
                        future.set_result(True)
                except Exception as error:  # it belongs to the one who waits, and not to the slot loop
                    future.set_exception(error)

    def refuse(self, job_id: str, refusal: Refused) -> None:
        for future in self._by_job.pop(job_id, ()):
            if not future.done():
                future.set_exception(refusal)

    def close(self, message: str) -> None:
        """Refuse those who wait, and those who come later."""
        self._closed = message
        self.refuse_all(message)

    def refuse_all(self, message: str) -> None:
        for job_id in list(self._by_job):
            self.refuse(job_id, Refused("unavailable", message, retry_after=1.0))


def _time_out(future: asyncio.Future[bool]) -> None:
    if not future.done():
        future.set_result(False)
