"""The limits on a body's shape."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dispatcher.api.bodies import parse_json
from dispatcher.config.daemon import Limits
from dispatcher.core.jobs.refusal import Refused

TEXTS = st.text('[]{}"\\é≛')  # in UTF-16, the last is a bracket and a quote
VALUES = st.recursive(TEXTS, lambda inner: st.lists(inner) | st.dictionaries(TEXTS, inner), max_leaves=10)


def depth(value):
    if isinstance(value, str):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


@settings(derandomize=True, database=None, deadline=None)
@given(VALUES, st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_only_real_nesting_counts_against_the_limit(value, encoding):
    body = json.dumps([[value]], ensure_ascii=False).encode(encoding)
    assert parse_json(body, Limits(nesting=depth(value) + 2)) == [[value]]
    with pytest.raises(Refused, match="nesting"):
        parse_json(body, Limits(nesting=depth(value) + 1))


@pytest.mark.parametrize(("item", "count"), [(b"1", 4_100_000), (b'"a"', 510_000)])
def test_so_many_values_as_would_hold_everyone_up_are_refused_unread(item, count):
    with pytest.raises(Refused, match="more than"):
        parse_json(b"[%b]" % b",".join([item] * count), Limits())


def test_a_flood_of_arrays_is_refused_but_not_brackets_in_text():
    text = '\\"[{' * 150_000 + "\\"
    assert parse_json(json.dumps([text, text]).encode(), Limits()) == [text, text]
    with pytest.raises(Refused, match="arrays and objects"):
        parse_json(json.dumps([text, *[[]] * 200_001]).encode(), Limits())
