"""`dispatcher agent`."""

import asyncio
import gc
import logging
import os
import signal
from pathlib import Path

import click
import uvloop

from dispatcher.agent import registry
from dispatcher.agent.runner import Agent
from dispatcher.cli.options import config_option
from dispatcher.common import logs
from dispatcher.config.agent import AgentConfig
from dispatcher.config.fields import Invalid
from dispatcher.config.kind import agent_document
from dispatcher.config.loader import Document

log = logging.getLogger(__name__)


@click.command()
@config_option
def command(config_path: Path) -> None:
    """Run an edge agent.

    It connects out to the broker, and serves its `engines` or one network. SIGTERM or Ctrl-C stops it
    gracefully; a second one cuts the grace short.
    """
    document = agent_document(config_path)
    config = registry.validate(document)
    logs.configure(config.log)
    _forget_secret_variables(document)
    # uvloop makes streams cheaper. Other backends may rely on how asyncio's own loop starts processes.
    has_streams = config.backend is None or config.backend.name in ("llamacpp", "openai")
    (uvloop.run if has_streams else asyncio.run)(_serve(document, config))


def _forget_secret_variables(document: Document) -> None:
    """Jobs inherit the environment, and must not be handed the agent's login."""
    for value in document.settings["mqtt"].values():
        if isinstance(value, dict) and "env" in value:
            os.environ.pop(value["env"], None)


async def _serve(document: Document, config: AgentConfig) -> None:
    details: dict[str, object] = {"agent": config.name}
    if config.backend is None:
        from dispatcher.agent.watcher import Wanted, Watcher  # an agent that runs commands stays small

        agent = Agent(config.name, config.mqtt, config.grace)
        run = Watcher(agent, map(Wanted, config.engines)).run
    else:
        try:
            agent = Agent.configured(config, registry.create_backend(config))
        except ValueError as error:
            key = error.location if isinstance(error, Invalid) else ()
            raise document.error(("backend", *key), str(error)) from None
        run = agent.run
        details |= {"network": config.network, "slots": config.slots, "backend": config.backend.name}
    stop = stop_on_signals(agent, config.grace)
    log.info("agent_started", extra=details)
    await run(stop)
    log.info("agent_stopped")


def stop_on_signals(agent: Agent, grace: float) -> asyncio.Event:
    """Set this process up to run the agent. The event is set by the first signal."""
    gc.set_threshold(20_000)  # or the collector would go over every answer's log again and again
    stop = asyncio.Event()

    def on_signal() -> None:
        if stop.is_set():
            agent.skip_grace()
        else:
            log.info("agent_stopping", extra={"grace": grace})
            stop.set()

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    return stop
