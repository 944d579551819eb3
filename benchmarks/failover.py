"""Time a standby's takeover on PostgreSQL: python -m benchmarks.failover [--rounds N] [--freeze]"""

import json
import signal
import statistics
import tempfile
import time
from contextlib import ExitStack

import click

from tests.support.daemon import Agent, Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.postgres import Postgres
from tests.support.programs import eventually

TARGET_SECONDS = 5.0


def start_standby(daemon: Daemon) -> None:
    seen = len(daemon.log) if daemon.log_path.exists() else 0
    daemon.launch()
    eventually(lambda: '"store_standby"' in daemon.log[seen:], timeout=60)


def take_over(leader: Daemon, standby: Daemon, fault: signal.Signals) -> tuple[float, float]:
    """Seconds until the standby is ready, and until it has completed a job sent to it then."""
    began = time.monotonic()
    leader.signal(fault)
    eventually(standby.is_ready, interval=0.005)
    ready = time.monotonic()
    job = standby.job(standby.submit("short", "net", {"seconds": 0}), wait=60)
    if job["state"] != "completed":
        raise click.ClickException(f"a new job is still {job['state']}")
    return ready - began, time.monotonic() - began


def measure(rounds: int, fault: signal.Signals) -> list[tuple[float, float]]:
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        broker = stack.enter_context(Mosquitto(folder))
        config = {
            "slot": "100ms",
            "capacity": 2,
            "mqtt": {"url": broker.url},
            "store": {"url": stack.enter_context(Postgres(fsync="on")).new_database()},
            "networks": {"net": {"capacity": 2, "default_user": {}}},
        }
        stack.enter_context(Agent(folder, broker.url, "edge", "net", slots=2))
        leader, standby = stack.enter_context(Daemon(folder, config)), Daemon(folder, config)
        stack.callback(standby.kill)
        long_job = leader.submit("long", "net", {"seconds": 1e6})
        leader.wait_for_state(long_job, "running")
        times = []
        for number in range(rounds):
            start_standby(standby)
            time.sleep(number / rounds)  # the standby polls, so meet it at every phase
            times.append(take_over(leader, standby, fault))
            leader.kill()
            leader, standby = standby, leader
            if leader.wait_for_state(long_job, "running")["attempt"] != 1:
                raise click.ClickException("the running job didn't carry on: it needed another attempt")
        return times


def spread(seconds: tuple[float, ...]) -> dict[str, float]:
    figures = {"median": statistics.median(seconds), "least": min(seconds), "most": max(seconds)}
    return {name: round(value, 3) for name, value in figures.items()}


@click.command()
@click.option("--rounds", default=9, type=click.IntRange(1, 100), show_default=True)
@click.option("--freeze", is_flag=True, help="SIGSTOP in place of SIGKILL, as when a machine or link dies.")
def main(rounds: int, freeze: bool) -> None:
    fault = signal.SIGSTOP if freeze else signal.SIGKILL
    ready, completed = zip(*measure(rounds, fault), strict=True)
    figures = {"seconds_to_ready": spread(ready), "seconds_to_first_result": spread(completed)}
    click.echo(json.dumps({"fault": fault.name, "rounds": rounds, **figures}, indent=2))
    if max(completed) >= TARGET_SECONDS:
        raise click.ClickException(f"the slowest round missed the target of {TARGET_SECONDS:g} s")


if __name__ == "__main__":
    main()
