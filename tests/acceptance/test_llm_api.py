"""The OpenAI API as the official client sees it, over real Mosquitto and a deterministic engine."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest

from tests.support.engines import PAUSE, ScriptedEngine, tokenize
from tests.support.engines_cluster import USERS, client_for, cluster, job_of, nginx, read
from tests.support.engines_driver import chat
from tests.support.programs import eventually

# The client deprecates /v1/completions.
pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

TEXT = " Héllo 👋\n\n  world "
JSON_ONLY = {"response_format": {"type": "json_object"}}
PROXY_PATIENCE = 2


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    networks = {
        "org/sums": {"capacity": 1, "simulate": {"machines": 1}, "service": {"pmf": [1]}, "default_user": {}}
    }
    network = {"users": USERS | {"anonymous": {}}}
    with (
        ScriptedEngine() as engine,
        cluster(
            tmp_path_factory.mktemp("api"),
            engine,
            network=network,
            networks=networks,
            http={"keepalive": "200ms", "status_timeout": "500ms"},
        ) as up,
    ):
        yield up, engine


@pytest.fixture
def engine(running):
    up, engine = running
    engine.paused = True
    engine.requests.clear()
    yield engine
    eventually(lambda: not up.daemon.get("/v1/jobs?state=queued,running,preempted")["jobs"])


@pytest.fixture
def up(running, engine):
    return running[0]


def open_job(up, user):
    return eventually(lambda: up.daemon.get(f"/v1/jobs?user={user}&state=queued,running")["jobs"])[0]["id"]


def test_models_are_the_networks(up):
    assert [model.id for model in up.client.models.list()] == ["chat", "org/sums"]
    assert up.client.models.retrieve("org/sums").id == "org/sums"
    with pytest.raises(openai.NotFoundError):
        up.client.models.retrieve("gpt-4")


def test_a_whole_answer_has_its_usage_and_finish(up):
    answer = up.client.chat.completions.create(model="chat", **chat(TEXT))
    cut = up.client.completions.create(model="chat", prompt="abcdefghijklm=>", max_tokens=6)
    assert (answer.object, answer.model, answer.choices[0].finish_reason) == (
        "chat.completion",
        "chat",
        "stop",
    )
    assert answer.choices[0].message.content == TEXT
    assert answer.usage.prompt_tokens == len(tokenize(f"{TEXT}=>"))
    assert (cut.choices[0].text, cut.choices[0].finish_reason) == ("abcdef", "length")
    assert (cut.object, cut.usage.completion_tokens) == ("text_completion", 6)
    assert up.daemon.job(answer.id.removeprefix("chatcmpl-"))["user"] == "anonymous"


def test_a_stream_adds_up_to_the_whole_answer(up):
    whole = up.client.chat.completions.create(model="chat", **chat(TEXT))
    with up.client.chat.completions.stream(
        model="chat", **chat(TEXT), stream_options={"include_usage": True}
    ) as stream:
        added = stream.get_final_completion()
    message = added.choices[0].message
    assert (message.role, message.content, added.choices[0].finish_reason) == ("assistant", TEXT, "stop")
    assert added.usage == whole.usage

    chunks = list(up.client.completions.create(model="chat", prompt=f"{TEXT}=>", max_tokens=99, stream=True))
    assert "".join(chunk.choices[0].text for chunk in chunks) == TEXT
    assert [chunk.choices[0].finish_reason for chunk in chunks][-2:] == [None, "stop"]


def test_the_same_body_runs_as_a_batch_job(up):
    result = up.daemon.job(up.daemon.submit("light", "chat", chat(TEXT)), wait=60)["result"]
    assert openai.types.chat.ChatCompletion.model_validate(result).choices[0].message.content == TEXT


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"model": "gpt-4"}, openai.NotFoundError, "no model 'gpt-4'"),
        ({"user": "stranger"}, openai.PermissionDeniedError, "stranger"),
        ({"user": 7}, openai.BadRequestError, "`user`"),
        ({"messages": []}, openai.BadRequestError, "`messages`"),
        ({"temperature": "hot"}, openai.BadRequestError, "temperature must be a number"),
    ],
)
def test_a_refusal_has_its_status_and_cause(up, stream, change, error, cause):
    with pytest.raises(error, match=cause):
        up.client.chat.completions.create(**{"model": "chat", "stream": stream, **chat("a"), **change})


def test_a_network_with_no_llm_says_so(up):
    with pytest.raises(openai.APIError, match="no LLM backend"):
        list(up.client.chat.completions.create(model="org/sums", stream=True, **chat("a")))


def test_a_full_buffer_gives_429_with_retry_after(up):
    with up.stream("light", PAUSE), pytest.raises(openai.RateLimitError) as refusal:
        up.stream("light", "again")
    assert int(refusal.value.response.headers["Retry-After"]) >= 1


def test_structured_output_is_not_preempted(up, engine):
    text = f'{{"name": "{PAUSE}"}}'
    with up.stream("light", text, **JSON_ONLY) as structured:
        seen = read(structured, until=3)
        with up.stream("heavy", "now") as urgent:
            slots = up.daemon.metric("dispatcher_slots_total")
            eventually(lambda: up.daemon.metric("dispatcher_slots_total") > slots + 10)
            assert up.daemon.job(job_of(urgent))["state"] == "queued"
            engine.paused = False
            assert json.loads(seen + read(structured)) == {"name": PAUSE}
            assert read(urgent) == "now"
    assert len(engine.requests) == 2


@pytest.mark.parametrize("state", ["queued", "running", "preempted"])
@pytest.mark.parametrize("stream", [False, True])
def test_a_disconnect_frees_the_slot_and_the_buffer(up, engine, state, stream):
    def block():
        job = up.daemon.submit("heavy", "chat", chat(PAUSE))
        return up.daemon.wait_for_state(job, "running")["id"]

    blocker = block() if state == "queued" else None
    body = json.dumps(chat(f"abcdef{PAUSE}", model="chat", user="light", stream=stream)).encode()
    with socket.create_connection(("127.0.0.1", up.daemon.port)) as client:
        head = b"POST /v1/chat/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
        client.sendall(head % len(body) + body)
        job = open_job(up, "light")
        if state != "queued":
            eventually(lambda: engine.active)
        blocker = block() if state == "preempted" else blocker
        up.daemon.wait_for_state(job, state)
    up.daemon.wait_for_state(job, "cancelled")
    if blocker:
        up.daemon.request("DELETE", f"/v1/jobs/{blocker}")
    eventually(lambda: not engine.active)
    with up.stream("light", "next") as following:
        assert read(following) == "next"


def test_behind_nginx_waiting_requests_stay_open_and_late_failures_are_errors(up, engine, tmp_path):
    def ask(user, stream, **parameters):
        answer = client.chat.completions.create(
            model="chat", user=user, stream=stream, **chat(TEXT, **parameters)
        )
        return read(answer) if stream else answer.choices[0].message.content

    def while_blocked(**parameters):
        engine.paused = True
        blocker = up.daemon.submit("heavy", "chat", chat(PAUSE, **JSON_ONLY))
        up.daemon.wait_for_state(blocker, "running")
        answers = (
            pool.submit(ask, "light", True, **parameters),
            pool.submit(ask, "anonymous", False, **parameters),
        )
        open_job(up, "light"), open_job(up, "anonymous")
        return answers

    with (
        nginx(tmp_path, up.daemon.url, PROXY_PATIENCE) as url,
        client_for(url) as client,
        ThreadPoolExecutor() as pool,
    ):
        answers = while_blocked()
        silent = pool.submit(client.get, f"/jobs/{open_job(up, 'light')}?wait=60", cast_to=object)
        assert silent.exception().status_code == 504  # so the proxy does drop what is silent this long
        engine.paused = False
        assert [answer.result() for answer in answers] == [TEXT, TEXT]

        streamed, whole = while_blocked(temperature="hot")
        time.sleep(1)  # for the status lines to go out
        engine.paused = False
        with pytest.raises(openai.APIError, match="temperature must be a number"):
            streamed.result()
        assert isinstance(whole.exception(), openai.APIError)


def test_cancelling_the_job_ends_its_stream_with_an_error(up):
    with up.stream("light", f"abcdef{PAUSE}") as stream:
        read(stream, until=1)
        up.daemon.request("DELETE", f"/v1/jobs/{job_of(stream)}")
        with pytest.raises(openai.APIError, match="cancelled"):
            read(stream)
