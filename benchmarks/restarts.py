"""Restart a daemon again and again under streams on all three APIs: python -m benchmarks.restarts

It serves TLS, on SQLite. One stand-in engine has its agent inside the daemon, and one is on a joined machine.
"""

import asyncio
import json
import random
import ssl
import statistics
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import aiohttp
import click

from benchmarks.chaos import judge
from dispatcher.config.certificates import self_signed
from tests.support.answers import ROUTES, Answer, turn
from tests.support.daemon import Daemon, Joined
from tests.support.engines_tools import ToolEngine

SLOTS, PACE = 2, 0.02  # of each engine; seconds a token
READERS = 6  # more than the slots, so that some wait and the lighter ones are paused


class Load:
    def __init__(self, url: str, tls: ssl.SSLContext, seed: int) -> None:
        self.url, self.tls, self.draws = url, tls, random.Random(seed)
        self.streams: Counter[str] = Counter()
        self.across_a_restart: Counter[str] = Counter()  # the whole ones, by route
        self.probes: Counter[str] = Counter()
        self.longest_probe = 0.0
        self.restarts: list[float] = []
        self.is_over = False

    def session(self, keeps_alive: bool) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self.tls, force_close=not keeps_alive)
        )

    async def read(self, user: int) -> None:
        """It never asks twice, so every refusal or broken connection counts."""
        async with self.session(keeps_alive=user % 2 == 0) as session:
            while not self.is_over:
                reasoning, text, file = (
                    "".join(f" {self.draws.randrange(10**6)}" for _ in range(self.draws.choice([3, 40])))
                    for _ in range(3)
                )
                path, call, before = self.draws.choice(ROUTES), json.dumps({"file": file}), len(self.restarts)
                body = turn(path, f"{reasoning}|{text}|{call}", model="any", user=f"user-{user}")
                try:
                    async with session.post(self.url + path, json=body) as reply:
                        data = await reply.read()
                    right = Answer(reasoning, text, [["read", call]])
                    verdict = judge(path, data, right) if reply.ok else f"refused with {reply.status}"
                except aiohttp.ClientError as error:
                    verdict = type(error).__name__
                self.streams[verdict] += 1
                self.across_a_restart[path] += verdict == "whole" and len(self.restarts) > before

    async def probe(self, keeps_alive: bool) -> None:
        """Quick requests, of which the slowest shows how long a restart makes new ones wait."""
        async with self.session(keeps_alive) as session:
            while not self.is_over:
                began = time.monotonic()
                try:
                    async with session.get(f"{self.url}/v1/models") as reply:
                        listed = reply.ok and (await reply.json())["data"]
                        self.probes["answered" if listed else f"status {reply.status}"] += 1
                except aiohttp.ClientError as error:
                    self.probes[type(error).__name__] += 1
                self.longest_probe = max(self.longest_probe, time.monotonic() - began)
                await asyncio.sleep(0.02)

    async def restart(self, count: int) -> None:
        async with self.session(keeps_alive=False) as session:
            for _ in range(count):
                await asyncio.sleep(self.draws.uniform(0, 2))
                began = time.monotonic()
                async with session.post(f"{self.url}/v1/restart") as reply:
                    assert reply.ok, await reply.text()
                self.restarts.append(time.monotonic() - began)
        await asyncio.sleep(1)
        self.is_over = True

    async def run(self, count: int) -> None:
        await asyncio.gather(
            self.restart(count), *map(self.read, range(READERS)), *map(self.probe, (False, True))
        )


def measure(folder: Path, count: int, seed: int) -> dict:
    (folder / "server.pem").write_bytes(b"".join(self_signed(["127.0.0.1"])))
    tls = ssl.create_default_context(cafile=folder / "server.pem")
    with ExitStack() as stack:
        inside, far = (stack.enter_context(ToolEngine(pace=PACE, slots=SLOTS)) for _ in range(2))
        config = {
            "engines": [inside.backend["url"]],
            "users": {f"user-{number}": {"weight": 30 ** (number % 3)} for number in range(READERS)},
            "http": {"tls": {"cert": "server.pem", "key": "server.pem"}},
        }
        daemon = stack.enter_context(Daemon(folder, config, tls=tls))
        machine = stack.enter_context(Joined.invited(daemon, "far", far.backend["url"]))
        daemon.wait_for_agents(2)
        load = Load(daemon.url, tls, seed)
        asyncio.run(load.run(count))
        jobs = daemon.get("/v1/jobs?limit=1000")["jobs"]
        status = daemon.stop()
    return {
        "restarts": len(load.restarts),
        "median_seconds": round(statistics.median(load.restarts), 2),
        "longest_wait_seconds": round(load.longest_probe, 2),
        "streams": dict(load.streams),
        "whole_across_a_restart": dict(load.across_a_restart),
        "streams_by_machine": dict(Counter(job["agent"] for job in jobs)),
        "paused": sum(job["preemptions"] > 0 for job in jobs),
        "other_requests": dict(load.probes),
        "tracebacks": daemon.log.count("Traceback") + machine.log.count("Traceback"),
        "exit_status": status,
    }


@click.command(help=__doc__)
@click.option("--restarts", default=20, type=click.IntRange(1), show_default=True)
@click.option("--seed", default=1, show_default=True)
@click.option("--keep", type=click.Path(path_type=Path), help="A new folder in which to keep the logs.")
def main(restarts: int, seed: int, keep: Path | None) -> None:
    if keep:
        keep.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        figures = measure(Path(keep or scratch).resolve(), restarts, seed)
    click.echo(json.dumps(figures, indent=2))
    outcomes = {*figures["streams"], *figures["other_requests"]}
    if outcomes != {"whole", "answered"} or figures["tracebacks"] or figures["exit_status"]:
        raise click.ClickException("a request was refused, cut or wrong, or a process failed")


if __name__ == "__main__":
    main()
