"""The simulated machines that the daemon's own config asks for."""

import contextlib
from collections.abc import AsyncIterator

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


@contextlib.asynccontextmanager
async def simulated_agents(config: Config, way: Mqtt | Direct) -> AsyncIterator[list[Agent]]:
    """Their agents, for the caller to run. Simulated engines serve until the block ends."""
    agents = []
    async with contextlib.AsyncExitStack() as servers:
        for name, network in config.networks.items():
            if network.simulate is None:
                continue
            timers = Simulated(SimulatedOptions(service=network.service, slot=config.slot), 1)
            backends: list[Backend] = [timers] * (network.simulate.machines or 0)
            for engine in network.simulate.each_engine:
                url = await servers.enter_async_context(serve(engine))
                slots = min(network.capacity or MOST_SLOTS, engine.slots or MOST_SLOTS, MOST_SLOTS)
                backends.append(SimulatedLlm(url, slots, engine.memory_tokens, timers))
            for number, backend in enumerate(backends, 1):
                agent = Agent(f"sim-{name}-{number}", way)
                agent.offer(Terms(network=name, chosen=True), backend)
                agents.append(agent)
        yield agents
