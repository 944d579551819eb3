"""Prompts and answers that don't fit a model's context."""

import re
from contextlib import suppress

from dispatcher.agent.engines.errors import NO_ANSWER, Rejected
from dispatcher.agent.engines.model import Model
from dispatcher.agent.engines.parameters import asks_for_cut
from dispatcher.model_apis.base import Reader
from dispatcher.model_apis.request import TOO_LONG, Request
from dispatcher.model_apis.routes import RESPONSE

_NEARLY_FULL = 0.9  # of the context. Counted by a stream's events, an answer may seem shorter than it is
_SGLANGS_COUNT = re.compile(r"(\d+) tokens from the input messages")


async def why_too_long(model: Model, request: Request) -> str | None:
    """If the engine's count shows that the prompt doesn't fit."""
    context, tokens = model.context, None
    if context and not asks_for_cut(request):
        with suppress(*NO_ANSWER):
            tokens = await model.count(request)
    answer = 1 if request.route.limits else 0
    if tokens is None or tokens + answer <= context:
        return None
    return (
        f"{tokens if tokens > context else tokens + answer} tokens > {context} maximum. "
        f"This model's maximum context length is {context} tokens; "
        f"the prompt needs {tokens} tokens, and {answer} more for the answer"
    )


async def with_counts(model: Model, request: Request, refusal: Rejected) -> Rejected:
    """Clients shorten a conversation by the counts in this refusal, which engines word as they please."""
    if refusal.too_long and (cause := await why_too_long(model, request)):
        return Rejected(f"{cause}. The engine said: {refusal}", TOO_LONG)
    return refusal


async def room_for_answer(model: Model, request: Request, written: int, refusal: Rejected) -> int:
    """The tokens that would fit, if it was only the limit that didn't. vLLM and SGLang refuse that."""
    if refusal.too_long and model.context and model.limit_for(request):
        if told := _SGLANGS_COUNT.search(str(refusal)):
            return max(model.context - int(told[1]) - 1, 0)
        with suppress(*NO_ANSWER):
            return max(model.context - (await model.count(request) or model.context) - written, 0)
    return 0


def filled_context(request: Request, reader: Reader, limit: int | None, written: int, context: int) -> bool:
    """Whether an answer has ended that a larger context would have let go on."""
    if limit is not None and written >= limit:
        return False
    used = (reader.outcome.prompt_tokens or 0) + reader.tokens
    if reader.outcome.finish == "length":
        return used >= _NEARLY_FULL * context
    return request.route is RESPONSE and used >= context - 1  # llama.cpp calls every response complete
