"""Waiting for the daemon to finish something."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dispatcher.cli.client import Client, Exit, Failure, Json
from dispatcher.cli.terminal import say
from dispatcher.core.jobs.job import FINISHED

_POLL_SECONDS = 25.0  # under the idle limit of common proxies


@contextmanager
def noting_ctrl_c(what: str) -> Iterator[None]:
    """Ctrl-C ends only the wait, which its user may not expect."""
    try:
        yield
    except KeyboardInterrupt:
        say(f"Stopped waiting; {what} goes on.", err=True)
        raise


def outcome(client: Client, job: Json, timeout: float | None) -> Json:
    """The job once it has finished, or as it stands after `timeout` seconds."""
    until = time.monotonic() + (math.inf if timeout is None else timeout)
    while job["state"] not in FINISHED and (left := until - time.monotonic()) > 0:
        query = {"wait": round(min(left, _POLL_SECONDS), 3)}
        job = client.poll("GET", "jobs", job["id"], query=query, until=until)
    return job


def require_completed(job: Json) -> None:
    if job["state"] not in FINISHED:
        message = f"job {job['id']} is still {job['state']}; it goes on, and `dispatcher status` follows it"
        raise Failure(message, Exit.TIMED_OUT)
    if job["state"] != "completed":
        ending = "was cancelled" if job["state"] == "cancelled" else "failed"
        raise Failure(
            f"job {job['id']} {ending}" + (f": {job['error']}" if job["error"] else ""), Exit.FAILED
        )
