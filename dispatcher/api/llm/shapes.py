"""A job's log and outcome, as its client gets them."""

from collections.abc import Callable
from typing import Annotated, Any

import msgspec

from dispatcher.api.errors import error_body, refusal_body, stream_error_body
from dispatcher.core.jobs.job import Job
from dispatcher.core.jobs.refusal import Refused
from dispatcher.protocol.apis import READERS, WRITERS
from dispatcher.protocol.apis.base import Json
from dispatcher.protocol.generation import LLAMA_CPP, Request
from dispatcher.protocol.pieces import Piece

_PIECE = msgspec.json.Decoder(Piece | str)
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
    """Renders one job for one client, as the engine gave it. The methods raise `Failure`."""

    def __init__(self, job: Job, path: str) -> None:
        self.path = path
        self.padding = b"\n"  # as in `Writer`
        self._job = job

    def whole(self) -> Any:
        return msgspec.Raw(self._result())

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
        model: str,
        created: int,
        on_answer: Callable[[Json, Json], None] | None = None,
    ) -> None:
        """`on_answer` is given the agent's answer and the client's, before the client is."""
        super().__init__(job, request.kind.path)
        self._writer = WRITERS[request.kind](request, job.id, model, created)
        self.content_type, self.padding = self._writer.content_type, self._writer.padding
        self._may_be_several = request.kind.engine == LLAMA_CPP
        self._reader = READERS[request.kind](request)  # for an older agent's log
        self._content = "choices" if not request.kind.relayed else None
        self._on_answer = on_answer

    def events(self, encoded: bytes) -> bytes:
        """The events for the next piece of the log."""
        try:
            piece = _PIECE.decode(encoded)
            return self._reread(piece) if isinstance(piece, str) else self._writer.events(piece)
        except _MISSHAPEN:
            raise self._not_a_model() from None

    def idle(self) -> bytes:
        return self._writer.idle()

    def last_events(self) -> bytes:
        try:
            answer, events = msgspec.json.decode(self._result()), b""
            if "last_events" in answer:  # an older agent's
                events = self._reread(answer["last_events"])
                answer = self._writer.whole((), self._reader.outcome)
            self._named(answer)
            return events + self._writer.last(answer)
        except _MISSHAPEN:
            raise self._not_a_model() from None

    def error_events(self, error: Failure | Refused) -> bytes:
        status = error.status if isinstance(error, Failure) else 503
        return self._writer.error(stream_error_body(body_of(error, self.path), status))

    def whole(self) -> Any:
        answer = msgspec.json.decode(self._result())
        is_one = isinstance(answer, dict) and (not self._content or self._content in answer)
        if not (is_one or (self._may_be_several and all(isinstance(one, dict) for one in answer))):
            raise self._not_a_model()
        return self._named(answer)

    def _named(self, answer: Json) -> Json:
        named = self._writer.named(answer)
        if self._on_answer:
            self._on_answer(answer, named)
        return named

    def _reread(self, events: str) -> bytes:
        """An older agent logs the engine's own events, which know nothing of those that we have sent."""
        if not events.startswith(("data:", "event:")):
            raise self._not_a_model()
        pieces: list[Piece] = []
        for event in events.split("\n\n"):
            data = "\n".join(line[5:] for line in event.split("\n") if line.startswith("data:")).strip()
            if data.startswith("{"):
                pieces += self._reader.read(msgspec.json.decode(data))
        outcome = self._reader.outcome
        if outcome.error:
            raise Failure(502, "engine_error", f"the engine failed: {outcome.error}")
        for piece in pieces[:1]:
            piece.prompt_tokens, piece.cached_tokens = outcome.prompt_tokens or 0, outcome.cached_tokens
        return b"".join(map(self._writer.events, pieces))
