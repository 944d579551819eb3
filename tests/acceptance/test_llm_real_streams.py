"""The official client, real Mosquitto and two real engines."""

import re

import pytest

from tests.support.engines_cluster import cluster, job_of, read
from tests.support.engines_real import RealEngine
from tests.support.programs import eventually

pytestmark = pytest.mark.llm

STORY = "Write a long story about a lighthouse keeper."
TOKENS = 80
LONG = {"temperature": 0, "max_tokens": TOKENS, "extra_body": {"ignore_eos": True}}


def tokens_read(engine):
    """For each request that the engine has finished, the prompt tokens that weren't in its cache."""
    return [
        int(count) for count in re.findall(r"prompt eval time =.*?/ *(\d+) tokens", engine.log.read_text())
    ]


def test_a_preempted_generation_resumes_warm_and_equals_the_uninterrupted_one(tmp_path):
    with RealEngine(tmp_path) as engine, cluster(tmp_path, engine) as up:
        # Reading the prompt in a batch rounds differently from finding it cached, so both runs find it.
        read(up.stream("light", STORY, max_tokens=1))

        with up.stream("light", STORY, **LONG) as long:
            seen = read(long, until=20)
            with up.stream("heavy", "Say hello.", max_tokens=5) as urgent:
                assert read(urgent)
            text = seen + read(long)

        slow, quick = up.daemon.job(job_of(long)), up.daemon.job(job_of(urgent))
        assert slow["preemptions"] >= 1
        assert quick["finished_at"] < slow["finished_at"]
        assert slow["usage"]["output_tokens"] == TOKENS
        # Warm: of the resumed job's whole context, the engine read only the last token.
        eventually(lambda: len(tokens_read(engine)) >= 3)
        assert tokens_read(engine)[-1] == 1
        assert text == read(up.stream("light", STORY, **LONG))


def test_killing_its_agent_moves_a_generation_to_a_second_engine(tmp_path):
    with (
        RealEngine(tmp_path) as first,
        RealEngine(tmp_path) as second,
        cluster(tmp_path, first, second, jobs={"lease": "3s"}, store={"keep_prompts": True}) as up,
        up.stream("light", STORY, **LONG) as stream,
    ):
        seen = read(stream, until=20)
        killed = up.daemon.job(job_of(stream))["agent"]
        up.agents[killed].kill()
        text = seen + read(stream)

        job = up.daemon.job(job_of(stream))
        assert job["agent"] != killed
        assert job["result"]["choices"][0]["message"]["content"] == text
        assert job["result"]["usage"]["completion_tokens"] == TOKENS
        assert text.count(seen) == 1
        assert up.daemon.metric("dispatcher_work_lost_seconds_total") > 0
