"""Kill daemons, agents and the broker under load: python -m benchmarks.chaos [--jobs N] [--postgres]"""

import asyncio
import json
import os
import random
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp
import click

from tests.support.answers import ROUTES, Answer, read_stream, turn
from tests.support.daemon import Agent, Daemon
from tests.support.engines import ScriptedEngine
from tests.support.engines_tools import ToolEngine
from tests.support.mosquitto import Mosquitto
from tests.support.postgres import Postgres
from tests.support.programs import eventually, require

CAPACITY = 4
NETWORKS = {"a": 3, "b": 2}
AGENTS, SLOTS = ("a1", "a2", "b1", "b2"), 2
LEASE = 2.0
SUBMITTERS = 24
ENGINES, READERS = 2, 2
TOOL_PACE = 0.01  # seconds a token
FINISHED = ("completed", "failed", "cancelled")

# The job is its own witness. It records each step during which it got no SIGCONT, and so was never
# stopped. Its result holds its process id, so two runs of one job give different outcomes.
JOB = """
trap 'stopped=1' CONT
read -r steps
for ((step = 0; step < steps; step++)); do
    stopped=
    began=$EPOCHREALTIME
    read -rt "$2" <> silence
    ended=$EPOCHREALTIME
    [[ $stopped ]] || echo "$1 $DISPATCHER_JOB ${began/[.,]/} ${ended/[.,]/}" >> steps
done
echo "$DISPATCHER_JOB $$"
"""


@dataclass(frozen=True)
class Plan:
    jobs: int
    kills: int
    step: float
    seed: int
    seconds: float
    postgres: bool = False


class Cluster:
    """Mosquitto, agents for commands and for generations, and a daemon on SQLite or a pair on PostgreSQL."""

    def __init__(self, stack: ExitStack, folder: Path, plan: Plan) -> None:
        self.broker = stack.enter_context(Mosquitto(folder))
        users = {f"user-{number}": {"weight": 4 ** (number % 4)} for number in range(SUBMITTERS)}
        config = {
            "slot": "20ms",
            "capacity": CAPACITY,
            "mqtt": {"url": self.broker.url},
            "jobs": {"lease": LEASE, "max_attempts": 100},
            "networks": {name: {"capacity": size, "users": users} for name, size in NETWORKS.items()},
        }
        config["networks"] |= {name: {"capacity": ENGINES, "users": users} for name in ("chat", "tools")}
        if plan.postgres:
            config["store"] = {"url": stack.enter_context(Postgres()).new_database()}
        os.mkfifo(folder / "silence")  # waiting on it is cheaper than starting `sleep`
        self.agents = []
        for name in AGENTS:
            backend = {
                "name": "process",
                "command": [require("bash"), "-c", JOB, "job", name, str(plan.step)],
            }
            agent = Agent(folder, self.broker.url, name, name[0], backend, slots=SLOTS)
            self.agents.append(stack.enter_context(agent))
        for number in range(ENGINES):
            for network, engine in (("chat", ScriptedEngine()), ("tools", ToolEngine(pace=TOOL_PACE))):
                backend = stack.enter_context(engine).backend
                agent = Agent(folder, self.broker.url, f"{network}{number}", network, backend)
                self.agents.append(stack.enter_context(agent))
        self.daemons = [Daemon(folder, config) for _ in range(2 if plan.postgres else 1)]
        for daemon in self.daemons:
            stack.callback(daemon.launch().kill)
        self.leader().wait_for_agents(len(self.agents))

    def leader(self) -> Daemon:
        return eventually(lambda: next(filter(Daemon.is_ready, self.daemons), None), timeout=90)

    def kill(self, kind: str, draws: random.Random) -> None:
        """SIGKILL one part, and start it again after a pause that sometimes outlasts the lease."""
        victim = {"daemon": self.leader(), "agent": draws.choice(self.agents), "broker": self.broker}[kind]
        assert victim.process.poll() is None, f"the {kind} stopped by itself"
        victim.kill()
        time.sleep(draws.choice([0, 0, 0.5, 1.5]) * LEASE)
        if kind == "daemon":
            victim.launch()  # it may come up as the standby, which is never ready
        else:
            victim.start()


