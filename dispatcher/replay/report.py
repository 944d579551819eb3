"""One self-contained HTML page about a study. Needs matplotlib."""

import base64
from collections.abc import Sequence
from dataclasses import replace
from html import escape
from importlib.resources import files
from string import Template

from matplotlib.figure import Figure

from dispatcher.common.printable import printable
from dispatcher.replay import plots, tables
from dispatcher.replay.series import sweep_capacity, sweep_scale
from dispatcher.replay.study import Comparison, Progress, Study
from policies.system import SystemSpec

_EXTRA_SLOTS = 100_000  # at most, in each run that only the report needs
_TIMELINE_SLOTS = 1000
_SCALES = (1, 2, 5, 10)
_SCALED_BUFFERS = 1000  # at most, unless two copies have more
_USERS = 100


def report(
    name: str,
    slot: float,
    study: Study,
    comparison: Comparison,
    sweep: Sequence[Comparison],
    progress: Progress,
) -> str:
    sections = (
        _in_slots(study, comparison, sweep, progress)
        if study.why_no_engines
        else _on_engines(study, comparison, sweep)
    )
    page = Template(files("dispatcher.replay").joinpath("report.html").read_text(encoding="utf-8"))
    return page.substitute(
        name=_text(name),
        heading=_text(tables.heading(study, comparison, slot)),
        verdict=_verdict(comparison),
        sections="\n".join(sections),
    )


def _on_engines(study: Study, comparison: Comparison, sweep: Sequence[Comparison]) -> list[str]:
    with plots.style():
        return [
            _section(
                "Policies and routers",
                "Each met the same requests on the same engines. Lower is better, but for cache hits.",
                plots.engines(comparison),
                _table(tables.session_grid(comparison)) if comparison.sessions else "",
                _table(tables.policy_grid(comparison)),
                _table(tables.machine_grid(comparison)),
                _table(tables.series_grid(sweep, "capacity")) if sweep else "",
                _notes(study),
            ),
            _users(comparison),
        ]


def _users(comparison: Comparison) -> str:
    return _section(
        "Age by user",
        "Unweighted, and counted as 0 while the user has no job. The plot shows the oldest users.",
        plots.users(comparison),
        _folded(tables.user_grid(comparison, _USERS)),
    )


def _notes(study: Study) -> str:
    return "<ul>" + "".join(f"<li>{_text(note)}</li>" for note in study.notes()) + "</ul>"


def _in_slots(
    study: Study, comparison: Comparison, sweep: Sequence[Comparison], progress: Progress
) -> list[str]:
    """Runs whatever else the plots need: the scales, a timeline, and a sweep if there is none yet."""
    short = study if study.recording else replace(study, slots=min(study.length, _EXTRA_SLOTS))
    sweep = sweep or sweep_capacity(short, comparison, _capacities_near(comparison.capacity), progress)
    scaling = _scaling(short, progress)
    preempting = [policy for policy in study.policies if comparison.results[policy.name].preemptions]
    shown = (preempting or study.policies)[0]
    traced = comparison.results[shown.name]
    if traced.stints is None:
        sample = replace(study, policies=[shown], slots=_TIMELINE_SLOTS, scale=1, use_core=True)
        traced = sample.run(progress).results[shown.name]

    with plots.style():
        return [
            _section(
                "Policies against the bound",
                "Lower is better. Every policy met the same requests; whiskers are 95% confidence intervals.",
                plots.policies(comparison),
                _table(tables.policy_grid(comparison)),
                _notes(study),
            ),
            _section(
                "How many machines?",
                "Each network keeps its share of the capacity, rounded up. The bound is loose at small "
                "capacities and light loads.",
                plots.capacity(sweep),
                _table(tables.series_grid(sweep, "capacity")),
            ),
            _users(comparison),
            _section(
                "Scaling",
                "Copies of every network share a capacity that grows with them, and the bound tightens. "
                + _scaling_basis(study),
                plots.scaling(scaling),
                _folded(tables.series_grid(scaling, "scale")),
            ),
            _section(
                "Preemptions",
                f"The real scheduler under {shown.name}, in the stretch where it preempted most."
                if traced.preemptions
                else f"The real scheduler under {shown.name}, which preempted nothing here.",
                plots.timeline(shown.name, traced),
            ),
        ]


