"""The `dispatcher` command. Subcommands are imported on use, so that each loads only what it needs."""

import difflib
import importlib
import sys
from pathlib import Path
from typing import Any

import click

from dispatcher.cli.options import OneLine, engine_options
from dispatcher.common.printable import printable
from dispatcher.config.errors import ConfigError

_BAD_CONFIG = 2
_INTERRUPTED = 130

# Each is `dispatcher.cli.<name>.command`. The summaries are here so that --help imports none of them.
_SECTIONS = {
    "Set up and run": {
        "init": "Write a starting config.",
        "check": "Validate a config and print it with its defaults.",
        "key": "Make an API key for a config.",
        "schema": "Print the config's JSON Schema, for editors.",
        "agent": "Run an edge agent from a config, for an outside broker.",
    },
    "Users": {
        "user": "Add, list, change and remove users and their keys.",
        "usage": "Show who used what.",
    },
    "Machines": {
        "invite": "Print the command by which a machine joins.",
        "join": "Serve this machine's engines to a daemon.",
        "machines": "List the machines, or remove one.",
        "drain": "Take a machine out of service, or put it back.",
    },
    "Talk to a running daemon": {
        "submit": "Submit a job.",
        "status": "Show the whole system, or one job.",
        "explain": "Say why a job is waiting, or was slow.",
        "cancel": "Cancel a job.",
        "reload": "Make the daemon read its config again.",
        "restart": "Put newly installed code in the daemon's place, with no outage.",
    },
    "Plan and analyse": {
        "replay": "Compare policies on simulated machines.",
        "index": "Print a user's index table.",
        "fit": "Turn a trace into a config.",
        "export": "Write the daemon's history as a trace.",
        "figures": "Redraw the paper's figures.",
    },
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for section in _SECTIONS.values() for name in section]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"dispatcher.cli.{cmd_name}").command
        command.name = cmd_name
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, names = args[0], self.list_commands(ctx)
        close = [] if name in names else difflib.get_close_matches(name.lower(), names, n=1)
        if close and not ctx.resilient_parsing:
            ctx.fail(f"No such command {name!r}. Did you mean {close[0]!r}?")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, summaries in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(8), summary) for name, summary in summaries.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()  # click silences a broken pipe here, but not at exit
        except KeyboardInterrupt:
            ctx.exit(_INTERRUPTED)
        except ConfigError as error:
            click.echo(str(error), err=True)
            ctx.exit(_BAD_CONFIG)
        except ValueError as error:
            # Importing PolicyError would load numpy. If one was raised, its module is loaded already.
            if not isinstance(error, getattr(sys.modules.get("policies.base"), "PolicyError", ())):
                raise
            click.echo(f"Error: {printable(str(error))}", err=True)
            ctx.exit(_BAD_CONFIG)
        return result


@click.group(
    "dispatcher",
    cls=_Commands,
    invoke_without_command=True,
    no_args_is_help=True,
    subcommand_metavar="[COMMAND [ARGS]...]",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--config",
    "-c",
    "config_path",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Run the daemon with this config.",
)
@engine_options
@click.option("--listen", metavar="HOST:PORT", help="With --engine: where to serve. Default: 127.0.0.1:8080.")
@click.option("--keys", is_flag=True, help="With --engine: require API keys. The operator's is printed once.")
@click.option(
    "--allow-unauthenticated", is_flag=True, help="With --engine: permit listening beyond loopback."
)
@click.option(
    "--allow-host",
    "hosts",
    metavar="NAME",
    multiple=True,
    help="With --engine: accept this host name too, such as host.docker.internal. May be repeated.",
)
@click.option(
    "--demo",
    is_flag=True,
    help="Submit jobs for the listed users, at their `arrival` rates; if none has one, at 0.05 a slot.",
)
@click.version_option(package_name="age-dispatcher", prog_name="dispatcher", message="%(prog)s %(version)s")
@click.pass_context
def main(
    ctx: click.Context,
    config_path: Path | None,
    urls: tuple[str, ...],
    key_variable: str | None,
    listen: str | None,
    keys: bool,
    allow_unauthenticated: bool,
    hosts: tuple[str, ...],
    demo: bool,
) -> None:
    """One endpoint for your LLM engines, which decides what runs where and when.

    With --engine or --config and no command, runs the daemon. In front of an LLM engine:

    \b
      dispatcher --engine http://127.0.0.1:8081

    On simulated machines:

    \b
      dispatcher init
      dispatcher --config config.yaml --demo

    With --engine, jobs are kept in age-dispatcher/port-PORT.db under $XDG_STATE_HOME or ~/.local/state;
    with port 0, only while it runs. An address that is no engine, or that refuses the key, exits with 2.
    """
    if not urls and (key_variable or listen or keys or allow_unauthenticated or hosts):
        raise OneLine(
            "--listen, --keys, --engine-key-env, --allow-host and --allow-unauthenticated go with --engine."
        )
    if urls and config_path:
        raise OneLine("give --engine or --config, not both. A config lists them as `engines`.")
    if urls and (ctx.invoked_subcommand or demo):
        raise OneLine(
            "--engine runs the daemon, with no command or --demo. Did you mean `init --engine URL`?"
        )
    if urls:
        from dispatcher.cli.front import front

        front(urls, key_variable, listen or "127.0.0.1:8080", keys, allow_unauthenticated, hosts)
    elif ctx.invoked_subcommand:
        if demo:
            raise click.UsageError("--demo is for running the daemon; leave out the command.")
        if config_path:
            ctx.default_map = {ctx.invoked_subcommand: {"config_path": config_path}}
    elif config_path is None:
        raise click.UsageError(
            "Missing option '--config' or '--engine'. `dispatcher init` writes a starting config."
        )
    else:
        from dispatcher.cli.serve import serve

        serve(config_path, demo)
