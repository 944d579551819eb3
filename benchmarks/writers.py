"""Real agents whose backend makes tokens up: `python -m benchmarks.writers URL COUNT SLOTS DIALECT`."""

import asyncio
import itertools
import sys
import time

import uvloop

from benchmarks.stand_in import CONTEXT, MODEL, PACE
from dispatcher.agent.backend import Backend, Counts
from dispatcher.agent.runner import Agent
from dispatcher.config.agent import AgentConfig
from dispatcher.protocol.messages import EngineFacts


class Writer(Backend):
    """Its jobs never end. Their pieces are like those of the LLM backend with this dialect."""

    engine = EngineFacts(MODEL, CONTEXT)
    tokens_per_second = PACE

    def __init__(self, slots, dialect):
        super().__init__(None, slots)
        self._resumable = dialect != "other"
        self._pieces = {}

    def mode(self, payload):
        return "portable" if self._resumable else "atomic"

    async def run(self, work):
        self._pieces[work.job] = (
            work,
            {"text": " word", "ids": [734]} if self._resumable else {"text": " word"},
        )
        try:
            await asyncio.Future()
        finally:
            del self._pieces[work.job]

    async def write(self):
        began, one = time.monotonic(), Counts(1)
        for step in itertools.count():
            await asyncio.sleep(began + step / PACE - time.monotonic())
            for work, piece in self._pieces.values():
                work.emit(piece)
                work.count(one)
                work.resume_cost += 1e-5 * self._resumable  # it grows with the context


async def main(url, count, slots, dialect):
    async with asyncio.TaskGroup() as group:
        for number in range(count):
            settings = {"name": f"m{number}", "network": MODEL, "slots": slots, "backend": "writer"}
            config = AgentConfig.model_validate({**settings, "mqtt": {"url": url}})
            writer = Writer(slots, dialect)
            group.create_task(writer.write())
            group.create_task(Agent.configured(config, writer).run(asyncio.Event()))


if __name__ == "__main__":
    uvloop.run(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4]))
