"""One agent with several offers, which come, change and go."""

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.core.effects import AgentGone, Enrol, Judged, OffersChanged, Send
from dispatcher.core.jobs.refusal import Refused
from dispatcher.protocol.identity import Weights
from dispatcher.protocol.messages import EngineFacts, OfferReport
from tests.support.rig import Rig, network, plan, report


def networks(*names, capacity=9):
    return plan(capacity, **{name: network(9, parallel=9, ann=1, bob=1) for name in names})


def model(number, name, slots=1, engine="ollama", **told):
    told = {"network": name, "facts": EngineFacts(name)} | told
    return OfferReport(number, slots, name, model=name, engine=engine, **told)


def shown(rig):
    return {one.name: (one.network, one.state) for one in rig.core.views.members()}


def reason(rig, name):
    return next(one.reason for one in rig.core.views.members() if one.name == name)


def test_each_offer_serves_its_network_and_one_engines_models_share_its_slots():
    rig = Rig(networks("a", "b", "c"))
    rig.machine("gpu", model(0, "a"), model(1, "b"), model(2, "c", engine="llama"))
    jobs = [rig.submit("ann", name, size=2) for name in "abc"]
    assert [job.agent for job in jobs] == ["a@gpu", None, "c@gpu"]
    rig.run(4)
    assert [(job.state, job.agent) for job in jobs] == [("completed", f"{name}@gpu") for name in "abc"]


def test_two_machines_engines_at_one_address_share_nothing_but_a_restarted_agents_does():
    rig = Rig(networks("a"))
    for name, boot in (("one", "first"), ("two", "first"), ("one", "second")):
        rig.machine(name, model(0, "a"), boot=boot)
    assert [rig.submit("ann", "a").agent for _ in range(3)] == ["a@one", "a@two", None]


def test_more_slots_are_used_once_the_store_knows_of_them_and_a_later_daemon_allows_for_the_most():
    rig = Rig(networks("a"))
    machine = rig.machine("gpu", model(0, "a"))
    for _ in range(3):
        rig.submit("ann", "a")
    machine.tell(slots=3)
    rig.report(machine)
    effects = rig.core.effects(rig.now)
    assert rig.core.views.in_use == 1
    rig.core.state.effects += [one for one in effects if isinstance(one, Enrol)]
    rig.settle()
    assert rig.core.views.in_use == 3
    machine.tell(slots=1)
    rig.report(machine)
    rig.settle()
    machine.frozen = True
    rig.restart()
    assert rig.core.views.in_use == 3


def test_a_silent_machines_models_hold_only_its_slots_of_the_servers_capacity():
    names = [f"m{number}" for number in range(20)]
    rig = Rig(networks(*names, capacity=3))
    silent = rig.machine("silent", *(model(number, name, slots=2) for number, name in enumerate(names)))
    rig.machine("well", model(0, "m0", slots=2))
    silent.frozen = True
    rig.restart()
    assert [rig.submit("ann", "m0").agent for _ in range(2)] == ["m0@well", None]


def test_an_offer_that_goes_costs_no_attempt_and_leaves_the_others_alone():
    rig = Rig(networks("a", "b"), max_attempts=1)
    machine = rig.machine("gpu", model(0, "a", slots=2), model(1, "b", slots=2))
    kept, moved = rig.submit("ann", "a"), rig.submit("ann", "b")
    rig.machine("spare", model(0, "b"))
    del machine.offers[1], machine.held[moved.id]
    rig.run()
    assert (kept.agent, kept.attempt, moved.agent, moved.failures) == ("a@gpu", 1, "b@spare", 0)
    assert set(shown(rig)) == {"a@gpu", "b@spare"}


def test_an_offer_with_trouble_says_why_and_so_does_an_engine_that_never_listed_a_model():
    rig = Rig(networks("a"))
    down = OfferReport(1, 1, "127.0.0.1:8000", engine="127.0.0.1:8000", trouble="connection refused")
    rig.machine("gpu", model(0, "a", trouble="it is loading"), down)
    rig.machine("empty")
    assert [(one.name, one.state, one.reason) for one in rig.core.views.offers(rig.now)] == [
        ("127.0.0.1:8000@gpu", "unavailable", "connection refused"),
        ("a@gpu", "unavailable", "it is loading"),
        ("empty", "unavailable", "it has nothing to offer"),
    ]
    assert rig.submit("ann", "a").state == "queued"


