"""Reading requests, and filtering a stream however it is divided."""

import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dispatcher.agent.backend import JobLost
from dispatcher.agent.generation.engine import decode
from dispatcher.agent.generation.filters import ReasoningFilter, StopFilter
from dispatcher.agent.generation.ids import PromptIds
from dispatcher.protocol.generation import BadRequest, prompt_of, request_in, routed
from tests.support import engines_driver as driver

HELLO = [{"role": "user", "content": "Hello"}]

CUTS = st.lists(st.integers(0, 40), max_size=8)
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def divide(text, cuts):
    cuts = sorted(cuts)
    return [text[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]


@SEEDED
@given(st.text("ab🙂", max_size=12), st.text("ab🙂", min_size=1, max_size=4), CUTS)
def test_text_ends_before_its_stop_however_it_is_divided(text, stop, cuts):
    stops, shown = StopFilter([stop, "never"]), ""
    for part, last in [*((part, False) for part in divide(text, cuts)), ("", True)]:
        shown += "" if stops.stopped else stops.feed(part, last)
    assert (shown, stops.stopped) == (text.partition(stop)[0], stop in text)


@pytest.mark.parametrize(
    ("text", "reasoning", "answer"),
    [
        ("\n<think> a </think>\n b </think>", "a ", "b </think>"),
        ("<think>cut short </thi", "cut short </thi", ""),
        ("<think>\n\n</think>\n\nquick", "", "quick"),
        (" <thin ice> <think>x</think>", "", " <thin ice> <think>x</think>"),
        (" <thi", "", " <thi"),
    ],
)
@settings(SEEDED, max_examples=60)
@given(cuts=CUTS)
def test_reasoning_is_parted_however_the_text_is_divided(text, reasoning, answer, cuts):
    parting = ReasoningFilter("unknown")
    parts = [*(parting.feed(part, False) for part in divide(text, cuts)), parting.feed("", True)]
    assert ["".join(column) for column in zip(*parts, strict=True)] == [reasoning, answer]


@pytest.mark.parametrize(
    ("payload", "named"),
    [
        ([], "must be an object"),
        ({"messages": []}, "`messages`"),
        ({"messages": [*HELLO, "hi"]}, r"`messages\[1\]`"),
        ({"messages": [{"role": "user", "content": ["hi"]}]}, "content"),
        ({"prompt": []}, "`prompt`"),
        ({"prompt": {"prompt_string": "a"}}, "`prompt`"),
        ({"prompt": "a", "max_tokens": True}, "`max_tokens`"),
        ({"prompt": "a", "max_tokens": 2**40}, "`max_tokens`"),
        ({"prompt": "a", "max_completion_tokens": -5}, "`max_completion_tokens`"),
        ({"prompt": "a", "stop": [1]}, "`stop`"),
        ({"prompt": "a", "stop": ["x"] * 65}, "at most 64"),
        ({"prompt": "a", "n": 0}, "`n`"),
        ({"prompt": "a", "stream": "yes"}, "`stream`"),
        ({"prompt": "a", "stream_options": True}, "`stream_options`"),
    ],
)
def test_a_bad_request_names_its_field(payload, named):
    with pytest.raises(BadRequest, match=named):
        driver.request_for(payload)


@pytest.mark.parametrize(
    ("payload", "limit"),
    [
        ({"messages": HELLO, "max_tokens": 9, "max_completion_tokens": 5}, 5),
        ({"messages": HELLO, "max_tokens": 9, "max_completion_tokens": None}, 9),
        ({"messages": HELLO, "max_tokens": -1}, None),
        ({"messages": HELLO, "max_tokens": 256.0}, 256),
        ({"prompt": ["a", "b"], "n": 3, "max_tokens": 10}, 60),
        ({"prompt": [1, 2], "max_tokens": 10}, 10),
        ({"max_tokens": 10}, None),
        ("anything", None),
    ],
)
def test_the_size_limit_covers_every_answer(payload, limit):
    assert (
        (request := request_in(*routed(json.dumps(payload).encode()))) and prompt_of(request).limit
    ) == limit


@SEEDED
@given(st.lists(st.integers(0, 10**6)), st.lists(st.integers(0, 9), max_size=2), st.sampled_from([None, 1]))
def test_a_prompts_ids_are_counted_and_extended_however_the_engine_spaced_them(ids, more, indent):
    prompt = PromptIds(msgspec.Raw(json.dumps(ids, indent=indent).encode()))
    assert (prompt.count, prompt.last(8)) == (len(ids), ids[-8:])
    assert json.loads(bytes(prompt.followed_by(more))) == ids + more


def test_an_engines_broken_character_is_mended_and_other_damage_is_not():
    assert decode("/", b'{"content": "a\xe2\x82"}') == {"content": "a\ufffd"}
    for damaged in (b'{"content": "a\xe2', b"[]"):
        with pytest.raises(JobLost, match="not a JSON object"):
            decode("/", damaged)
