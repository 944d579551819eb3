"""A live run on simulated engines, and its export, fit and replay, as in docs/how-to/traces.md."""

import asyncio
import json
import random
import subprocess
import sys

import aiohttp

from tests.support.daemon import Daemon

WEIGHTS = {"ana": 1, "bob": 2, "eve": 4}


def live_run(folder, engines, load, seed):
    """Writes `day.csv` in the folder, and returns the jobs as the API lists them."""
    users = {user: {"weight": weight} for user, weight in WEIGHTS.items()}
    network = {"capacity": 256, "parallel": 256, "users": users, "simulate": {"engines": engines}}
    config = {"slot": "100ms", "capacity": 256, "policy": "priced", "networks": {"chat": network}}
    with Daemon(folder, config) as daemon:
        daemon.wait_for_agents(len(engines))
        asyncio.run(_send(daemon.url, load, random.Random(seed)))
        _run(folder, "export", "--config", daemon.config_path, "--output", "day.csv")
        return daemon.get("/v1/jobs?limit=1000")["jobs"]


def age_per_request(jobs):
    return sum(WEIGHTS[job["user"]] * job["age"] ** 2 / 2 for job in jobs) / len(jobs)


def replayed(folder, *options):
    """The figures of `priced`, on the engines that `fit` makes of `day.csv` with these options."""
    _run(folder, "fit", "day.csv", "--slot", "100ms", "--output", "fit.yaml", "--force", *options)
    result = _run(
        folder, "replay", "--config", "fit.yaml", "--trace", "day.csv", "--policy", "priced", "--json"
    )
    return json.loads(result)["policies"]["priced"]


def _run(folder, *arguments):
    command = [sys.executable, "-m", "dispatcher", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def questions(count, seconds):
    """Questions about long documents, each of which comes up about five times."""

    async def one(ask, chance):
        # The load rises from nothing: in a short run, the scheduler's first guesses would decide the age.
        at = chance.triangular(0, seconds, seconds / 2)
        user, words = chance.choice(list(WEIGHTS)), chance.randint(30, 80)
        document = f"Document {chance.randrange(count // 5)}. " + "Some text. " * 600
        await asyncio.sleep(at)
        await ask(user, [{"role": "user", "content": f"{document} As of {at},"}], words)

    return [one] * count


def sessions(count, calls):
    """Chats about documents of 10 to 14 kB, in which each call comes about a second after the last answer."""

    async def one(ask, chance):
        own = random.Random(chance.random())
        user, document = own.choice(list(WEIGHTS)), f"Document {own.random()}. "
        messages = [{"role": "user", "content": document + "Some text. " * own.randint(900, 1300)}]
        await asyncio.sleep(own.uniform(0, count))
        for _ in range(calls):
            await ask(user, messages, own.randint(10, 30))
            await asyncio.sleep(own.uniform(0.3, 1.5))

    return [one] * count


async def _send(url, load, chance):
    async def ask(user, messages, words):
        """Adds a question and its answer to the messages."""
        messages.append({"role": "user", "content": f"Sum it up in {words} words."})
        body = {"model": "chat", "user": user, "messages": messages}
        async with http.post(f"{url}/v1/chat/completions", json=body) as response:
            assert response.status == 200, await response.text()
            answer = await response.json()
        assert answer["usage"]["completion_tokens"] == words
        messages.append(answer["choices"][0]["message"])

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        await asyncio.gather(*(client(ask, chance) for client in load))
