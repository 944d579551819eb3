"""One mixed workload on the real engine, sent directly and through the dispatcher.

    python -m benchmarks.llm        # about three minutes; needs what `make test-llm` installs

The table goes to stderr and the JSON to stdout.
"""

import argparse
import asyncio
import json
import random
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import aiohttp
import psutil
from rich.console import Console
from rich.table import Table

from tests.support.engines_cluster import cluster
from tests.support.engines_real import RealEngine

LOAD = 0.9  # the share of the engine's time that the workload asks for
PROMPT_TOKENS = 12  # about what each request adds to the cached system prompt
IDLE_PAIRS = 60
PACE_PAIRS = 15
TOPICS = ["rivers", "bread", "chess", "comets", "bees", "trains", "glass", "maps"]


@dataclass(frozen=True)
class User:
    tokens: tuple[int, int]  # each answer's length is uniform between these
    share: float  # of the load


USERS = {
    "chat-1": User((8, 32), 0.15),
    "chat-2": User((8, 32), 0.15),
    "batch-1": User((120, 280), 0.35),
    "batch-2": User((120, 280), 0.35),
}


@dataclass(frozen=True)
class Planned:
    due: float  # it is sent then, or when its user's last request ends if that is later
    prompt: str
    tokens: int


Workload = dict[str, list[Planned]]


@dataclass(frozen=True)
class Timed:
    user: str
    sent: float
    first: float
    ended: float
    tokens: int


def plan(seconds: float, token_time: float, seed: int) -> Workload:
    """Requests at uniformly random times, scaled to the engine's speed."""
    rng = random.Random(seed)
    workload = {}
    for name, user in USERS.items():
        each = (statistics.mean(user.tokens) + PROMPT_TOKENS) * token_time
        count = max(1, round(seconds * LOAD * user.share / each))
        workload[name] = [
            Planned(due, f"{rng.randrange(1000)} facts on {rng.choice(TOPICS)}", rng.randint(*user.tokens))
            for due in sorted(rng.uniform(0, seconds) for _ in range(count))
        ]
    return workload


async def ask(session: aiohttp.ClientSession, url: str, user: str, prompt: str, tokens: int) -> Timed:
    body = {
        "model": "chat",
        "user": user,
        "messages": [{"role": "user", "content": prompt}],
        "max_tokens": tokens,
        "temperature": 0,
        "ignore_eos": True,
        "stream": True,
        "stream_options": {"include_usage": True},
    }
    sent, first, made = time.perf_counter(), None, 0
    async with session.post(f"{url}/v1/chat/completions", json=body, raise_for_status=True) as response:
        async for line in response.content:
            if line.startswith(b"data: {"):
                chunk = json.loads(line[6:])
                if first is None and any(choice["delta"].get("content") for choice in chunk["choices"]):
                    first = time.perf_counter()
                made = (chunk.get("usage") or {}).get("completion_tokens", made)
    if first is None or made != tokens:
        raise RuntimeError(f"asked for {tokens} tokens and got {made}")
    return Timed(user, sent, first, time.perf_counter(), made)


def client() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True))


async def token_time(url: str) -> float:
    """Also warms the engine up, and caches the system prompt."""
    async with client() as session:
        timed = await ask(session, url, "chat-1", "Tell a story.", 100)
    return (timed.ended - timed.first) / (timed.tokens - 1)


async def send(
    url: str, engine: RealEngine, workload: Workload, weights: dict[str, float]
) -> dict[str, float]:
    async def one_user(name: str) -> list[Timed]:
        done = []
        for request in workload[name]:
            await asyncio.sleep(start + request.due - time.perf_counter())
            done.append(await ask(session, url, name, request.prompt, request.tokens))
        return done

    await token_time(url)
    async with client() as session:
        start, cpu = time.perf_counter(), cpu_seconds(engine)
        timings = [timed for done in await asyncio.gather(*map(one_user, workload)) for timed in done]
    return summarise(timings, weights, time.perf_counter() - start, cpu_seconds(engine) - cpu)


def cpu_seconds(engine: RealEngine) -> float:
    return sum(psutil.Process(engine.process.pid).cpu_times()[:2])


def summarise(
    timings: list[Timed], weights: dict[str, float], elapsed: float, cpu: float
) -> dict[str, float]:
    busy = reached = 0.0
    for timed in sorted(timings, key=lambda timed: timed.sent):
        busy += max(0.0, timed.ended - max(timed.sent, reached))
        reached = max(reached, timed.ended)
    # A request that is open for T seconds adds T²/2 to the integral of its age.
    area = sum(weights[timed.user] * (timed.ended - timed.sent) ** 2 / 2 for timed in timings)
    figures = {
        "weighted_age_s": area / elapsed,
        "tokens_per_s": sum(timed.tokens for timed in timings) / busy,
        # Well under 1 in a direct run: the machine was busy with something else, and the figures are noise.
        "engine_cpu_share": cpu / busy,
    }
    for kind in ("chat", "batch"):
        waits = [timed.first - timed.sent for timed in timings if timed.user.startswith(kind)]
        figures[f"{kind}_first_token_p50_s"] = statistics.median(waits)
        figures[f"{kind}_first_token_max_s"] = max(waits)
    return figures


