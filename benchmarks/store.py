"""Measure a store on its own: python -m benchmarks.store [--postgres] [--rows N]

It prints one write's latency beside a bare fsync, jobs a second by batch size on an idle and a busy event
loop, and the time to list, fetch and prune among a million jobs. With --postgres it starts a server of its
own, and also times the election after SIGKILL and SIGSTOP.
"""

import asyncio
import json
import os
import secrets
import signal
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click

from dispatcher.core.jobs.job import OPEN, Job
from dispatcher.store import open_store
from dispatcher.store.base import Query, Store
from tests.support.postgres import Postgres

PAYLOAD = json.dumps({"prompt": "x" * 200}).encode()
LEADER = """
import asyncio, sys
from dispatcher.store import open_store
async def main():
    store = open_store(sys.argv[1])
    print(await store.lead(), flush=True)
    await asyncio.sleep(600)
asyncio.run(main())
"""


def new_jobs(count: int) -> list[Job]:
    """Half of them come from one user, and the rest from a thousand."""
    jobs = []
    for _ in range(count):
        job_id, now = secrets.token_hex(16), time.time()
        draw = int(job_id[:8], 16) % 2000
        user = f"user-{draw}" if draw < 1000 else "heavy"
        jobs.append(Job(job_id, user, f"net-{draw % 4}", PAYLOAD, now, history=[(now, "queued", "")]))
    return jobs


def finish(jobs: list[Job]) -> list[Job]:
    for job in jobs:
        job.state, job.agent, job.result = "completed", "agent-1", b'{"ok":true}'
        job.started_at = job.finished_at = now = time.time()
        job.history += [(now, "started", "agent-1"), (now, "completed", "")]
    return jobs


async def median_ms(call, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        await call()
        times.append(time.perf_counter() - start)
    return round(statistics.median(times) * 1000, 2)


async def fsync_ms(folder: Path) -> float:
    with (folder / "probe").open("wb", buffering=0) as file:

        async def append() -> None:
            file.write(bytes(4096))
            os.fsync(file.fileno())

        return await median_ms(append, 200)


async def spin() -> None:
    """A loop that is never idle, and comes round every millisecond."""
    while True:
        end = time.perf_counter() + 0.001
        while time.perf_counter() < end:
            pass
        await asyncio.sleep(0)


async def jobs_per_second(store: Store, batch: int) -> int:
    """Each job is written twice: when accepted and when finished."""

    async def cycle() -> None:
        await store.write(jobs := new_jobs(batch), {})
        await store.write(finish(jobs), {})

    return round(batch * 1000 / await median_ms(cycle, 40))


async def reads_ms(store: Store, rows: int) -> dict[str, float]:
    for turn in range(rows // 1000):
        await store.write(jobs := finish(new_jobs(1000)), {})
        if turn == rows // 2000:
            middle = jobs[0]
    await store.write(new_jobs(1000), {})
    queries = {
        "all": Query(),
        "deep_page": Query(before=(middle.submitted_at, middle.id)),
        "light_user": Query(user="user-7"),
        "heavy_user_open": Query(user="heavy", states=OPEN),
        "network": Query(network="net-1"),
        "absent_network": Query(network="none"),
        "heavy_user_absent_network": Query(user="heavy", network="none"),
        "absent_state": Query(states=["failed"]),
    }
    return {
        **{f"find_{name}": await median_ms(lambda q=q: store.find(q), 9) for name, q in queries.items()},
        "get": await median_ms(lambda: store.get(middle.id), 99),
        "open_jobs_1000": await median_ms(store.open_jobs, 9),
        "write_1": await median_ms(lambda: store.write(new_jobs(1), {}), 99),
        "write_256": await median_ms(lambda: store.write(new_jobs(256), {}), 19),
        "prune_1000": await median_ms(lambda: store.prune(time.time(), 1000), 5),
    }


async def failover_ms(url: str, kill) -> int:
    leader = await asyncio.create_subprocess_exec(
        sys.executable, "-c", LEADER, url, stdout=asyncio.subprocess.PIPE
    )
    standby = open_store(url)
    try:
        await leader.stdout.readline()
        leading = asyncio.create_task(standby.lead())
        await asyncio.sleep(1 + secrets.randbelow(750) / 1000)  # anywhere in the polling cycles
        leader.send_signal(kill)
        return round(await median_ms(lambda: leading, 1))
    finally:
        if leader.returncode is None:
            leader.kill()
        await leader.wait()
        await standby.close()


async def measure(url: str, folder: Path, rows: int) -> dict[str, object]:
    store = open_store(url)
    await store.lead()
    figures = {
        "fsync_ms": await fsync_ms(folder),
        "write_one_ms": await median_ms(lambda: store.write(finish(new_jobs(1)), {}), 200),
        "jobs_per_second": {size: await jobs_per_second(store, size) for size in (1, 16, 64, 256)},
    }
    spinning = asyncio.create_task(spin())
    figures["jobs_per_second_busy_loop"] = {size: await jobs_per_second(store, size) for size in (64, 256)}
    spinning.cancel()
    figures[f"ms_at_{rows}_rows"] = await reads_ms(store, rows)
    await store.close()
    if url.startswith("postgres"):
        for kill in (signal.SIGKILL, signal.SIGSTOP):
            figures[f"failover_ms_{kill.name}"] = sorted([await failover_ms(url, kill) for _ in range(3)])
    return figures


@click.command()
@click.option("--postgres", is_flag=True, help="Start a PostgreSQL server instead of using SQLite.")
@click.option("--rows", default=1_000_000, type=click.IntRange(5000), help="Finished jobs to read among.")
def main(postgres: bool, rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        url = f"sqlite:///{folder}/store.db"
        if postgres:
            url = stack.enter_context(Postgres(fsync="on", shared_buffers="128MB")).new_database()
        click.echo(json.dumps(asyncio.run(measure(url, Path(folder), rows)), indent=2))


if __name__ == "__main__":
    main()
