"""Run many seeds, or tell the story of one. `docs/how-to/testing.md` explains both."""

import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import click

from tests.faults.saving import SavingWorld
from tests.faults.seeds import run_seeds
from tests.faults.world import World

_BATCH = 50
_FAILURES_SHOWN = 20


@click.command()
@click.option("--seeds", type=click.IntRange(1), default=1000, show_default=True, help="How many to run.")
@click.option("--first", type=click.IntRange(0), default=0, show_default=True, help="The seed to begin with.")
@click.option("--seed", type=click.IntRange(0), help="Run only this one, and print all that happens.")
@click.option("--jobs", type=click.IntRange(1), default=1, show_default=True, help="Processes to use.")
@click.option("--paths", is_flag=True, help="Print how many seeds took each counted path.")
@click.option(
    "--saving", is_flag=True, help="Run sessions on engines that save them, and break their disks too."
)
def main(seeds, first, seed, jobs, paths, saving):
    """Simulate faults around the real scheduler and agent logic. Exits 1 if a promise is broken."""
    if not __debug__:
        raise click.UsageError("the core's invariants are assertions: run without -O")
    world_class = SavingWorld if saving else World
    if seed is not None:
        world_class(seed, click.echo).run()
        click.echo(f"seed {seed} passed")
        return
    began, everything = time.monotonic(), range(first, first + seeds)
    failures, reached, events = {}, Counter(), 0
    run = partial(run_seeds, world_class=world_class)
    size = min(_BATCH, -(-seeds // jobs))
    batches = [everything[start : start + size] for start in range(0, seeds, size)]
    with (
        ProcessPoolExecutor(jobs) as pool,
        click.progressbar(pool.map(run, batches), len(batches), file=sys.stderr) as results,
    ):
        for result in results:
            failures |= result.failures
            reached += result.reached
            events += result.events
    if paths:
        for path, count in sorted(reached.items()):
            click.echo(f"{count:>8}  {path}")
    for number, failure in list(failures.items())[:_FAILURES_SHOWN]:
        click.echo(f"seed {number}: {failure}")
    seconds = time.monotonic() - began
    click.echo(f"{seeds - len(failures):,} of {seeds:,} seeds passed: {events:,} events in {seconds:.0f} s")
    if failures:
        sys.exit(f"To see why: python -m tests.faults --seed {min(failures)}{' --saving' * saving}")


if __name__ == "__main__":
    main()
