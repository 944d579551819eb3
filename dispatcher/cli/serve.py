"""`dispatcher --config F`: run the daemon."""

import contextlib
import gc
import json
import logging
import resource
import shlex
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import click
import uvloop

from dispatcher.agent.attached import run_agents
from dispatcher.api.server import ListenError
from dispatcher.api.tls import BadCertificate
from dispatcher.common import logs
from dispatcher.common.printable import printable
from dispatcher.config.daemon import Config
from dispatcher.config.reach import is_loopback
from dispatcher.config.validate import load_daemon_config
from dispatcher.daemon.live import LiveDaemon
from dispatcher.daemon.restart.keeper import become_keeper
from dispatcher.daemon.restart.predecessor import CannotFollow, Predecessor
from dispatcher.daemon.supervisor import Supervisor
from dispatcher.store.base import StoreUnusable

_FIRST_KEY = """
The operator's key is shown only this once:

  export DISPATCHER_API_KEY={key}

With it, `dispatcher user add NAME` makes a key for each of the others."""


def serve(config_path: Path, demo: bool) -> None:
    with Predecessor.if_any() as predecessor:
        load = partial(load_daemon_config, config_path)
        try:
            daemon = LiveDaemon(load(), load)
        except BadCertificate as error:
            raise click.ClickException(str(error)) from None
        run_daemon(daemon, predecessor, {} if demo or sys.stdout.isatty() else None, demo)


def run_daemon(
    daemon: LiveDaemon,
    predecessor: Predecessor | None,
    welcome: Mapping[str, object] | None,
    demo: bool = False,
) -> None:
    """`welcome` has further lines for the text that is printed once it serves. None prints no text."""
    logs.configure(daemon.config.log)
    # Threads that write or build tables would otherwise hold the loop up for 5 ms at a time.
    sys.setswitchinterval(0.001)
    # Requests come in bursts, and by default the collector would go over them many times while they wait.
    gc.set_threshold(20_000)
    with contextlib.suppress(ValueError, OSError):  # every connection is a file
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def on_ready(url: str) -> None:
        if welcome is not None:
            rows = [*_ways_in(daemon, url), *welcome.items(), *_example(daemon.config, url)]
            lines = "".join(f"  {label:13}{printable(str(text))}\n" for label, text in rows)
            click.echo(f"\nage-dispatcher is running. Ctrl-C stops it.\n\n{lines}")

    daemon.show_first_key = lambda key: click.echo(_FIRST_KEY.format(key=key))

    async def run() -> tuple[int, int] | None:
        return await Supervisor(daemon, run_agents, demo, predecessor).run(on_ready)

    try:
        successor = uvloop.run(run())
    except (CannotFollow, ListenError, StoreUnusable) as error:
        raise click.ClickException(str(error)) from None
    if successor:
        logging.shutdown()
        become_keeper(*successor)


def _ways_in(daemon: LiveDaemon, url: str) -> Iterator[tuple[str, str]]:
    config = daemon.config
    simulates = any(one.simulate and one.simulate.engines for one in config.networks.values())
    if config.engine_names or simulates or not config.is_spelt_out:
        yield "base_url", f"{url}/v1"
    for machine in daemon.leader.machines.views() if daemon.leader else ():
        if machine.name in config.engine_names and machine.state == "unable":
            yield "Engine", f"{machine.name} joins when it is up; {machine.reason}"
        elif machine.name in config.engine_names:
            yield "Engine", f"{machine.name}: {', '.join(machine.models)}"
    yield "Status page", f"{url}/"
    yield "Metrics", f"{url}/metrics"
    if (
        not config.auth
        and daemon.leader
        and any(one.keys for one in daemon.leader.directory.accounts.values())
    ):
        yield "Keys", "are off, though users have some. --keys, or `auth` in a config, turns them on"
    elif config.auth and not config.http.tls and not is_loopback(config.http.address[0]):
        yield "Keys", "cross the network in the clear. `dispatcher init --shared` writes a config with TLS"


def _example(config: Config, url: str) -> Iterator[tuple[str, str]]:
    if not config.networks:
        yield "Next", "`dispatcher invite NAME` adds a machine"
        return
    name, network = max(config.networks.items(), key=lambda item: item[1].default_user is not None)
    options = ' -H "Authorization: Bearer $DISPATCHER_API_KEY"' if config.auth else ""
    options += f" --cacert {shlex.quote(str(config.http.tls.cert))}" if config.http.tls else ""
    if config.is_spelt_out:
        job = {
            "user": "me" if network.default_user else next(iter(network.users)),
            "network": name,
            "payload": "hello",
        }
        yield "Send a job", f"curl '{url}/v1/jobs?wait=30'{options} -d {shlex.quote(json.dumps(job))}"
    else:
        chat = {"model": name, "messages": [{"role": "user", "content": "Hello"}]}
        yield "Try it", f"curl {url}/v1/chat/completions{options} -d {shlex.quote(json.dumps(chat))}"
