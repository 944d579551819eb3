"""What a user is told of a shared cache."""

import json
import random

import msgspec
import pytest

from dispatcher.core.jobs.job import Job, Usage
from dispatcher.core.jobs.salts import Salts, screen
from dispatcher.core.settings import Settings
from dispatcher.model_apis.measure import measure
from dispatcher.protocol.messages import EngineFacts, JobReport

LLAMA_CPP = EngineFacts(kind="llamacpp")


def started(salts, user, *texts, machine="gpu", **fields):
    """A job on an engine for which each byte is a token."""
    body = {"messages": [{"role": "user", "content": text} for text in texts], **fields}
    job = Job("id", user, "chat", b"{}", 0.0, agent=machine, route="/chat", salt=user)
    job.prompt = measure(body, None, job.salt, job.route)
    salts.start(job, LLAMA_CPP, Settings(1.0))
    job.usage = Usage(1.0, sum(len(text) + 6 for text in texts), None, 1)
    return job


def test_own_tokens_never_exceed_what_is_shared_with_ones_own_prompts():
    draw, salts, earlier = random.Random(1), Salts(), [""]
    for _ in range(300):
        base = draw.choice(earlier)
        shared = draw.choice([len(base), draw.randint(0, len(base))])
        text = base[:shared] + "".join(draw.choices("abcdefgh", k=draw.randint(1, 900)))
        job = started(salts, "ann", text)
        assert job.own_cached == 0 or any(one[: job.own_cached] == text[: job.own_cached] for one in earlier)
        salts.finish(job)
        earlier.append(text)


def test_a_chat_that_grows_is_told_nearly_all_but_nobody_else_any():
    salts, first = Salts(), "x" * 5000
    salts.finish(started(salts, "ann", first))
    assert started(salts, "ann", first, "and then?", max_tokens=9).own_cached > 4980
    assert started(salts, "bob", first).own_cached == 0
    assert started(salts, "ann", first, machine="other").own_cached == 0
    assert started(salts, "ann", first, chat_template="renders it differently").own_cached == 0


def answers(cached):
    """Of a prompt of 100 tokens. Some engines leave a count of 0 out."""
    timings = {"cache_n": cached, "prompt_n": 100 - cached, "prompt_ms": 100.0 - cached, "predicted_n": 2}
    details = {"cached_tokens": cached}
    return [
        {
            "usage": {"prompt_tokens": 100, "prompt_tokens_details": details if cached else None},
            "timings": timings,
        },
        {"usage": {"input_tokens": 100, "input_tokens_details": details}},
        {"usage": {"input_tokens": 100 - cached, "cache_read_input_tokens": cached}},
        [{"timings": timings, "tokens_cached": cached, "id_slot": cached, "__verbose": {"timings": timings}}],
        {"timings/cache_n": cached, "timings/prompt_n": 100 - cached},
        {"prompt_eval_duration": 100 - cached} | ({"prompt_eval_cached_count": cached} if cached else {}),
        {"cached_tokens": cached, "extra": {"prompt_progress": {"cache": cached}, "timings": timings}},
        {"event": {"response": {"usage": {"input_tokens": 100, "input_tokens_details": details}}}},
    ]


@pytest.mark.parametrize(("own", "counts"), [(0, (0, 1, 99)), (40, (0, 39)), (40, (40, 41, 99))])
def test_what_a_client_gets_doesnt_depend_on_others_share(own, counts):
    def shown(answer):
        raw = msgspec.Raw(json.dumps(answer).encode())
        reported = JobReport("id", 1, "completed", "portable", 0.0, output=[raw], result=raw)
        screen(Job("id", "ann", "chat", b"{}", 0.0, route="/chat", own_cached=own), reported)
        assert reported.output == [reported.result]
        return bytes(reported.result)

    first, *others = ([shown(answer) for answer in answers(cached)] for cached in counts)
    assert all(other == first for other in others)
    assert json.loads(first[0])["timings"]["cache_n"] == (own if counts[0] else 0)
