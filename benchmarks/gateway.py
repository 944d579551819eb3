"""What a streamed chat costs through the daemon, Mosquitto and two agents, beside the router smg."""

import asyncio
import secrets
import statistics
from collections import defaultdict
from contextlib import ExitStack

import click
import numpy as np
import uvloop

from benchmarks.figures import show, verdict
from benchmarks.stand_in import MODEL, PACE, StandIn
from benchmarks.streaming import cpu_seconds, daemon_config, readers
from benchmarks.systems import idle_pause, scratch
from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.standalone import Smg

STREAMS, TOKENS, REQUESTS = 40, 250, 40
PROMPTS = {"short": 100, "100 kB": 100_000}
DIALECTS = ("other", "vllm")  # the second is resumable
TOOLS = [{"type": "function", "function": {"name": "edit", "parameters": {"type": "object"}}}]
ASKED = {"text": {}, "with tools": {"tools": TOOLS}}


def start_ours(stack, folder, engines, dialect):
    """The URL, and the daemon, the broker and the agents."""
    broker = stack.enter_context(Mosquitto(folder))
    backends = [{"name": "openai", "engine": dialect, "url": engine.url} for engine in engines]
    agents = [
        stack.enter_context(Agent(folder, broker.url, f"m{number}", MODEL, backend, slots=STREAMS // 2))
        for number, backend in enumerate(backends)
    ]
    config = daemon_config(STREAMS, broker) | {"store": {"url": f"sqlite:///{dialect}.db"}}
    daemon = stack.enter_context(Daemon(folder, config))
    daemon.wait_for_agents(len(agents))
    return daemon.url, {"daemon": [daemon], "broker": [broker], "agents": agents}


def prompt(size):
    return (secrets.token_hex(8) + " lorem ipsum" * (size // 12))[:size]


async def first_tokens(urls, size):
    """Each system's median. They take turns request by request, since the machine's speed drifts."""
    seconds = defaultdict(list)
    for _ in range(REQUESTS):
        for name, url in urls.items():
            async with readers(url, 1) as (reader,):
                await asyncio.sleep(idle_pause() / 2)
                await reader.ask(prompt(size), 2)
                seconds[name].append(reader.arrivals[0] - reader.asked_at)
    return {name: statistics.median(values) for name, values in seconds.items()}


async def streams(url, parts, asked):
    """Each part's CPU seconds for a token, over whole requests, and the gaps that the clients saw."""
    async with readers(url, STREAMS) as clients:
        before = {name: cpu_seconds(*servers) for name, servers in parts.items()}
        await asyncio.gather(*(client.ask(prompt(100), TOKENS, **asked) for client in clients))
        spent = {name: cpu_seconds(*servers) - before[name] for name, servers in parts.items()}
    assert all(client.tokens == TOKENS for client in clients)
    gaps = np.concatenate([np.diff(client.arrivals) for client in clients])
    return {name: seconds / STREAMS / TOKENS for name, seconds in spent.items()}, gaps


def compare_streams(systems, runs, label):
    rounds = [
        {name: uvloop.run(streams(*system, ASKED[label])) for name, system in systems.items()}
        for _ in range(runs)
    ]
    cost = {}
    for name, (_, parts) in systems.items():
        spent, gaps = zip(*(run[name] for run in rounds), strict=True)
        cost[name] = show(
            f"{name}: CPU for a token, {label}", [sum(one.values()) for one in spent], "µs", 1e6
        )
        for part in parts if len(parts) > 1 else ():
            show(f"    {part}", [one[part] for one in spent], "µs", 1e6)
        for percent in (50, 99):
            show(f"    gap between reads, p{percent}", [np.percentile(g, percent) for g in gaps], "ms", 1e3)
    for name in DIALECTS:
        ratio = cost[name] / cost["smg"]
        verdict(f"{name} within 1.8× smg", f"{ratio:.2f}×", ratio <= 1.8)


def compare_first_tokens(urls, runs):
    for label, size in PROMPTS.items():
        rounds = [uvloop.run(first_tokens(urls, size)) for _ in range(runs)]
        median = {
            name: show(f"{name}: first token, {label} prompt", [run[name] for run in rounds], "ms", 1e3)
            for name in urls
        }
        for name in DIALECTS:
            later = median[name] - median["smg"]
            verdict(f"{name} within 4 ms of smg", f"{later * 1e3:+.1f} ms", later <= 0.004)


@click.command(help=__doc__)
@click.option("--runs", default=3)
@click.option("--batched", is_flag=True, help="Each engine writes all its streams' tokens together.")
@click.option("--only", type=click.Choice(["streams", "first-token"]))
def main(runs, batched, only):
    with ExitStack() as stack:
        folder = stack.enter_context(scratch())
        engines = [stack.enter_context(StandIn(folder, 1 if batched else 1000 // PACE)) for _ in range(2)]
        systems = {dialect: start_ours(stack, folder, engines, dialect) for dialect in DIALECTS}
        smg = stack.enter_context(Smg(folder, engines))
        systems["smg"] = smg.url, {"smg": [smg]}
        for label in ASKED if only != "first-token" else ():
            compare_streams(systems, runs, label)
        if only != "streams":
            urls = {name: url for name, (url, _) in systems.items()}
            compare_first_tokens(urls | {"the engine itself": engines[0].url}, runs)


if __name__ == "__main__":
    main()
