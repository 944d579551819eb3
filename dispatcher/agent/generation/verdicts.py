"""What to tell a client when an engine refuses its request, or fails on it."""

import re
from contextlib import suppress
from dataclasses import replace

from dispatcher.agent.backend import JobLost
from dispatcher.agent.dialects.dialect import Dialect, asks_for_cut
from dispatcher.agent.generation.engine import MISSHAPEN, EngineError, Rejected
from dispatcher.agent.generation.transcript import Step, Transcript
from dispatcher.protocol.generation import EMBEDDING, OLLAMA_EMBED, RESPONSE, TOO_LONG, Request

_NEARLY_FULL = 0.9  # of the context. Counted by a stream's events, an answer may seem shorter than it is
_WIDEST_EMBEDDING = 8192 * 25  # bytes, as JSON
_SGLANGS_COUNT = re.compile(r"(\d+) tokens from the input messages")


async def overflow(dialect: Dialect, request: Request) -> str | None:
    """Why the request doesn't fit the context, if the engine's count shows that it doesn't."""
    context = dialect.context
    if not context or asks_for_cut(request) or (tokens := await dialect.measure(request)) is None:
        return None
    answer = 1 if request.kind.limits else 0
    if tokens + answer <= context:
        return None
    return (
        f"{tokens if tokens > context else tokens + answer} tokens > {context} maximum. "
        f"This model's maximum context length is {context} tokens; "
        f"the prompt needs {tokens} tokens, and {answer} more for the answer"
    )


async def refuse_too_many_embeddings(dialect: Dialect, request: Request, limit: int) -> None:
    """The first embedding of a large batch shows the size of all, which saves the engine from the rest."""
    texts = request.body.get("input") if request.kind in (EMBEDDING, OLLAMA_EMBED) else None
    if not isinstance(texts, list) or len(texts) < 2 or isinstance(texts[0], int):  # ids are one text
        return
    if len(texts) * _WIDEST_EMBEDDING <= limit:
        return
    first = await dialect.read(replace(request, body=request.body | {"input": texts[:1]}))
    each = first.rfind(b"]") - first.find(b"[")
    if len(texts) * each > limit:
        cause = f"{len(texts)} embeddings would take about {len(texts) * each} bytes"
        advice = f"`limits.output_bytes` is {limit}: send fewer at a time"
        raise Rejected(f"{cause}, and {advice}", "output_too_large", 413)


async def room_for_answer(
    dialect: Dialect, request: Request, transcript: Transcript, refusal: Rejected
) -> int | None:
    """The tokens that would fit, if it was only the limit that didn't. vLLM and SGLang refuse that."""
    if not (refusal.too_long and dialect.context and transcript.remaining):
        return None
    with suppress(JobLost, Rejected, *MISSHAPEN):
        if told := _SGLANGS_COUNT.search(str(refusal)):
            room = dialect.context - int(told[1]) - 1
        else:
            room = dialect.context - (await dialect.measure(request) or dialect.context) - transcript.tokens
        return room if 0 < room < transcript.remaining else None
    return None


def ends_for_lack_of_context(request: Request, transcript: Transcript, step: Step, context: int) -> bool:
    """Whether this step ends an answer that a larger context would have let go on."""
    finish = step.finish or next((piece.finish for piece in step.pieces if piece.finish), None)
    if not finish or (transcript.remaining is not None and step.tokens >= transcript.remaining):
        return False
    used = (transcript.prompt_tokens or step.prompt_tokens or 0) + transcript.tokens + step.tokens
    if finish == "length":
        return used >= _NEARLY_FULL * context
    return request.kind is RESPONSE and used >= context - 1  # llama.cpp calls every response complete


async def with_counts(dialect: Dialect, request: Request, refusal: Rejected) -> Rejected:
    """Clients shorten a conversation by the counts in this refusal, which engines word as they please."""
    with suppress(JobLost, Rejected, *MISSHAPEN):
        if refusal.too_long and (cause := await overflow(dialect, request)):
            return Rejected(f"{cause}. The engine said: {refusal}", TOO_LONG)
    return refusal


def failure_of_healthy_engine(error: EngineError, can_retry: bool) -> Rejected:
    """What the model wrote is the usual cause. If the daemon can't try again, a 502 has the client do so."""
    failure = Rejected(error.detail, "engine_error", 500 if can_retry else 502)
    failure.doubtful = can_retry
    return failure
