"""Writes small made-up clusters and their traces to a folder, for `benchmarks.clusters`."""

import argparse
import gzip
import json
import random
from pathlib import Path

import yaml

USERS = {"u1": {"weight": 1}, "u2": {"weight": 2}, "u3": {"weight": 4}, "u4": {"weight": 8}}
# About llama.cpp with a tiny model on one core.
SLOTS = {"step": 0.009, "per_token": 0.009, "chunk": 64, "slots": 2, "slotted": True, "cache_tokens": 0}


def sessions(draws, count, apart, shared_blocks):
    for number in range(count):
        tokens, user = draws.randint(430, 730) + 128 * shared_blocks, draws.choice(list(USERS))
        when = {"timestamp": round(1000 * apart * number)}
        for _ in range(draws.randint(6, 14)):
            blocks = [at if at < shared_blocks else 1000 * (number + 1) + at for at in range(tokens // 128)]
            sizes = {"input_length": tokens, "output_length": 16, "hash_ids": blocks}
            yield {"session_id": f"s{number}", "user": user, **when, **sizes}
            tokens, when = tokens + 48, {"delay": draws.randint(300, 6000)}


def questions(draws, count, apart, networks, longest):
    at = 0.0
    for _ in range(count):
        at += draws.expovariate(1 / apart)
        sizes = {"input_length": draws.randint(20, 200), "output_length": draws.randint(20, longest)}
        names = {"user": draws.choice(list(USERS)), "network": draws.choice(networks)}
        yield {"timestamp": round(1000 * at), **names, **sizes}


def slow_sessions(draws, count):
    """Long pauses, so that an engine is seldom busy and only its cache can tell sessions to spread."""
    for row in sessions(draws, count, 20, 4):
        yield row | {"delay": 5 * row["delay"]} if "delay" in row else row


def models(machines):
    engines = [{"count": machines, "slots": 1, "machine": "box", "load": 1.0}]
    return {"a": engines, "b": engines}


def clusters(draws):
    yield "slots-scarce", {"a": [SLOTS | {"count": 2}]}, sessions(draws, 60, 11, 0)
    yield "slots-shared-prefix", {"a": [SLOTS | {"count": 4}]}, sessions(draws, 60, 9, 4)
    yield "slots-long-answers", {"a": [{"count": 2, "slots": 2}]}, questions(draws, 600, 1.6, ["a"], 900)
    yield "models-two-machines", models(2), questions(draws, 800, 0.75, ["a", "b"], 160)
    yield "models-one-machine", models(1), questions(draws, 500, 1.6, ["a", "b"], 160)
    small = {"count": 3, "step": 0.002, "per_token": 0.001, "cache_tokens": 4000}
    yield "tokens-shared-prefix", {"a": [small]}, slow_sessions(draws, 60)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    folder = args.folder
    folder.mkdir(parents=True, exist_ok=True)
    for name, engines, rows in clusters(random.Random(args.seed)):
        network = {"capacity": 1024, "parallel": 1024, "users": USERS}
        networks = {model: network | {"simulate": {"engines": each}} for model, each in engines.items()}
        config = {"slot": "100ms", "capacity": 1024, "policy": "priced", "networks": networks}
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(json.loads(json.dumps(config))))
        with gzip.open(folder / f"{name}.jsonl.gz", "wt") as file:
            file.writelines(json.dumps(row) + "\n" for row in rows)


if __name__ == "__main__":
    main()
