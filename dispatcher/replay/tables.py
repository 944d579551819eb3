"""Results as text, for the terminal and the report alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispatcher.replay.result import Result
from dispatcher.replay.study import Comparison, Study
from dispatcher.traces.wording import count


class Grid(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # so many columns hold names; the rest hold figures


def heading(study: Study, comparison: Comparison, slot: float) -> str:
    buffers = len(next(iter(comparison.results.values())).buffers)
    scale = f", scale {study.scale}" if study.scale > 1 else ""
    simulator = "the daemon's scheduler" if study.simulator == "core" else "batch simulator"
    if study.why_no_engines is None:
        simulator += f" on {sum(map(len, study.engines.values()))} simulated engine(s)"
    return (
        f"{buffers:,} user{'s' * (buffers != 1)}, capacity {comparison.capacity}{scale}, "
        f"{study.length:,} slots of {slot * 1000:g} ms, seed {study.seed}, {simulator}"
    )


def engine_grid(comparison: Comparison) -> Grid:
    columns = [
        "policy",
        "weighted age",
        "dropped",
        "mean",
        "p99",
        "first p50",
        "first p99",
        "cached",
        "preempted",
    ]
    swaps = any(result.engines and result.engines.model_loads for result in comparison.results.values())
    columns += ["loads"] * swaps
    rows = [
        [
            name,
            figure(run.weighted_age_seconds),
            f"{result.drop_rate:.1%}",
            *map(figure, (run.completion_mean_seconds, run.completion_p99_seconds)),
            *map(figure, (run.first_token_p50, run.first_token_p99)),
            f"{run.cache_hits:.0%}",
            f"{result.preemptions:,}",
            *[f"{run.model_loads:,}"] * swaps,
        ]
        for name, result in sorted(comparison.results.items(), key=lambda item: item[1].objective)
        if (run := result.engines)
    ]
    return Grid(
        "All requests, in seconds: times to the end (mean, p99) and to the first token", columns, rows
    )


def session_grid(comparison: Comparison) -> Grid:
    columns = ["policy", "age per request", "session wait", "median call", "longest call"]
    rows = [
        [
            name,
            *map(figure, (run.weighted_age_per_request, run.session_wait_mean)),
            *map(figure, (run.completion_p50_seconds, run.completion_max_seconds)),
        ]
        for name, result in sorted(comparison.results.items(), key=lambda item: item[1].objective)
        if (run := result.engines)
    ]
    title = (
        f"{count(comparison.sessions, 'session')}: age in seconds squared, times in seconds; less is better"
    )
    return Grid(title, columns, rows)


def machine_grid(comparison: Comparison) -> Grid:
    uses = [result.engines.machines for result in comparison.results.values() if result.engines]
    rows = [
        [each[0].name, *(f"{use.completed:,} ({use.busy:.0%})" for use in each)]
        for each in zip(*uses, strict=True)
    ]
    return Grid("Requests completed by engine (time busy)", ["engine", *comparison.results], rows)


def policy_grid(comparison: Comparison) -> Grid:
    if comparison.lower_bound is None:
        return engine_grid(comparison)
    columns = [
        "policy",
        "weighted age",
        "±95%",
        "vs bound",
        "dropped",
        "p50",
        "p99",
        "jobs/slot",
        "preempted",
        "use",
    ]
    resumes = any(result.resuming for result in comparison.results.values())
    rows = []
    for name, result in sorted(comparison.results.items(), key=lambda item: item[1].weighted_age):
        gap = comparison.gap(name)
        rows.append(
            [
                name,
                figure(result.weighted_age),
                figure(result.ci95),
                "-" if gap is None else f"{gap:+,.1%}",
                f"{result.drop_rate:.1%}",
                *(str(result.completion_time(quantile) or "-") for quantile in (0.5, 0.99)),
                f"{result.throughput:.3g}",
                f"{result.preemptions:,}",
                f"{result.use:.0%}",
                *[f"{result.resume_share:.1%}"] * resumes,
            ]
        )
    title = f"Ages and completion times (p50, p99) in slots. Lower bound: {figure(comparison.lower_bound)}"
    return Grid(title, columns + ["resuming"] * resumes, rows)


def user_grid(comparison: Comparison, limit: int) -> Grid:
    def cell(result: Result, at: int) -> str:
        requests = result.dropped[at] + result.completed[at]
        return f"{figure(result.age[at])} ({result.dropped[at] / max(requests, 1):.0%})"

    results = list(comparison.results.values())
    shown = oldest_users(comparison, limit)
    rows = [[*results[0].buffers[at], *(cell(result, at) for result in results)] for at in shown]
    title = "Mean age by user, in slots (requests dropped)"
    if len(shown) < len(results[0].buffers):
        title += f": the {len(shown)} oldest of {len(results[0].buffers):,}. --json has them all"
    return Grid(title, ["network", "user", *comparison.results], rows, labels=2)


def series_grid(points: Sequence[Comparison], by: str) -> Grid:
    """`by` is "capacity" or "scale"."""
    rows = [
        [
            str(getattr(point, by)),
            figure(point.lower_bound),
            *(f"{figure(each.objective)} ({each.drop_rate:.0%})" for each in point.results.values()),
        ]
        for point in points
    ]
    title = f"Weighted age{' per request' * bool(points[0].sessions)} by {by} (requests dropped)"
    return Grid(title, [by, "bound", *points[0].results], rows)


def oldest_users(comparison: Comparison, limit: int) -> list[int]:
    """The buffers with the highest age under any policy, in their own order."""
    age = np.max([result.age for result in comparison.results.values()], axis=0)
    return sorted(np.argsort(-age, kind="stable")[:limit].tolist())


def figure(value: float | None) -> str:
    if value is None:
        return "-"
    if value >= 1000:
        return f"{value:,.0f}"
    return f"{value:.2f}" if value >= 0.1 or value <= 0 else f"{value:.2g}"
