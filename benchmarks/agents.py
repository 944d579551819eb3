"""Real agents, several to a process: `python -m benchmarks.agents URL NAME COUNT SLOTS`.

A job sleeps for as many seconds as its payload says, and returns the monotonic time at which it started.
"""

import asyncio
import sys
import time

import uvloop

from dispatcher.agent.backend import Backend
from dispatcher.agent.runner import Agent
from dispatcher.config.agent import AgentConfig

NETWORK = "work"


class Sleeper(Backend):
    def mode(self, payload):
        return "portable"

    async def run(self, work):
        started = time.monotonic()
        if work.payload:
            await asyncio.sleep(work.payload - work.processed)
        return started


async def main(url, name, count, slots):
    async with asyncio.TaskGroup() as group:
        for number in range(count):
            settings = {"name": f"{name}-{number}", "network": NETWORK, "slots": slots, "backend": "sleeper"}
            config = AgentConfig.model_validate({**settings, "mqtt": {"url": url}})
            group.create_task(Agent.configured(config, Sleeper(None, slots)).run(asyncio.Event()))


if __name__ == "__main__":
    uvloop.run(main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])))
