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

    It connects out to the broker and runs the jobs of one network. SIGTERM or Ctrl-C stops it
    gracefully; a second one cuts the grace short.
    """
    document = agent_document(config_path)
    config = registry.validate(document)
    logs.configure(config.log)
    _forget_secret_variables(document)
    gc.set_threshold(20_000)  # or the collector would go over every answer's log again and again
    # uvloop makes streams cheaper. Other backends may rely on how asyncio's own loop starts processes.
    (uvloop.run if config.backend.name in ("llamacpp", "openai") else asyncio.run)(_serve(document, config))


def _forget_secret_variables(document: Document) -> None:
    """Jobs inherit the environment, and must not be handed the agent's login."""
    for value in document.settings["mqtt"].values():
        if isinstance(value, dict) and "env" in value:
            os.environ.pop(value["env"], None)


async def _serve(document: Document, config: AgentConfig) -> None:
    try:
        backend = registry.create_backend(config)
    except ValueError as error:
        key = error.location if isinstance(error, Invalid) else ()
        raise document.error(("backend", *key), str(error)) from None
    stop = asyncio.Event()
    agent = Agent.configured(config, backend)

    def on_signal() -> None:
        if stop.is_set():
            agent.skip_grace()
        else:
            log.info("agent_stopping", extra={"grace": config.grace})
            stop.set()

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    details = {"agent": config.name, "network": config.network, "slots": config.slots}
    log.info("agent_started", extra={**details, "backend": config.backend.name})
    await agent.run(stop)
    log.info("agent_stopped")
