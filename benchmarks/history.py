"""Usage and search among a million finished requests: python -m benchmarks.history [--rows N] [--store S]

It fills a store with a week of made-up requests, starts a daemon on it, and asks over HTTP while a stream
from a simulated engine runs. Each question should take under a second, and the stream should not stall.
"""

import asyncio
import itertools
import json
import random
import threading
import time
from contextlib import ExitStack, closing

import click

from benchmarks.figures import show, timings, verdict
from benchmarks.systems import scratch
from dispatcher.core.jobs.job import Job, Usage
from dispatcher.store import open_store
from tests.support.daemon import Daemon
from tests.support.postgres import Postgres

WEEK = 7 * 86400
RUNS = 3
CHAT = "/v1/chat/completions"
QUESTIONS = (
    "usage?since=7d",
    "usage?since=7d&by=key",
    "usage?since=7d&by=model,machine,day",
    "usage?since=7d&user=user-7&by=day",
    "jobs",
    "jobs?user=user-7&since=3d&until=2d",
    "jobs?user=nobody",
    "jobs?state=failed",
    "jobs?slower_than=0",
    "jobs?slower_than=1h",
    "jobs?slower_than=0&since=10m",
    "jobs?slower_than=0&user=user-7",
    "jobs?slower_than=0&user=nobody&network=model-1",
    "jobs/{middle}/explain",
)


def made_up(number, at, draw):
    """Half come from one user, and the rest from a thousand. Any may use any of 4 models on 4 machines."""
    user = "heavy" if draw.random() < 0.5 else f"user-{draw.randrange(1000)}"
    model, waited, ran = f"model-{draw.randrange(4)}", draw.expovariate(1), draw.lognormvariate(1, 1)
    job = Job(f"{number:032x}", user, model, b"null", at, "openai", key=f"key-of-{user}", phase="writing")
    job.state = "failed" if draw.random() < 0.001 else "completed"
    job.agent = f"{model}@gpu-{draw.randrange(4)}"
    job.started_at = at + waited
    job.finished_at = at + waited + ran
    job.usage, job.spent = Usage(at + waited, 2000, 1500, 200), {"slots": waited, "reading": ran / 4}
    job.history = [
        (at, "submitted", ""),
        (job.started_at, "started", job.agent),
        (job.finished_at, job.state, ""),
    ]
    return job


async def fill(url, rows):
    store, draw, first = open_store(url), random.Random(1), time.time() - WEEK
    await store.lead()
    for start in range(0, rows, 1000):
        await store.write([made_up(n, first + WEEK * n / rows, draw) for n in range(start, start + 1000)], {})
    await store.close()


def stream(daemon, arrivals, done):
    """One answer after another."""
    messages = [{"role": "user", "content": "Answer in 900 words."}]
    while not done.is_set():
        with closing(daemon.connection()) as link:
            link.request("POST", CHAT, json.dumps({"model": "chat", "stream": True, "messages": messages}))
            with link.getresponse() as response:
                assert response.status == 200
                while not done.is_set() and response.read1():
                    arrivals.append(time.perf_counter())


def longest_gap(arrivals):
    return max(later - earlier for earlier, later in itertools.pairwise(arrivals))


def measure(url, folder, rows):
    asyncio.run(fill(url, rows))
    config = {
        "store": {"url": url, "retention": "30d"},
        "networks": {"chat": {"simulate": {"engines": [{}]}}},
    }
    with Daemon(folder, config) as daemon:
        daemon.wait_for_agents(1)
        arrivals, done = [], threading.Event()
        streaming = threading.Thread(target=stream, args=(daemon, arrivals, done), daemon=True)
        streaming.start()
        time.sleep(5)
        quiet, slowest = len(arrivals), 0.0
        for question in QUESTIONS:
            path = "/v1/" + question.format(middle=f"{rows // 2:032x}")
            seconds = timings(lambda path=path: daemon.get(path), RUNS)
            show(question, seconds, "ms", 1000)
            slowest = max(slowest, *seconds)
        by_model = daemon.get("/v1/usage?since=30d&by=model")["rows"]
        counted = sum(row["requests"] for row in by_model if row["model"] != "chat")
        assert streaming.is_alive() and counted == rows, counted
        done.set()
        streaming.join()
    show("the stream's longest gap, before", [longest_gap(arrivals[:quiet])], "ms", 1000)
    gap = show("the stream's longest gap, meanwhile", [longest_gap(arrivals[quiet:])], "ms", 1000)
    verdict("every question under 1 s", f"{slowest:.2f} s", slowest < 1)
    verdict("no gap in the stream over 0.1 s", f"{gap:.3f} s", gap < 0.1)


@click.command()
@click.option("--rows", default=1_000_000, type=click.IntRange(1000), help="Rounded down to a thousand.")
@click.option(
    "--store", "stores", type=click.Choice(["sqlite", "postgres"]), multiple=True, help="Default: both."
)
def main(rows, stores):
    for kind in stores or ("sqlite", "postgres"):
        with scratch() as folder, ExitStack() as stack:
            url = f"sqlite:///{folder}/store.db"
            if kind == "postgres":
                url = stack.enter_context(Postgres(shared_buffers="128MB")).new_database()
            print(f" {kind}", flush=True)
            measure(url, folder, rows // 1000 * 1000)


if __name__ == "__main__":
    main()
