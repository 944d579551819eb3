"""The jobs API."""

import re
import time
from typing import cast

from aiohttp import web

from dispatcher.api import query
from dispatcher.api.auth import CALLER
from dispatcher.api.bodies import BODY, json_response, read_json
from dispatcher.api.port import DAEMON, Daemon
from dispatcher.api.views import JobRequest, convert, job_summary, job_view
from dispatcher.core.jobs.job import FINISHED, OPEN, Job, State
from dispatcher.core.jobs.query import Query
from dispatcher.core.jobs.refusal import Refused

routes = web.RouteTableDef()

_LONGEST_WAIT = 3600
_LONGEST_PAGE = 1000
_ANSWER_PREFIX = re.compile(r"^(chatcmpl-|cmpl-|msg_|resp_)")
_CURSOR = re.compile(r"(\d{1,12}(?:\.\d{1,22})?)_([0-9a-f]{32})", re.ASCII)


@routes.post("/v1/jobs")
async def submit(request: web.Request) -> web.Response:
    daemon = request.app[DAEMON]
    wait = _wait(request)
    body = convert(await read_json(request), JobRequest)
    user = (caller := request[CALLER]).acting_as(body.user)
    if user is None:
        raise Refused("invalid_request", "Object missing required field `user`")
    body.idempotency_key = request.headers.get("Idempotency-Key", body.idempotency_key)
    job = await daemon.submit(body.submission(user, "http", daemon.salt_for(caller.user, user), caller.key))
    del body, request[BODY]  # a long wait shouldn't hold the payload twice
    try:
        if wait:
            await _outcome(daemon, job, wait)
    except Refused:
        wait = 0  # the daemon is stopping, but the job is safe and the client needs its id
    status = 200 if wait and job.finished else 202
    return json_response(job_view(daemon, job), status, {"Location": f"/v1/jobs/{job.id}"})


@routes.get("/v1/jobs")
async def listing(request: web.Request) -> web.Response:
    daemon, caller, user = request.app[DAEMON], request[CALLER], request.query.get("user")
    query.refuse_near_misses(
        request, "user", "network", "state", "since", "until", "slower_than", "limit", "cursor"
    )
    if caller.role != "operator":
        user = caller.acting_as(user)
    limit = max(1, int(query.number(request, "limit", 100, _LONGEST_PAGE)))
    states = cast(list[State], query.words(request, "state", OPEN + FINISHED))
    skew = daemon.unix_time(0.0)
    since, until = (
        at and at - skew for at in (query.moment(request, "since"), query.moment(request, "until"))
    )
    slower_than, network = query.duration(request, "slower_than"), request.query.get("network")
    found = await daemon.find(
        Query(user, network, states, _cursor(request), limit + 1, since, until, slower_than)
    )
    cursor = f"{found[limit - 1][0]:.22f}_{found[limit - 1][1].id}" if len(found) > limit else None
    return json_response({"jobs": [job_summary(daemon, job) for _, job in found[:limit]], "next": cursor})


@routes.get("/v1/jobs/{id}")
async def show(request: web.Request) -> web.Response:
    daemon = request.app[DAEMON]
    wait = _wait(request)
    job = await _own_job(request)
    await _outcome(daemon, job, wait)
    return json_response(job_view(daemon, job))


@routes.delete("/v1/jobs/{id}")
async def cancel(request: web.Request) -> web.Response:
    daemon, job = request.app[DAEMON], await _own_job(request)
    await daemon.cancel(job)
    return json_response(job_view(daemon, job))


@routes.get("/v1/jobs/{id}/explain")
async def explain(request: web.Request) -> web.Response:
    daemon, job = request.app[DAEMON], await _own_job(request)
    answer = {"job": job_summary(daemon, job), **daemon.explain(job)}
    if request[CALLER].role == "operator" and job.usage:
        answer["engine_cached_tokens"] = job.usage.cached_tokens
    return json_response(answer)


async def _own_job(request: web.Request) -> Job:
    """The id may be as in an answer, after `chatcmpl-` or the like."""
    job = await request.app[DAEMON].get(_ANSWER_PREFIX.sub("", request.match_info["id"]))
    if job is None or not request[CALLER].owns(job):
        raise Refused("not_found", "there is no such job; finished jobs are kept for store.retention")
    return job


async def _outcome(daemon: Daemon, job: Job, seconds: float) -> None:
    end = time.monotonic() + seconds
    while not job.finished and (left := end - time.monotonic()) > 0:
        await daemon.changed(job, left)


def _wait(request: web.Request) -> float:
    query.refuse_near_misses(request, "wait")
    return query.number(request, "wait", 0, _LONGEST_WAIT)


def _cursor(request: web.Request) -> tuple[float, str] | None:
    if "cursor" not in request.query:
        return None
    match = _CURSOR.fullmatch(request.query["cursor"])
    if match is None:
        raise Refused("invalid_request", "`cursor` must be the `next` of an earlier page")
    return float(match[1]), match[2]
