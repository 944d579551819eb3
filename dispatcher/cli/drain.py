"""`dispatcher drain`: takes an agent out of service, or puts it back."""

import math
import time

import click

from dispatcher.cli.client import Client, Exit, Failure
from dispatcher.cli.connect import client_options
from dispatcher.cli.options import timeout_option
from dispatcher.cli.terminal import print_json, say
from dispatcher.cli.waiting import noting_ctrl_c

_POLL_SECONDS = 0.25


@click.command()
@click.argument("agent")
@click.option("--undo", is_flag=True, help="Let it take jobs again.")
@click.option("--wait", is_flag=True, help="Wait until it holds no job.")
@timeout_option
@client_options
def command(client: Client, agent: str, undo: bool, wait: bool, timeout: float | None, as_json: bool) -> None:
    """Give AGENT no more jobs, so that it can be stopped without losing work."""
    waiting = wait or timeout is not None
    if undo and waiting:
        raise click.UsageError("There is nothing to wait for with --undo.")
    until = time.monotonic() + (math.inf if timeout is None else timeout)
    answer = client.request("DELETE" if undo else "PUT", "agents", agent, "drain")
    if waiting and answer["jobs"]:
        with noting_ctrl_c("the drain"):
            say(f"Waiting for {answer['jobs']} job(s) on {agent}.", err=True)
            while answer["jobs"] and time.monotonic() < until:
                time.sleep(_POLL_SECONDS)
                answer = client.poll("PUT", "agents", agent, "drain", until=until)
    if as_json:
        print_json(answer)
    elif undo:
        say(f"{agent} takes jobs again.")
    elif not answer["jobs"]:
        say(f"{agent} is drained and can be stopped.")
    elif not waiting:
        say(f"{agent} is draining, and still holds {answer['jobs']} job(s).")
    if waiting and answer["jobs"]:
        raise Failure(f"{agent} still holds {answer['jobs']} job(s), and goes on draining", Exit.TIMED_OUT)
