"""No-op jobs from 64 submitters, timed from the first submission until the last result is stored."""

import asyncio
import time
from functools import partial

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
    systems = {"age-dispatcher, durable": measure_ours}
    for peer in PEERS:
        jobs = JOBS // 5 if peer == "celery" else JOBS  # so that its runs take about as long
        for durable, label in ((True, "appendfsync always"), (False, "no persistence")):
            systems[f"{peer}, {label}"] = partial(measure_peer, peer, durable, "throughput", jobs, SUBMITTERS)
    # In turns, since the machine's speed drifts.
    rounds = [{name: measure() for name, measure in systems.items()} for _ in range(RUNS)]
    rate = {name: show(name, [run[name] for run in rounds], "jobs/s") for name in systems}
    ratio = rate["age-dispatcher, durable"] / max(rate[f"{peer}, appendfsync always"] for peer in PEERS)
    verdict("2× the faster durable peer", f"{ratio:.2f}×", ratio >= 2)


if __name__ == "__main__":
    main()
