"""Reading requests, and an engine's events."""

import json

import pytest

from dispatcher.agent.backend import JobLost
from dispatcher.agent.engines.client import decode
from dispatcher.model_apis.request import BadRequest, prompt_of, request_in, routed
from tests.support import engines_driver as driver

HELLO = [{"role": "user", "content": "Hello"}]


@pytest.mark.parametrize(
    ("payload", "named"),
    [
        ([], "must be an object"),
        ({"messages": []}, "`messages`"),
        ({"messages": [*HELLO, "hi"]}, r"`messages\[1\]`"),
        ({"messages": [{"role": "user", "content": 7}]}, "content"),
        ({"prompt": "a", "stream": "yes"}, "`stream`"),
        (driver.relayed("/api/chat", options=[]), "`options`"),
    ],
)
def test_a_bad_request_names_its_field(payload, named):
    with pytest.raises(BadRequest, match=named):
        driver.request_for(payload)


@pytest.mark.parametrize(
    ("payload", "limit"),
    [
        ({"messages": HELLO, "max_tokens": 9, "max_completion_tokens": 5}, 9),
        ({"messages": HELLO, "max_tokens": 9, "max_completion_tokens": None}, 9),
        ({"messages": HELLO, "max_tokens": -1}, None),
        ({"messages": HELLO, "max_tokens": 256.0}, 256),
        ({"prompt": ["a", "b"], "n": 3, "max_tokens": 10}, 60),
        ({"prompt": [1, 2], "max_tokens": 10}, 10),
        ({"prompt": "a", "n": 10**30, "max_tokens": 10**30}, 2**31 - 1),
        ({"max_tokens": 10}, None),
        ("anything", None),
    ],
)
def test_the_size_limit_covers_every_answer(payload, limit):
    assert (
        (request := request_in(*routed(json.dumps(payload).encode()))) and prompt_of(request).limit
    ) == limit


def test_an_engines_broken_character_is_mended_and_other_damage_is_not():
    assert decode("/", b'{"content": "a\xe2\x82"}') == {"content": "a\ufffd"}
    for damaged in (b'{"content": "a\xe2', b"[]"):
        with pytest.raises(JobLost, match="not a JSON object"):
            decode("/", damaged)
