"""One mixed workload on the real engine, sent directly and through the dispatcher. Needs `make test-llm`."""

import argparse
import asyncio
import json
import random
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import aiohttp
import psutil

from benchmarks.figures import show, verdict
from tests.support.engines_cluster import cluster
from tests.support.engines_real import RealEngine

LOAD = 0.9  # the share of the engine's time that the workload asks for
PROMPT_TOKENS = 12  # about what each request adds to the cached system prompt
IDLE_PAIRS = 60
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


async def idle_delays(direct: str, through: str) -> list[float]:
    """Milliseconds added to the first token of one cached prompt, sent each way in turn."""
    waits: dict[str, list[float]] = {direct: [], through: []}
    async with client() as session:
        await ask(session, direct, "chat-1", "Hello", 1)
        for url in [direct, through] * IDLE_PAIRS:
            await asyncio.sleep(0.04)
            timed = await ask(session, url, "chat-1", "Hello", 2)
            waits[url].append(1000 * (timed.first - timed.sent))
    return [b - a for a, b in zip(waits[direct], waits[through], strict=True)]


def measure(folder: Path, args: argparse.Namespace) -> None:
    """Each way has its own engine, so that none finds another's prompts cached."""
    weights = dict(zip(USERS, args.weights, strict=True))
    network = {"users": {name: {"weight": weight} for name, weight in weights.items()}, "service": None}
    with (
        RealEngine(folder) as alone,
        RealEngine(folder) as behind,
        RealEngine(folder, slots=len(USERS)) as batched,
        cluster(folder, behind, network=network, slot="100ms", policy=args.policy) as up,
    ):
        ways = {
            "direct": (alone.url, alone),
            "dispatcher": (up.daemon.url, behind),
            "batched": (batched.url, batched),
        }
        runs: dict[str, list[dict[str, float]]] = {way: [] for way in ways}
        # Short rounds in alternating order, because a machine's speed drifts.
        for number in range(args.rounds):
            workload = plan(args.seconds, asyncio.run(token_time(alone.url)), args.seed + number)
            for way in list(ways)[:: -1 if number % 2 else 1]:
                runs[way].append(asyncio.run(send(*ways[way], workload, weights)))
        for figure in runs["direct"][0]:
            for way, rounds in runs.items():
                show(f"{figure}, {way}", [one[figure] for one in rounds], "")
        show("preemptions", [up.daemon.metric("dispatcher_preemptions_total")], "")
        show("lost to resuming", [up.daemon.metric("dispatcher_work_lost_seconds_total")], "s")
        added = show(
            "added to an idle first token", asyncio.run(idle_delays(behind.url, up.daemon.url)), "ms"
        )

    def ratio(figure: str) -> float:
        pairs = zip(runs["dispatcher"], runs["direct"], strict=True)
        return show(f"{figure}, dispatcher over direct", [a[figure] / b[figure] for a, b in pairs], "")

    age, pace = ratio("weighted_age_s"), ratio("tokens_per_s")
    verdict("weighted age at least 25% lower", f"{1 - age:.0%}", age <= 0.75)
    verdict("at least 95% of the tokens/s", f"{pace:.1%}", pace >= 0.95)
    verdict("under 10 ms added to an idle first token", f"{added:.1f} ms", added < 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=12, help="the span of one round's arrivals")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--policy", default="wimwf")
    parser.add_argument(
        "--weights", type=float, nargs=len(USERS), default=[10, 5, 1, 1], metavar=tuple(USERS)
    )
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), parser.parse_args())


if __name__ == "__main__":
    main()
