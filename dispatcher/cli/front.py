"""`dispatcher --engine URL`: run the daemon in front of these engines, with no config file."""

import asyncio
import contextlib
import logging
import os
import shlex
import tempfile
from pathlib import Path
from typing import Any

import msgspec
import yaml
from pydantic import ValidationError

from dispatcher.cli.engines import Engines, network_name
from dispatcher.cli.options import OneLine
from dispatcher.cli.serve import run_daemon
from dispatcher.common.printable import printable
from dispatcher.config.daemon import Config, Http
from dispatcher.config.reach import is_loopback
from dispatcher.core.jobs.job import OPEN
from dispatcher.core.jobs.refusal import Refused
from dispatcher.daemon.live import LiveDaemon
from dispatcher.daemon.restart.predecessor import Predecessor
from dispatcher.store import open_store
from dispatcher.store.base import Query, StoreError

log = logging.getLogger(__name__)

_DOWN_SECONDS, _UP_SECONDS = 0.5, 1.0  # between looks at the engines
_COPY = "# `dispatcher --engine` rewrites this file. Copy it before you edit it.\n"
_STAND_IN = {"none": {"capacity": 1, "default_user": {}}}


def front(engines: Engines, listen: str, allow_unauthenticated: bool, hosts: tuple[str, ...]) -> None:
    http = _http(listen, allow_unauthenticated, hosts)
    with contextlib.ExitStack() as stack:
        predecessor = stack.enter_context(Predecessor.if_any())
        engines.meet()
        # No client could find a free port again, so there is nothing to keep for a later run.
        port = http.address[1]
        folder = _state_folder() if port else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        store = folder / f"port-{port}.db"
        kept = asyncio.run(_networks_with_open_jobs(store))

        def settings() -> dict[str, Any]:
            given = {"http": http.model_dump(exclude_unset=True), "store": {"url": f"sqlite:///{store}"}}
            return engines.settings(kept) | given

        def load() -> Config:
            _leave_config(current := settings(), store.with_suffix(".yaml"))
            return _config(current)

        daemon = LiveDaemon(load(), load)

        async def follow_engines() -> None:
            nonlocal kept
            said: dict[str, str] = {}
            while True:
                # Those that have been up have agents, which say so themselves.
                troubles = {
                    url: str(why) for url, why in engines.troubles.items() if url not in engines.found
                }
                for url, reason in troubles.items() - said.items():
                    log.warning("engine_unavailable", extra={"engine": url, "reason": reason})
                said = troubles
                await asyncio.sleep(_DOWN_SECONDS if engines.troubles else _UP_SECONDS)
                await engines.look()
                if daemon.leader:
                    kept = {job.network for job in daemon.leader.driver.core.views.jobs()}
                if _config(settings()) != daemon.config:
                    with contextlib.suppress(Refused):  # it is in the log, and is tried again
                        await daemon.reload()

        run_daemon(
            daemon,
            predecessor,
            lambda url: _welcome(engines, daemon.config, url, store),
            beside=follow_engines,
        )


def _http(listen: str, allow_unauthenticated: bool, hosts: tuple[str, ...]) -> Http:
    try:
        http = Http(listen=listen, allow_unauthenticated=allow_unauthenticated, allowed_hosts=list(hosts))
    except ValidationError as error:
        first = error.errors()[0]
        flag = "--listen" if first["loc"][0] == "listen" else "--allow-host"
        raise OneLine(f"{flag} {first['ctx']['error']}.") from None
    if not is_loopback(http.address[0]) and not allow_unauthenticated:
        raise OneLine(
            f"anyone who can reach {listen} could run and read jobs. Add --allow-unauthenticated, "
            "or write a config with `dispatcher init --engine URL` and give it `auth`."
        )
    return http


def _state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "age-dispatcher"


async def _networks_with_open_jobs(path: Path) -> set[str]:
    """A job that was accepted must not fail because its engine happens to be down at a restart."""
    store = open_store(f"sqlite:///{path}")
    try:
        return {job.network for job in await store.find(Query(states=OPEN, limit=2**31))}
    except StoreError:
        return set()  # there is none yet, or the daemon will say what is wrong with it
    finally:
        await store.close()


def _config(settings: dict[str, Any]) -> Config:
    # A config file must have a network, but here there is none until an engine is up.
    config = Config.model_validate(settings | {"networks": settings["networks"] or _STAND_IN})
    return config if settings["networks"] else config.model_copy(update={"networks": {}})


def _leave_config(settings: dict[str, Any], path: Path) -> None:
    """`dispatcher export` needs a config. It is only a copy, so failing to write it stops nothing."""
    if settings["networks"]:
        text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.write_text(f"{_COPY}{text}", encoding="utf-8")


def _welcome(engines: Engines, config: Config, url: str, store: Path) -> str:
    lines = ["", "age-dispatcher is running. Ctrl-C stops it.", "", f"  base_url     {url}/v1"]
    for engine in engines.urls:
        if found := engines.found.get(engine):
            slots = f", {found.slots} slot(s)" if found.slots else ""
            lines.append(
                f"  Engine       {engine} ({found.kind}{slots}): {', '.join(map(network_name, found.models))}"
            )
        else:
            lines.append(f"  Engine       {engine} joins when it is up; {engines.troubles[engine]}")
    lines += [f"  Status page  {url}/", f"  Job history  {store}"]
    lines.append(f"  Its config   {store.with_suffix('.yaml')}")
    if model := next(iter(config.networks), None):
        body = msgspec.json.encode({"model": model, "messages": [{"role": "user", "content": "Hello"}]})
        lines.append(f"  Try it       curl {url}/v1/chat/completions -d {shlex.quote(body.decode())}")
    return "\n".join(map(printable, lines)) + "\n"
