"""With keys, nobody is shown more of an engine's cache than they put there.

Otherwise a count of cached tokens would tell how much of a guess matches another user's prompt. Each job has
its user's salt. The scheduler's hashes begin with it, so its estimates know nothing across users. An engine
that honours salts is sent it, and then keeps users apart by itself.

Any other engine's counts are replaced. A job's `own_cached` is how many tokens, at least, its prompt shares
with one that the same user has had read on that machine. If the engine found that many, the user is told just
that number, and otherwise 0. The number must not be too high, or whether it is reached would depend on
others' prompts. So it is the earlier prompt's exact count, less a token for each byte after the shared part.
"""

import re
from collections import OrderedDict
from typing import Any

import msgspec

from dispatcher.core.jobs.job import Job
from dispatcher.core.settings import Settings
from dispatcher.protocol.messages import EngineFacts, JobReport

_HONOUR_SALTS = ("vllm", "sglang")
_MAY_DROP_SALT = "/v1/messages"  # in versions that we can't tell from the others
_TEMPLATE_TOKENS = 16  # that close a prompt and open its answer
_MOST_MARKS = 50_000

_COUNTS = ("cached_tokens", "prompt_eval_cached_count")
# These give the count away. llama.cpp picks the slot whose prompt is the most like the new one.
_HIDDEN = frozenset({"prompt_progress", "tokens_cached", "id_slot", "__verbose", "prompt_eval_duration"})
_HOLDERS = ("extra", "event", "message", "response")  # of a piece, an event or an answer
_SIGNS = re.compile("|".join(("cache", "timings", *_HIDDEN)).encode())


class Salts:
    def __init__(self) -> None:
        self._read: OrderedDict[int, int] = OrderedDict()  # tokens, by machine and mark

    def start(self, job: Job, engine: EngineFacts | None, settings: Settings) -> None:
        """The job is about to run on `job.agent`. An answer that has begun keeps its first run's count."""
        if not (job.salt and job.prompt) or (job.output and job.own_cached is not None):
            return
        if _is_sent_salt(job, engine, settings) and job.route != _MAY_DROP_SALT:
            job.own_cached = None
        else:
            known = (self._read.get(hash((job.agent, mark))) for mark, _ in reversed(job.prompt.marks))
            job.own_cached = next(filter(None, known), 0)

    def finish(self, job: Job) -> None:
        usage = job.usage
        if not (job.prompt and usage and usage.prompt_tokens and usage.output_tokens):
            return
        for mark, following in reversed(job.prompt.marks):
            if (tokens := usage.prompt_tokens - following - _TEMPLATE_TOKENS) <= 0:
                break
            key = hash((job.agent, mark))
            self._read[key] = max(tokens, self._read.pop(key, 0))
        while len(self._read) > _MOST_MARKS:
            self._read.popitem(last=False)


def payload_for(job: Job, engine: EngineFacts | None, settings: Settings) -> bytes:
    if not _is_sent_salt(job, engine, settings):
        return job.payload
    # It goes last, where it wins over a `cache_salt` of null.
    return b'%b,"cache_salt":"%b"}' % (job.payload.rstrip()[:-1], job.salt.encode())


def _is_sent_salt(job: Job, engine: EngineFacts | None, settings: Settings) -> bool:
    """A client's own salt stays, since it may share that with others on purpose."""
    is_wanted = job.prompt and job.prompt.marks and not (job.prompt.salted or settings.share_caches)
    return bool(is_wanted and engine and engine.kind in _HONOUR_SALTS)


def screen(job: Job, reported: JobReport) -> None:
    """Replace the counts in all that the report holds for the job's client."""
    if job.own_cached is not None and job.route:
        reported.output = [_screened(piece, job) for piece in reported.output]
        reported.result = _screened(reported.result, job)


def _screened(encoded: msgspec.Raw, job: Job) -> msgspec.Raw:
    if not _SIGNS.search(memoryview(encoded)):
        return encoded
    try:
        return msgspec.Raw(msgspec.json.encode(_with_own_counts(msgspec.json.decode(encoded), job)))
    except (msgspec.DecodeError, RecursionError):  # then no API's writer can read it either
        return encoded


def _with_own_counts(value: Any, job: Job) -> Any:
    """A count of 0 is left out, as some engines leave it out, so that its presence tells nothing either."""
    if isinstance(value, list):
        return [_with_own_counts(one, job) for one in value]
    if not isinstance(value, dict):
        return value
    # llama.cpp's `response_fields` can lift a figure out, under its path.
    kept = {
        name: _with_own_counts(inner, job) if name in _HOLDERS else inner
        for name, inner in value.items()
        if name.partition("/")[0] not in _HIDDEN and not name.startswith("timings/")
    }
    for name in _COUNTS:
        if shown := job.shown_of(_take(kept, name)):
            kept[name] = shown
    if isinstance(usage := kept.get("usage"), dict):
        _replace_in_usage(usage, job)
    if isinstance(timings := kept.pop("timings", None), dict) and "prompt_progress" not in value:
        kept["timings"] = _own_timings(timings, job)
    return kept


def _replace_in_usage(usage: dict[str, Any], job: Job) -> None:
    if shown := job.shown_of(_take(usage.pop("prompt_tokens_details", None), "cached_tokens")):
        usage["prompt_tokens_details"] = {"cached_tokens": shown}
    if "input_tokens_details" in usage:  # the Responses API requires it
        cached = _take(usage["input_tokens_details"], "cached_tokens")
        usage["input_tokens_details"] = {"cached_tokens": job.shown_of(cached)}
    elif "input_tokens" in usage:  # Anthropic's, which leaves the cached tokens out
        cached, written = _take(usage, "cache_read_input_tokens"), _take(usage, "cache_creation_input_tokens")
        usage["cache_read_input_tokens"] = shown = job.shown_of(cached)
        usage["input_tokens"] = _take(usage, "input_tokens") + cached + written - shown


def _own_timings(timings: dict[str, Any], job: Job) -> dict[str, Any]:
    """The time to read the prompt is left out, since with the rate it gives the count."""
    own = {name: value for name, value in timings.items() if not name.startswith(("prompt", "cache"))}
    if "cache_n" in timings:
        own["cache_n"] = shown = job.shown_of(cached := _take(timings, "cache_n"))
        own["prompt_n"] = _take(timings, "prompt_n") + cached - shown
    return own


def _take(fields: Any, name: str) -> int:
    count = fields.pop(name, 0) if isinstance(fields, dict) else 0
    return count if isinstance(count, int) else 0
