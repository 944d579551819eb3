"""Users, keys, usage, limits, fallback and search, on one daemon with scripted engines."""

import csv
import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from dispatcher.cli.main import main
from dispatcher.config.keys import hash_key
from tests.support.answers import CHAT
from tests.support.daemon import Daemon
from tests.support.engines import PAUSE, ScriptedEngine
from tests.support.engines_cluster import Stream
from tests.support.programs import eventually

FORMULA = '=HYPERLINK("x"), <b>/;'


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    """`chat` runs one request at a time. Of its fallbacks, `closed` admits only `root`."""
    with ScriptedEngine("vllm") as engine, ScriptedEngine("vllm") as other:

        def on(one):
            return [{"url": one.backend["url"], "engine": "vllm", "slots": 1}]

        config = {
            "networks": {
                "chat": {"engines": on(engine), "fallback": ["nowhere", "closed", "backup"]},
                "closed": {"engines": on(other), "users": {"root": {}}},
                "backup": {"engines": on(other)},
            },
            "auth": {"keys": [{"user": "root", "role": "operator", "hash": hash_key("root")}]},
            "http": {"no_machine_timeout": "5s"},
            "limits": {"metric_users": 3},
        }
        with Daemon(tmp_path_factory.mktemp("team"), config, key="root") as daemon:
            daemon.engine, daemon.other = engine, other
            daemon.wait_for_agents(3)
            yield daemon


def command(daemon, *arguments, key=None, status=0):
    variables = {"DISPATCHER_API_KEY": key or daemon.key, "DISPATCHER_URL": daemon.url}
    done = CliRunner().invoke(main, arguments, env=variables)
    assert done.exit_code == status, done.output
    return done.stderr if status else done.stdout


def add(daemon, name, *options):
    return command(daemon, "user", "add", name, *options).strip()


def chat(text="Hello", model="chat", **fields):
    return {"model": model, "messages": [{"role": "user", "content": text}], **fields}


def ask(daemon, key, *arguments, **fields):
    return daemon.request("POST", CHAT, chat(*arguments, **fields), key=key)


def held(daemon, key, text="ab"):
    """A stream whose answer stands still after `text`, until the engine is told to go on."""
    daemon.engine.paused = True
    return Stream(daemon, CHAT, chat(f"{text}{PAUSE}z", stream=True), key=key)


def usage_of(daemon, user):
    (row,) = daemon.get(f"/v1/usage?user={user}")["rows"]
    return row


def described(daemon, name):
    return next(user for user in daemon.get("/v1/users")["users"] if user["name"] == name)


def test_a_key_works_at_once_is_recorded_and_is_revoked_at_once(team):
    key = add(team, "ann", "--weight", "7", "--label", "laptop")
    (listed,) = described(team, "ann")["keys"]
    assert (listed["label"], listed["last_used_at"]) == ("laptop", None)
    with held(team, key).until('"b"') as stream:
        assert team.job(stream.id)["key"] == listed["id"]
        assert team.get("/v1/status")["jobs"][0]["weight"] == 7
        command(team, "user", "set", "ann", "--weight", "default")
        assert team.get("/v1/status")["jobs"][0]["weight"] == 1
        assert described(team, "ann")["keys"][0]["last_used_at"] == pytest.approx(time.time(), abs=60)
        second = command(team, "user", "key", "ann").strip()
        command(team, "user", "revoke", key)
        stream.until("has been revoked")
    assert (ask(team, key).status, ask(team, second).status) == (401, 200)
    assert ask(team, second, model="closed").status == 403
    assert "laptop" not in command(team, "--config", str(team.config_path), "user", "list")
    command(team, "user", "remove", "ann")
    assert ask(team, second).status == 401 and usage_of(team, "ann")["requests"] == 2
    stored = b"".join(path.read_bytes() for path in (team.folder / "state").iterdir())
    assert not any(
        secret in stored or secret in team.log.encode() for secret in (key.encode(), second.encode())
    )