def test_an_offer_waits_for_the_network_that_is_made_for_it():
    rig = Rig(networks("a"))
    rig.core.admit_by(lambda agent, told: told.model, rig.now)
    machine = rig.machine("gpu", model(0, "new", network="", aliases=("newest",)))
    [member] = rig.core.views.members()
    assert (member.state, member.told.aliases) == ("unavailable", ("newest",))
    assert OffersChanged(machine.id) in rig.told and not rig.enrolments
    assert not any(isinstance(told, Judged) for told in rig.told)
    rig.core.replan(networks("a", "new"), rig.now)
    assert rig.submit("ann", "new").agent == "new@gpu"


def test_an_agent_that_asks_for_an_unknown_network_is_told_so_once():
    rig = Rig(networks("a"))
    rig.agent("edge", "typo")
    rig.run(3)
    assert shown(rig) == {"edge": ("typo", "refused")}
    told = [one.command.refusals for one in rig.told if isinstance(one, Send) and one.command.refusals]
    assert told == [{0: "the daemon has no network named 'typo'"}]


def bar(name):
    def rule(agent, told):
        if agent.name == name:
            raise Refused("forbidden", "not this one")
        return told.network

    return rule


@pytest.mark.parametrize("remove", [False, True])
def test_a_barred_or_removed_agents_generations_move_at_once_and_its_commands_after_its_lease(remove):
    rig = Rig(networks("a"), max_attempts=1)
    bad = rig.machine("bad", model(0, "a", slots=2))
    command, generation = rig.submit("ann", "a"), rig.submit("bob", "a", prompt=Prompt(40))
    rig.machine("good", model(0, "a", slots=2))
    bad.obey = lambda order: None
    if remove:
        rig.core.remove("bad", rig.now)
        bad.frozen = True
    else:
        rig.core.admit_by(bar("bad"), rig.now)
    rig.settle()
    assert (generation.agent, command.state, rig.core.views.in_use) == ("a@good", "queued", 1)
    bad.held[command.id].state = "completed"
    rig.run(10)
    assert (command.state, command.agent, command.failures) == ("running", "a@good", 0)
    if remove:
        assert [told.cause for told in rig.told if isinstance(told, AgentGone)] == ["removed"]
    else:
        assert reason(rig, "a@bad") == "not this one"


def test_an_agents_name_drains_all_its_offers_and_an_offers_name_only_that():
    rig = Rig(networks("a", "b"))
    rig.machine("gpu", model(0, "a"), model(1, "b"))
    rig.core.drain("a@gpu", True)
    assert [state for _, state in shown(rig).values()] == ["draining", "live"]
    rig.core.drain("gpu", True)
    assert [state for _, state in shown(rig).values()] == ["draining", "draining"]


def test_a_job_beside_another_engines_spends_no_attempt_when_their_agent_dies():
    rig = Rig(networks("a", "b"), max_attempts=1)
    machine = rig.machine("gpu", model(0, "a"), model(1, "b", engine="llama"))
    jobs = [rig.submit("ann", name) for name in "ab"]
    machine.frozen = True
    rig.run(50)
    assert [(job.state, job.failures) for job in jobs] == [("queued", 0)] * 2


def test_a_job_that_keeps_losing_its_engine_spends_its_attempts_and_leaves_the_other_engine_alone():
    rig = Rig(networks("a", "b"), max_attempts=3)
    machine = rig.machine("gpu", model(0, "a"), model(1, "b", engine="llama"))
    beside, poison = rig.submit("ann", "b"), rig.submit("ann", "a")
    while not poison.finished:
        if poison.id in machine.held:
            machine.held[poison.id].state = "lost"
        rig.run()
    assert (poison.failures, beside.state, beside.preemptions) == (3, "running", 0)


