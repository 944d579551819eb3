"""Ollama's own clients through the dispatcher, beside the same calls straight to a real Ollama."""

import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import ollama
import pytest

from dispatcher.model_apis.base import add_up
from tests.support import reciter
from tests.support.answers import CHAT, ROUTES
from tests.support.daemon import Daemon, Front
from tests.support.engines_cluster import USERS
from tests.support.engines_driver import connected, for_client, relayed, run, run_pausing
from tests.support.model_servers import CHATML, OllamaServer
from tests.support.programs import eventually
from tests.support.recitals import Verdict, compare, request
from tests.support.slow_engine import Slowed

pytestmark = pytest.mark.ollama

GREEDY = {"temperature": 0, "num_predict": 12}
QUESTION = [{"role": "user", "content": "Name three rivers."}]
TOOL = {"type": "function", "function": {"name": "read", "parameters": {"type": "object", "properties": {}}}}
# From a template's text Ollama learns that a model thinks and calls tools, and how it marks both.
WITH_TOOLS = (
    "{{ .Tools }}{{ range .Messages }}{{ if .Thinking }}<think>{{ .Thinking }}</think>{{ end }}{{ .Content }}"
    '{{ if .ToolCalls }}<tool_call>{{ range .ToolCalls }}{"name": "{{ .Function.Name }}", '
    '"arguments": {{ .Function.Arguments }}}{{ end }}</tool_call>{{ end }}{{ end }}' + reciter.OPENING
)
PASSING = {"created_at", "total_duration", "load_duration", "prompt_eval_duration", "eval_duration"}


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ollama")
    with OllamaServer(folder, CONTEXT_LENGTH=512) as server:
        server.create("tiny")
        reciter.write_reciter(weights := folder / "reciter.gguf")
        server.create("caller", weights=weights, template=WITH_TOOLS)
        server.create("plain", weights=weights)
        yield server


@pytest.fixture(scope="module")
def front(engine, tmp_path_factory):
    with Front(tmp_path_factory.mktemp("front"), "--engine", engine.url) as front:
        front.wait_for_agents(3)
        yield front


@pytest.fixture
def clients(engine, front):
    with ollama.Client(engine.url) as direct, ollama.Client(front.url) as ours:
        yield direct, ours


def lasting(answer):
    """What the events of a stream add up to, or a whole answer, less what differs from call to call."""
    events = [answer] if hasattr(answer, "model_dump") else answer
    return add_up(event.model_dump(exclude=PASSING | {"model"}) for event in events)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("method", "asked"),
    [
        ("chat", {"messages": QUESTION}),
        ("chat", {"messages": QUESTION, "format": "json"}),
        ("chat", {"messages": QUESTION, "logprobs": True, "top_logprobs": 2}),
        ("generate", {"prompt": "Name three rivers.", "system": "Be brief."}),
        ("generate", {"prompt": "One, two,", "raw": True}),
        ("generate", {}),
    ],
)
def test_the_package_gets_what_ollama_gives(clients, method, asked, stream):
    def ask(client):
        return lasting(getattr(client, method)("tiny", options=GREEDY, stream=stream, **asked))

    direct, ours = clients
    ask(direct)  # a warm cache rounds differently from a cold one
    assert ask(ours) == ask(direct)


@pytest.mark.parametrize("stream", [False, True])
def test_thinking_and_tool_calls_come_through(clients, stream):
    def ask(client):
        answer = client.chat(
            "caller", QUESTION, tools=[TOOL], think=True, options={"temperature": 0}, stream=stream
        )
        return lasting(answer)

    direct, ours = map(ask, clients)
    assert ours == direct
    calls = [call["function"] for call in ours["message"]["tool_calls"]]
    assert [(call["name"], call["arguments"]) for call in calls] == reciter.CALLS
    assert ours["message"]["thinking"].strip() == reciter.REASONING


def test_models_are_listed_described_and_embedded_with(clients):
    direct, ours = clients
    assert ours.embed("tiny", ["a", "b"]).embeddings == direct.embed("tiny", ["a", "b"]).embeddings
    assert ours.embeddings("tiny", "a") == direct.embeddings("tiny", "a")
    assert ours.show("tiny").modelinfo == direct.show("tiny").modelinfo
    for listing in ("list", "ps"):
        theirs, listed = ({one.model: one for one in getattr(client, listing)().models} for client in clients)
        assert listed == theirs and "tiny:latest" in listed


def test_the_command_line_runs_lists_and_is_told_what_it_cannot_change(engine, front):
    engine.create("steady", "PARAMETER temperature 0", "PARAMETER num_predict 8", template=CHATML)
    eventually(lambda: "steady" in engine.command("list", at=front.url).stdout, interval=0.5)
    for arguments in (["run", "steady", "Hello"], ["--version"], ["show", "steady"]):
        direct, ours = engine.command(*arguments), engine.command(*arguments, at=front.url)
        assert (ours.returncode, ours.stdout) == (0, direct.stdout), ours.stderr
    loaded = engine.command("ps", at=front.url).stdout.split()
    assert sorted(loaded) == sorted(engine.command("ps").stdout.split()) and "CPU" in loaded
    for arguments in (["rm", "steady"], ["cp", "steady", "other"], ["stop", "steady"]):
        refused = engine.command(*arguments, at=front.url)
        assert refused.returncode and "changes a machine" in refused.stderr
    assert "steady" in engine.command("list").stdout


