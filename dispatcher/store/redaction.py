"""What is stored of a request that lives only as long as its connection: none of its text."""

from contextlib import suppress

import msgspec

from dispatcher.core.jobs.job import Job
from dispatcher.model_apis.request import TOO_LONG

_QUOTE_NOTHING = (TOO_LONG, "unavailable")


def without_text(job: Job) -> Job:
    """Only its client could use the prompt or the answer, and no later daemon will run it."""
    kept = job.copy()
    kept.payload, kept.output, kept.result = b"null", [], None
    if job.state == "failed" and (status := _status_of_engines_message(job.result)):
        kept.error = f"its client got status {status}, with a message that isn't kept"
        kept.history = [
            (at, event, kept.error if event == "failed" else why) for at, event, why in job.history
        ]
    return kept


def _status_of_engines_message(result: bytes | None) -> int | None:
    """Such a message may quote the request that was refused, or an answer that couldn't be parsed."""
    with suppress(msgspec.DecodeError, RecursionError):
        match msgspec.json.decode(result or b"null"):
            case {"status": int(status), "error": {"code": code}} if code not in _QUOTE_NOTHING:
                return status
    return None
