"""The jobs API."""

import difflib
import math
import re
import time

from aiohttp import web

from dispatcher.api.auth import CALLER
from dispatcher.api.bodies import BODY, json_response, read_json
from dispatcher.api.port import DAEMON, Daemon
from dispatcher.api.views import JobRequest, convert, job_summary, job_view
from dispatcher.core.jobs.job import FINISHED, OPEN, Job, State
from dispatcher.core.jobs.refusal import Refused

routes = web.RouteTableDef()

_LONGEST_WAIT = 3600
_LONGEST_PAGE = 1000
_MOST_PARAMETERS = 32  # that are compared with the known ones
_CURSOR = re.compile(r"(\d{1,12}(?:\.\d{1,20})?)_([0-9a-f]{32})", re.ASCII)


@routes.post("/v1/jobs")
async def submit(request: web.Request) -> web.Response:
    daemon = request.app[DAEMON]
    wait = _wait(request)
    body = convert(await read_json(request), JobRequest)
    user = request[CALLER].acting_as(body.user)
    if user is None:
        raise Refused("invalid_request", "Object missing required field `user`")
    body.idempotency_key = request.headers.get("Idempotency-Key", body.idempotency_key)
    job = await daemon.submit(body.submission(user, "http"))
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
    daemon, caller, query = request.app[DAEMON], request[CALLER], request.query
    _refuse_near_misses(request, "user", "network", "state", "limit", "cursor")
    user = query.get("user")
    if caller.role != "operator":
        user = caller.acting_as(user)
    limit = max(1, int(_number(request, "limit", 100, _LONGEST_PAGE)))
    jobs = await daemon.find(user, query.get("network"), _states(request), _cursor(request), limit + 1)
    cursor = f"{jobs[limit - 1].submitted_at!r}_{jobs[limit - 1].id}" if len(jobs) > limit else None
    return json_response({"jobs": [job_summary(daemon, job) for job in jobs[:limit]], "next": cursor})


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
    return json_response({"job": job_summary(daemon, job), **daemon.explain(job)})


async def _own_job(request: web.Request) -> Job:
    job = await request.app[DAEMON].get(request.match_info["id"])
    if job is None or not request[CALLER].owns(job):
        raise Refused("not_found", "there is no such job; finished jobs are kept for store.retention")
    return job


async def _outcome(daemon: Daemon, job: Job, seconds: float) -> None:
    end = time.monotonic() + seconds
    while not job.finished and (left := end - time.monotonic()) > 0:
        await daemon.changed(job, left)


def _refuse_near_misses(request: web.Request, *known: str) -> None:
    """A misspelt parameter would be ignored in silence. Others pass, since proxies add their own."""
    for name in list(dict.fromkeys(request.query))[:_MOST_PARAMETERS]:
        if name not in known and (meant := difflib.get_close_matches(name[:40].lower(), known, 1, 0.7)):
            raise Refused(
                "invalid_request", f"there is no parameter `{name[:40]}`; did you mean `{meant[0]}`?"
            )


def _wait(request: web.Request) -> float:
    _refuse_near_misses(request, "wait")
    return _number(request, "wait", 0, _LONGEST_WAIT)


def _number(request: web.Request, name: str, default: float, most: float) -> float:
    if name not in request.query:
        return default
    try:
        value = float(request.query[name])
    except ValueError:
        value = math.nan
    if not 0 <= value <= most:
        raise Refused("invalid_request", f"`{name}` must be a number from 0 to {most}")
    return value


def _states(request: web.Request) -> list[State]:
    named = {name for value in request.query.getall("state", ()) for name in value.split(",")}
    states = [state for state in OPEN + FINISHED if state in named]
    if len(states) < len(named):
        raise Refused("invalid_request", f"`state` must be among {', '.join(OPEN + FINISHED)}")
    return states


def _cursor(request: web.Request) -> tuple[float, str] | None:
    if "cursor" not in request.query:
        return None
    match = _CURSOR.fullmatch(request.query["cursor"])
    if match is None:
        raise Refused("invalid_request", "`cursor` must be the `next` of an earlier page")
    return float(match[1]), match[2]
