"""A job's log and outcome, as its client gets them."""

from collections.abc import Callable
from functools import cached_property
from typing import Annotated

import msgspec

from dispatcher.api.errors import error_body, refusal_body, stream_error_body
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.model_apis import WRITERS
from dispatcher.model_apis.base import Writer
from dispatcher.model_apis.pieces import Piece
from dispatcher.model_apis.relayed import bytes_in
from dispatcher.model_apis.request import Json, Request
from dispatcher.model_apis.routes import CHAT, COMPLETION, LLAMA_CPP, Route

_PIECE = msgspec.json.Decoder(Piece)
_JSON = "application/json"
_MISSHAPEN = (msgspec.DecodeError, LookupError, TypeError, AttributeError, ValueError)


class Failure(Exception):
    """The job will give no answer."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.code = code


class _Error(msgspec.Struct):
    message: str
    code: str | None = None


class _Rejection(msgspec.Struct):
    error: _Error
    status: Annotated[int, msgspec.Meta(ge=400, le=599)] = 400


def failure_in(result: bytes | None, error: str | None) -> Failure:
    """What a failed job's result, or else its error, says to answer."""
    try:
        rejection = msgspec.json.decode(result or b"", type=_Rejection)
    except msgspec.DecodeError:
        return Failure(502, "job_failed", error or "the job failed")
    return Failure(rejection.status, rejection.error.code or "invalid_request", rejection.error.message)


def body_of(error: Failure | Refused, path: str) -> Json:
    if isinstance(error, Refused):
        return refusal_body(error, path)
    return error_body(error.status, error.code, str(error), path)


class Shapes:
    """Renders a relayed job for its client, as the engine gave it. The methods raise `Failure`."""

    def __init__(self, job: Job, route: Route) -> None:
        self.path = route.path
        # It fills the wait for an answer that isn't streamed. Only JSON may begin with something to spare.
        self.padding = b"\n" if route.always_json else b""
        self.content_type = ""  # of its stream, once that is known
        self._job = job

    def whole(self) -> tuple[str, bytes]:
        """The content type and the body."""
        other = bytes_in(result := self._result())
        return (other.content_type, other.base64) if other else (_JSON, result)

    def events(self, encoded: bytes) -> bytes:
        """What to stream for the next piece of the log."""
        piece = self._piece(encoded)
        self.content_type = self.content_type or piece.content_type or "application/octet-stream"
        return piece.data

    def idle(self) -> bytes:
        return b""

    def last_events(self) -> bytes:
        self._result()
        return b""

    def error_events(self, error: Failure | Refused) -> bytes:
        """Empty if the stream has no way to tell of an error."""
        return b""

    def _piece(self, encoded: bytes) -> Piece:
        try:
            return _PIECE.decode(encoded)
        except msgspec.DecodeError:
            raise self._not_a_model() from None

    def _result(self) -> bytes:
        job = self._job
        if job.state == "cancelled":
            raise Failure(409, "job_cancelled", "the job was cancelled")
        if job.state == "failed":
            raise failure_in(job.result, job.error)
        if not (job.result or b"").lstrip().startswith((b"{", b"[")):
            raise self._not_a_model()
        return job.result or b""

    def _not_a_model(self) -> Failure:
        cause = f"the agents of {self._job.network!r} have no LLM backend"
        return Failure(400, "not_a_model", f"{cause}; send their jobs to POST /v1/jobs")


class GenerationShapes(Shapes):
    """A generation, which its API's writer renders."""

    def __init__(
        self,
        job: Job,
        request: Request,
        model: Callable[[], str],
        created: int,
        on_answer: Callable[[Json, Json], None] | None = None,
    ) -> None:
        """`model` is asked for its name when the first event needs it, since a job may fall back until then.

        `on_answer` is given the agent's answer and the client's, before the client is.
        """
        super().__init__(job, request.route)
        kind = WRITERS[request.route]
        self._unnamed = kind(request, job.id, "", created)
        self._model = model
        self.content_type, self.padding = f"{kind.content_type}; charset=utf-8", kind.padding
        self._may_be_several = request.route.engine == LLAMA_CPP
        self._content = "choices" if request.route in (CHAT, COMPLETION) else None
        self._on_answer = on_answer

    @cached_property
    def _writer(self) -> Writer:
        self._unnamed.name_model(self._model())
        return self._unnamed

    def events(self, encoded: bytes) -> bytes:
        try:
            return self._writer.events(_PIECE.decode(encoded))
        except _MISSHAPEN:
            raise self._not_a_model() from None

    def idle(self) -> bytes:
        return self._writer.idle()

    def last_events(self) -> bytes:
        try:
            answer = msgspec.json.decode(self._result())
            self._named(answer)
            return self._writer.last(answer)
        except _MISSHAPEN:
            raise self._not_a_model() from None

    def error_events(self, error: Failure | Refused) -> bytes:
        status = error.status if isinstance(error, Failure) else 503
        return self._writer.error(stream_error_body(body_of(error, self.path), status))

    def whole(self) -> tuple[str, bytes]:
        answer = msgspec.json.decode(self._result())
        is_one = isinstance(answer, dict) and (not self._content or self._content in answer)
        if not (is_one or (self._may_be_several and all(isinstance(one, dict) for one in answer))):
            raise self._not_a_model()
        return _JSON, msgspec.json.encode(self._named(answer))

    def _named(self, answer: Json) -> Json:
        named = self._writer.named(answer)
        if self._on_answer:
            self._on_answer(answer, named)
        return named