class Run:
    def __init__(self, cluster: Cluster, session: aiohttp.ClientSession, jobs: int, seed: int) -> None:
        self.cluster, self.session = cluster, session
        self.draws = random.Random(seed)
        self.requests = [self._request(number) for number in range(jobs)]
        self.ids: dict[int, set[str]] = defaultdict(set)
        self.outcomes: dict[int, set[str]] = defaultdict(set)
        self.last_seen: dict[int, dict] = {}
        self.lost: set[int] = set()
        self.kills: Counter[str] = Counter()
        self.streams: Counter[str] = Counter()
        self.tool_streams: Counter[str] = Counter()
        self.released = 0  # jobs that may be submitted so far
        self._url = cluster.daemons[0].url

    def _request(self, number: int) -> dict:
        return {
            "user": f"user-{number % SUBMITTERS}",
            "network": self.draws.choice("aab"),
            "payload": self.draws.choices([1, 2, 20], [80, 18, 2])[0],
            "idempotency_key": f"job-{number}",
        }

    async def call(self, method: str, path: str, body: dict | None = None) -> dict | None:
        """As a careful client does: repeat until a daemon answers. None for 404."""
        while True:
            with suppress(aiohttp.ClientError):
                async with self.session.request(method, self._url + path, json=body) as reply:
                    if reply.status == 404:
                        return None
                    if reply.status != 503:
                        assert reply.ok, await reply.text()
                        return await reply.json()
            await asyncio.sleep(0.1)
            self._url = random.choice(self.cluster.daemons).url

    def see(self, number: int, job: dict | None) -> None:
        if job is None:
            self.lost.add(number)
            return
        self.ids[number].add(job["id"])
        self.last_seen[number] = job
        if job["state"] in FINISHED or number in self.outcomes:
            self.outcomes[number].add(json.dumps([job["state"], job["result"], job["error"]]))

    async def submit(self, first: int) -> None:
        for number in range(first, len(self.requests), SUBMITTERS):
            while number >= self.released:
                await asyncio.sleep(0.05)
            self.see(number, await self.call("POST", "/v1/jobs", self.requests[number]))
            while number not in self.outcomes and number not in self.lost:
                self.see(number, await self.call("GET", f"/v1/jobs/{self.last_seen[number]['id']}?wait=20"))

    async def read_streams(self, user: int) -> None:
        """The engine repeats the prompt. A stream may break with the daemon, but never be wrong."""
        while len(self.outcomes) + len(self.lost) < len(self.requests):
            prompt = " ".join(str(self.draws.randrange(10**6)) for _ in range(self.draws.choice([5, 300])))
            body = {"model": "chat", "user": f"user-{user}", "stream": True}
            body["messages"] = [{"role": "user", "content": prompt}]
            text, finished, failed, accepted = "", False, False, False
            with suppress(aiohttp.ClientError):
                async with self.session.post(f"{self._url}/v1/chat/completions", json=body) as reply:
                    accepted, failed = reply.status not in (429, 503), not reply.ok
                    async for line in reply.content:
                        event = json.loads(line[6:]) if line.startswith(b"data: {") and line[-1] == 10 else {}
                        failed |= "error" in event
                        for choice in event.get("choices", ()):
                            text += choice["delta"].get("content") or ""
                            finished |= choice["finish_reason"] is not None
            if not (text == prompt if finished else prompt.startswith(text)):
                self.streams["wrong"] += 1
            elif accepted:
                self.streams["whole" if finished else "failed" if failed else "broken"] += 1
            await asyncio.sleep(0.2)

    async def read_tool_streams(self, user: int) -> None:
        """Three users share two engines, so the lighter ones are paused."""
        while len(self.outcomes) + len(self.lost) < len(self.requests):
            reasoning, text, file = (
                "".join(f" {self.draws.randrange(10**6)}" for _ in range(self.draws.choice([3, 60])))
                for _ in range(3)
            )
            calls = [json.dumps({"file": file[:70]}), '{"file": "last"}']
            path, data, job = self.draws.choice(ROUTES), b"", None
            body = turn(path, "|".join([reasoning, text, *calls]), model="tools", user=f"user-{user}")
            with suppress(aiohttp.ClientError):
                async with self.session.post(self._url + path, json=body) as reply:
                    job = reply.headers.get("X-Request-Id")
                    async for more in reply.content.iter_any():
                        data += more
            if job:
                right = Answer(reasoning, text, [["read", one] for one in calls])
                verdict = judge(path, data, right) if reply.ok else "wrong"
                self.tool_streams[verdict] += 1
                if verdict == "whole" and (record := await self.call("GET", f"/v1/jobs/{job}")):
                    self.tool_streams["whole after a pause"] += record["preemptions"] > 0
                    self.tool_streams["whole after a loss"] += record["attempt"] > 1
            await asyncio.sleep(0.2)

    async def disrupt(self, kills: int) -> None:
        """Kills are spread over the jobs, which are held back so that every kill meets some."""
        kinds = [("daemon", "agent", "broker")[number % 3] for number in range(kills)]
        self.draws.shuffle(kinds)
        share = len(self.requests) / (kills + 1)
        for number, kind in enumerate(kinds, 1):
            self.released = round((number + 0.9) * share)
            while len(self.outcomes) + len(self.lost) < number * share:
                await asyncio.sleep(0.01)
            await asyncio.to_thread(self.cluster.kill, kind, self.draws)
            self.kills[kind] += 1
        self.released = len(self.requests)

    async def look_again(self, first: int) -> None:
        for number in range(first, len(self.requests), SUBMITTERS):
            self.see(number, await self.call("GET", f"/v1/jobs/{self.last_seen[number]['id']}"))
            self.see(number, await self.call("POST", "/v1/jobs", self.requests[number]))

    async def count_stored(self) -> int:
        count, cursor = 0, ""
        while page := await self.call("GET", f"/v1/jobs?limit=1000{cursor}"):
            count += sum(job["network"] in NETWORKS for job in page["jobs"])
            if not page["next"]:
                break
            cursor = f"&cursor={page['next']}"
        return count


