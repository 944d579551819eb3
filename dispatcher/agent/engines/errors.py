"""What can go wrong on an engine, each blamed on the job or on the machine."""

import re
from typing import Any

from dispatcher.agent.backend import Busy, JobFailed, JobLost
from dispatcher.model_apis.request import TOO_LONG, failure_result

MISSHAPEN = (LookupError, TypeError, AttributeError, ValueError)  # from reading JSON of another shape

_REQUEST_AT_FAULT = (400, 413, 415, 422)
_BUSY = (429, 503)
# How llama.cpp, vLLM, SGLang and Ollama say it.
_SAYS_TOO_LONG = re.compile(
    r"exceed_context_size_error|context_length_exceeded|is too large to process|greater than max_model_len"
    r"|(maximum|model's|exceeds the|than the max)( available)? (context (length|size)|model length)"
    r"|exceeds the maximum allowed length \(\d+ tokens"
)
_SAYS_BAD_OPTION = re.compile(r'option "\w+" must be of type')  # as Ollama does, with status 500


class Rejected(JobFailed):
    """The request is at fault. The result is the error that the API answers with."""

    blameless = True

    def __init__(self, message: str, code: str | None = None, status: int = 400) -> None:
        super().__init__(message, failure_result(status, code, message))
        self.too_long = code == TOO_LONG


class Outgrown(Rejected):
    """The answer has filled this engine's context, and is to go on in a larger one."""

    def __init__(self) -> None:
        super().__init__("the answer has filled this engine's context", TOO_LONG)


class Unfaithful(JobLost):
    """Going on from here might change the answer. The message says why, and quotes nothing of the job."""

    blameless = True


class NotServed(JobLost):
    """The engine is up, but without this model. Another may have it."""

    blameless = True


class Silent(JobLost):
    """The engine has taken the connection, and says nothing. It may be too busy to."""


class Unusable(JobLost):
    """Waiting won't help, since the address is no engine's."""


class KeyRefused(Unusable):
    pass


class NotJson(Unusable):
    pass


class EngineError(JobLost):
    """The engine answered with an error of its own. `detail` may quote a prompt, so it isn't logged."""

    def __init__(self, path: str, status: int, detail: str) -> None:
        hint = "; check the backend's api_key" if status in (401, 403) else ""
        super().__init__(f"the engine answered {path} with status {status}{hint}")
        self.status = status
        self.detail = detail


# A question of our own that raises one of these has no answer, which must fail no job.
NO_ANSWER = (JobLost, Rejected, *MISSHAPEN)


def failure(path: str, status: int, error: Any, retry_after: str = "") -> Exception:
    fields = error if isinstance(error, dict) else {}
    message = str(fields.get("message") or fields.get("detail") or error)[:2000]
    said = f"{fields.get('type')} {fields.get('code')} {message[:200]}"
    if status in (*_REQUEST_AT_FAULT, 500) and _SAYS_TOO_LONG.search(said):
        return Rejected(message, TOO_LONG)
    if status == 500 and _SAYS_BAD_OPTION.match(message):
        return Rejected(message)
    if status in _BUSY:
        seconds = float(retry_after) if retry_after.isdecimal() else None
        return Busy(f"the engine answered {path} with status {status}", seconds)
    if status not in _REQUEST_AT_FAULT:
        return EngineError(path, status, message)
    return Rejected(message, code if isinstance(code := fields.get("code"), str) else None, status)


def failure_in_answer(path: str, error: Any) -> Exception:
    """An error that came with status 200."""
    fields = error if isinstance(error, dict) else {}
    status = {"invalid_request_error": 400, "overloaded_error": 503}.get(str(fields.get("type")), 500)
    return failure(path, code if isinstance(code := fields.get("code"), int) else status, error)
