"""What the core does with what agents say of their engines, true or not."""

import math
import random

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.core.effects import FirstToken, Tokens, WorkLost
from dispatcher.protocol.messages import EngineFacts
from policies.base import Guards
from tests.support.rig import Rig, network, plan

ENGINE = EngineFacts("m")
SHORT = Prompt(400)  # about 100 tokens


def cluster(policy="priced", capacity=99):
    chat = network(capacity, parallel=99, light=1, middle=30, heavy=1000)
    return Rig(plan(capacity, policy, Guards(live=True), chat=chat))


@pytest.mark.parametrize("engine", [None, ENGINE])
@pytest.mark.parametrize("policy", ["wimwf", "priced"])
def test_jobs_spread_over_every_idle_agent(policy, engine):
    rig = cluster(policy)
    machines = [rig.agent(f"m{number}", "chat", slots=8, engine=engine) for number in range(16)]
    for _ in range(64):
        rig.submit("light", "chat", prompt=SHORT)
    rig.run()
    assert [len(machine.held) for machine in machines] == [4] * 16


@pytest.mark.parametrize("policy", ["wimwf", "priced", "fifo"])
def test_a_job_waits_for_an_engine_that_it_fits_and_blocks_nobody(policy):
    rig = cluster(policy)
    rig.agent("large", "chat", engine=EngineFacts("m", context=9000), mode="atomic")
    first = rig.submit("heavy", "chat", size=4, prompt=Prompt(8000))
    rig.agent("small", "chat", engine=EngineFacts("m", context=1000))
    long = [rig.submit("heavy", "chat", size=1, prompt=Prompt(8000)) for _ in range(80)]
    assert rig.submit("light", "chat", prompt=SHORT).agent == "small"
    assert "needs a context of about" in rig.core.views.explain(long[0], rig.now).reason
    rig.run(90)
    assert {job.agent for job in (first, *long)} == {"large"}


@pytest.mark.parametrize("policy", ["wimwf", "priced"])
def test_a_job_that_fits_one_engine_preempts_there_and_nowhere_else(policy):
    rig = cluster(policy)
    rig.agent("small", "chat", engine=EngineFacts("m", context=1000))
    on_small = rig.submit("light", "chat", prompt=SHORT)
    rig.agent("large", "chat", engine=EngineFacts("m", context=9000))
    on_large = rig.submit("light", "chat", prompt=SHORT)
    rig.run(3)
    heavy = rig.submit("heavy", "chat", prompt=Prompt(8000))
    rig.run(2)
    assert (heavy.agent, on_large.preemptions, on_small.preemptions) == ("large", 1, 0)


@pytest.mark.parametrize("context", [1000, 0])
def test_a_prompt_that_an_engine_refuses_is_tried_on_a_larger_one_and_fails_on_the_largest(context):
    rig = cluster()
    small = rig.agent("small", "chat", engine=EngineFacts("m", context=context))
    job = rig.submit("light", "chat", prompt=SHORT)
    large = rig.agent("large", "chat", engine=EngineFacts("m", context=9000))
    for machine, outcome in ((small, ("running", "large", 0)), (large, ("failed", "large", 0))):
        rig.refuse_as_too_long(machine, job)
        assert (job.state, job.agent, job.failures) == outcome


def test_an_engine_gets_no_more_jobs_than_it_says_it_runs_at_once():
    rig = cluster("wimwf")
    machine = rig.agent("a", "chat", slots=32, engine=EngineFacts("m", batch=2))
    for _ in range(5):
        rig.submit("light", "chat", prompt=SHORT)
    assert len(machine.held) == rig.core.views.network("chat").usable_capacity == 2


