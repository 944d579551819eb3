"""One machine that serves several networks from one pool of slots."""

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.protocol.messages import EngineFacts
from policies.base import Guards
from tests.support.rig import Rig, network, plan


def two_models(policy="wimwf", slots=2, engine=None):
    users = {"parallel": 9, "light": 1, "heavy": 1000}
    rig = Rig(plan(9, policy, Guards(live=True), chat=network(9, **users), code=network(9, **users)))
    for name in ("chat", "code"):
        rig.agent(name, name, slots, engine=engine, machine="gpu")
    return rig


def running(rig):
    return sum(held.state == "running" for one in rig.machines.values() for held in one.held.values())


@pytest.mark.parametrize("engine", [None, EngineFacts("m")])
@pytest.mark.parametrize("policy", ["wimwf", "priced"])
def test_its_slots_hold_over_all_its_networks_and_none_stands_idle(policy, engine):
    rig = two_models(policy, engine=engine)
    jobs = [rig.submit("light", name, size=3, prompt=Prompt(40)) for name in ["chat", "code"] * 3]
    counts = []
    while not all(job.finished for job in jobs):
        counts.append(running(rig))
        rig.run()
    assert counts == [2] * 9


@pytest.mark.parametrize("policy", ["wimwf", "priced"])
def test_a_heavy_users_generation_preempts_another_networks(policy):
    rig = two_models(policy, slots=1, engine=EngineFacts("m"))
    light = rig.submit("light", "chat", prompt=Prompt(40))
    rig.run(5)
    heavy = rig.submit("heavy", "code", size=2, prompt=Prompt(40))
    rig.run(2)
    assert (light.state, heavy.state) == ("preempted", "running")
    assert rig.core.views.network("chat").usable_capacity == 1


def test_a_waiting_job_is_told_that_another_network_has_the_machine():
    rig = two_models(slots=1)
    rig.submit("light", "chat")
    waiting = rig.submit("light", "code")
    assert "other networks' jobs" in rig.core.views.explain(waiting, rig.now).reason


def test_after_a_restart_an_unheard_agent_may_be_using_the_whole_machine():
    rig = two_models(slots=1)
    rig.submit("light", "chat")
    rig.machines["chat", "first"].frozen = True
    rig.restart()
    late = rig.submit("light", "code")
    rig.run(3)
    assert late.state == "queued"
