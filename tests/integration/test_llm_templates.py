"""Real llama.cpp, under templates of every shape: paused at any token, an answer is the engine's own."""

from itertools import product

import pytest

from tests.support.answers import CHAT, MESSAGES, RESPONSES, ROUTES
from tests.support.engines_driver import connected
from tests.support.engines_real import RealEngine
from tests.support.recitals import Verdict, compare, request
from tests.support.templates import OTHER_SPACES, OTHER_SPELLING, SHAPES

pytestmark = [pytest.mark.llm, pytest.mark.timeout(600)]


def reciting(folder, shape):
    """With no cache but the slot's, which then shows whether a resume read just what had been written."""
    return RealEngine(folder, 1, 4096, reciter=shape.write, flags=["--cache-ram=0"])


@pytest.mark.parametrize("name", SHAPES)
async def test_an_answer_is_the_engines_own_and_pauses_wherever_that_is_faithful(tmp_path, name):
    shape = SHAPES[name]
    with reciting(tmp_path, shape) as engine:
        async with connected(engine) as backend:
            for path, stream, tools in product(ROUTES, (True, False), (True, False)):
                body, verdict = request(path, tools, stream, after_result=shape.after_result), Verdict()
                _, text, *_ = await compare(engine, backend, path, body, verdict)
                is_uncounted = path == MESSAGES and shape.uncounted is not None
                assert text.startswith("Let me") and not verdict.wrong
                assert verdict.paused_in == (shape.uncounted if is_uncounted else shape.pauses_in)
                assert verdict.reasons or "text" in verdict.paused_in


@pytest.mark.parametrize("path", [CHAT, RESPONSES])
@pytest.mark.parametrize("shape", [OTHER_SPACES, OTHER_SPELLING], ids=["spaces", "spelling"])
async def test_tokens_that_would_not_be_read_back_as_written_keep_an_answer_running(tmp_path, shape, path):
    with reciting(tmp_path, shape) as engine:
        async with connected(engine) as backend:
            await compare(engine, backend, path, request(path, False, True), verdict := Verdict())
    assert not verdict.wrong and not verdict.paused_in


@pytest.mark.parametrize("path", ROUTES)
@pytest.mark.parametrize("limit", [5, 14])
async def test_a_limit_counts_the_marks_that_no_event_showed(tmp_path, path, limit):
    with reciting(tmp_path, SHAPES["the model opens its reasoning"]) as engine:
        async with connected(engine) as backend:
            own = await compare(engine, backend, path, request(path, True, True, limit), verdict := Verdict())
    assert own[-1][1] == limit and verdict.paused_in and not verdict.wrong
