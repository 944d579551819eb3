"""Stored users' settings, and budgets, as they change the config."""

from types import SimpleNamespace

import pytest

from dispatcher.beliefs.prompt import Prompt
from dispatcher.config.daemon import Config
from dispatcher.core.jobs.job import Job, Usage
from dispatcher.core.jobs.refusal import Refused
from dispatcher.core.jobs.tally import settle, tally_of
from dispatcher.daemon.users import quotas as module
from dispatcher.daemon.users.directory import Account, Directory
from dispatcher.daemon.users.quotas import Quotas

CONFIG = Config(
    users={"boss": {"weight": 9}},
    default_user=None,
    networks={
        "team": {},
        "closed": {"users": {"boss": {"weight": 2}}},
        "open": {"default_user": {"weight": 0.5}},
    },
)


def quotas_of(spent=(), **users):
    directory = Directory({})
    for name, settings in users.items():
        directory.put(name, Account(settings=settings))
    return Quotas(directory, module._today(), dict(spent))


def weights(config, user):
    networks = config.with_models({"made": []}).networks.values()
    return [(found := one.users.get(user, one.default_user)) and found.weight for one in networks]


def views(*jobs, weighs=True):
    return SimpleNamespace(
        plan=SimpleNamespace(policy=SimpleNamespace(weighs=weighs)), job={j.id: j for j in jobs}.get
    )


def test_a_stored_user_joins_the_team_but_no_closed_network_and_a_weight_is_for_all():
    config = quotas_of(ann={}, bob={"weight": 3}, boss={"weight": 4}).applied_to(CONFIG)
    assert weights(config, "ann") == [1, None, 0.5, 1]
    assert weights(config, "bob") == [3, None, 3, 3]
    assert weights(config, "boss") == [4] * 4
    assert weights(config, "stranger") == [None, None, 0.5, None]


def test_spare_capacity_lasts_until_midnight_and_needs_a_policy_with_weights(monkeypatch):
    quotas = quotas_of({"ann": 10}, ann={"daily_tokens": 10, "past_budget": "spare"})
    config = quotas.applied_to(CONFIG)
    assert weights(config, "ann") == pytest.approx([5e-5, None, 5e-5, 5e-5])
    quotas.check("ann", config, views())
    with pytest.raises(Refused, match="budget of 10 tokens"):
        quotas.check("ann", config, views(weighs=False))
    tomorrow, changes = module._today() + 86400, []
    monkeypatch.setattr(module, "_today", lambda: tomorrow)
    quotas.on_change = lambda: changes.append(weights(quotas.applied_to(CONFIG), "ann"))
    quotas.tend()
    assert changes == [[1, None, 0.5, 1]]


def test_a_burst_cant_go_far_past_the_budget():
    quotas = quotas_of(ann={"daily_tokens": 100})
    config, job = quotas.applied_to(CONFIG), Job("1", "ann", "team", b"", 0.0, prompt=Prompt(400))
    quotas.add(job, config)
    with pytest.raises(Refused, match="open requests"):
        quotas.check("ann", config, views(job))
    quotas.check("ann", config, views())  # the store refused it


@pytest.mark.parametrize(
    ("told", "times"),
    [
        (b', "eval_duration": 3000000000', {"queue": 1, "reading": 1, "writing": 3}),
        (b"", {"queue": 1, "running": 4}),
    ],
)
def test_an_answer_that_came_whole_is_split_only_by_its_engines_word(told, times):
    job = Job("1", "ann", "team", b"", 0.0, state="completed", finished_at=5.0, usage=Usage(), phase="queue")
    job.turn_to("reading", 1.0)
    settle(job, b'{"prompt_eval_count": 7, "eval_count": 9%b}' % told, 5.0)
    assert job.times(5.0) == times and tally_of(job) == (1, 0, 0, 7, 0, 9, 4, 1)


def test_the_time_that_no_daemon_ran_is_no_engine_time():
    job = Job("1", "ann", "team", b"", 0.0, processed=3.0, phase="writing", spent={"reading": 1.0})
    job.outlive_daemon()
    assert job.times(1000.0) == {"reading": 1, "writing": 2, "restart": 997}
