"""`dispatcher join`: serves this machine's engines to a daemon that has invited it."""

import asyncio
import logging
import ssl
from pathlib import Path

import click
import uvloop

from dispatcher.agent import credentials
from dispatcher.agent.finding import Finder
from dispatcher.agent.joined import JoinedDaemon, Unwelcome
from dispatcher.agent.runner import Agent
from dispatcher.agent.watcher import Wanted, Watcher
from dispatcher.cli.agent import stop_on_signals
from dispatcher.cli.client import Exit, Failure
from dispatcher.cli.connect import FILE, checked_url, secret_from, tls_context
from dispatcher.cli.engines import Engines
from dispatcher.cli.options import OneLine, duration, engine_options, plain_http_option
from dispatcher.common import logs
from dispatcher.config.log import Log
from dispatcher.config.reach import PLAIN_HTTP, is_exposed
from dispatcher.config.state import state_folder
from dispatcher.protocol.joining import Admission

log = logging.getLogger(__name__)

_TOKEN_VARIABLE = "DISPATCHER_JOIN_TOKEN"


@click.command()
@click.argument("addresses", metavar="URL...", nargs=-1, required=True)
@click.option("--token", metavar="TOKEN", help=f"From `dispatcher invite`. Default: ${_TOKEN_VARIABLE}.")
@click.option("--token-file", type=FILE, help="A file holding the token.")
@engine_options
@click.option("--ca", type=FILE, help="Trust this authority, for a proxy that ends TLS, and pin nothing.")
@plain_http_option
@click.option(
    "--grace",
    type=duration,
    default="30s",
    show_default=True,
    help="When stopped, how long answers that can't move may go on.",
)
def command(
    addresses: tuple[str, ...],
    token: str | None,
    token_file: Path | None,
    urls: tuple[str, ...],
    key_variable: str | None,
    ca: Path | None,
    allow_plain_http: bool,
    grace: float,
) -> None:
    """Serve this machine's engines to the daemon at URL, or to whichever of a standby pair leads.

    With no --engine, it serves those that it finds on their usual loopback ports. The token is needed only
    the first time: its credential is kept in age-dispatcher/joined under $XDG_STATE_HOME or ~/.local/state.
    SIGTERM or Ctrl-C stops it gracefully; a second one cuts the grace short.
    """
    daemons = list(dict.fromkeys(map(checked_url, addresses)))
    for url in filter(is_exposed, () if allow_plain_http else daemons):
        raise OneLine(f"{PLAIN_HTTP.format(url=url)}.")
    if token is not None and token_file:
        raise OneLine("give --token or --token-file, not both.")
    token = token.strip() if token else secret_from(token_file, _TOKEN_VARIABLE, "token")
    engines, trust = Engines(urls, key_variable), tls_context(ca) if ca else None
    refusal: BaseException | None = None
    try:
        own = _credential(daemons, token, trust, engines)
        logs.configure(Log())
        uvloop.run(_serve(JoinedDaemon(daemons, own.name, own.credential, trust), engines, grace))
    except* Unwelcome as refusals:
        refusal = refusals
    # Before Python 3.11.4, what is raised inside `except*` may come out wrapped in a group.
    while isinstance(refusal, BaseExceptionGroup):
        refusal = refusal.exceptions[0]
    if refusal:
        raise Failure(f"the daemon refused: {refusal}", Exit.FAILED)


def _credential(
    daemons: list[str], token: str | None, trust: ssl.SSLContext | None, engines: Engines
) -> credentials.Credential:
    def redeem() -> Admission:
        engines.meet()  # before the token is spent
        try:
            return asyncio.run(JoinedDaemon(daemons, "", token or "", trust).redeem())
        except OSError as error:
            raise Failure(f"can't join {error}", Exit.UNAVAILABLE) from None

    folder = state_folder() / "joined"
    try:
        if known := credentials.find(folder, daemons, token):
            return known
        if token is None:
            raise OneLine(
                f"this machine has no credential in {folder}; give --token, from `dispatcher invite`."
            )
        return credentials.obtain(folder, daemons, token, redeem)
    except OSError as error:
        raise OneLine(
            f"can't keep a credential in {folder} ({error.strerror}); set XDG_STATE_HOME."
        ) from None
    except ValueError as error:
        raise OneLine(f"{error}.") from None


async def _serve(daemon: JoinedDaemon, engines: Engines, grace: float) -> None:
    watcher = Watcher(Agent(daemon.username, daemon, grace), map(Wanted, engines.attached))
    stop = stop_on_signals(watcher.agent, grace)
    log.info("agent_started", extra={"agent": daemon.username, "daemon": str(daemon)})
    async with asyncio.TaskGroup() as group:
        finding = None
        if not engines.attached:
            await (finder := Finder(watcher)).look()
            finding = group.create_task(finder.keep_looking())
        await watcher.run(stop)
        if finding:
            finding.cancel()
    log.info("agent_stopped")
