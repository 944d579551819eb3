"""A leading daemon and its agents inside the test's own process, where faults can be planted."""

import asyncio
import contextlib

from dispatcher.agent.offering import Terms
from dispatcher.agent.runner import Agent
from dispatcher.config.daemon import Config
from dispatcher.daemon.leadership import Leadership, Parts
from dispatcher.daemon.observation.metrics import Metrics
from dispatcher.protocol.direct import Direct
from dispatcher.store import open_store
from tests.support.programs import until


@contextlib.asynccontextmanager
async def leading(url, *backends, **settings):
    """Yields the leader and its store. One agent offers the backends to the network `chat`.

    With a broker in the settings, that agent goes through it.
    """
    chat = {"capacity": 64, "parallel": 64, "default_user": {}}
    config = Config.model_validate({"slot": 0.1, "capacity": 64, "networks": {"chat": chat}, **settings})
    store, direct, stop = open_store(url), Direct(), asyncio.Event()
    try:
        epoch = await store.lead()
        leader = await Leadership.begin(
            config, Parts(store, Metrics(), direct), epoch, await store.metadata()
        )
        agent = Agent("edge", config.mqtt if config.mqtt.url else direct, grace=0)
        for number, backend in enumerate(backends):
            agent.offer(Terms(str(number), "chat"), backend)
        async with asyncio.TaskGroup() as group:
            duties = [group.create_task(duty) for duty in leader.duties(None).values()]
            serving = group.create_task(agent.run(stop))
            views = leader.driver.core.views
            await until(lambda: sum(one.state == "live" for one in views.members()) == len(backends))
            yield leader, store
            stop.set()
            await serving
            await leader.save()
            for duty in duties:
                duty.cancel()
        leader.end()
    finally:
        await store.close()