def judge(path: str, data: bytes, right: Answer) -> str:
    """A machine that is lost inside a call ends the stream, with an error on which clients ask again."""
    try:
        answer = read_stream(path, data)
    except (AssertionError, LookupError, TypeError):
        return "wrong"
    said, meant = (
        "".join([one.reasoning, one.text, *(name + arguments for name, arguments in one.calls)])
        for one in (answer, right)
    )
    if answer.finished:
        parts = answer.reasoning, answer.text, answer.calls
        written = len(" ".join([right.reasoning, right.text, *(call[1] for call in right.calls)]).split())
        return (
            "whole"
            if parts == (right.reasoning, right.text, right.calls) and answer.tokens[1] == written
            else "wrong"
        )
    if not meant.startswith(said) or (answer.error and answer.error["code"] != "job_restarted"):
        return "wrong"
    return "told to ask again" if answer.error else "broken"


def most_at_once(steps: list[tuple[int, int]]) -> int:
    running = most = 0
    for _, change in sorted(edge for began, ended in steps for edge in ((began, 1), (ended, -1))):
        running += change
        most = max(most, running)
    return most


def concurrency(path: Path) -> dict[str, dict[str, int]]:
    """The most processes that really ran at once, beside the limit, for each thing that has one."""
    limits = {
        "all": CAPACITY,
        **{f"network {name}": size for name, size in NETWORKS.items()},
        **{f"agent {name}": SLOTS for name in AGENTS},
    }
    steps, by_job = defaultdict(list), defaultdict(list)
    for line in path.read_text().splitlines():
        agent, job, began, ended = line.split()
        for group in (steps["all"], steps[f"network {agent[0]}"], steps[f"agent {agent}"], by_job[job]):
            group.append((int(began), int(ended)))
    peaks = {name: {"peak": most_at_once(steps[name]), "limit": limit} for name, limit in limits.items()}
    return {**peaks, "one job": {"peak": max(map(most_at_once, by_job.values())), "limit": 1}}