@pytest.mark.parametrize(("seen", "restarts"), [(False, 1), (True, 0)])
def test_a_job_that_cannot_pause_is_restarted_only_if_its_client_has_seen_nothing(seen, restarts):
    rig = cluster()
    machine = rig.agent("a", "chat", mode="atomic", engine=ENGINE)
    light = rig.submit("light", "chat", size=6, prompt=SHORT)
    machine.held[light.id].output = [b"1"] * seen
    rig.run(2)
    heavy = rig.submit("heavy", "chat", size=2, prompt=SHORT)
    rig.run(1)
    assert (heavy.state == "running") == bool(restarts)
    rig.run(9)
    assert (light.state, light.preemptions, light.failures) == ("completed", restarts, 0)
    assert [told.seconds for told in rig.told if isinstance(told, WorkLost)] == [3] * restarts


def test_restarts_are_limited_so_that_a_light_job_ends():
    rig = cluster()
    rig.agent("a", "chat", mode="atomic", engine=ENGINE)
    light = rig.submit("light", "chat", size=6, prompt=SHORT)
    for _ in range(8):
        rig.submit("heavy", "chat", size=1, prompt=SHORT)
        rig.run(4)
    assert (light.state, light.preemptions) == ("completed", 3)


def test_a_command_that_cannot_pause_is_never_restarted():
    rig = cluster()
    rig.agent("a", "chat", mode="atomic")
    light = rig.submit("light", "chat", size=6, prompt=SHORT)
    rig.submit("heavy", "chat", prompt=SHORT)
    rig.run(6)
    assert (light.state, light.preemptions) == ("completed", 0)


@pytest.mark.parametrize(("has_written", "preemptions"), [(True, 1), (False, 0)])
def test_under_any_policy_a_prompt_half_read_counts_as_a_cost(has_written, preemptions):
    rig = Rig(plan(1, "mwh", chat=network(ann=10, bob=30)))
    machine = rig.agent("a", "chat", engine=ENGINE)
    first = rig.submit("ann", "chat", prompt=SHORT)
    machine.held[first.id].tokens = 0 if has_written else -100  # the rig adds one in each slot
    rig.run(2)
    rig.submit("bob", "chat", prompt=SHORT)
    rig.run(6)
    assert first.preemptions == preemptions


def test_tokens_and_the_first_token_are_told_once():
    rig = cluster()
    machine = rig.agent("a", "chat", engine=ENGINE)
    job = rig.submit("light", "chat", size=5, prompt=SHORT)
    machine.held[job.id].prompt_tokens, machine.held[job.id].cached_tokens = 120, 64
    rig.run(6)
    counts = [(told.prompt, told.cached, told.output) for told in rig.told if isinstance(told, Tokens)]
    assert [sum(column) for column in zip(*counts, strict=True)] == [120, 64, 5]
    assert sum(isinstance(told, FirstToken) for told in rig.told) == 1
    assert job.usage[:4] == (1.0, 120, 64, 5)


@pytest.mark.parametrize("seed", range(5))
def test_nonsense_from_one_agent_leaves_the_estimates_sound(seed):
    chance, rig = random.Random(seed), cluster()
    honest, liar = (rig.agent(name, "chat", slots=2, engine=ENGINE) for name in ("honest", "liar"))
    wild = (0, 1, 10**6, 2**53 - 1)
    for _ in range(60):
        for _ in range(4 - len(rig.core.state.entries)):
            rig.submit("light", "chat", size=5, prompt=SHORT)
        for held in honest.held.values():
            held.prompt_tokens = 100
        for held in liar.held.values():
            held.tokens, held.prompt_tokens, held.cached_tokens = chance.choices(wild, k=3)
        facts = EngineFacts("m", *chance.choices(wild, k=2))
        liar.tell(facts=facts, tokens_per_second=chance.choice((1e-300, 1e9)))
        rig.report(liar)
        rig.run()
    engines = {agent.name: agent.engine for agent in rig.core.views.offers(rig.now)}
    assert engines["honest"].write_tokens_per_second == pytest.approx(1, rel=0.3)
    assert all(math.isfinite(engine.price) for engine in engines.values())
    generation = rig.core.state.entries[rig.submit("light", "chat", prompt=SHORT).id].generation
    assert 40 < generation.prompt_tokens < 250 and generation.left < 50


