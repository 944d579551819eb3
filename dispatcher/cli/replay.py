"""`dispatcher replay`: compare policies on simulated machines."""

import json
import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click

from dispatcher.cli.options import config_option, duration, json_option
from dispatcher.cli.planning import Refusal, need_matplotlib, output, refusals, refuse_overwriting
from dispatcher.cli.trace_options import read_sources, reading_options, users_option
from dispatcher.common.printable import printable
from dispatcher.config.daemon import Config
from dispatcher.config.kind import spelt_out_config
from dispatcher.config.system import guards, policy_spec, system_spec
from dispatcher.replay import tables, terminal
from dispatcher.replay.on_engines.routers import ROUTERS
from dispatcher.replay.series import sweep_capacity
from dispatcher.replay.study import Comparison, Progress, Study
from dispatcher.traces.recording import merge
from dispatcher.traces.trace import Reading
from dispatcher.traces.wording import quote
from policies.base import PolicyError, PolicySpec
from policies.registry import policy_names
from policies.system import SystemSpec

_DEFAULT_POLICIES = ("wimwf", "mwh", "mwl", "ngm", "fifo", "round-robin")
_LONGEST_SWEEP = 100
_MOST_BUFFERS = 2_000_000  # over all copies
_USERS_SHOWN = 20


def _capacities(text: str) -> list[int]:
    ranges = [re.fullmatch(r"\s*(\d{1,9})(?:(?:-|\.\.)(\d{1,9}))?\s*", part) for part in text.split(",")]
    spans = [range(int(match[1]), int(match[2] or match[1]) + 1) for match in ranges if match]
    if None in ranges or not all(span and span[0] for span in spans) or sum(map(len, spans)) > _LONGEST_SWEEP:
        raise ValueError(f"give up to {_LONGEST_SWEEP} capacities above 0, as in 1,2,4 or 1-8")
    return sorted({capacity for span in spans for capacity in span})


def _capacity(text: str) -> tuple[str, int]:
    network, _, count = text.rpartition("=")
    if not re.fullmatch(r"[1-9]\d{0,8}", count):
        raise ValueError("give N or NETWORK=N, with N above 0. For several capacities, use --sweep")
    return network, int(count)


def _resume_cost(text: str) -> float:
    seconds = 0.0 if re.fullmatch(r"0(\.0*)?(m?s)?", text) else duration(text)
    if seconds > 3600:
        raise ValueError("must be at most 1h")
    return seconds


