"""One daemon under many streams: the tokens that it delivers, its CPU, its memory and its slots.

On Mosquitto its agents are real, but their backend makes the tokens up, so that one core can carry them all.
With `--inside`, agents inside the daemon read from stand-in engines.
"""

import asyncio
import resource
import sys
import time
from contextlib import ExitStack

import click
import numpy as np
import psutil
import uvloop

from benchmarks.figures import show, verdict
from benchmarks.stand_in import MODEL, PACE, StandIn
from benchmarks.streaming import cpu_seconds, daemon_config, readers
from benchmarks.systems import running, scratch
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto

AGENTS, OPENED_A_SECOND, TOKENS = 8, 250, 10_000


def start(stack, streams, dialect, inside):
    folder, slots = stack.enter_context(scratch()), -(-streams // AGENTS)
    if inside:
        urls = [stack.enter_context(StandIn(folder, 1)).url for _ in range(2)]
        engines = [{"url": url, "engine": dialect, "slots": -(-streams // 2)} for url in urls]
        config = daemon_config(streams, engines=engines)
    else:
        broker = stack.enter_context(Mosquitto(folder))
        config = daemon_config(streams, broker)
        arguments = broker.url, AGENTS, slots, dialect
        stack.enter_context(running(sys.executable, "-m", "benchmarks.writers", *arguments))
    daemon = stack.enter_context(Daemon(folder, config))
    daemon.wait_for_agents(2 if inside else AGENTS)
    return daemon


async def measure(daemon, streams, seconds):
    process = psutil.Process(daemon.process.pid)

    async def totals():
        overruns = await asyncio.to_thread(daemon.metric, "dispatcher_slot_overruns_total")
        tokens, own = sum(client.tokens for client in clients), sum(process.cpu_times()[:2])
        return np.array([time.perf_counter(), tokens, own, cpu_seconds(daemon) - own, overruns])

    empty = process.memory_info().rss
    async with readers(daemon.url, streams) as clients:
        for number, client in enumerate(clients):
            client.ask(f"{number} {MODEL}" * 100, TOKENS)
            await asyncio.sleep(1 / OPENED_A_SECOND)
        opened = time.monotonic()  # a daemon that is overloaded may keep some waiting
        while not all(client.tokens for client in clients) and time.monotonic() < opened + 20:
            await asyncio.sleep(0.1)
        await asyncio.sleep(1)
        before = await totals()
        await asyncio.sleep(seconds)
        after = await totals()
        grown = process.memory_info().rss - empty
    elapsed, tokens, own, children, overruns = after - before
    rate = show("delivered", [tokens / elapsed], "tokens/s")
    show("streams that have not begun", [sum(not client.tokens for client in clients)], "")
    show("the daemon's process", [own / elapsed], "% core", 100)
    show("its child processes", [children / elapsed], "% core", 100)
    show(f"memory for a stream, at {after[1] / streams:.0f} tokens", [grown / streams], "kB", 1e-3)
    gaps = np.concatenate([np.diff([at for at in one.arrivals if at > before[0]]) for one in clients])
    show("gap between reads, p99", [np.percentile(gaps, 99)], "ms", 1e3)
    figure = f"{overruns:.0f} overruns, and {before[-1]:.0f} while the streams opened"
    verdict("every token, and no slot overrun", figure, rate > 0.99 * PACE * streams and not overruns)


@click.command(help=__doc__)
@click.option("--streams", default=1000)
@click.option("--seconds", default=10)
@click.option("--dialect", "dialects", multiple=True, default=["other", "vllm"])
@click.option("--inside", is_flag=True, help="Use no broker, as --engine does.")
def main(streams, seconds, dialects, inside):
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    for dialect in dialects:
        print(f"  {streams} streams at {PACE} tokens/s, engine: {dialect}")
        with ExitStack() as stack:
            uvloop.run(measure(start(stack, streams, dialect, inside), streams, seconds))


if __name__ == "__main__":
    main()
