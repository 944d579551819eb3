"""`dispatcher --engine URL`: run the daemon in front of these engines, with no config file."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from dispatcher.cli.engines import Engines
from dispatcher.cli.options import OneLine
from dispatcher.cli.serve import run_daemon
from dispatcher.config.daemon import Config
from dispatcher.config.http import Http
from dispatcher.config.reach import is_loopback
from dispatcher.config.state import state_folder
from dispatcher.daemon.live import LiveDaemon
from dispatcher.daemon.restart.predecessor import Predecessor

_COPY = "# `dispatcher --engine` rewrites this file. Copy it before you edit it.\n"


def front(
    urls: tuple[str, ...],
    key_variable: str | None,
    listen: str,
    keys: bool,
    allow_unauthenticated: bool,
    hosts: tuple[str, ...],
) -> None:
    with contextlib.ExitStack() as stack:
        predecessor = stack.enter_context(Predecessor.if_any())
        engines, http = Engines(urls, key_variable), _http(listen, keys, allow_unauthenticated, hosts)
        if predecessor is None:
            engines.meet()
        # No client could find a free port again, so there is nothing to keep for a later run.
        port = http.address[1]
        folder = state_folder() if port else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        store, copy = folder / f"port-{port}.db", folder / f"port-{port}.yaml"
        settings = {"http": http.model_dump(exclude_unset=True), "store": {"url": f"sqlite:///{store}"}}
        settings |= {"auth": {"make_operator_key": True}} if keys else {}
        config = Config.model_validate({"engines": engines.entries(), **settings})
        _leave_copy({"engines": engines.entries(with_passwords=False), **settings}, copy)
        run_daemon(
            LiveDaemon(config, lambda: config), predecessor, {"Job history": store, "Its config": copy}
        )


def _http(listen: str, keys: bool, allow_unauthenticated: bool, hosts: tuple[str, ...]) -> Http:
    try:
        http = Http(listen=listen, allow_unauthenticated=allow_unauthenticated, allowed_hosts=list(hosts))
    except ValidationError as error:
        first = error.errors()[0]
        flag = "--listen" if first["loc"][0] == "listen" else "--allow-host"
        raise OneLine(f"{flag} {first['ctx']['error']}.") from None
    if not is_loopback(http.address[0]) and not (keys or allow_unauthenticated):
        raise OneLine(
            f"anyone who can reach {listen} could run and read jobs. Add --keys or --allow-unauthenticated, "
            "or write a config with keys and TLS: `dispatcher init --shared --engine URL`."
        )
    return http


def _leave_copy(settings: dict[str, Any], path: Path) -> None:
    """`dispatcher export` needs a config. It is only a copy, so failing to write it stops nothing."""
    text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.write_text(f"{_COPY}{text}", encoding="utf-8")
