"""What an engine takes, the model routes take; and a status tells what became of the request."""

import io
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.answers import CHAT
from tests.support.daemon import Daemon
from tests.support.engines import PAUSE, ScriptedEngine, sse
from tests.support.engines_cluster import client_for
from tests.support.engines_driver import chat
from tests.support.programs import eventually

KEEPALIVE = 0.05
SOUND = bytes(range(256)) * 8


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with ScriptedEngine("other") as engine:
        network = {"capacity": 1, "default_user": {}, "engines": [engine.backend["url"]]}
        http = {"keepalive": KEEPALIVE, "no_machine_timeout": "1s"}
        config = {"slot": "50ms", "capacity": 1, "networks": {"chat": network}, "http": http}
        with Daemon(tmp_path_factory.mktemp("as-given"), config) as daemon:
            yield daemon, engine


@pytest.fixture
def engine(running):
    daemon, engine = running
    engine.routes, engine.status, engine.paused = {}, None, True
    daemon.wait_for_agents(1)
    return engine


@pytest.fixture
def daemon(running, engine):
    return running[0]


@pytest.mark.parametrize("half", ["\ud83d", "\ude42"])
def test_half_an_emoji_passes(daemon, half):
    reply = daemon.request("POST", CHAT, chat(f"cut {half} whole 🙂"))
    assert reply.json["choices"][0]["message"]["content"] == "cut \ufffd whole 🙂"


@pytest.mark.parametrize(
    ("origin", "allowed"),
    [
        ("app://obsidian.md", True),
        ("vscode-webview://1a2b", True),
        ("tauri://localhost", True),
        ("https://example.com", False),
        ("http://localhost:3000", False),
        ("null", False),
    ],
)
def test_a_desktop_app_may_call_the_model_routes_and_no_web_page_may(daemon, origin, allowed):
    asking = {"Origin": origin, "Access-Control-Request-Method": "POST"}
    replies = daemon.request("OPTIONS", CHAT, headers=asking), daemon.request("POST", CHAT, chat("a"), asking)
    assert [reply.status for reply in replies] == ([204, 200] if allowed else [403, 403])
    assert {reply.headers["Access-Control-Allow-Origin"] for reply in replies} == {
        origin if allowed else None
    }
    assert daemon.request("POST", "/v1/reload", headers={"Origin": origin}).status == 403


def test_a_form_reaches_the_engine_with_its_file_and_repeated_fields(daemon, engine):
    def transcribe(form):
        forms.append(form)
        return 200, {"text": "hello"}

    forms, engine.routes["/v1/audio/transcriptions"] = [], transcribe
    with client_for(daemon.url) as client:
        file = "a b.wav", io.BytesIO(SOUND), "audio/wav"
        detail = {"prompt": "naïve", "timestamp_granularities": ["word", "segment"]}
        assert client.audio.transcriptions.create(model="chat", file=file, **detail).text == "hello"
    assert forms == [
        {
            "model": ["parrot"],
            "file": [("a b.wav", "audio/wav", SOUND)],
            "prompt": ["naïve"],
            "timestamp_granularities[]": ["word", "segment"],
        }
    ]


def test_a_broken_form_is_refused_with_the_cause(daemon):
    kind = {"Content-Type": "multipart/form-data; boundary=x"}
    reply = daemon.request("POST", "/v1/audio/transcriptions", b"--x\r\n\r\nno name\r\n--x--\r\n", kind)
    assert (reply.status, "each part needs a name" in reply.json["error"]["message"]) == (400, True)


def test_sound_and_relayed_streams_come_back_as_the_engine_gave_them(daemon, engine):
    events = sse({"type": "speech.audio.delta", "audio": "AA=="}, {"type": "speech.audio.done"})
    engine.routes["/v1/audio/speech"] = lambda body: (
        events if "stream_format" in body else ("audio/mpeg", SOUND)
    )
    whole = daemon.request("POST", "/v1/audio/speech", {"input": "hello"})
    assert (whole.headers["Content-Type"], whole.body) == ("audio/mpeg", SOUND)
    stream = daemon.request("POST", "/audio/speech", {"input": "hello", "stream_format": "sse"})
    assert (stream.headers["Content-Type"], stream.body) == ("text/event-stream", b"".join(events))


def test_a_refusal_that_comes_after_a_wait_has_its_own_status(daemon, engine):
    blocker = daemon.submit("ada", "chat", chat(PAUSE))
    daemon.wait_for_state(blocker, "running")
    with ThreadPoolExecutor() as pool:
        late = pool.submit(daemon.request, "POST", CHAT, chat("a", temperature="hot"))
        eventually(lambda: daemon.get("/v1/jobs?state=queued")["jobs"])
        time.sleep(10 * KEEPALIVE)
        engine.paused = False
    assert late.result().status == 400


def test_an_outage_under_an_unstreamed_request_is_a_503(daemon, engine):
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(daemon.request, "POST", CHAT, chat(PAUSE))
        eventually(lambda: engine.active)
        engine.status = 503
    assert waiting.result().status == 503
    assert "no healthy machine" in json.dumps(waiting.result().json)
