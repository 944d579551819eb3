"""Drives a peer through its own client library, with no HTTP hop, and prints the figures as JSON."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import redis

from benchmarks import peer_apps
from benchmarks.systems import idle_pause
from tests.support.programs import eventually

results = redis.Redis.from_url(f"{peer_apps.URL}/{peer_apps.RESULTS}")


def throughput(jobs, submitters):
    def submitter(_):
        for _ in range(jobs // submitters):
            peer_apps.submit()

    wanted, began = results.dbsize() + jobs, time.perf_counter()
    with ThreadPoolExecutor(submitters) as pool:
        list(pool.map(submitter, range(submitters)))
    eventually(lambda: results.dbsize() >= wanted, timeout=600)
    return jobs / (time.perf_counter() - began)


def latency(jobs):
    wanted, sent = results.dbsize() + jobs, []
    for _ in range(jobs):
        time.sleep(idle_pause())
        sent.append((time.monotonic(), peer_apps.submit()))
    eventually(lambda: results.dbsize() >= wanted)
    return [peer_apps.result(job) - began for began, job in sent]


if __name__ == "__main__":
    throughput(256, 64)  # waits for the workers, and warms them up
    print(json.dumps({"throughput": throughput, "latency": latency}[sys.argv[1]](*map(int, sys.argv[2:]))))
