"""A job's log and outcome, in the shapes of the OpenAI API."""

from typing import Any

import msgspec

from dispatcher.api.errors import error_body
from dispatcher.core.job import Job
from dispatcher.protocol.generation import Piece

_PIECE = msgspec.json.Decoder(Piece)


class Failure(Exception):
    """The job will give no answer."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.body = error_body(status, code, message)


class _Answer(msgspec.Struct):
    choices: list[Any]
    usage: dict[str, Any]
    system_fingerprint: str | msgspec.UnsetType = msgspec.UNSET


class _Error(msgspec.Struct):
    message: str
    code: str | None = None


class _Rejection(msgspec.Struct):
    error: _Error


class Shapes:
    """Renders one job for one client. The methods raise `Failure`."""

    def __init__(self, job: Job, created: int, chat: bool, include_usage: bool) -> None:
        self._job = job
        self._chat = chat
        self._include_usage = include_usage
        self._head = {
            "id": f"{'chatcmpl' if chat else 'cmpl'}-{job.id}",
            "object": "chat.completion.chunk" if chat else "text_completion",
            "created": created,
            "model": job.network,
        }
        self._begun: set[int] = set()

    def chunks(self, encoded: bytes) -> list[dict[str, Any]]:
        """The chunks for the next piece of the log: none if all its text is held back."""
        try:
            piece = _PIECE.decode(encoded)
        except msgspec.DecodeError:
            raise self._not_a_model() from None
        if piece.choices:
            return [self._chunk(piece.choices)]
        chunks = []
        if piece.text or piece.reasoning:
            chunks.append(self._chunk([self._choice(piece.text, piece.reasoning, None)]))
        if piece.finish:
            chunks.append(self._chunk([self._choice("", "", piece.finish)]))
        return chunks

    def last_chunks(self) -> list[dict[str, Any]]:
        usage = self._answer().usage
        return [{**self._head, "choices": [], "usage": usage}] if self._include_usage else []

    def whole(self) -> dict[str, Any]:
        kind = "chat.completion" if self._chat else "text_completion"
        return {**self._head, "object": kind, **msgspec.to_builtins(self._answer())}

    def _chunk(self, choices: list[dict[str, Any]]) -> dict[str, Any]:
        for choice in choices if self._chat else ():
            index, delta = choice.get("index"), choice.get("delta")
            if isinstance(index, int) and isinstance(delta, dict):
                # Clients that add deltas up need the role once for each choice, and engines vary.
                delta.pop("role", None)
                if index not in self._begun:
                    self._begun.add(index)
                    choice["delta"] = {"role": "assistant", **delta}
        return {**self._head, "choices": choices, **({"usage": None} if self._include_usage else {})}

    def _choice(self, text: str, reasoning: str, finish: str | None) -> dict[str, Any]:
        delta = {
            name: value for name, value in (("content", text), ("reasoning_content", reasoning)) if value
        }
        new = {"delta": delta} if self._chat else {"text": text}
        return {"index": 0, **new, "logprobs": None, "finish_reason": finish}

    def _answer(self) -> _Answer:
        job = self._job
        if job.state == "cancelled":
            raise Failure(409, "job_cancelled", "the job was cancelled")
        if job.state == "failed":
            try:
                error = msgspec.json.decode(job.result or b"", type=_Rejection).error
            except msgspec.DecodeError:
                raise Failure(502, "job_failed", job.error or "the job failed") from None
            raise Failure(400, error.code or "invalid_request", error.message)
        try:
            return msgspec.json.decode(job.result or b"", type=_Answer)
        except msgspec.DecodeError:
            raise self._not_a_model() from None

    def _not_a_model(self) -> Failure:
        cause = f"the agents of {self._job.network!r} have no LLM backend"
        return Failure(400, "not_a_model", f"{cause}; send their jobs to POST /v1/jobs")
