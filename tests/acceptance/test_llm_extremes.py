"""Extreme values in every field of every model route. Each request gets an answer, and harms nothing else."""

import json
import random
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from dispatcher.model_apis.routes import ROUTES
from tests.support.answers import CHAT, MESSAGES, RESPONSES, turn
from tests.support.daemon import Daemon
from tests.support.engines import ScriptedEngine, sse
from tests.support.engines_driver import chat

NUMBERS = [0, -1, 0.5, 5e-324, 1e308, -1e308, 2**31, 2**53, 2**63, -(2**63) - 1, 2**64, 10**400]
OTHERS = [None, True, "", "\0", "\ud800", "x" * 70_000, [], [[]], [None], [10**400], {}, {"": {}}, [{}] * 3]
COMMON = {"model": "chat", "user": "ann", "stream": False, "temperature": 0, "seed": 1, "stop": ["x"]}
COUNTS = {"n": 1, "best_of": 1, "max_tokens": 3, "max_completion_tokens": 3, "n_predict": 3, "min_tokens": 0}
OPTIONS = {
    "options": {"num_predict": 3, "num_ctx": 512, "stop": ["x"]},
    "keep_alive": "1m",
    "truncate": False,
}
INPUTS = {"messages": chat("ab")["messages"], "prompt": "ab=>", "input": ["ab"], "cache_salt": "salt"}
KINDS = ["llamacpp", "vllm", "ollama"]


def usual(path):
    if path in (CHAT, MESSAGES, RESPONSES):
        return COUNTS | turn(path, "ab", 3) | COMMON | {"previous_response_id": None}
    return COMMON | INPUTS | (OPTIONS if path.startswith("/api/") else COUNTS)


def places(value, path=()):
    """The way to each part of a JSON value."""
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


def with_value(value, path, new):
    if not path:
        return new
    changed = value.copy()
    changed[path[0]] = with_value(value[path[0]], path[1:], new)
    return changed


def extremes(draws, path):
    """Each field twice, and then all its numbers at once, since counts get multiplied."""
    body = usual(path)
    for place in list(places(body))[1:]:
        for values in (NUMBERS, OTHERS):
            streamed = body | {"stream": draws.random() < 0.5}
            yield with_value(streamed, place, draws.choice(values))
    for number in NUMBERS:
        yield body | dict.fromkeys(COUNTS, number) | {"options": dict.fromkeys(OPTIONS["options"], number)}


def answer(body):
    """An engine's counts can be extreme too."""
    usage = dict.fromkeys(("prompt_tokens", "completion_tokens"), body.get("max_tokens"))
    whole = {"choices": [{"delta": {"content": "a"}, "finish_reason": "stop"}], "usage": usage}
    return sse(whole) if body.get("stream") else (200, whole)


@pytest.mark.parametrize("kind", KINDS)
def test_no_request_harms_the_daemon_or_its_agent(tmp_path, kind):
    draws, statuses = random.Random(kind), Counter()
    served = [path for path, route in ROUTES.items() if route.method == "POST" and route.engine in ("", kind)]
    paths = [path for path in served if ROUTES[path].limits or ROUTES[path].engine]
    paths += draws.sample([path for path in served if path not in paths], 2)
    requests = [(path, body) for path in paths for body in extremes(draws, path)]

    def send(path, body):
        as_job = {"user": "ann", "network": "chat", "payload": {"route": path, "body": body}}
        reply = daemon.request(
            "POST", *(("/v1/jobs?wait=60", as_job) if len(str(body)) % 8 == 0 else (path, body))
        )
        assert reply.status != 500, (path, json.dumps(body)[:1000], reply.body)
        return reply.status

    with ScriptedEngine(kind) as engine:
        network = {"capacity": 8, "parallel": 99, "default_user": {}, "engines": [engine.backend["url"]]}
        config = {"slot": "20ms", "capacity": 8, "policy": "priced", "networks": {"chat": network}}
        with Daemon(tmp_path, config | {"limits": {"requests_per_second": 1e6}}) as daemon:
            daemon.wait_for_agents(1)
            refusing = dict.fromkeys(served, lambda body: (400, {"error": "no"}))
            engine.routes = refusing | {CHAT: answer, "/v1/completions": answer}
            with ThreadPoolExecutor(4) as pool:
                statuses.update(pool.map(send, *zip(*requests, strict=True)))
            engine.routes = {}
            assert daemon.stop() == 0
            daemon.start()
            assert (
                daemon.request("POST", CHAT, chat("fine")).json["choices"][0]["message"]["content"] == "fine"
            )
            assert daemon.get("/v1/jobs?limit=1000")["jobs"] and daemon.samples()
    assert statuses[200] > 100 and statuses[400] > 100, statuses
    assert not re.findall('.*(?:Traceback|"level": ?"error"|backend raised).*', daemon.log)
