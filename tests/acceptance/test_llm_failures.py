"""Streams through lost agents, engines and brokers."""

import openai
import pytest

from tests.support.engines import PAUSE, ScriptedEngine
from tests.support.engines_cluster import cluster, job_of, read

TEXT = f"before 🙂 the cut {PAUSE} and after it"
SHORT_LEASE = {"lease": "3s"}


def test_a_stream_goes_on_through_a_broker_restart_and_its_agents_death(tmp_path):
    with (
        ScriptedEngine("llamacpp") as first,
        ScriptedEngine("vllm") as second,
        cluster(tmp_path, first, second, jobs=SHORT_LEASE) as up,
    ):
        with up.stream("light", TEXT) as stream:
            seen = read(stream, until=8)
            up.broker.kill()
            first.paused = second.paused = False  # the rest is written while nobody can hear it
            up.broker.start()
            assert seen + read(stream) == TEXT

        first.paused = second.paused = True
        up.daemon.wait_for_agents(2)
        with up.stream("light", TEXT) as stream:
            seen = read(stream, until=8)
            up.agents[up.daemon.job(job_of(stream))["agent"]].kill()
            first.paused = second.paused = False
            assert seen + read(stream) == TEXT


def test_a_stream_that_cannot_be_resumed_ends_with_an_error_when_its_machine_is_lost(tmp_path):
    with (
        ScriptedEngine() as engine,
        cluster(tmp_path, engine, jobs=SHORT_LEASE) as up,
        up.stream("light", TEXT, n=2) as stream,
    ):
        read(stream, until=8)
        up.agents["agent-0"].kill()
        with pytest.raises(openai.APIError, match="can't be resumed"):
            read(stream)
        up.daemon.wait_for_state(job_of(stream), "cancelled")


def test_an_agent_whose_engine_is_down_takes_no_jobs(tmp_path):
    with ScriptedEngine() as engine, cluster(tmp_path, engine) as up:
        engine.status = 503
        up.daemon.wait_for_agents(0)
        with up.stream("light", "patience") as stream:
            assert up.daemon.job(job_of(stream))["started_at"] is None
            engine.status = None
            assert read(stream) == "patience"
