"""Getting an answer to its client through waits, proxies and slow readers."""

import asyncio
import time

import msgspec
from aiohttp import web

from dispatcher.api.bodies import json_response
from dispatcher.api.llm.shapes import Failure, Shapes, body_of
from dispatcher.api.port import DAEMON
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused

_STATUS_SECONDS = 1.0  # a stream's status line waits this long, so that a quick failure gets its own
_VERDICT_SECONDS = 0.1  # how often it looks again while the prompt may yet be refused
_BATCH_BYTES = 2**16


async def deliver_stream(request: web.Request, job: Job, shapes: Shapes) -> web.StreamResponse:
    response = _response(job)
    try:
        await _Stream(request, response, job, shapes).run()
    except (Failure, Refused) as error:
        if not response.prepared:
            return _refuse(job, error, shapes.path)
        if events := shapes.error_events(error):
            await response.write(events)
        else:
            _break_off(request)
    return response


async def deliver_whole(request: web.Request, job: Job, shapes: Shapes) -> web.StreamResponse:
    """The status waits for the outcome as long as a proxy would. A longer wait is filled with whitespace."""
    daemon, response = request.app[DAEMON], _response(job)
    due = time.monotonic() + daemon.config.http.status_timeout
    try:
        while not job.finished:
            if (left := due - time.monotonic()) > 0:
                await daemon.changed(job, left, lambda: not job.finished)
                continue
            due = time.monotonic() + daemon.config.http.keepalive
            if shapes.padding:
                await _send(request, response, "application/json", shapes.padding)
        content_type, body = shapes.whole()
    except (Failure, Refused) as error:
        if not response.prepared:
            return _refuse(job, error, shapes.path)
        await response.write(msgspec.json.encode(body_of(error, shapes.path)))
        _break_off(request)
        return response
    if not response.prepared:
        return web.Response(body=body, headers={"Content-Type": content_type, "X-Request-Id": job.id})
    await response.write(body)
    return response


class _Stream:
    """Each client is a position in the job's log, so a slow one holds no queue of its own."""

    def __init__(self, request: web.Request, response: web.StreamResponse, job: Job, shapes: Shapes) -> None:
        self._request = request
        self._response = response
        self._job = job
        self._shapes = shapes
        self._log, self._position = job.output, 0
        self._sent_at = time.monotonic()
        self._transport: asyncio.Transport | None = None  # once the head of a chunked response has gone out

    async def run(self) -> None:
        daemon, job = self._request.app[DAEMON], self._job
        keepalive = daemon.config.http.keepalive
        status_due = self._sent_at + _STATUS_SECONDS
        while True:
            due = self._sent_at + keepalive
            if job.output is not self._log:
                if self._position:
                    cause = "the machine was lost, and this request can't be resumed"
                    raise Failure(502, "job_restarted", cause)
                self._log = job.output
            if batch := self._take():
                await self._send(batch)
                if self._position < len(self._log):
                    await asyncio.sleep(0)  # catching up must not hold up the slot loop
            elif job.finished:
                await self._send(self._shapes.last_events())
                return
            elif (left := (due if self._response.prepared else min(due, status_due)) - time.monotonic()) > 0:
                await daemon.changed(job, left, self._pass_on)
            elif not self._shapes.content_type:  # a relayed stream's head has to wait for the engine's
                await daemon.changed(job, keepalive)
            elif time.monotonic() >= due:
                await self._send(self._shapes.idle())
            elif daemon.may_be_too_long(job):
                status_due = time.monotonic() + _VERDICT_SECONDS
            else:
                await self._send(b"")

    def _take(self) -> bytes:
        batch, log, position = bytearray(), self._log, self._position
        while position < len(log) and len(batch) < _BATCH_BYTES:
            batch += self._shapes.events(log[position])
            position += 1
        self._position = position
        return bytes(batch)

    def _pass_on(self) -> bool:
        """Write new output straight to a client that is keeping up. False leaves the rest to `run`."""
        transport, job = self._transport, self._job
        if not transport or transport.is_closing() or transport.get_write_buffer_size() > _BATCH_BYTES:
            return False
        if job.output is not self._log or job.finished:
            return False
        try:
            batch = self._take()
        except Exception:  # `run` will meet it too, and this is the slot loop
            return False
        if batch:
            transport.write(b"%x\r\n%b\r\n" % (len(batch), batch))
            self._sent_at = time.monotonic()
        return self._position == len(self._log)

    async def _send(self, data: bytes) -> None:
        was_begun = self._response.prepared
        await _send(self._request, self._response, self._shapes.content_type, data)
        if data or was_begun:
            self._sent_at = time.monotonic()
        if self._response.headers.get("Transfer-Encoding") == "chunked":
            self._transport = self._request.transport


def _response(job: Job) -> web.StreamResponse:
    # Without the second, nginx would hold the bytes back.
    return web.StreamResponse(
        headers={"Cache-Control": "no-cache", "X-Accel-Buffering": "no", "X-Request-Id": job.id}
    )


async def _send(request: web.Request, response: web.StreamResponse, content_type: str, data: bytes) -> None:
    if not response.prepared:
        response.headers["Content-Type"] = content_type
        await response.prepare(request)
    await response.write(data)


def _break_off(request: web.Request) -> None:
    """The status has gone out as 200. Leaving the body unended makes the client raise an error."""
    if request.transport is not None:
        request.transport.close()


def _refuse(job: Job, error: Failure | Refused, path: str) -> web.Response:
    if isinstance(error, Refused):
        raise error
    # The official clients would retry a 409 or a 502, but the job has had all its attempts.
    headers = {"X-Request-Id": job.id, "X-Should-Retry": "false"}
    return json_response(body_of(error, path), error.status, headers)
