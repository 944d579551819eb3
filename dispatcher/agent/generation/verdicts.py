"""What to tell a client when an engine refuses its request, or fails on it."""

from contextlib import suppress

from dispatcher.agent.backend import JobLost
from dispatcher.agent.dialects.dialect import Dialect
from dispatcher.agent.generation.engine import MISSHAPEN, EngineError, Rejected
from dispatcher.protocol.generation import TOO_LONG, Request


async def overflow(dialect: Dialect, request: Request) -> str | None:
    """Why the request doesn't fit the context, if the engine's count shows that it doesn't."""
    context = dialect.limits.get("context")
    truncates = "truncate_prompt_tokens" in request.body or request.body.get("truncation") == "auto"
    truncates |= request.body.get("truncate") is True
    if not context or truncates or (tokens := await dialect.measure(request)) is None:
        return None
    answer = max(1, dialect.reserves_answer * (request.limit or 0)) if request.kind.limits else 0
    if tokens + answer <= context:
        return None
    return (
        f"{tokens if tokens > context else tokens + answer} tokens > {context} maximum. "
        f"This model's maximum context length is {context} tokens; "
        f"the prompt needs {tokens} tokens, and {answer} more for the answer"
    )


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
