"""Users' requests over MQTT. The topic names the user, so the broker's ACL is what authenticates."""

import asyncio
from collections.abc import Callable
from typing import Any

import msgspec

from dispatcher.api.bodies import parse_json
from dispatcher.api.errors import refusal_body
from dispatcher.api.port import Daemon
from dispatcher.api.rate import RateLimiter
from dispatcher.api.views import JobRequest, convert, job_view
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused


class _AboutJob(msgspec.Struct, forbid_unknown_fields=True):
    id: str


class MqttIntake:
    def __init__(self, daemon: Daemon, reply: Callable[[str, bytes], None]) -> None:
        self._daemon = daemon
        self._reply = reply
        self._rate = RateLimiter()
        self._tasks: set[asyncio.Task[None]] = set()

    def receive(self, user: str, message: bytes) -> None:
        reply: dict[str, Any] = {}
        try:
            request = convert(parse_json(message, self._daemon.config.limits), dict[str, Any])
            if "ref" in request:
                reply["ref"] = request.pop("ref")
            self._admit(user)
        except Refused as refusal:
            self._send(user, reply | _refusal(refusal))
            return
        task = asyncio.create_task(self._answer(user, request, reply))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def announce(self, job: Job) -> None:
        self._send(job.user, {"job": job_view(self._daemon, job)})

    def _admit(self, user: str) -> None:
        config = self._daemon.config
        self._rate.spend(("user", user), config.limits.requests_per_second)
        if config.auth and not config.auth.trust_broker:
            raise Refused("forbidden", "with auth on, MQTT requests need auth.trust_broker: true")
        if len(self._tasks) >= config.limits.connections:
            message = f"more requests are under way than limits.connections ({config.limits.connections})"
            raise Refused("limit_reached", message, retry_after=1.0)

    async def _answer(self, user: str, request: dict[str, Any], reply: dict[str, Any]) -> None:
        try:
            reply["job"] = job_view(self._daemon, await self._act(user, request))
        except Refused as refusal:
            reply |= _refusal(refusal)
        self._send(user, reply)

    async def _act(self, user: str, request: dict[str, Any]) -> Job:
        action = request.pop("action", "submit")
        if action == "submit":
            body = convert(request, JobRequest)
            if body.user not in (None, user):
                raise Refused("forbidden", f"this topic belongs to {user!r}, not {body.user!r}")
            return await self._daemon.submit(body.submission(user, "mqtt", self._daemon.salt_for(user, user)))
        if action not in ("get", "cancel"):
            raise Refused("invalid_request", "`action` must be submit, get or cancel")
        job = await self._daemon.get(convert(request, _AboutJob).id)
        if job is None or job.user != user:
            raise Refused("not_found", "there is no such job")
        if action == "cancel":
            await self._daemon.cancel(job)
        return job

    def _send(self, user: str, reply: dict[str, Any]) -> None:
        self._reply(user, msgspec.json.encode(reply))


def _refusal(refusal: Refused) -> dict[str, Any]:
    body = refusal_body(refusal)
    return body if refusal.retry_after is None else {**body, "retry_after": refusal.retry_after}
