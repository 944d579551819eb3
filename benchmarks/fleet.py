"""500 agents and 10,000 users at 100 ms slots, overloaded, and scraped every 5 s."""

import asyncio
import random
import sys
import time

import psutil
import uvloop

from benchmarks.figures import show, verdict
from benchmarks.http_client import submitter
from benchmarks.startup import distinct_users
from benchmarks.systems import ours

AGENTS, USERS, CONNECTIONS = 500, 10_000, 20
MEAN_JOB_SECONDS, REQUESTS_PER_SECOND = 2.0, 500  # twice what the agents can serve
SECONDS = int(sys.argv[1]) if len(sys.argv) > 1 else 180
COUNTERS = "slots", "slot_overruns", "jobs_finished", "preemptions", "agent_leases_expired"


def job_seconds():
    return random.expovariate(1 / MEAN_JOB_SECONDS)


async def fill_buffers(port, users):
    async with submitter(port) as submit:
        for user in users:
            await submit(user, job_seconds())


async def keep_asking(port, users):
    async with submitter(port) as submit:
        due, end = time.monotonic(), time.monotonic() + SECONDS
        while (due := due + random.expovariate(REQUESTS_PER_SECOND / CONNECTIONS)) < end:
            await asyncio.sleep(due - time.monotonic())
            await submit(random.choice(users), job_seconds())


async def scrape(daemon, memory):
    for _ in range(SECONDS // 5):
        await asyncio.sleep(5)
        await asyncio.to_thread(daemon.request, "GET", "/metrics")
        family = [psutil.Process(daemon.process.pid), *psutil.Process(daemon.process.pid).children()]
        memory.append(sum(process.memory_info().rss for process in family))


def counters(daemon):
    cpu = sum(psutil.Process(daemon.process.pid).cpu_times()[:2])
    return {"cpu": cpu, **{name: daemon.metric(f"dispatcher_{name}_total") for name in COUNTERS}}


async def load(daemon, users):
    await asyncio.gather(*(fill_buffers(daemon.port, users[n::CONNECTIONS]) for n in range(CONNECTIONS)))
    before, memory = counters(daemon), []
    await asyncio.gather(
        scrape(daemon, memory), *(keep_asking(daemon.port, users) for _ in range(CONNECTIONS))
    )
    return {name: value - before[name] for name, value in counters(daemon).items()}, max(memory) / 1e6


def main():
    users = distinct_users(USERS, 0.01)
    network = {"service": {"geometric": 0.1 / MEAN_JOB_SECONDS}, "users": users}
    with ours(network, processes=2, agents_each=AGENTS // 2, slots=1) as daemon:
        counts, megabytes = uvloop.run(load(daemon, list(users)))
        show("open jobs at the end", [daemon.metric("dispatcher_jobs")], "")
    show("completed", [counts["jobs_finished"] / SECONDS], "jobs/s")
    show("preemptions", [counts["preemptions"] / SECONDS], "a second")
    show("leases lost", [counts["agent_leases_expired"]], "")
    show("daemon CPU", [100 * counts["cpu"] / SECONDS], "%")
    overruns, slots = counts["slot_overruns"], counts["slots"]
    verdict("under 0.1% of slots overrun", f"{overruns:.0f} of {slots:.0f}", overruns < 0.001 * slots)
    verdict("daemon under 300 MB", f"{megabytes:.0f} MB at most", megabytes < 300)


if __name__ == "__main__":
    main()
