"""Where the core puts requests that only some agents can serve, and what it learns from whole answers."""

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.protocol.messages import EngineFacts
from policies.base import Guards
from tests.support.rig import Rig, network, plan

ENGINE = EngineFacts("m", context=1000, kind="vllm")
WHOLE = Prompt(400, counted_at_end=True)
POLICIES = ["wimwf", "priced", "fifo"]


def cluster(policy="priced"):
    return Rig(plan(99, policy, Guards(live=True), chat=network(99, parallel=99, light=1, heavy=1000)))


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("size", [400, 8000])
@pytest.mark.parametrize(
    ("other", "machine"), [(None, None), (EngineFacts("m", context=9000, kind="vllm"), "able")]
)
def test_a_request_waits_for_the_agent_that_can_serve_it_and_disturbs_no_other(policy, size, other, machine):
    rig = cluster(policy)
    rig.agent("able", "chat", engine=ENGINE, mode="atomic")
    rig.submit("heavy", "chat", size=4, prompt=Prompt(400))
    rig.agent("other", "chat", slots=2, engine=other)
    neighbour = rig.submit("light", "chat", prompt=Prompt(400))
    jobs = [
        rig.submit("heavy", "chat", size=1, prompt=Prompt(size, engine="vllm", machine=machine))
        for _ in "abc"
    ]
    rig.run(12)
    assert {(job.state, job.agent) for job in jobs} == {("completed", "able")}
    assert (neighbour.agent, neighbour.preemptions) == ("other", 0)


@pytest.mark.parametrize(
    ("other", "machine"), [(None, None), (EngineFacts("m", context=9000, kind="vllm"), "able")]
)
def test_too_long_is_final_if_the_larger_engine_could_not_serve_it(other, machine):
    rig = cluster()
    able = rig.agent("able", "chat", engine=ENGINE)
    rig.agent("other", "chat", engine=other)
    job = rig.submit("light", "chat", prompt=Prompt(8000, engine="vllm", machine=machine))
    rig.refuse_as_too_long(able, job)
    assert job.state == "failed"


def test_answers_that_show_no_tokens_until_their_end_run_side_by_side():
    rig = cluster()
    machine = rig.agent("a", "chat", slots=32, engine=ENGINE)
    for _ in range(20):
        rig.submit("light", "chat", prompt=WHOLE)
    rig.settle()
    for _ in range(5):
        rig.now += 0.1
        rig.report(machine)
        rig.settle()
    assert len(machine.held) == 20


@pytest.mark.parametrize(("together", "pace"), [(1, pytest.approx(20, rel=0.2)), (2, None)])
def test_a_whole_answer_shows_the_pace_only_if_it_ran_alone(together, pace):
    rig = cluster()
    machine = rig.agent("a", "chat", slots=2, engine=ENGINE)
    for _ in range(3):
        jobs = [rig.submit("light", "chat", prompt=WHOLE) for _ in range(together)]
        rig.now += 5
        for job in jobs:
            machine.held[job.id].state, machine.held[job.id].tokens = "completed", 100
        rig.report(machine, heartbeat=True)
        rig.settle()
        rig.report(machine, heartbeat=True)
        rig.settle()
    assert [job.usage.output_tokens for job in jobs] == [100] * together
    assert rig.core.views.offers(rig.now)[0].engine.write_tokens_per_second == pace
