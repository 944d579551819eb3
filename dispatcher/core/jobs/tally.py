"""What a finished job adds to its user's usage. Totals, budgets and metrics all sum this one tally."""

from contextlib import suppress
from typing import NamedTuple

import msgspec

from dispatcher.beliefs.prompt import BYTES_PER_TOKEN
from dispatcher.core.jobs.job import IN_SERVICE, Job, Usage
from dispatcher.protocol.messages import Count, Seconds

_LARGEST = 2.0**40  # so that one damaged job can't make a total useless


class Tally(NamedTuple):
    requests: float
    failed: float
    cancelled: float
    prompt_tokens: float
    cached_tokens: float  # part of `prompt_tokens`
    output_tokens: float
    engine_seconds: float
    waiting_seconds: float


def tally_of(job: Job) -> Tally:
    """A prompt counts once its answer has begun. If the client left before any count, it is estimated."""
    usage, prompt_tokens, cached_tokens = job.usage or Usage(), 0, 0
    if job.usage and (job.state == "completed" or usage.first_token_at):
        estimate = job.prompt.size // BYTES_PER_TOKEN if job.prompt and job.state != "completed" else 0
        prompt_tokens, cached_tokens = usage.prompt_tokens or estimate, job.shown_cached or 0
    times = job.times(job.finished_at or job.submitted_at)
    in_service = sum(times.get(phase, 0.0) for phase in IN_SERVICE) if job.phase else job.processed
    waiting = sum(times.values()) - in_service
    figures = prompt_tokens, cached_tokens, usage.output_tokens, in_service, waiting
    return Tally(
        1.0,
        float(job.state == "failed"),
        float(job.state == "cancelled"),
        *(float(figure) if 0 < figure < _LARGEST else 0.0 for figure in figures),
    )


class _Details(msgspec.Struct):
    cached_tokens: Count | None = None


class _Counts(msgspec.Struct):
    """`usage`, in OpenAI's words and in Anthropic's, whose `input_tokens` leave the cached ones out."""

    prompt_tokens: Count | None = None
    input_tokens: Count | None = None
    completion_tokens: Count | None = None
    output_tokens: Count | None = None
    prompt_tokens_details: _Details | None = None
    input_tokens_details: _Details | None = None
    cache_read_input_tokens: Count | None = None
    cache_creation_input_tokens: Count | None = None


class _Timings(msgspec.Struct):
    cache_n: Count | None = None
    predicted_ms: Seconds = 0.0


class _Answer(msgspec.Struct):
    usage: _Counts | None = None
    # llama.cpp's
    tokens_evaluated: Count | None = None
    tokens_predicted: Count | None = None
    timings: _Timings = msgspec.field(default_factory=_Timings)
    # Ollama's
    prompt_eval_count: Count | None = None
    prompt_eval_cached_count: Count | None = None
    eval_count: Count | None = None
    eval_duration: Count = 0  # nanoseconds


_decode_answer = msgspec.json.Decoder(_Answer).decode


def settle(job: Job, result: bytes, now: float) -> None:
    """Take a completed generation's counts from its answer, so that they are the ones that its client has.

    The counts in reports may be off after a pause, a lost link or a restart.
    """
    with suppress(msgspec.DecodeError, RecursionError):
        answer = _decode_answer(result)
        _take_counts(job, answer)
        _divide_time(job, answer.timings.predicted_ms / 1e3 or answer.eval_duration / 1e9, now)


def _take_counts(job: Job, answer: _Answer) -> None:
    told, usage = answer.usage or _Counts(), job.usage or Usage()
    details = told.prompt_tokens_details or told.input_tokens_details or _Details()
    prompt = _first(told.prompt_tokens, told.input_tokens, answer.tokens_evaluated, answer.prompt_eval_count)
    if prompt is None:
        return
    prompt += (told.cache_read_input_tokens or 0) + (told.cache_creation_input_tokens or 0)
    output = _first(told.completion_tokens, told.output_tokens, answer.tokens_predicted, answer.eval_count)
    cached = _first(
        details.cached_tokens,
        told.cache_read_input_tokens,
        answer.timings.cache_n,
        answer.prompt_eval_cached_count,
    )
    if job.own_cached is not None:  # the answer has only the user's own share of the engine's count
        job.own_cached, cached = cached or 0, max(cached or 0, usage.cached_tokens or 0)
    job.usage = usage._replace(
        prompt_tokens=prompt,
        # The Responses API requires a count, so it has 0 where the engine tells none.
        cached_tokens=cached or (None if usage.cached_tokens is None else 0),
        output_tokens=usage.output_tokens if output is None else output,
    )


def _divide_time(job: Job, writing: float, now: float) -> None:
    """An answer that came whole seemed to be read until its end. Only its engine can tell otherwise."""
    times = job.times(now)
    if "reading" not in times or times.get("writing") or not (job.usage and job.usage.output_tokens > 1):
        return
    both = times.pop("reading")
    times |= (
        {"reading": max(both - writing, 0.0), "writing": min(writing, both)} if writing else {"running": both}
    )
    job.spent = times


def _first(*counts: int | None) -> int | None:
    return next((count for count in counts if count is not None), None)