def test_a_key_expires_and_says_so(team):
    key = add(team, "brief", "--expires", "1ms")
    assert (
        "expired at"
        in eventually(lambda: team.request("GET", "/v1/models", key=key).json.get("error"))["message"]
    )


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["user", "add", "root"], 1, "already"),
        (["user", "add", " x"], 1, "start or end with a space"),
        (["user", "add", "x", "--label", "a\nb"], 1, "`label`"),
        (["user", "add", "x", "--weight", "nan"], 2, "a number above 0"),
        (["user", "add", "x", "--at-once", "1.5"], 2, "a whole number"),
        (["user", "add", "x", "--weight", "1e99"], 1, "weight"),
        (["user", "set", "x", "--weight", "1"], 1, "no user 'x'"),
        (["user", "set", "root"], 2, "something to change"),
        (["user", "set", "root", "--role", "user"], 1, "the config"),
        (["user", "remove", "root"], 1, "the config"),
        (["user", "revoke", "root"], 1, "no key has that id"),
        (["usage", "--since", "last week"], 1, "such as 24h"),
        (["usage", "--by", "colour"], 1, "among day, user, key, model, machine"),
        (["status", "--slower-than", "-1s"], 1, "`slower_than`"),
    ],
)
def test_bad_input_is_told_its_cause(team, arguments, status, cause):
    assert cause in command(team, *arguments, status=status)


def test_each_role_gets_only_its_share(team):
    user, monitor = add(team, "cy"), add(team, "eyes", "--role", "monitor")
    for key in (user, "root"):
        ask(team, key)
    assert [row["user"] for row in team.get("/v1/usage", key=user)["rows"]] == ["cy"]
    assert {"cy", "root"} <= {row["user"] for row in team.get("/v1/usage", key=monitor)["rows"]}
    assert team.request("GET", "/v1/usage?user=root", key=user).status == 403
    for key in (user, monitor):
        for method, path in [("GET", "users"), ("POST", "users"), ("PATCH", "users/cy"), ("POST", "keys")]:
            assert team.request(method, f"/v1/{path}", {} if method != "GET" else None, key=key).status == 403
    assert team.request("GET", f"/key/{user}/v1/usage", key="").status == 401


def test_usage_is_the_clients_own_sum_and_names_stay_text(team):
    key = add(team, FORMULA)
    told = [ask(team, key, "x" * size).json["usage"] for size in (3, 40)]
    assert ask(team, key, temperature="hot").status == 400
    (row,) = json.loads(command(team, "usage", "--json", "--by", "key,model,machine", key=key))["rows"]
    assert (row["user"], row["model"], row["machine"]) == (FORMULA, "chat", f"127.0.0.1:{team.engine.port}")
    assert (row["requests"], row["failed"]) == (3, 1)
    assert row["prompt_tokens"] == sum(one["prompt_tokens"] for one in told)
    assert row["output_tokens"] == sum(one["completion_tokens"] for one in told)
    printed = command(team, "usage", "--csv", key=key)
    assert printed == team.request("GET", "/v1/usage?format=csv", key=key).body.decode()
    assert [line["user"] for line in csv.DictReader(printed.splitlines())] == [f"'{FORMULA}"]
    assert f"{FORMULA}  3" in command(team, "usage", key=key)


def test_only_so_many_users_have_metrics_of_their_own(team):
    before = team.metric("dispatcher_user_tokens_total", kind="output")
    key = add(team, "front-end", "--names-users")
    written = sum(ask(team, key, user=f"guest-{n}").json["usage"]["completion_tokens"] for n in range(5))
    assert team.metric("dispatcher_user_tokens_total", kind="output") == before + written
    users = {one.labels["user"] for one in team.samples() if one.name == "dispatcher_user_tokens_total"}
    assert len(users) == 4 and "__other__" in users


def test_each_user_has_a_salt_unless_caches_are_shared(team):
    def salt(key, **fields):
        assert ask(team, key, **fields).status == 200
        return team.engine.requests[-1].get("cache_salt")

    def share(shared):
        team.config["auth"]["share_caches"] = shared
        team.save_config()
        assert team.request("POST", "/v1/reload").status == 200

    dee, naming = add(team, "dee"), add(team, "posing", "--names-users")
    assert salt(dee) == salt(dee, cache_salt=None) == salt(command(team, "user", "key", "dee").strip())
    assert len({salt(dee), salt("root"), salt(naming, user="dee"), None}) == 4
    assert salt(dee, cache_salt="ours") == "ours"
    share(True)
    assert salt(dee) is None
    share(False)


def test_ceilings_on_requests_at_once_and_in_a_minute(team):
    key = add(team, "eve", "--at-once", "1", "--per-minute", "2")
    with held(team, key).until('"b"') as stream:
        refused = ask(team, key, model="backup")
        assert (refused.status, refused.headers["Retry-After"]) == (429, "1") and b"at once" in refused.body
        team.engine.paused = False
        stream.answer()
    assert ask(team, key).status == 200
    refused = team.request("POST", "/v1/jobs", {"network": "chat", "payload": chat()}, key=key)
    assert refused.status == 429 and 1 < int(refused.headers["Retry-After"]) <= 60


