"""`dispatcher replay` on simulated engines, run as a user runs it."""

import json
import random

import pytest

from dispatcher.replay.on_engines.routers import ROUTERS
from tests.support.commands import json_lines, replay, run
from tests.support.programs import ROOT

CLUSTERS = ROOT.parent / "shared" / "clusters"
UNEVEN = [{"cache_tokens": 10**7}, {"step": 0.033, "per_token": 0.0003, "cache_tokens": 10**7}]


def files(folder, rows, engines, **network):
    chat = {"capacity": 256, "parallel": 256, "users": {"a": {"weight": 1}, "b": {"weight": 4}}, **network}
    config = {
        "slot": "100ms",
        "capacity": 256,
        "networks": {"chat": chat | {"simulate": {"engines": engines}}},
    }
    (folder / "c.yaml").write_text(json.dumps(config | {"policy": "priced"}))
    (folder / "t.jsonl").write_text(json_lines(rows))
    return folder / "c.yaml", "--trace", folder / "t.jsonl"


def row(seconds, prompt, output, user="a", **more):
    return {
        "timestamp": 1000 * seconds,
        "input_length": prompt,
        "output_length": output,
        "user": user,
        **more,
    }


def chats(count):
    chance, rows = random.Random(5), []
    for chat in range(count):
        at, size, user = chance.uniform(0, 50), chance.randint(2000, 6000), chance.choice("ab")
        for turn in range(3):
            blocks = [1000 * chat + block for block in range((size + 600 * turn) // 512)]
            rows.append(row(at + 8 * turn, size + 600 * turn, chance.randint(20, 200), user, hash_ids=blocks))
    return rows


def figures(config, *arguments):
    return replay(config, *arguments)["policies"]


def test_the_figures_of_two_lone_requests_are_those_of_the_model(tmp_path):
    engine = {"step": 1, "per_token": 0.001, "per_context": 0}
    rows = [row(0, 1000, 3, hash_ids=[7]), row(100, 1000, 1, "b", hash_ids=[7])]
    first, second = 2 + 2 * 1.001, 1 + 0.488
    for result in figures(*files(tmp_path, rows, [engine])).values():
        assert result["weighted_age_seconds"] == pytest.approx((first**2 + 4 * second**2) / 2 / 100)
        assert result["first_token_mean"] == pytest.approx((2 + second) / 2)
        assert (result["cache_hits"], result["completed"]) == (0.256, 2)


def test_priced_beats_every_router_on_uneven_engines_and_repeats_itself(tmp_path):
    arguments = files(tmp_path, chats(30), UNEVEN)
    results = figures(*arguments)
    ages = {name: result["weighted_age_seconds"] for name, result in results.items()}
    assert list(ages) == ["priced", *ROUTERS]
    assert ages["priced"] < 0.8 * min(ages[name] for name in ROUTERS)
    assert figures(*arguments, "--policy", "priced")["priced"] == results["priced"]


def test_every_policy_runs_on_engines_and_a_full_buffer_drops(tmp_path):
    results = figures(*files(tmp_path, chats(16), UNEVEN, parallel=1), "--policy", "all")
    assert {"wimwf", "ngm", "fifo"} < results.keys()
    for name, result in results.items():
        assert result["completed"] + result["dropped"] == 48 and bool(result["dropped"]) == (
            name not in ROUTERS
        )


def test_the_tables_and_the_report_show_the_routers_first_tokens_and_cache_hits(tmp_path):
    result = run(
        "replay",
        "--config",
        *files(tmp_path, chats(4), UNEVEN),
        "--report",
        tmp_path / "r.html",
        "--sweep",
        "1,256",
    )
    for text in (result.stdout, (tmp_path / "r.html").read_text()):
        assert all(word in text for word in (*ROUTERS, "first p50", "cached", "sim-chat-2", "by capacity"))


@pytest.mark.parametrize(
    ("rows", "arguments", "cause"),
    [
        ([{"time": 0, "duration": 1, "user": "a"}], ["--policy", "direct-prefix"], "output tokens"),
        ([row(0, 1, 1)], ["--scale", "2"], "`count`"),
    ],
)
def test_what_engines_cannot_replay_is_refused_with_its_cause(tmp_path, rows, arguments, cause):
    assert cause in run("replay", "--config", *files(tmp_path, rows, [{}]), *arguments, status=2).stderr


def test_several_buffers_for_a_user_need_the_real_core_and_drop_less(tmp_path):
    def drop_rate(parallel):
        users = {"a": {"arrival": 0.5, "parallel": parallel}}
        chat = {"capacity": 4, "service": {"pmf": [0, 0, 1]}, "users": users}
        (tmp_path / "c.yaml").write_text(json.dumps({"slot": 1, "capacity": 4, "networks": {"chat": chat}}))
        result = figures(tmp_path / "c.yaml", "--policy", "priced", "--slots", 2000)["priced"]
        return result["drop_rate"], result["weighted_age"]

    assert drop_rate(1) == (pytest.approx(0.5, abs=0.04), pytest.approx(0.75, rel=0.1))
    assert drop_rate(3) == (0, pytest.approx(1.5, rel=0.1))


@pytest.mark.skipif(not CLUSTERS.is_dir(), reason="the reference clusters aren't beside this checkout")
def test_the_routers_agree_with_an_independent_implementation():
    rows = map(json.loads, (CLUSTERS / "figures.jsonl").read_text().splitlines())
    expected = {one["policy"]: one["weighted_age_seconds"] for one in rows if one["cluster"] == "chats-even"}
    arguments = CLUSTERS / "chats-even.yaml", "--trace", CLUSTERS / "chats-even.jsonl.gz"
    for name, result in figures(*arguments, "--policy", ",".join(ROUTERS)).items():
        assert result["weighted_age_seconds"] == pytest.approx(expected[name], rel=0.05)


@pytest.mark.parametrize("policy", ["priced", "direct-prefix"])
def test_a_restart_breaks_off_an_answer_and_empties_the_cache(tmp_path, policy):
    rows = [row(at, 1024, 1, hash_ids=[1, 2]) for at in (0, 50)] + [row(9, 10, 200)]
    steady, restarted = (
        figures(*files(tmp_path, rows, [{"kind": "llamacpp", **more}]), "--policy", policy)[policy]
        for more in ({}, {"restarts": ["10s"], "downtime": "5s"})
    )
    assert steady["cache_hits"] > 0.45 and restarted["cache_hits"] == 0
    assert restarted["completed"] == 3
    assert 5 < restarted["completion_max_seconds"] - steady["completion_max_seconds"] < 9


@pytest.mark.parametrize("policy", ["priced", "direct-prefix"])
def test_an_outside_client_takes_an_engines_time_and_cache_and_is_not_counted(tmp_path, policy):
    rows = [row(at, 1024, 1, hash_ids=[1, 2]) for at in (0, 50)] + [row(49, 10, 500, "b")]
    engine = {"kind": "ollama", "outside_users": ["b"]}
    result = figures(*files(tmp_path, rows, [engine]), "--policy", policy)[policy]
    assert (result["completed"], result["cache_hits"]) == (2, 0)
    assert result["completion_max_seconds"] == pytest.approx(4.7, abs=0.3)
