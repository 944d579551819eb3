"""Two real Ollamas that each hold one of two models at a time, behind the dispatcher and behind HAProxy.

Weighted users ask for either model at random, and each answer takes about as long as a load. Every run has
new servers and a cold start. A third run gives each model a machine for good, which shows how much there is
to gain by never swapping. It needs `ollama` and `haproxy` on the PATH, and `make test-ollama`'s model.
"""

import argparse
import asyncio
import random
import statistics
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks import chats
from benchmarks.figures import show, verdict
from tests.support.daemon import Daemon
from tests.support.model_servers import OllamaServer
from tests.support.programs import free_port, require
from tests.support.standalone import Server

MODELS, MACHINES, CAPACITY = ("first", "second"), 2, 1024
STORY = "Write a very long story about a lighthouse keeper and her {} cats."
HAPROXY = """
listen ollama
  bind 127.0.0.1:{port}
  mode http
  balance leastconn
  timeout connect 5s
  timeout client 30m
  timeout server 30m
"""
FIGURES = {"age": "Weighted age", "median": "Median request, s", "longest": "Longest, s", "loads": "Loads"}


@contextmanager
def ollama(folder):
    with OllamaServer(folder, MAX_LOADED_MODELS=1, NUM_PARALLEL=1, CONTEXT_LENGTH=1024) as server:
        for number, model in enumerate(MODELS):  # models that are alike would share one copy in memory
            server.create(model, f"PARAMETER num_batch {512 - number}")
        yield server


# Each front yields the address at which to ask for each model.


@contextmanager
def haproxy(folder, servers):
    port, config = free_port(), Path(folder, "haproxy.cfg")
    lines = [f"  server m{number} 127.0.0.1:{server.port}\n" for number, server in enumerate(servers)]
    config.write_text(HAPROXY.format(port=port) + "".join(lines))
    with Server(folder, port, [require("haproxy"), "-db", "-f", config]) as proxy:
        yield dict.fromkeys(MODELS, proxy.url)


@contextmanager
def fixed(folder, servers):
    yield {model: server.url for model, server in zip(MODELS, servers, strict=True)}


@contextmanager
def dispatcher(folder, servers):
    users = {user: {"weight": weight} for user, weight in chats.WEIGHTS.items()}
    network = {"capacity": CAPACITY, "parallel": CAPACITY, "users": users}
    networks = {
        model: network | {"engines": [{"url": server.url, "model": model} for server in servers]}
        for model in MODELS
    }
    config = {"slot": "100ms", "capacity": CAPACITY, "policy": "priced", "networks": networks}
    with Daemon(folder, config) as daemon:
        daemon.wait_for_agents(len(MODELS) * len(servers))
        yield dict.fromkeys(MODELS, daemon.url)


def calibrate():
    """The seconds that a swap takes, and the tokens of an answer that takes as long."""
    with tempfile.TemporaryDirectory() as folder, ollama(folder) as server:

        def seconds(model, tokens):
            began, options = time.perf_counter(), {"num_predict": tokens, "temperature": 0}
            body = {"model": model, "prompt": STORY.format(began), "stream": False, "options": options}
            assert server.call("/api/generate", body)["eval_count"] == tokens
            return time.perf_counter() - began

        rounds = [(seconds(model, 1), seconds(model, 1), seconds(model, 31)) for model in 3 * MODELS]
    swapped, short, long = map(statistics.median, zip(*rounds, strict=True))
    return swapped - short, max(2, round((swapped - 2 * short) / (long - short) * 30))


def draw(seed, count, apart):
    draws, due, turns = random.Random(seed), 0.0, {model: [] for model in MODELS}
    for number in range(count):
        due += draws.expovariate(1 / apart)
        messages = [{"role": "user", "content": STORY.format(number + 2)}]
        turns[draws.choice(MODELS)].append(chats.Turn(due, draws.choice(list(chats.WEIGHTS)), messages, 0, 0))
    return turns


async def play(urls, turns, tokens):
    sent = (chats.send(urls[model], model, turns[model], max_tokens=tokens, temperature=0) for model in turns)
    return sorted((one for each in await asyncio.gather(*sent) for one in each), key=lambda one: one.turn.due)


def run(front, turns, tokens):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        servers = [stack.enter_context(ollama(folder)) for _ in range(MACHINES)]
        answers = asyncio.run(play(stack.enter_context(front(folder, servers)), turns, tokens))
        assert all(one.finish and one.text for one in answers), "an answer wasn't whole"
        return {
            "age": chats.score(answers)["weighted_age_seconds"],
            "median": statistics.median(one.seconds for one in answers),
            "longest": max(one.seconds for one in answers),
            "loads": sum(server.loads() for server in servers),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--requests", type=int, default=120)
    parser.add_argument("--busy", type=float, default=0.7, help="the machines' share of time on answers")
    args = parser.parse_args()
    fronts, rounds = (haproxy, dispatcher, fixed), []
    for seed in args.seeds:
        load, tokens = calibrate()  # anew, since a machine's speed drifts, and queues magnify that
        print(f"  A swap takes {load:.2f} s, and so does an answer of {tokens} tokens.", flush=True)
        turns = draw(seed, args.requests, load / MACHINES / args.busy)
        rounds.append({front: run(front, turns, tokens) for front in fronts[:: -1 if seed % 2 else 1]})
    for name, label in FIGURES.items():
        for front in fronts:
            show(f"{label}: {front.__name__}", [one[front][name] for one in rounds], "")
    shares = {front: [one[front]["age"] / one[haproxy]["age"] for one in rounds] for front in fronts}
    show("Weighted age: fixed over haproxy", shares[fixed], "")
    ratio = show("Weighted age: dispatcher over haproxy", shares[dispatcher], "")
    verdict("at most 0.6 of HAProxy's", f"{ratio:.2f}", ratio <= 0.6)


if __name__ == "__main__":
    main()
