"""Show that memory and the store level off under retention: python -m benchmarks.soak [--jobs N]"""

import asyncio
import json
import sqlite3
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import aiohttp
import click
import psutil

from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto

SUBMITTERS = 32
SAMPLES = 20
REGULARS = 1000
# From the third quarter of the run to the fourth. Over 200,000 jobs, 5% is about 100 bytes a job.
MOST_GROWTH = {"daemon_mib": 0.05, "agent_mib": 0.05, "store_mib": 0.10, "series": 0.0}


def request(number: int) -> dict:
    """Every other job comes from a name that is never seen again. A few fail at their deadline."""
    user = f"visitor-{number}" if number % 2 else f"regular-{number // 2 % REGULARS}"
    body = {"user": user, "network": "net", "payload": {"seconds": 0, "text": "x" * 200}, "deadline": 3600}
    if number % 100 == 0:
        body |= {"payload": {"seconds": 60}, "deadline": 0.01}
    if number % 3 == 0:
        body["idempotency_key"] = str(number)
    return body


async def load(daemon: Daemon, numbers: range, rate: float) -> None:
    """The store holds the rate times the retention, so choose a rate that the machine can keep up."""

    async def submit(session: aiohttp.ClientSession) -> None:
        for number in pending:
            await asyncio.sleep(began + (number - numbers.start) / rate - time.monotonic())
            async with session.post("/v1/jobs?wait=60", json=request(number)) as reply:
                job = await reply.json()
            if job.get("state") != "completed" and job.get("error") != "the deadline passed":
                raise click.ClickException(f"job {number} ended as {job}")

    pending, began = iter(numbers), time.monotonic()
    async with aiohttp.ClientSession(daemon.url) as session:
        await asyncio.gather(*(submit(session) for _ in range(SUBMITTERS)))


def sample(daemon: Daemon, agent: Agent) -> dict[str, float]:
    # Usage is kept for ever, in a row for each name and day, so it is shown apart.
    query = "SELECT sum(pgsize) FROM dbstat WHERE name = 'dispatcher_totals'"
    with closing(sqlite3.connect(daemon.folder / "state" / "dispatcher.db")) as store:
        (usage,) = store.execute(query).fetchone()
    sizes = {
        "daemon_mib": psutil.Process(daemon.process.pid).memory_info().rss,
        "agent_mib": psutil.Process(agent.process.pid).memory_info().rss,
        "store_mib": sum(path.stat().st_size for path in (daemon.folder / "state").iterdir()) - usage,
        "usage_mib": usage,
    }
    return {**{name: round(size / 2**20, 1) for name, size in sizes.items()}, "series": len(daemon.samples())}


def measure(jobs: int, rate: float, seconds: float) -> list[dict[str, float]]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto(folder))
        config = {
            "slot": "100ms",
            "capacity": SUBMITTERS,
            "mqtt": {"url": broker.url},
            "store": {"retention": "5s"},
            # The daemon remembers this many names that have gone, so a plateau comes only after that.
            "limits": {"users": 10_000},
            "networks": {"net": {"capacity": SUBMITTERS, "backlog": 1, "default_user": {}}},
        }
        agent = stack.enter_context(Agent(folder, broker.url, "edge", "net", slots=SUBMITTERS))
        daemon = stack.enter_context(Daemon(folder, config))
        daemon.wait_for_agents(1)
        samples, began = [], time.monotonic()
        for step in range(SAMPLES):
            numbers = range(jobs * step // SAMPLES, jobs * (step + 1) // SAMPLES)
            try:
                asyncio.run(asyncio.wait_for(load(daemon, numbers, rate), began + seconds - time.monotonic()))
            except TimeoutError:
                raise click.ClickException(f"the jobs weren't done in {seconds:g} s") from None
            elapsed = round(time.monotonic() - began)
            samples.append({"jobs": numbers.stop, "seconds": elapsed, **sample(daemon, agent)})
            click.echo(json.dumps(samples[-1]), err=True)
        return samples


@click.command()
@click.option("--jobs", default=200_000, type=click.IntRange(SAMPLES), show_default=True)
@click.option("--rate", default=600.0, type=click.FloatRange(1), show_default=True, help="Jobs a second.")
@click.option("--seconds", default=1800.0, show_default=True, help="Give up after this long.")
def main(jobs: int, rate: float, seconds: float) -> None:
    samples, quarter = measure(jobs, rate, seconds), SAMPLES // 4
    peaks = {
        name: [max(row[name] for row in samples[at : at + quarter]) for at in range(0, SAMPLES, quarter)]
        for name in MOST_GROWTH
    }
    click.echo(json.dumps({"jobs": jobs, "seconds": samples[-1]["seconds"], "peak_by_quarter": peaks}))
    if rising := [
        name for name, (*_, third, last) in peaks.items() if last > third * (1 + MOST_GROWTH[name])
    ]:
        raise click.ClickException(f"still growing in the last quarter: {', '.join(rising)}")


if __name__ == "__main__":
    main()
