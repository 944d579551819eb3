"""A team's day as the README describes it: `--keys`, real engines, a joined machine and a browser."""

import json
import re

import pytest

from tests.support.answers import CHAT
from tests.support.browser import chromium
from tests.support.daemon import Front, Joined
from tests.support.engines_cluster import Stream
from tests.support.engines_real import RealEngine
from tests.support.model_servers import OllamaServer
from tests.support.programs import eventually


def with_operators_key(front):
    front.key = eventually(lambda: re.search(r"DISPATCHER_API_KEY=(\S+)", front.log))[1]
    return front


def add(front, name, **settings):
    return front.request("POST", "/v1/users", {"name": name, **settings}).json["key"]


@pytest.fixture(scope="module")
def front(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    with RealEngine(folder) as engine, Front(folder, "--engine", engine.url, "--keys") as front:
        front.engine = engine
        yield with_operators_key(front)


@pytest.mark.llm
def test_the_operators_key_is_printed_once_and_the_last_one_cant_be_lost(front):
    (operator,) = (one for one in front.get("/v1/users")["users"] if one["role"] == "operator")
    add(front, "deputy", role="operator", key={"expires_in": 3600})
    for method, path, body in [
        ("DELETE", f"keys/{operator['keys'][0]['id']}", None),
        ("DELETE", "users/operator", None),
        ("PATCH", "users/operator", {"role": "user"}),
    ]:
        refusal = front.request(method, f"/v1/{path}", body)
        assert refusal.status == 409 and b"no operator's key" in refusal.body
    assert front.stop() == 0
    front.start()
    assert front.log.count("dsp_") == 1 and front.request("GET", "/v1/models", key="").status == 401


@pytest.mark.llm
def test_usage_is_what_clients_were_told_across_a_pause_a_cancellation_and_a_restart(front):
    ann, boss = add(front, "ann"), add(front, "boss", weight=1e6)
    story = [{"role": "user", "content": "Tell a very long story about the sea. " * 6}]
    asked = {"model": "any", "messages": story, "temperature": 0, "max_tokens": 40, "ignore_eos": True}
    streamed = asked | {"stream": True, "stream_options": {"include_usage": True}}
    told = []

    def note(usage):
        cached = usage.get("prompt_tokens_details", {}).get("cached_tokens", 0)
        told.append((usage["prompt_tokens"], cached, usage["completion_tokens"]))

    def disturbed(by, tokens):
        with Stream(front, CHAT, streamed | {"max_tokens": tokens}, key=ann).until('"content"') as stream:
            assert by().status == 200
            stream.answer()
        note(json.loads(re.findall(rb"data: (\{.*)", stream.data)[-1])["usage"])
        return stream.job()

    note(front.request("POST", CHAT, asked, key=ann).json["usage"])
    usage = front.request("POST", "/v1/messages", asked, key=ann).json["usage"]
    cached = usage["cache_read_input_tokens"]
    told.append((usage["input_tokens"] + cached, cached, usage["output_tokens"]))
    assert disturbed(lambda: front.request("POST", CHAT, asked | {"max_tokens": 2}, key=boss), 80)[
        "preemptions"
    ]
    assert told[-1][1] > 0
    disturbed(lambda: front.request("POST", "/v1/restart"), 200)

    def counted():
        (row,) = front.get("/v1/usage", key=ann)["rows"]
        return [
            row[name] for name in ("prompt_tokens", "cached_tokens", "output_tokens", "failed", "cancelled")
        ]

    assert counted() == [*map(sum, zip(*told, strict=True)), 0, 0]
    before = counted()
    too_long = asked | {"messages": [{"role": "user", "content": "1 2 3 " * 999}]}
    assert front.request("POST", CHAT, too_long, key=ann).status == 400
    with Stream(front, CHAT, streamed | {"max_tokens": 500}, key=ann).until('"content"') as stream:
        pass
    written = front.job(stream.id, wait=30)["usage"]["output_tokens"]
    read, _, output, failed, cancelled = (now - then for now, then in zip(counted(), before, strict=True))
    assert (read, output, failed, cancelled) == (told[0][0], written, 1, 1) and 0 < written < 500


@pytest.mark.llm
def test_an_operator_runs_it_from_the_page_while_engines_fail(front, tmp_path):
    def act(button, within="body", **fields):
        tab.click_on(button, within)
        for name, text in fields.items():
            tab.type(f"#action [name={name}]", text)
        tab.click("#action .primary")

    def secret():
        shown = eventually(lambda: tab.text("#secret"))
        tab.click("#action button")
        return shown

    with chromium(tmp_path / "profile") as tab, RealEngine(tmp_path) as second:
        tab.open(front.url)
        tab.wait_for("#sign-in")
        tab.type("#key", f"{front.key}\n")
        tab.wait_for("#running-note", "capacity 1")
        act("Invite a machine", name="<i>gpu</i>")
        with Joined(tmp_path, *secret().split()[2:], "--engine", second.url):
            tab.wait_for("#running-note", "capacity 2")
            front.engine.kill()
            tab.wait_for("#health", f"Degraded {front.engine.url.removeprefix('http://')} is unable to serve")

            tab.click_on("Users")
            act("Add a user", name="<b>zoe</b>", daily_tokens="5")
            zoe = secret()
            asked = {"model": "any", "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 2}
            assert [front.request("POST", CHAT, asked, key=zoe).status for _ in range(2)] == [200, 429]
            tab.wait_for("#key-table", "<b>zoe</b>")
            act("Change", at_once="3")
            tab.wait_for("#user-table [data-name='At once']", "3")
            act("Revoke")
            eventually(lambda: front.request("POST", CHAT, asked, key=zoe).status == 401)

            tab.click_on("Chat")
            tab.wait_for("#model", "Smol")
            tab.type("#say textarea", "Tell a very long story.\n")
            eventually(lambda: tab.text("#conversation li:last-child p"))
            tab.run("if (document.querySelector('#say button').textContent == 'Stop') say.requestSubmit()")
            tab.click_on("By Smol")
            tab.wait_for("#times", "reading its prompt")
            tab.click("#explain button")

            tab.click_on("Requests")
            tab.type("#search [name=user]", "<b>zoe</b>\n")
            eventually(lambda: tab.texts("#found [data-name=User]") == ["<b>zoe</b>"])
            tab.click_on("Usage")
            tab.wait_for("#usage-table", "<b>zoe</b>")
            tab.driver.execute_cdp_cmd(
                "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)}
            )
            tab.click_on("Download CSV")
            eventually((tmp_path / "usage.csv").exists)
            assert '"<b>zoe</b>",1,0,0' in (tmp_path / "usage.csv").read_text(encoding="utf-8-sig")

            tab.click_on("Now")
            act("Drain", within="#machine-table tr:has([data-state=serving])")
            tab.wait_for("#health", "Failing No machine is serving")
            act("Remove")
            eventually(lambda: tab.texts("#machine-table .badge") == ["unable"])
        assert tab.run("return document.querySelectorAll('body b, body i').length") == 0
        assert tab.errors() == []


@pytest.mark.ollama
def test_the_ollama_command_carries_its_key_in_the_path(tmp_path):
    with OllamaServer(tmp_path) as ollama:
        ollama.create("tiny", "PARAMETER num_predict 3")
        with Front(tmp_path, "--engine", ollama.url, "--keys") as front:
            key = add(with_operators_key(front), "ann")
            assert ollama.command("list", at=front.url).returncode != 0
            assert "tiny" in ollama.command("list", at=f"{front.url}/key/{key}").stdout
            assert ollama.command("run", "tiny", "Hello", at=f"{front.url}/key/{key}").returncode == 0
            assert "tiny" in ollama.command("ps", at=f"{front.url}/key/{key}").stdout
            (job,) = front.get("/v1/jobs", key=key)["jobs"]
            assert "loading" in [
                part["phase"] for part in front.get(f"/v1/jobs/{job['id']}/explain")["times"]
            ]
            assert front.get("/v1/status")["usable_capacity"] == 1 and key not in front.log