@pytest.mark.parametrize("policy", ["wimwf", "priced"])
def test_any_number_of_jobs_that_are_tied_to_a_busy_machine_block_nobody(policy):
    rig = cluster(policy)
    rig.agent("busy", "chat", engine=ENGINE, mode="pinned")
    for _ in range(90):
        rig.submit("middle", "chat", prompt=SHORT._replace(machine="busy"))
    rig.agent("idle", "chat", engine=ENGINE)
    assert rig.submit("light", "chat", prompt=SHORT).agent == "idle"


def test_jobs_are_explained_while_every_engine_is_out_of_service():
    rig = cluster()
    rig.agent("only", "chat", engine=ENGINE)
    rig.core.drain("only", True)
    jobs = [rig.submit("light", "chat", prompt=SHORT) for _ in range(3)]
    rig.run()
    assert "no agent that is taking jobs" in rig.core.views.explain(jobs[0], rig.now).reason


def test_jobs_behind_a_full_engine_are_told_the_plans_reason_and_their_turn():
    rig = cluster()
    rig.agent("only", "chat", engine=ENGINE)
    _, *waiting = [rig.submit("light", "chat", prompt=SHORT) for _ in range(4)]
    answers = [rig.core.views.explain(job, rig.now) for job in waiting]
    assert all(one.reason.endswith("The plan's reason is `slots`.") for one in answers)
    assert [one.ahead for one in answers] == [0, 1, 2]
    assert answers[2].reason.startswith("Every machine of network chat is busy (1 of 1), and 2 waiting")
    assert all(one.cutoff is None for one in answers)


def test_a_refusal_for_a_huge_limit_keeps_no_other_request_from_that_engine():
    rig = cluster()
    untold = rig.agent("untold", "chat", slots=4, engine=ENGINE)
    greedy = rig.submit("light", "chat", prompt=Prompt(400, limit=1_000_000))
    rig.agent("other", "chat", engine=EngineFacts("m", context=2_000_000))
    rig.refuse_as_too_long(untold, greedy)
    assert greedy.agent == "other"
    assert rig.submit("light", "chat", prompt=Prompt(80_000)).agent == "untold"


def test_a_queue_for_one_models_engines_takes_no_place_from_another_model():
    networks = {name: network(4, parallel=99, light=1) for name in ("busy", "idle")}
    rig = Rig(plan(4, "priced", Guards(live=True, max_wait=2), **networks))
    for name in networks:
        rig.agent(name, name, engine=ENGINE)
    for _ in range(20):
        rig.submit("light", "busy", prompt=SHORT)
    rig.run(5)
    assert rig.submit("light", "idle", prompt=SHORT).state == "running"


def test_a_request_for_a_larger_context_waits_for_the_answers_in_the_smaller_one():
    rig = cluster()
    rig.agent("a", "chat", slots=4, engine=EngineFacts("m", context=4096, largest_context=65_536, batch=4))
    rig.submit("light", "chat", size=3, prompt=SHORT)
    large = rig.submit("light", "chat", prompt=Prompt(40_000, context=32_768))
    assert "`swap`" in rig.core.views.explain(large, rig.now).reason
    rig.run(3)
    assert large.state == "running"


def test_a_pace_and_an_answers_count_outlive_the_daemon():
    rig = cluster()
    rig.agent("a", "chat", engine=ENGINE)
    rig.submit("light", "chat", size=8, prompt=SHORT)
    job = rig.submit("light", "chat", size=30, prompt=SHORT)
    rig.run(20)
    before = rig.core.views.offers(rig.now)[0].engine.write_tokens_per_second
    rig.restart()
    assert before == pytest.approx(1, rel=0.2)
    assert rig.core.views.offers(rig.now)[0].engine.write_tokens_per_second == pytest.approx(before, rel=0.2)
    rig.run(20)
    assert rig.rows[job.id].usage.output_tokens == 30
