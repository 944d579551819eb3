"""`dispatcher index`: prints a user's index table."""

import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import click

from dispatcher.cli.options import config_option, json_option
from dispatcher.cli.terminal import say
from dispatcher.config import system as settings
from dispatcher.config.daemon import Config
from dispatcher.config.kind import spelt_out_config
from policies.base import Policy, PolicySpec
from policies.learning import Learner
from policies.registry import build_policy
from policies.service import Service
from policies.system import NetworkSpec, Profile, System
from policies.tables import index_table
from policies.tuning import tune

_ROWS_AT_ONCE = 200_000
_NAMES_SHOWN = 20

_Row = tuple[int, int, float]


@click.command()
@config_option
@click.option("--network", "-n", help="May be left out if there is only one.")
@click.option("--user", "-u", help="May be left out if the network has only one, or a `default_user`.")
@click.option("--policy", "policy_name", help="Default: the config's.")
@click.option("--max-age", type=click.IntRange(0, 1_000_000), default=20, show_default=True, help="In slots.")
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def command(
    config_path: Path,
    network: str | None,
    user: str | None,
    policy_name: str | None,
    max_age: int,
    as_json: bool,
    as_csv: bool,
) -> None:
    """Print the index of a user's waiting job, by its age and the slots of service that it has had.

    Jobs with a higher index are served first.
    """
    if as_json and as_csv:
        raise click.UsageError("Give --json or --csv, not both.")
    config = spelt_out_config(config_path)
    system = Learner().system(settings.system_spec(config))
    profile = _profile(system, _choose("network", network, system.spec.networks), user)
    policy = _policy(config, policy_name, system)
    blocks = _blocks(policy, profile, system.services[profile.service], max_age)
    (_print_json if as_json else _print_csv if as_csv else _print_table)(blocks)


def _choose(option: str, name: str | None, known: Collection[str]) -> str:
    if name is None and len(known) == 1:
        return next(iter(known))
    if name is not None and name in known:
        return name
    choices = ", ".join(map(repr, list(known)[:_NAMES_SHOWN])) or "none"
    if len(known) > _NAMES_SHOWN:
        choices += f" and {len(known) - _NAMES_SHOWN} more"
    problem = f"Missing option '--{option}'" if name is None else f"There is no {option} {name!r}"
    raise click.UsageError(f"{problem}. The config has: {choices}.")


def _profile(system: System, name: str, user: str | None) -> Profile:
    network = system.spec.networks[name]
    if network.default_user and user not in network.users:
        _warn_if_learned(network, network.default_user.arrival)
        return system.newcomers[name]
    user = _choose("user", user, network.users)
    _warn_if_learned(network, network.users[user].arrival)
    return system.buffers[name, user]


def _warn_if_learned(network: NetworkSpec, arrival: float | None) -> None:
    missing = [
        key for key, value in (("`service`", network.service), ("`arrival`", arrival)) if value is None
    ]
    if missing:
        say(f"The daemon learns {' and '.join(missing)}; this is the table that it starts with.", err=True)


def _policy(config: Config, name: str | None, system: System) -> Policy:
    spec = settings.policy_spec(config)
    if name is not None and name != spec.name:
        spec = PolicySpec(name)  # the config's options belong to its own policy
    if spec.name == "tuned":
        say("Tuning by simulation...", err=True)
        spec = replace(spec, tuning=tune(system, settings.guards(config)))
    return build_policy(spec, system)


def _blocks(policy: Policy, profile: Profile, service: Service, max_age: int) -> Iterator[Iterable[_Row]]:
    """A few ages at a time, since the table can grow with the square of the age."""
    ages = max(_ROWS_AT_ONCE // min(max_age + 1, service.largest or max_age + 1), 1)
    for first in range(0, max_age + 1, ages):
        table = index_table(policy, profile, service, min(first + ages - 1, max_age), min_age=first)
        yield zip(table.age.tolist(), table.processed.tolist(), table.score.tolist(), strict=True)


def _print_json(blocks: Iterable[Iterable[_Row]]) -> None:
    opening = "[\n"
    for rows in blocks:
        objects = (json.dumps({"age": age, "processed": done, "index": index}) for age, done, index in rows)
        click.echo(opening + ",\n".join(objects), nl=False)
        opening = ",\n"
    click.echo("\n]")


def _print_csv(blocks: Iterable[Iterable[_Row]]) -> None:
    click.echo("age,processed,index")
    for rows in blocks:
        click.echo("\n".join(f"{age},{done},{index}" for age, done, index in rows))


def _print_table(blocks: Iterable[Iterable[_Row]]) -> None:
    click.echo(f"{'AGE':>7}  {'PROCESSED':>9}  {'INDEX':>14}")
    for rows in blocks:
        click.echo("\n".join(f"{age:>7}  {done:>9}  {index:>14.4f}" for age, done, index in rows))