async def idle_first_token(direct: str, through: str) -> dict[str, float]:
    """The same cached prompt, sent each way in turn."""
    waits: dict[str, list[float]] = {direct: [], through: []}
    async with client() as session:
        await ask(session, direct, "chat-1", "Hello", 1)
        for url in [direct, through] * IDLE_PAIRS:
            await asyncio.sleep(0.04)
            timed = await ask(session, url, "chat-1", "Hello", 2)
            waits[url].append(1000 * (timed.first - timed.sent))
    low, middle, high = statistics.quantiles(
        b - a for a, b in zip(waits[direct], waits[through], strict=True)
    )
    return {
        "direct_ms": statistics.median(waits[direct]),
        "dispatcher_ms": statistics.median(waits[through]),
        "added_ms": middle,
        "added_p25_ms": low,
        "added_p75_ms": high,
    }


async def paired_pace(direct: str, through: str) -> float:
    """The ratio of tokens/s for one stream. Taken in turns, so drift in the machine's speed cancels."""
    ratios = []
    async with client() as session:
        for _ in range(PACE_PAIRS):
            a, b = [await ask(session, url, "chat-1", "Hello", 30) for url in (direct, through)]
            ratios.append((a.ended - a.sent) / (b.ended - b.sent))
    return statistics.median(ratios)


def measure(folder: Path, seconds: float, seed: int, policy: str, weights: dict[str, float]) -> dict:
    """Each run has a new engine, so that none finds another's prompts cached."""
    runs = {}
    with RealEngine(folder) as engine:
        workload = plan(seconds, asyncio.run(token_time(engine.url)), seed)
        print("Directly, one slot", file=sys.stderr)
        runs["direct"] = asyncio.run(send(engine.url, engine, workload, weights))

    network = {"users": {name: {"weight": weight} for name, weight in weights.items()}, "service": None}
    with (
        RealEngine(folder) as engine,
        cluster(folder, engine, network=network, slot="100ms", policy=policy) as up,
    ):
        print("Through the dispatcher, one slot", file=sys.stderr)
        runs["dispatcher"] = asyncio.run(send(up.daemon.url, engine, workload, weights))
        preemptions = up.daemon.metric("dispatcher_preemptions_total")
        lost = up.daemon.metric("dispatcher_work_lost_seconds_total")
        idle = asyncio.run(idle_first_token(engine.url, up.daemon.url))
        pace = asyncio.run(paired_pace(engine.url, up.daemon.url))

    with RealEngine(folder, slots=len(USERS)) as engine:
        print("Directly, a slot for each user", file=sys.stderr)
        runs["direct_batched"] = asyncio.run(send(engine.url, engine, workload, weights))

    ours, direct = runs["dispatcher"], runs["direct"]
    return {
        "requests": sum(map(len, workload.values())),
        "policy": policy,
        "weights": weights,
        "runs": runs,
        "preemptions": preemptions,
        "work_lost_s": lost,
        "idle_first_token": idle,
        "paired_pace_ratio": pace,
        "age_reduction": 1 - ours["weighted_age_s"] / direct["weighted_age_s"],
        "throughput_ratio": ours["tokens_per_s"] / direct["tokens_per_s"],
    }


def show(report: dict) -> None:
    table = Table("", *report["runs"])
    for figure in report["runs"]["direct"]:
        table.add_row(figure, *(f"{run[figure]:.2f}" for run in report["runs"].values()))
    age, ratio, added = (
        report["age_reduction"],
        report["throughput_ratio"],
        report["idle_first_token"]["added_ms"],
    )
    targets = Table("Beside `direct`", "Measured", "Target", "Met")
    targets.add_row("Weighted age lower by", f"{age:.0%}", "25% or more", str(age >= 0.25))
    targets.add_row("Tokens/s kept", f"{ratio:.1%}", "95% or more", str(ratio >= 0.95))
    pace = report["paired_pace_ratio"]
    targets.add_row("  of one stream, taken in turns", f"{pace:.1%}", "95% or more", str(pace >= 0.95))
    targets.add_row("Added to an idle first token", f"{added:.1f} ms", "under 10 ms", str(added < 10))
    Console(stderr=True).print(table, targets)


def main() -> None:
    parser = argparse.ArgumentParser(
        description="One workload on the real engine, with and without the dispatcher."
    )
    parser.add_argument(
        "--seconds", type=float, default=45, help="the span of the arrivals, in each of three runs"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--policy", default="wimwf")
    parser.add_argument(
        "--weights", type=float, nargs=len(USERS), default=[10, 5, 1, 1], metavar=tuple(USERS)
    )
    args = parser.parse_args()
    weights = dict(zip(USERS, args.weights, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        report = measure(Path(folder), args.seconds, args.seed, args.policy, weights)
    show(report)
    print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