def test_past_the_budget_a_user_is_refused_or_gives_way_to_everybody(team):
    key, light = add(team, "fay", "--daily-tokens", "10"), add(team, "light", "--weight", "0.001")
    assert ask(team, key).status == 200
    refused = ask(team, key)
    assert (refused.status, refused.json["error"]["code"]) == (429, "over_budget")
    assert int(refused.headers["Retry-After"]) == pytest.approx(-time.time() % 86400, abs=30)

    command(team, "user", "set", "fay", "--past-budget", "spare")
    with held(team, key).until('"b"') as stream:
        assert "nobody else wants" in team.get(f"/v1/jobs/{stream.id}/explain")["reason"]
        assert ask(team, light).status == 200  # on the engine's one slot
        team.engine.paused = False
        stream.answer()
    explained = team.get(f"/v1/jobs/chatcmpl-{stream.id}/explain", key=key)
    assert {"reading", "writing", "paused"} <= {part["phase"] for part in explained["times"]}
    assert sum(part["seconds"] for part in explained["times"]) == pytest.approx(
        explained["job"]["age"], abs=1e-3
    )


def test_a_request_is_found_and_explained_wherever_it_is(team):
    key = add(team, "gil")
    with held(team, key).until('"b"') as stream:
        body = {"network": "chat", "payload": chat("a" * 200)}
        waiting = [team.request("POST", "/v1/jobs", body, key=key).json["id"] for _ in range(3)]
        eventually(lambda: len(team.get("/v1/jobs?slower_than=1s", key=key)["jobs"]) == 4)
        page = team.get("/v1/jobs?slower_than=1s&limit=1&user=gil")
        assert [job["id"] for job in page["jobs"]] == [stream.id]
        team.engine.paused = False
        stream.answer()
    for job in waiting:
        team.job(job, wait=30)
    ask(team, key)
    listed = json.loads(command(team, "status", "--slower-than", "1s", "--since", "1h", "--json", key=key))
    ages = [job["age"] for job in listed["jobs"]]
    assert len(ages) == 4 and ages == sorted(ages, reverse=True)
    page = team.get("/v1/jobs?slower_than=1s&limit=3", key=key)
    assert (
        page["jobs"] + team.get(f"/v1/jobs?slower_than=1s&cursor={page['next']}", key=key)["jobs"]
        == listed["jobs"]
    )
    assert team.get("/v1/jobs?until=2020-01-01T00:00Z")["jobs"] == []
    printed = command(team, "explain", waiting[-1], key=key)
    assert re.search(r"tokens +202 read, .*201 written", printed) and re.search(r"%  +waiting ", printed)


def test_a_model_with_no_machine_falls_back_to_one_that_the_user_may_use(team):
    key = add(team, "hal")
    assert ask(team, key).json["model"] == "chat"
    with held(team, "root").until('"b"') as first, ThreadPoolExecutor() as pool:
        waiting = pool.submit(ask, team, key, "a" * 999)
        eventually(lambda: team.get("/v1/status")["waiting"])
        team.engine.status = 500
        try:
            first.close()
            assert waiting.result().json["model"] == "backup"
            assert ask(team, "root").json["model"] == "closed"
            streamed = ask(team, key, stream=True).body.decode()
            assert set(re.findall(r'"model":"(\w+)"', streamed)) == {"backup"}
            health = team.get("/v1/status")["health"]
            assert health["cause"] == "No machine is serving chat." and "nowhere" in health["others"][-1]
        finally:
            team.engine.status = None
    rows = team.get("/v1/usage?by=model", key=key)["rows"]
    assert {row["model"]: row["requests"] for row in rows} == {"chat": 1, "backup": 2}
    eventually(lambda: ask(team, key).json["model"] == "chat")


def test_users_budgets_and_salts_outlive_a_crash(team):
    key = add(team, "ivy", "--daily-tokens", "20")
    ask(team, key)
    salt, before = team.engine.requests[-1]["cache_salt"], usage_of(team, "ivy")
    team.kill()
    team.start().wait_for_agents(3)
    assert usage_of(team, "ivy") == before
    assert [ask(team, key).status for _ in range(2)] == [200, 429]
    assert team.engine.requests[-1]["cache_salt"] == salt