@click.command()
@config_option
@click.option(
    "--policy",
    "policies",
    multiple=True,
    metavar="P[,P...]",
    help=f"Policies to compare, or `all`. Default: the config's own, and {', '.join(_DEFAULT_POLICIES)}; "
    f"on simulated engines, priced and the routers {', '.join(ROUTERS)}.",
)
@click.option(
    "--slots",
    type=click.IntRange(1, 10**12),
    metavar="N",
    help="Slots to measure after the warm-up, over all replications. "
    "Default: the whole trace, or a few seconds' worth.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="The same seed gives the same output.")
@click.option(
    "--scale",
    type=click.IntRange(1),
    default=1,
    metavar="R",
    help="Run R copies of every network under R times the capacity. Ages are divided by R.",
)
@click.option(
    "--trace",
    "traces",
    multiple=True,
    metavar="[NETWORK=]FILE",
    help="Replay recorded requests. May be repeated.",
)
@click.option(
    "--capacity",
    "capacities",
    type=_capacity,
    multiple=True,
    metavar="[NETWORK=]N",
    help="Override the capacity, which the networks follow in proportion, or one network's.",
)
@click.option("--sweep", type=_capacities, metavar="N,N-N", help="Also run at each of these capacities.")
@click.option(
    "--resume-cost",
    type=_resume_cost,
    metavar="DURATION",
    help="Override the service lost at each resume, such as 200ms.",
)
@click.option("--learn", is_flag=True, help="Hide job sizes and arrival rates from the scheduler.")
@click.option(
    "--engine",
    type=click.Choice(["batch", "core"]),
    help="The simulator. Default: batch, but the real core for traces, `parallel`, backlogs and learning.",
)
@click.option(
    "--report", type=click.Path(path_type=Path), metavar="FILE.html", help="Write a page with plots."
)
@json_option
@users_option
@reading_options
def command(config_path: Path, as_json: bool, **given: Any) -> None:
    """Compare policies on simulated machines, with the same requests for each.

    The config's `method`, `y_max` and `options` apply only to the policy that it names. Without guards, a
    resume cost, `parallel` or a backlog, this is the paper's exact model. A whole trace runs on until its
    last job finishes. Where two long jobs take turns in every slot, a longer slot makes it much faster.

    The confidence interval comes from the batch simulator's replications, or from 20 parts of the core's one
    run. The two draw differently from one seed, so their figures agree only within it.

    Without --sweep, --report picks capacities around the configured one. Each is a further run, for which
    `tuned` searches again.
    """
    options = _Options(**{name: given.pop(name) for name in _Options.__annotations__})
    config = spelt_out_config(config_path)
    if options.report:
        need_matplotlib()
    with refusals(), ExitStack() as files:
        page = files.enter_context(output(options.report)) if options.report else None
        with terminal.progress() as progress:
            study = _study(config_path, config, options, Reading(config.slot, **given), progress)
            comparison = study.run(progress)
            sweep = sweep_capacity(study, comparison, options.sweep or [], progress)
        _print(study, comparison, sweep, config.slot, as_json)
        if page:
            from dispatcher.replay.report import report

            with terminal.progress() as progress:
                page.write(report(config_path.name, config.slot, study, comparison, sweep, progress))
    if options.report:
        click.echo(f"Wrote {click.format_filename(options.report)}.", err=True)


@dataclass(frozen=True)
class _Options:
    policies: tuple[str, ...]
    slots: int | None
    seed: int
    scale: int
    traces: tuple[str, ...]
    capacities: tuple[tuple[str, int], ...]
    sweep: list[int] | None
    resume_cost: float | None
    learn: bool
    engine: str | None
    report: Path | None
    users: int


def _study(
    config_path: Path, config: Config, options: _Options, reading: Reading, progress: Progress
) -> Study:
    spec = system_spec(config)
    names = _policy_names(options.policies)
    sources = read_sources(options.traces, reading, progress)
    refuse_overwriting(options.report, [config_path, *(source.trace.path for source in sources)])
    study = Study(
        spec=spec,
        policies=[],
        guards=guards(config),
        recording=merge(sources, spec, config.slot, options.seed, options.users) if sources else None,
        slots=options.slots,
        seed=options.seed,
        scale=options.scale,
        learn=options.learn,
        use_core=options.engine == "core",
        engines={name: one.simulate.each_engine for name, one in config.networks.items() if one.simulate},
        slot=config.slot,
        saving=config.saving.terms(),
    )
    usual = _DEFAULT_POLICIES if study.why_no_engines else ("priced", *ROUTERS)
    policies = [
        policy_spec(config) if name == config.policy.name else PolicySpec(name)
        for name in dict.fromkeys(names or (config.policy.name, *usual))
        if not (name in ROUTERS and study.why_no_engines and "all" in options.policies)
    ]
    study = replace(study, policies=policies)
    study = _overridden(study, options, config.slot)
    if options.engine == "batch" and study.core_reason:
        raise Refusal(f"the batch simulator can't replay {study.core_reason}. Leave out --engine.")
    if options.scale > 1 and len(study.model.buffers) * options.scale > _MOST_BUFFERS:
        raise Refusal(f"--scale {options.scale} makes more than {_MOST_BUFFERS:,} users. Lower it.")
    if "all" in options.policies:
        study = replace(study, policies=[policy for policy in study.policies if _suits(policy, study)])
    study.check()
    return study


def _policy_names(given: tuple[str, ...]) -> list[str]:
    names = [name.strip() for text in given for name in text.split(",") if name.strip()]
    known = [*policy_names(), *ROUTERS]
    names = [name if name in known else name.lower() for name in names]
    if "all" in given:
        names = known
    for name in names:
        if name not in known:
            raise PolicyError(f"unknown policy {quote(name)}. Use `all`, or some of: {', '.join(known)}.")
    return names


def _suits(policy: PolicySpec, study: Study) -> bool:
    try:
        replace(study, policies=[policy]).check()
    except PolicyError as error:
        click.echo(f"Leaving out {policy.name}: {printable(str(error))}", err=True)
        return False
    return True


def _overridden(study: Study, options: _Options, slot: float) -> Study:
    capacities = dict(options.capacities)
    if "" in capacities:
        study = study.with_capacity(capacities.pop(""))
    networks = dict(study.spec.networks)
    for name, capacity in capacities.items():
        if name not in networks:
            raise Refusal(f"--capacity names {quote(name)}, but the config has no such network.")
        networks[name] = replace(networks[name], capacity=capacity)
    if options.resume_cost is not None:
        cost = options.resume_cost / slot
        networks = {name: replace(network, resume_cost=cost) for name, network in networks.items()}
    return replace(study, spec=SystemSpec(study.spec.capacity, networks))


def _print(study: Study, comparison: Comparison, sweep: list[Comparison], slot: float, as_json: bool) -> None:
    if as_json:
        document = comparison.as_json() | {
            "scale": study.scale,
            "seed": study.seed,
            "slot_seconds": slot,
            "engine": study.simulator,
            "notes": study.notes(),
        }
        if sweep:
            document["sweep"] = [point.as_json(by_user=False) for point in sweep]
        click.echo(json.dumps(document, indent=2, allow_nan=False))
        return
    grids = [tables.policy_grid(comparison), tables.user_grid(comparison, _USERS_SHOWN)]
    if comparison.sessions:
        grids.insert(0, tables.session_grid(comparison))
    if study.why_no_engines is None:
        grids.append(tables.machine_grid(comparison))
    if sweep:
        grids.append(tables.series_grid(sweep, "capacity"))
    terminal.show(tables.heading(study, comparison, slot), grids, study.notes())