async def _measure(cluster: Cluster, plan: Plan) -> dict:
    async with aiohttp.ClientSession() as session:
        run, stored, began = Run(cluster, session, plan.jobs, plan.seed), None, time.monotonic()
        with suppress(TimeoutError):
            async with asyncio.timeout(plan.seconds):
                clients = [*map(run.submit, range(SUBMITTERS)), *map(run.read_streams, range(READERS))]
                clients += map(run.read_tool_streams, range(ENGINES + 1))
                await asyncio.gather(run.disrupt(plan.kills), *clients)
                # Read everything once more, from a daemon that knows only what the store holds.
                await asyncio.to_thread(cluster.kill, "daemon", run.draws)
                await asyncio.gather(*map(run.look_again, range(SUBMITTERS)))
                stored = await run.count_stored()
    seen = run.last_seen.values()
    completed = [job for job in seen if job["state"] == "completed"]
    return {
        "jobs": plan.jobs,
        "kills": dict(run.kills),
        "seconds": round(time.monotonic() - began, 1),
        "stored": stored,
        "completed": sum(job["result"]["stdout"].startswith(job["id"]) for job in completed),
        "lost": len(run.lost),
        "two_outcomes": sum(len(outcomes) > 1 for outcomes in run.outcomes.values()),
        "two_ids": sum(len(ids) > 1 for ids in run.ids.values()),
        "streams": dict(run.streams),
        "tool_streams": dict(run.tool_streams),
        "wrong_streams": run.streams["wrong"] + run.streams["failed"] + run.tool_streams["wrong"],
        "tried_again": sum(job["attempt"] > 1 for job in seen),
        "preemptions": sum(job["preemptions"] for job in seen),
    }


def measure(folder: Path, plan: Plan) -> dict:
    with ExitStack() as stack:
        cluster = Cluster(stack, folder, plan)
        figures = asyncio.run(_measure(cluster, plan))
    figures["tracebacks"] = sum(part.log.count("Traceback") for part in (*cluster.daemons, *cluster.agents))
    return {**figures, "concurrency": concurrency(folder / "steps")}


def violations(figures: dict) -> list[str]:
    expected = {"lost": 0, "two_outcomes": 0, "two_ids": 0, "wrong_streams": 0, "tracebacks": 0}
    expected |= dict.fromkeys(("stored", "completed"), figures["jobs"])
    wrong = [f"{name} is {figures[name]}, not {n}" for name, n in expected.items() if figures[name] != n]
    return wrong + [
        f"{name}: {use['peak']} ran at once, where {use['limit']} may"
        for name, use in figures["concurrency"].items()
        if use["peak"] > use["limit"]
    ]


@click.command()
@click.option("--jobs", default=10_000, type=click.IntRange(1), show_default=True)
@click.option("--kills", default=30, type=click.IntRange(0), show_default=True)
@click.option("--step", default=0.01, show_default=True, help="A job takes 1, 2 or 20 steps of this length.")
@click.option("--seed", default=1, show_default=True, help="Fixes the jobs and the victims, not the timing.")
@click.option("--seconds", default=2100.0, show_default=True, help="Give up after this long.")
@click.option("--postgres", is_flag=True, help="An active daemon and a standby, in place of one on SQLite.")
@click.option("--keep", type=click.Path(path_type=Path), help="A new folder in which to keep the logs.")
def main(keep: Path | None, **plan: Any) -> None:
    if keep:
        keep.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        figures = measure(Path(keep or scratch).resolve(), Plan(**plan))
    click.echo(json.dumps(figures, indent=2))
    if wrong := violations(figures):
        raise click.ClickException("; ".join(wrong))


if __name__ == "__main__":
    main()
