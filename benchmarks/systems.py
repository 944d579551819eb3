"""Starts the systems that are measured: ours, and the peers on Redis."""

import json
import os
import random
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager

from benchmarks.agents import NETWORK
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.programs import ROOT, eventually, free_port, listening, require

PEERS = {
    "celery": "celery -A benchmarks.peer_apps worker --concurrency 8 --prefetch-multiplier 32"
    " --without-gossip --without-mingle --without-heartbeat",
    "dramatiq": "dramatiq benchmarks.peer_apps --processes 2 --threads 8",
}


def idle_pause():
    """Long enough for the last job to be over, and in step with nobody's polling."""
    return random.uniform(0.02, 0.04)


@contextmanager
def scratch():
    """A folder on the checkout's disk: /tmp may be in memory, where an fsync is free."""
    (ROOT / ".cache").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=ROOT / ".cache") as folder:
        yield folder


@contextmanager
def running(*command, **options):
    process = subprocess.Popen(list(map(str, command)), cwd=ROOT, start_new_session=True, **options)
    try:
        yield process
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def ours(network, processes=2, agents_each=1, slots=64):
    """A daemon on SQLite, Mosquitto, and real agents in other processes."""
    capacity = processes * agents_each * slots
    with ExitStack() as stack:
        folder = stack.enter_context(scratch())
        broker = stack.enter_context(Mosquitto(folder))
        config = {
            "slot": "100ms",
            "capacity": capacity,
            "mqtt": {"url": broker.url},
            "limits": {"requests_per_second": 1e6},
            "networks": {NETWORK: {"capacity": capacity, **network}},
        }
        daemon = stack.enter_context(Daemon(folder, config))
        for number in range(processes):
            arguments = broker.url, f"host{number}", agents_each, slots
            stack.enter_context(running(sys.executable, "-m", "benchmarks.agents", *arguments))
        daemon.wait_for_agents(processes * agents_each)
        yield daemon


def measure_peer(peer, durable, *arguments):
    """What `benchmarks.peer_client` prints, for a fresh Redis and fresh workers."""
    port = free_port()
    persistence = ["--appendonly", "yes", "--appendfsync", "always"] if durable else []
    environment = {**os.environ, "PEER": peer, "REDIS_PORT": str(port)}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    server = require("redis-server"), "--bind", "127.0.0.1", "--port", port, "--save", "", *persistence
    with scratch() as folder, running(*server, "--dir", folder, **quiet):
        eventually(lambda: listening(port))
        with running(sys.executable, "-m", *PEERS[peer].split(), env=environment, **quiet):
            client = [sys.executable, "-m", "benchmarks.peer_client", *map(str, arguments)]
            return json.loads(subprocess.check_output(client, cwd=ROOT, env=environment))