def _capacities_near(capacity: int) -> list[int]:
    near = {max(1, round(capacity * factor)) for factor in (0.5, 0.75, 1, 1.5, 2)}
    return sorted(near | {3, 4} if capacity <= 2 else near)


def _scaling(study: Study, progress: Progress) -> list[Comparison]:
    spec, buffers = study.model.spec, len(study.model.buffers)
    unit_buffers = {
        name: replace(
            network,
            backlog=0,
            parallel=1,
            users={user: given._replace(parallel=None) for user, given in network.users.items()},
            default_user=None,
        )
        for name, network in spec.networks.items()
    }
    model = Study(SystemSpec(spec.capacity, unit_buffers), study.policies, study.guards, seed=study.seed)
    scales = [scale for scale in _SCALES if scale <= 2 or scale * buffers <= _SCALED_BUFFERS]
    return sweep_scale(model, scales, min(study.slots or model.length, _EXTRA_SLOTS), progress)


def _scaling_basis(study: Study) -> str:
    if study.recording:
        return "This plot uses steady arrivals at the trace's mean rates, known parameters and no backlog."
    return "This plot uses known parameters and no backlog." if study.core_reason else ""


def _verdict(comparison: Comparison) -> str:
    (name, best), *others = sorted(comparison.results.items(), key=lambda item: item[1].objective)
    level = [
        other
        for other, result in others
        if not best.engines
        and result.weighted_age - best.weighted_age <= max(result.ci95 or 0, best.ci95 or 0)
    ]
    if comparison.sessions:
        unit = "seconds squared for each request"
    else:
        unit = "seconds" if best.engines else f"± {tables.figure(best.ci95)} slots"
    cards = [
        (
            "Lowest weighted age" if others else "Policy",
            name,
            f"within noise of {', '.join(level)}" if level else "",
        ),
        ("Weighted age", tables.figure(best.objective), unit),
        ("Requests dropped", f"{best.drop_rate:.1%}", "they found a full buffer"),
        ("Capacity in use", f"{best.use:.0%}", f"of {best.capacity}" + " engines" * bool(best.engines)),
    ]
    return "".join(
        f"<div><dt>{title}</dt><dd><b>{_text(value)}</b>{_text(remark)}</dd></div>"
        for title, value, remark in cards
    )


def _section(title: str, lead: str, drawing: Figure, *rest: str) -> str:
    # As an image, a plot can't run a script or clash with another's ids.
    svg = base64.b64encode(plots.render(drawing, "svg")).decode()
    image = f'<img alt="Plot: {title}" src="data:image/svg+xml;base64,{svg}">'
    return f"<section><h2>{title}</h2><p>{_text(lead)}</p>{image}{''.join(rest)}</section>"


def _table(grid: tables.Grid) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        kinds = ["name"] * grid.labels + ["figure"] * (len(cells) - grid.labels)
        return "".join(
            f'<{tag} class="{kind}">{_text(cell)}</{tag}>' for kind, cell in zip(kinds, cells, strict=True)
        )

    body = "".join(f"<tr>{row(cells, 'td')}</tr>\n" for cells in grid.rows)
    return (
        f'<div class="wide"><table><caption>{_text(grid.title)}</caption>'
        f"<thead><tr>{row(grid.columns, 'th')}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _folded(grid: tables.Grid) -> str:
    return f"<details><summary>Figures</summary>{_table(grid)}</details>"


def _text(text: str) -> str:
    return escape(printable(text))
