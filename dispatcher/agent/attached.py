"""The agents that run inside the daemon, for the engines that its config names."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from dispatcher.agent import registry
from dispatcher.agent.backend import JobLost
from dispatcher.agent.discovery import DEFAULT_SLOTS, Found, discover
from dispatcher.agent.runner import Agent
from dispatcher.agent.simulate import run_machines
from dispatcher.config.agent import AgentConfig, BackendSettings
from dispatcher.config.daemon import Config
from dispatcher.config.engine import AttachedEngine, EngineOptions
from dispatcher.config.mqtt import Mqtt
from dispatcher.protocol.direct import Direct
from dispatcher.protocol.messages import MOST_SLOTS

log = logging.getLogger(__name__)

_FOLLOW_SECONDS = 0.1
_RETRY_SECONDS = 1.0


async def run_agents(
    config: Callable[[], Config], direct: Direct, stop: asyncio.Event, retire: asyncio.Event
) -> None:
    """Simulated machines and attached engines, until `stop` is set. The engines follow reloads."""
    stops: dict[tuple[str, AttachedEngine], asyncio.Event] = {}
    followed, mqtt = None, config().mqtt
    async with asyncio.TaskGroup() as group:
        group.create_task(
            run_machines(config(), mqtt, stop, None if mqtt.url else direct), name="simulated-machines"
        )
        while not stop.is_set() and not retire.is_set():
            if config() is not followed:
                followed = config()
                wanted = {
                    (name, one) for name, network in followed.networks.items() for one in network.engines
                }
                for key in stops.keys() - wanted:
                    stops.pop(key).set()
                for key in wanted - stops.keys():
                    stops[key] = asyncio.Event()
                    group.create_task(_serve(*key, mqtt, direct, stops[key]), name=key[1].agent_name(key[0]))
            await _wait(stop, _FOLLOW_SECONDS)
        for one in (stop, *stops.values()):
            one.set()


async def _serve(
    network: str, engine: AttachedEngine, mqtt: Mqtt, direct: Direct | None, stop: asyncio.Event
) -> None:
    name = engine.agent_name(network)
    if (found := await _when_up(name, engine, stop)) is None:
        return
    kind = engine.engine or found.kind
    options = {key: getattr(engine, key) for key in EngineOptions.model_fields}
    if engine.model is None and len(found.models) > 1:
        options["model"] = found.model_named(network)
    backend = {"name": "llamacpp"} if kind == "llamacpp" else {"name": "openai", "engine": kind}
    # Not validated again: the names may be longer than a config could give.
    agent = AgentConfig.model_construct(
        name=name,
        network=network,
        slots=engine.slots or min(found.slots or DEFAULT_SLOTS, MOST_SLOTS),
        machine=engine.address[-256:],
        mqtt=mqtt,
        grace=86400.0,
        backend=BackendSettings.model_validate(backend | options),
    )
    log.info("engine_attached", extra={"agent": name, "engine": kind, "slots": agent.slots})
    await Agent.configured(agent, registry.create_backend(agent), direct).run(stop)


async def _when_up(name: str, engine: AttachedEngine, stop: asyncio.Event) -> Found | None:
    said = None
    while not stop.is_set():
        try:
            return await discover(engine.url, engine.api_key.get_secret_value() if engine.api_key else None)
        except JobLost as trouble:
            if str(trouble) != said:
                said = str(trouble)
                log.warning("engine_unavailable", extra={"agent": name, "reason": said})
        await _wait(stop, _RETRY_SECONDS)
    return None


async def _wait(stop: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await stop.wait()
