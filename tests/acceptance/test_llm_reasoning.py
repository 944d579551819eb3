"""The main job: a config, a real engine, and a reasoning answer with tools that a heavier user interrupts."""

import pytest

from tests.support.answers import ROUTES
from tests.support.daemon import Daemon
from tests.support.engines_cluster import USERS, Stream
from tests.support.engines_real import RealEngine
from tests.support.recitals import essence, own_answer, request
from tests.support.slow_engine import Slowed
from tests.support.templates import SHAPES

pytestmark = pytest.mark.llm


def interrupted(folder, shape, path, cut):
    """The engine's own answer; and that of a light user, with its job and what `explain` said meanwhile."""
    body = request(path, tools=True, stream=True)
    with RealEngine(folder, 1, 4096, reciter=SHAPES[shape].write) as engine, Slowed(engine.url) as slowed:
        network = {"capacity": 1, "users": USERS, "engines": [slowed.url]}
        config = {"slot": "20ms", "capacity": 1, "networks": {"model": network}}
        with Daemon(folder, config | {"http": {"user_header": "X-User"}}) as daemon:
            daemon.wait_for_agents(1)
            with Stream(daemon, path, body).until(cut) as light, Stream(daemon, path, body, "heavy") as heavy:
                explained = daemon.get(f"/v1/jobs/{light.id}/explain")
                heavy.answer(), light.answer()
            own = own_answer(engine.url, path, body)
            assert essence(path, light.data, True) == essence(path, heavy.data, True) == own
            return own, light.job(), explained


@pytest.mark.parametrize("path", ROUTES)
@pytest.mark.parametrize("cut", ["Two", "Let"])
def test_it_is_paused_and_nothing_in_it_changes(tmp_path, path, cut):
    (reasoning, text, calls, *_), job, _ = interrupted(tmp_path, "the model opens its reasoning", path, cut)
    assert reasoning and text and len(calls) == 2 and job["preemptions"] == 1


def test_where_a_pause_would_lose_the_call_it_runs_on_and_explain_says_why(tmp_path):
    (_, _, calls, *_), job, explained = interrupted(
        tmp_path, "channels, and a call that is announced", ROUTES[0], "Let"
    )
    assert calls and job["preemptions"] == 0
    assert "a header that the model chose" in str(explained)
