"""The agents that run inside the daemon: one for each engine that its config names, and simulated ones."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Callable

from dispatcher.agent.runner import Agent
from dispatcher.agent.simulate import simulated_agents
from dispatcher.agent.watcher import Wanted, Watcher
from dispatcher.config.daemon import Config
from dispatcher.protocol.direct import Direct

_FOLLOW_SECONDS = 0.1


async def run_agents(
    config: Callable[[], Config], direct: Direct, stop: asyncio.Event, retire: asyncio.Event
) -> None:
    """Until `stop` is set, or they have finished their jobs after `retire`. The engines follow reloads."""
    watchers: dict[str, tuple[Watcher, asyncio.Event]] = {}
    followed = None
    way = config().mqtt if config().mqtt.url else direct  # simulated machines try the broker out
    async with simulated_agents(config(), way) as simulated, asyncio.TaskGroup() as group:
        for agent in simulated:
            group.create_task(agent.run(stop), name=agent.name)
        while not (stop.is_set() or retire.is_set()):
            if config() is not followed:
                wanted = _by_machine(followed := config())
                for name in watchers.keys() - wanted:
                    watchers.pop(name)[1].set()
                for name in wanted.keys() - watchers:
                    watcher, own_stop = watchers[name] = Watcher(Agent(name, direct)), asyncio.Event()
                    group.create_task(watcher.run(own_stop), name=name)
                for name, (watcher, _) in watchers.items():
                    watcher.follow(wanted[name])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FOLLOW_SECONDS):
                    await stop.wait()
        for watcher, own_stop in watchers.values():
            if stop.is_set():
                own_stop.set()
            else:
                watcher.agent.retire()
        for agent in simulated if retire.is_set() else ():
            agent.retire()


def _by_machine(config: Config) -> dict[str, list[Wanted]]:
    wanted = defaultdict(list)
    for name, network in config.networks.items():
        for engine in network.engines:
            wanted[engine.agent_name].append(Wanted(engine, name))
    for engine in config.engines:
        wanted[engine.agent_name].append(Wanted(engine))
    return wanted
