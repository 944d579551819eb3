"""No-op jobs from 64 submitters, timed from the first submission until the last result is stored."""

import asyncio
import time

import uvloop

from benchmarks.figures import show, verdict
from benchmarks.http_client import submitter
from benchmarks.systems import PEERS, measure_peer, ours
from tests.support.programs import eventually

SUBMITTERS, JOBS, RUNS = 64, 12_800, 3


async def submit_all(port, jobs):
    async def one(user):
        async with submitter(port) as submit:
            for _ in range(jobs // SUBMITTERS):
                status, body = await submit(user)
                assert status == 202, body

    await asyncio.gather(*(one(f"user{number}") for number in range(SUBMITTERS)))


def jobs_per_second(daemon, jobs):
    def completed():
        return daemon.metric("dispatcher_jobs_finished_total", state="completed")

    wanted, began = completed() + jobs, time.perf_counter()
    uvloop.run(submit_all(daemon.port, jobs))
    eventually(lambda: completed() >= wanted, timeout=600)
    return jobs / (time.perf_counter() - began)


def measure_ours():
    with ours({"default_user": {"weight": 1}, "backlog": JOBS}) as daemon:
        jobs_per_second(daemon, 256)
        return jobs_per_second(daemon, JOBS)


def main():
    rate = show("age-dispatcher, durable", [measure_ours() for _ in range(RUNS)], "jobs/s")
    best = {}
    for durable in (True, False):
        for peer in PEERS:
            rates = [measure_peer(peer, durable, "throughput", JOBS, SUBMITTERS) for _ in range(RUNS)]
            label = f"{peer}, {'appendfsync always' if durable else 'no persistence'}"
            best[durable] = max(best.get(durable, 0), show(label, rates, "jobs/s"))
    verdict("2× the faster durable peer", f"{rate / best[True]:.2f}×", rate >= 2 * best[True])


if __name__ == "__main__":
    main()
