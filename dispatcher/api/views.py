"""Jobs as users send and see them, over HTTP and MQTT alike."""

from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from dispatcher.api.port import Daemon, Submission
from dispatcher.config.fields import check_name
from dispatcher.core.jobs.job import Job, Source
from dispatcher.core.jobs.refusal import Refused
from dispatcher.model_apis.request import prompt_of, request_in, routed

T = TypeVar("T")


class JobRequest(Struct, forbid_unknown_fields=True):
    network: str
    user: str | None = None
    payload: Any = None
    deadline: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    idempotency_key: str | None = None

    def submission(self, user: str, source: Source, salt: str, api_key: str = "") -> Submission:
        route, payload = routed(msgspec.json.encode(self.payload))
        request = request_in(route, payload)
        if request and request.references:  # only that route knows whose response it is
            raise Refused(
                "invalid_request", "a request that names an earlier response must go to /v1/responses"
            )
        prompt = prompt_of(request, salt) if request else None
        return Submission(
            user,
            self.network,
            payload,
            source,
            self.idempotency_key,
            self.deadline,
            prompt,
            route,
            api_key,
            salt,
        )


def convert(value: Any, shape: type[T]) -> T:
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        raise Refused("invalid_request", str(error)[:300]) from None


def checked_name(field: str, name: str) -> str:
    try:
        return check_name(name)
    except ValueError as error:
        raise Refused("invalid_request", f"`{field}`: {error}") from None


def job_summary(daemon: Daemon, job: Job) -> dict[str, Any]:
    def when(moment: float | None) -> float | None:
        return None if moment is None else round(daemon.unix_time(moment), 3)

    return {
        "id": job.id,
        "user": job.user,
        "key": job.key or None,
        "network": job.network,
        "state": job.state,
        "error": job.error,
        "age": round(daemon.age(job), 6),
        "processed": round(job.processed, 6),
        "preemptions": job.preemptions,
        "attempt": job.attempt,
        "agent": job.agent,
        "submitted_at": when(job.submitted_at),
        "started_at": when(job.started_at),
        "finished_at": when(job.finished_at),
        "deadline_at": when(job.deadline),
        "usage": job.usage
        and {
            "first_token_at": when(job.usage.first_token_at),
            "prompt_tokens": job.usage.prompt_tokens,
            "cached_tokens": job.shown_cached,
            "output_tokens": job.usage.output_tokens,
        },
    }


def job_view(daemon: Daemon, job: Job) -> dict[str, Any]:
    view = job_summary(daemon, job)
    view["result"] = Raw(job.result) if job.result else None
    return view
