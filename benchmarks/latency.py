"""From just before a submission to the first line of the job, on an idle system."""

import asyncio
import json
import os
import subprocess
import sys
import time

import numpy as np
import paho.mqtt.client as paho
import uvloop

from benchmarks.figures import show, verdict
from benchmarks.http_client import submitter
from benchmarks.systems import PEERS, idle_pause, measure_peer, ours, running, scratch
from tests.support.mosquitto import Mosquitto

JOBS, RUNS = 400, 3

# Prints how long each message took to arrive.
SUBSCRIBER = """
import sys, time, paho.mqtt.client as paho
client = paho.Client(paho.CallbackAPIVersion.VERSION2)
client.on_subscribe = lambda *_: print(flush=True)
client.on_message = lambda _c, _d, message: print(time.monotonic() - float(message.payload), flush=True)
client.connect("127.0.0.1", int(sys.argv[1]))
client.subscribe("floor")
client.loop_forever()
"""


def measure_floor():
    """One page synced in place, then one QoS 0 message to another process."""
    with scratch() as folder, Mosquitto(folder) as broker, open(f"{folder}/page", "wb", buffering=0) as file:
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.connect("127.0.0.1", broker.port)
        client.loop()
        with running(sys.executable, "-c", SUBSCRIBER, broker.port, stdout=subprocess.PIPE) as subscriber:
            subscriber.stdout.readline()
            seconds = []
            for _ in range(JOBS):
                time.sleep(idle_pause())
                began = time.monotonic()
                os.pwrite(file.fileno(), os.urandom(16) * 256, 0)
                os.fdatasync(file.fileno())
                client.publish("floor", str(began))
                seconds.append(float(subscriber.stdout.readline()))
            return seconds


async def submit_slowly(port):
    sent = []
    async with submitter(port) as submit:
        for _ in range(JOBS):
            await asyncio.sleep(idle_pause())
            sent.append((time.monotonic(), json.loads((await submit("ann"))[1])["id"]))
    return sent


def measure_ours():
    network = {"service": {"geometric": 1}, "users": {"ann": {"arrival": 0.5}}, "backlog": JOBS}
    with ours(network) as daemon:
        time.sleep(4)  # until the lower bound has been worked out, the system isn't idle
        return [
            daemon.job(job, wait=10)["result"] - began
            for began, job in uvloop.run(submit_slowly(daemon.port))
        ]


def main():
    systems = {"age-dispatcher": measure_ours, "floor": measure_floor}
    systems |= {peer: lambda peer=peer: measure_peer(peer, True, "latency", JOBS) for peer in PEERS}
    # In turns, since the disk's speed drifts.
    rounds = [{name: measure() for name, measure in systems.items()} for _ in range(RUNS)]
    for percent in (50, 99):
        figure = {
            name: show(
                f"{name}, p{percent}", [np.percentile(run[name], percent) for run in rounds], "ms", 1e3
            )
            for name in systems
        }
        own, peer, floor = figure["age-dispatcher"], min(figure[peer] for peer in PEERS), figure["floor"]
        verdict(f"p{percent} ahead of both peers", f"{own / peer:.2f}× the faster", own < peer)
        verdict(f"p{percent} within 2× of the floor", f"{own / floor:.2f}×", own <= 2 * floor)


if __name__ == "__main__":
    main()
