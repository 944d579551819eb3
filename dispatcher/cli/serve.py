"""`dispatcher --config F`: run the daemon."""

import asyncio
import contextlib
import gc
import json
import logging
import resource
import shlex
import sys
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path

import click
import uvloop

from dispatcher.agent.attached import run_agents
from dispatcher.api.server import ListenError
from dispatcher.api.tls import BadCertificate
from dispatcher.common import logs
from dispatcher.config.daemon import Config
from dispatcher.config.validate import load_daemon_config
from dispatcher.daemon.live import LiveDaemon
from dispatcher.daemon.restart.keeper import become_keeper
from dispatcher.daemon.restart.predecessor import CannotFollow, Predecessor
from dispatcher.daemon.supervisor import Supervisor
from dispatcher.store.base import StoreUnusable


def serve(config_path: Path, demo: bool) -> None:
    with Predecessor.if_any() as predecessor:
        load = partial(load_daemon_config, config_path)
        try:
            daemon = LiveDaemon(load(), load)
        except BadCertificate as error:
            raise click.ClickException(str(error)) from None
        run_daemon(
            daemon,
            predecessor,
            lambda url: _welcome(daemon.config, url) if demo or sys.stdout.isatty() else None,
            demo,
        )


def run_daemon(
    daemon: LiveDaemon,
    predecessor: Predecessor | None,
    welcome: Callable[[str], str | None],
    demo: bool = False,
    beside: Callable[[], Coroutine[None, None, None]] | None = None,
) -> None:
    """`welcome` is given the base URL. `beside` runs for as long as the daemon does."""
    logs.configure(daemon.config.log)
    # Threads that write or build tables would otherwise hold the loop up for 5 ms at a time.
    sys.setswitchinterval(0.001)
    # Requests come in bursts, and by default the collector would go over them many times while they wait.
    gc.set_threshold(20_000)
    with contextlib.suppress(ValueError, OSError):  # every connection is a file
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def on_ready(url: str) -> None:
        if text := welcome(url):
            click.echo(text)

    async def run() -> tuple[int, int] | None:
        task = asyncio.create_task(beside(), name="beside") if beside else None
        try:
            return await Supervisor(daemon, run_agents, demo, predecessor).run(on_ready)
        finally:
            if task:
                task.cancel()

    try:
        successor = uvloop.run(run())
    except (CannotFollow, ListenError, StoreUnusable) as error:
        raise click.ClickException(str(error)) from None
    if successor:
        logging.shutdown()
        become_keeper(*successor)


def _welcome(config: Config, url: str) -> str:
    name, network = max(config.networks.items(), key=lambda item: item[1].default_user is not None)
    user = "me" if network.default_user else next(iter(network.users))
    body = shlex.quote(json.dumps({"user": user, "network": name, "payload": "hello"}))
    key = ' -H "Authorization: Bearer $DISPATCHER_API_KEY"' if config.auth else ""
    has_engines = any(
        one.engines or (one.simulate and one.simulate.engines) for one in config.networks.values()
    )
    base_url = f"  base_url     {url}/v1\n" if has_engines else ""
    return (
        f"\nage-dispatcher is running. Ctrl-C stops it.\n\n"
        f"{base_url}  Status page  {url}/\n"
        f"  Metrics      {url}/metrics\n"
        f"  Send a job   curl '{url}/v1/jobs?wait=30'{key} -d {body}\n"
    )
