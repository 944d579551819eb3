"""A joined machine beside an agent on Mosquitto: CPU for a token. And what an idle Ollama is asked."""

import asyncio
import time
from contextlib import ExitStack
from operator import truediv
from pathlib import Path

import click
import psutil
import uvloop

from benchmarks.figures import show, verdict
from benchmarks.stand_in import StandIn
from benchmarks.streaming import readers
from benchmarks.systems import scratch
from tests.support.daemon import Daemon, Joined, Process
from tests.support.model_servers import OllamaServer
from tests.support.mosquitto import Mosquitto

STREAMS, TOKENS = (1, 40), 500
MODELS, IDLE_SECONDS = 60, 30


def start(stack, folder, engine, way):
    """The daemon, and the processes whose CPU counts. Neither way has TLS."""
    config = {"store": {"url": f"sqlite:///{way}.db"}}
    if way == "joined":
        daemon = stack.enter_context(Daemon(folder, config))
        parts = {"machine": stack.enter_context(Joined.invited(daemon, "edge", engine.url))}
    else:
        broker = stack.enter_context(Mosquitto(folder))
        mqtt = {"mqtt": {"url": broker.url}}
        daemon = stack.enter_context(Daemon(folder, config | mqtt))
        agent = Process(folder, "agent", {"name": "edge", "engines": [engine.url], **mqtt}, ["agent"])
        parts = {"machine": stack.enter_context(agent), "broker": broker}
    daemon.wait_for_agents(1)
    return daemon, {"daemon": daemon, **parts}


def cpu_seconds(server):
    """From the kernel's own count, since the usual one has ticks of 10 ms."""
    threads = Path(f"/proc/{server.process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


async def cpu_for_a_token(daemon, parts, streams):
    async with readers(daemon.url, streams) as clients:
        before = {name: cpu_seconds(part) for name, part in parts.items()}
        await asyncio.gather(*(client.ask(f"hello {id(client)}", TOKENS) for client in clients))
        spent = {name: cpu_seconds(part) - before[name] for name, part in parts.items()}
    assert all(client.tokens == TOKENS for client in clients)
    return {name: seconds / streams / TOKENS for name, seconds in spent.items()}


async def side_by_side(ways, streams):
    """At the same time, since the machine's speed drifts by more than the two differ."""
    spent = await asyncio.gather(*(cpu_for_a_token(*way, streams) for way in ways.values()))
    return dict(zip(ways, spent, strict=True))


def compare_cpu(runs):
    with ExitStack() as stack:
        folder = stack.enter_context(scratch())
        ways = {
            way: start(stack, folder, stack.enter_context(StandIn(folder, 1)), way)
            for way in ("joined", "mosquitto")
        }
        for streams in STREAMS:
            rounds = [uvloop.run(side_by_side(ways, streams)) for _ in range(runs)]
            totals = {way: [sum(one[way].values()) for one in rounds] for way in ways}
            for way, (_, parts) in ways.items():
                show(f"{way}: CPU for a token, {streams} stream(s)", totals[way], "µs", 1e6)
                for part in parts:
                    show(f"    {part}", [one[way][part] for one in rounds], "µs", 1e6)
            ratio = show("joined over mosquitto, run by run", list(map(truediv, *totals.values())), "×")
            verdict("no more than through Mosquitto", f"{ratio:.2f}×", ratio <= 1)


def idle_ollama():
    with ExitStack() as stack:
        folder = stack.enter_context(scratch())
        ollama = stack.enter_context(OllamaServer(folder))
        ollama.create("m0")
        for number in range(1, MODELS):
            ollama.call(
                "/api/create",
                {"model": f"m{number}", "from": "m0", "system": f"No. {number}", "stream": False},
            )
        daemon = stack.enter_context(Daemon(folder, {}))
        stack.enter_context(Joined.invited(daemon, "edge", ollama.url))
        daemon.wait_for_agents(MODELS)
        assert len(daemon.get("/api/tags")["models"]) == MODELS
        time.sleep(10)
        process = psutil.Process(ollama.process.pid)
        requests, cpu = ollama.requests(), sum(process.cpu_times()[:2])
        time.sleep(IDLE_SECONDS)
        rate = show(
            f"requests to an idle Ollama with {MODELS} models",
            [ollama.requests() - requests],
            "a second",
            1 / IDLE_SECONDS,
        )
        show("    its CPU", [sum(process.cpu_times()[:2]) - cpu], "%", 100 / IDLE_SECONDS)
        verdict("at most 5 a second", f"{rate / IDLE_SECONDS:.1f}", rate / IDLE_SECONDS <= 5)


@click.command(help=__doc__)
@click.option("--runs", default=9)
@click.option("--only", type=click.Choice(["cpu", "ollama"]))
def main(runs, only):
    if only != "ollama":
        compare_cpu(runs)
    if only != "cpu":
        idle_ollama()


if __name__ == "__main__":
    main()
