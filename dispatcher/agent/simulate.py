"""The simulated machines that the daemon's own config asks for."""

import asyncio

from dispatcher.agent.backends.simulated import Simulated, SimulatedOptions
from dispatcher.agent.runner import Agent
from dispatcher.config.agent import AgentConfig, BackendSettings
from dispatcher.config.daemon import Config
from dispatcher.config.mqtt import Mqtt


async def run_machines(config: Config, mqtt: Mqtt, stop: asyncio.Event) -> None:
    """Run one-slot agents in this process, each with its own connection, until `stop` is set."""
    async with asyncio.TaskGroup() as group:
        for name, network in config.networks.items():
            options = SimulatedOptions(service=network.service, slot=config.slot)
            for number in range(1, network.simulate.machines + 1) if network.simulate else ():
                # Not validated again: the name may be longer than a config could give.
                machine = AgentConfig.model_construct(
                    name=f"sim-{name}-{number}",
                    network=name,
                    mqtt=mqtt,
                    backend=BackendSettings(name="simulated"),
                )
                group.create_task(Agent(machine, Simulated(options, 1)).run(stop), name=machine.name)
