"""The same chats through `priced` and through smg's `cache_aware`, on simulated engines or on llama.cpp."""

import argparse
import asyncio
import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks import chats
from benchmarks.figures import show, verdict
from dispatcher.beliefs.prompt import BYTES_PER_TOKEN
from dispatcher.model_apis.measure import measure
from dispatcher.simulation.server import answer, cache_blocks
from tests.support.daemon import Agent, Daemon
from tests.support.engines_real import RealEngine
from tests.support.mosquitto import Mosquitto
from tests.support.standalone import SimulatedEngine, Smg

LOAD = 0.8  # the share of the engines' time that the chats' tokens take, if every cache is used
CAPACITY = 1024
FAST = {"step": 0.011, "per_token": 0.0001, "per_context": 0.00000008, "cache_tokens": 4_500_000}
SLOW = FAST | {key: 2.5 * FAST[key] for key in ("step", "per_token", "per_context")}
FLEET = (FAST, FAST, SLOW, SLOW)
LONG_CHATS = chats.Shape((2000, 8000), (200, 1500), median_answer=150, pause=(10, 25), most_turns=8)
SHORT_CHATS = chats.Shape((80, 200), (10, 40), median_answer=20, pause=(10, 25), most_turns=5)
REAL_SLOTS, REAL_LIMIT = 4, 48  # every request has the same `max_tokens`, since the small model can ramble


def config(**network):
    users = {user: {"weight": weight} for user, weight in chats.WEIGHTS.items()}
    chat = {"capacity": CAPACITY, "parallel": CAPACITY, "users": users, **network}
    return {"slot": "100ms", "capacity": CAPACITY, "policy": "priced", "networks": {"chat": chat}}


@contextmanager
def dispatcher(folder, engines):
    """Agents are given a ceiling of slots far above what their engines should run."""
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        for number, engine in enumerate(engines):
            stack.enter_context(
                Agent(folder, broker.url, f"m{number}", "chat", engine.backend, slots=CAPACITY)
            )
        daemon = stack.enter_context(Daemon(folder, config() | {"mqtt": {"url": broker.url}}))
        daemon.wait_for_agents(len(engines))
        yield daemon


def run(way, make_engines, turns, **parameters):
    """Each run has new engines and a cold start."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        engines = [stack.enter_context(engine) for engine in make_engines(folder)]
        front = stack.enter_context(Smg(folder, engines) if way == "smg" else dispatcher(folder, engines))
        model = front.model() if way == "smg" else "chat"
        return asyncio.run(chats.send(front.url, model, turns, **parameters))


def replayed(turns):
    with tempfile.TemporaryDirectory() as folder:
        trace, path = Path(folder, "chats.jsonl"), Path(folder, "config.yaml")
        path.write_text(json.dumps(config(simulate={"engines": FLEET})))
        with trace.open("w") as file:
            for turn in turns:
                prompt = measure({"messages": turn.messages})
                row = {
                    "timestamp": 1000 * turn.due,
                    "user": turn.user,
                    "hash_ids": list(cache_blocks(prompt)),
                }
                row |= {"input_length": prompt.size // BYTES_PER_TOKEN, "output_length": turn.words}
                print(json.dumps(row), file=file)
        command = ["replay", "--config", path, "--trace", trace, "--policy", "priced", "--json"]
        printed = subprocess.run(
            [sys.executable, "-m", "dispatcher", *command], stdout=subprocess.PIPE, check=True
        )
        return json.loads(printed.stdout)["policies"]["priced"]


def simulated_round(seed, seconds):
    def work(turn):
        context = measure({"messages": turn.messages}).size / BYTES_PER_TOKEN + turn.words / 2
        return FAST["per_token"] * (turn.new_words + turn.words) + FAST["per_context"] * context * turn.words

    speed = sum(FAST["step"] / engine["step"] for engine in FLEET)
    turns = chats.draw(LONG_CHATS, seconds, LOAD * speed, work, seed)
    figures = {}
    for way in ("smg", "priced")[:: -1 if seed % 2 else 1]:
        answers = run(way, lambda folder: [SimulatedEngine(folder, **one) for one in FLEET], turns)
        assert all((one.text, one.finish) == (answer(0, one.turn.words), "stop") for one in answers), way
        figures[way] = chats.score(answers)
    return figures | {"replay": replayed(turns), "requests": len(turns)}


def real_round(seed, seconds):
    def make_engines(folder):
        return [RealEngine(folder, slots=REAL_SLOTS, context=2048) for _ in range(2)]

    def probe(engine):
        return engine.call("/completion", {"prompt": "the sun and sea " * 60, "n_predict": 40})["timings"]

    # Both at once, since they share the machine.
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack, ThreadPoolExecutor() as pool:
        timings, _ = pool.map(probe, [stack.enter_context(engine) for engine in make_engines(folder)])

    def work(turn):
        return (
            timings["prompt_per_token_ms"] * turn.new_words + timings["predicted_per_token_ms"] * REAL_LIMIT
        ) / 1000

    turns = chats.draw(SHORT_CHATS, seconds, LOAD * 2, work, seed)
    figures = {}
    for way in ("smg", "priced")[:: -1 if seed % 2 else 1]:
        answers = run(way, make_engines, turns, max_tokens=REAL_LIMIT, temperature=0)
        assert all(one.finish for one in answers), way
        figures[way] = chats.score(answers)
    return figures | {"requests": len(turns)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", action="store_true", help="two llama.cpp servers; needs `make test-llm`")
    parser.add_argument("--seconds", type=float, default=70, help="the span of one round's arrivals")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    args = parser.parse_args()
    rounds = [(real_round if args.real else simulated_round)(seed, args.seconds) for seed in args.seeds]
    print(f"  requests in a round: {[one.pop('requests') for one in rounds]}")
    for figure in rounds[0]["smg"]:
        for way in rounds[0]:
            show(f"{figure}, {way}", [one[way][figure] for one in rounds], "")

    def ratio(way, other):
        ratios = [one[way]["weighted_age_seconds"] / one[other]["weighted_age_seconds"] for one in rounds]
        return show(f"weighted age, {way} over {other}", ratios, "")

    beside_smg = ratio("priced", "smg")
    if not args.real:
        verdict("at most 0.75 of smg's weighted age", f"{beside_smg:.2f}", beside_smg <= 0.75)
        beside_live = ratio("replay", "priced")
        verdict("replay within 15% of the live run", f"{beside_live - 1:+.0%}", abs(beside_live - 1) <= 0.15)


if __name__ == "__main__":
    main()
