"""The simulated machines that the daemon's own config asks for."""

import asyncio
import contextlib

from dispatcher.agent.backend import Backend
from dispatcher.agent.backends.simulated import Simulated, SimulatedOptions
from dispatcher.agent.engines.simulated import SimulatedLlm
from dispatcher.agent.offering import Terms
from dispatcher.agent.runner import Agent
from dispatcher.config.daemon import Config
from dispatcher.config.mqtt import Mqtt
from dispatcher.protocol.direct import Direct
from dispatcher.protocol.messages import MOST_SLOTS
from dispatcher.simulation.server import serve


async def run_machines(config: Config, mqtt: Mqtt, stop: asyncio.Event, direct: Direct | None = None) -> None:
    """Run their agents in this process, each with its own link, until `stop` is set."""
    async with contextlib.AsyncExitStack() as servers, asyncio.TaskGroup() as group:
        for name, network in config.networks.items():
            if network.simulate is None:
                continue
            timers = Simulated(SimulatedOptions(service=network.service, slot=config.slot), 1)
            backends: list[Backend] = [timers] * (network.simulate.machines or 0)
            for engine in network.simulate.each_engine:
                url = await servers.enter_async_context(serve(engine))
                slots = min(network.capacity, engine.slots or MOST_SLOTS, MOST_SLOTS)
                backends.append(SimulatedLlm(url, slots, engine.memory_tokens, timers))
            for number, backend in enumerate(backends, 1):
                agent = Agent(f"sim-{name}-{number}", direct or mqtt)
                agent.offer(Terms(network=name, chosen=True), backend)
                group.create_task(agent.run(stop), name=agent.name)