def test_news_that_follows_a_version_which_the_daemon_lacks_draws_a_poll():
    rig = Rig(networks("a"))
    late = report(offers=[model(1, "a")], since=5, unchanged=[0])
    late.version = 6
    rig.core.receive("gpu", late, rig.now)
    [send] = rig.core.effects(rig.now)
    assert (send.command.version, send.command.poll) == (0, True)
    assert shown(rig) == {"gpu": ("", "unavailable")}


# One model for each network


def serving(**models):
    rig = Rig(networks("n"))
    return rig, *(rig.agent(name, "n", engine=EngineFacts(weights)) for name, weights in models.items())


def live(rig):
    return {name for name, (_, state) in shown(rig).items() if state == "live"}


def load(rig, machine, weights):
    machine.tell(facts=EngineFacts(weights))
    rig.run()


def test_an_offer_with_other_weights_is_refused_unless_its_config_names_them():
    rig, _, _, _ = serving(first="/models/big.gguf", second="small", third="/srv/Big.gguf")
    assert live(rig) == {"first", "third"}
    assert "serves 'small', but network 'n' serves '/models/big.gguf'" in reason(rig, "second")
    rig.run(3)
    assert [one.name for one in rig.told if isinstance(one, Judged) and one.refusal] == ["second"]
    rig.agent("meant", "n", engine=EngineFacts("small"), chosen=True)
    assert live(rig) == {"first", "third", "meant"}


def test_weights_that_show_only_later_are_compared_and_remembered():
    rig, first, second = serving(first="m", second="m")
    for machine, digest in ((first, "a"), (second, "b")):
        machine.tell(facts=EngineFacts("m", weights=Weights(digest=digest)))
    rig.run()
    assert live(rig) == {"first"} and "other weights of that name" in reason(rig, "second")
    load(rig, first, "m")
    assert live(rig) == {"first"}


def test_machines_that_change_their_model_one_by_one_move_the_network_with_the_last():
    rig, one, two = serving(one="old", two="old")
    load(rig, one, "new")
    assert live(rig) == {"two"}
    load(rig, two, "new")
    assert live(rig) == {"one", "two"}


@pytest.mark.parametrize("name", ["only", "another"])
def test_a_lone_machine_may_come_back_with_any_model(name):
    rig, machine = serving(only="old")
    rig.report(machine, leaving=True)
    machine.frozen = True
    rig.agent(name, "n", boot="second", engine=EngineFacts("new"))
    assert live(rig) == {name}


def test_new_machines_take_over_once_the_old_ones_are_drained_or_have_stayed_stopped():
    rig, _, _ = serving(old="old", new="new")
    rig.core.drain("old", True)
    assert live(rig) == {"new"}

    rig, old, _ = serving(old="old", new="new")
    rig.report(old, leaving=True)
    old.frozen = True
    rig.run(59)
    assert live(rig) == set()
    rig.run()
    assert live(rig) == {"new"}


@pytest.mark.parametrize("accident", ["engine down", "silence", "restart"])
def test_no_accident_to_the_right_machine_lets_the_wrong_one_in(accident):
    rig, right, _ = serving(right="big", wrong="small")
    if accident == "engine down":
        right.tell(trouble="connection refused")
    elif accident == "restart":
        rig.report(right, leaving=True)
        right.frozen = True
        rig.run(5)
        rig.agent("right", "n", boot="second", engine=EngineFacts("big"))
    else:
        right.frozen = True
    rig.run(200)
    assert "wrong" not in live(rig)


def test_a_machine_that_comes_back_with_no_engine_at_all_keeps_nobody_out():
    rig, old, _ = serving(old="old", new="new")
    old.frozen = True
    rig.run(10)
    rig.agent("old", "n", boot="second")
    assert live(rig) == {"old", "new"}


def test_a_new_daemon_keeps_the_model_whoever_reports_first():
    rig, _, _ = serving(right="big", wrong="small")
    rig.run()
    rig.machines = dict(reversed(rig.machines.items()))
    rig.restart()
    rig.run(20)
    assert live(rig) == {"right"}


def test_a_model_that_was_changed_while_no_daemon_ran_is_taken_at_once():
    rig, machine = serving(only="old")
    rig.run()
    machine.tell(facts=EngineFacts("new"))
    rig.restart()
    assert live(rig) == {"only"}