def test_errors_are_raised_in_the_packages_own_way(clients):
    direct, ours = clients
    long = "The sea is calm today. " * 200
    for status, words, call in [
        (404, "no model 'other'", lambda: ours.chat("other", QUESTION)),
        (
            400,
            "does not support thinking",
            lambda: list(ours.chat("tiny", QUESTION, think=True, stream=True)),
        ),
        (400, "exceeds the context", lambda: ours.generate("tiny", long)),
        (400, "exceeds the context", lambda: ours.embed("tiny", long, truncate=False)),
        (400, "must be of type", lambda: ours.chat("tiny", QUESTION, options={"temperature": "hot"})),
    ]:
        with pytest.raises(ollama.ResponseError, match=words) as raised:
            call()
        assert raised.value.status_code == status
    assert ours.embed("tiny", long).embeddings == direct.embed("tiny", long).embeddings


def test_a_larger_context_is_loaded_once_and_smaller_requests_run_in_it(engine, clients):
    direct, ours = clients
    long = "The sea is calm today. " * 100
    assert ours.generate("tiny", long, options=GREEDY | {"num_ctx": 1024}).prompt_eval_count > 512
    loads = engine.loads()
    ours.generate("tiny", "Hi", options=GREEDY | {"num_ctx": 256})
    ours.generate("tiny", "Hi", options=GREEDY)
    assert {one.model: one.context_length for one in direct.ps().models}["tiny:latest"] == 1024
    assert engine.loads() == loads


def test_a_requests_own_template_and_time_to_stay_loaded_are_honoured(clients):
    direct, ours = clients
    asked = {"options": GREEDY, "template": "One, two, {{ .Prompt }},"}
    assert (
        ours.generate("tiny", "three", **asked).context == direct.generate("tiny", "three", **asked).context
    )
    ours.generate("tiny", "Hi", options=GREEDY, keep_alive=0)
    eventually(lambda: "tiny:latest" not in [one.model for one in direct.ps().models])


@pytest.mark.parametrize(
    ("path", "asked"),
    [
        ("/api/chat", {"messages": QUESTION}),
        ("/api/generate", {"prompt": "Name three rivers.", "system": "Be brief."}),
        ("/api/generate", {"prompt": "One, two,", "raw": True}),
    ],
)
async def test_paused_after_every_fifth_token_an_answer_is_the_same(engine, path, asked):
    payload = relayed(path, options=GREEDY, **asked)
    backend = {"name": "openai", "engine": "ollama", "url": engine.url, "model": "tiny:latest"}
    async with connected(SimpleNamespace(backend=backend)) as backend:
        await run(backend, payload)
        whole, log = await run(backend, payload), []
        paused = await run_pausing(backend, payload, log, lambda log: len(log) % 5 == 0)
    assert {name: paused[name] for name in paused.keys() - PASSING} == {
        name: whole[name] for name in whole.keys() - PASSING
    }
    events = list(map(json.loads, for_client(payload, log, paused).splitlines()))
    assert [event["done"] for event in events] == [False] * 12 + [True]


@pytest.mark.parametrize("path", ROUTES)
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(("model", "tools"), [("plain", False), ("caller", False), ("caller", True)])
async def test_an_answer_on_any_api_is_ollamas_own_wherever_a_pause_is_asked(
    engine, path, stream, model, tools
):
    """Through a proxy that never hangs up: at this model's pace, a hang-up can leave Ollama stuck."""
    body = request(path, tools, stream, limit=16 if model == "plain" else 200) | {"model": model}
    with Slowed(engine.url, pace=0) as proxy:
        async with connected(proxy, name="openai", engine="ollama", model=model) as backend:
            await compare(engine, backend, path, body, verdict := Verdict())
    assert not verdict.wrong
    assert bool(verdict.paused_in) == (model == "plain" and path == CHAT) != bool(verdict.reasons)


def test_a_heavy_user_goes_first_and_both_are_counted(engine, tmp_path):
    network = {"capacity": 1, "users": USERS, "engines": [{"url": engine.url, "model": "tiny:latest"}]}
    config = {"slot": "50ms", "capacity": 1, "networks": {"chat": network}, "http": {"user_header": "X-User"}}
    with (
        Daemon(tmp_path, config) as daemon,
        ollama.Client(daemon.url, headers={"X-User": "light"}) as light,
        ollama.Client(daemon.url, headers={"X-User": "heavy"}) as heavy,
        ThreadPoolExecutor() as pool,
    ):
        daemon.wait_for_agents(1)
        counting = light.generate(
            "chat", "1, 2, 3, 4,", raw=True, options=GREEDY | {"num_predict": 200}, stream=True
        )
        next(counting)
        rest = pool.submit(list, counting)
        short = heavy.chat("chat:latest", QUESTION, options=GREEDY)
        assert not rest.done()
        assert rest.result()[-1].eval_count > 40
        jobs = {job["user"]: job for job in daemon.get("/v1/jobs")["jobs"]}
    assert jobs["light"]["preemptions"] >= 1
    usage = jobs["heavy"]["usage"]
    assert (usage["prompt_tokens"], usage["output_tokens"]) == (short.prompt_eval_count, short.eval_count)
