"""The plots of the report and of the paper's figures. Needs matplotlib."""

import io
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    NullLocator,
    PercentFormatter,
)

from dispatcher.common.printable import printable
from dispatcher.replay.result import Result, Stint
from dispatcher.replay.study import Comparison
from dispatcher.replay.tables import figure, oldest_users

_INK, _MUTED, _GRID = "#1f2933", "#616e7c", "#e4e7eb"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_LOOKS = {
    "wimwf": ("#0072b2", "o"),
    "whittle": ("#56b4e9", "h"),
    "tuned": ("#009e73", "D"),
    "priced": ("#009e73", "o"),
    "direct-lmetric": ("#e69f00", "^"),
    "direct-prefix": ("#cc79a7", "v"),
    "direct-least-open": ("#52606d", "P"),
    "direct-round-robin": ("#9aa5b1", "X"),
    "ngm": ("#d55e00", "s"),
    "mwh": ("#e69f00", "^"),
    "mwl": ("#cc79a7", "v"),
    "fifo": ("#52606d", "P"),
    "round-robin": ("#9aa5b1", "X"),
}
_PLUGIN_LOOK = "#6a3d9a", "*"
_STYLE: Any = {
    "font.size": 10,
    "text.parse_math": False,  # a "$" in a user's name is a dollar
    "text.usetex": False,
    "text.color": _INK,
    "axes.labelcolor": _MUTED,
    "axes.edgecolor": _GRID,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "grid.color": _GRID,
    "xtick.color": _GRID,
    "ytick.color": _GRID,
    "xtick.labelcolor": _INK,
    "ytick.labelcolor": _INK,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",  # the viewer's fonts cover more scripts than matplotlib's
    "svg.hashsalt": "replay",  # the same run draws the same bytes
}
_WIDTH = 9.6  # inches
_LOG_ABOVE = 20  # the ratio of the largest value to the smallest
_CUT_ABOVE = 6  # the same ratio, where bars are drawn to scale
_USERS = 24
_TIMELINE_SLOTS, _TIMELINE_USERS = 100, 20


def style() -> Any:
    """A context in which to draw and render."""
    return matplotlib.rc_context(_STYLE)


def render(drawing: Figure, kind: str) -> bytes:
    """`kind` is svg, png or pdf."""
    data = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        drawing.savefig(data, format=kind, dpi=160, metadata=undated)
    return data.getvalue()


def engines(comparison: Comparison) -> Figure:
    """The weighted age, beside what a policy may have paid for it."""
    ranked = sorted(comparison.results.items(), key=lambda item: item[1].objective)
    names, runs = [name for name, _ in ranked], [result.engines for _, result in ranked if result.engines]
    if comparison.sessions:
        panels = {
            "weighted age per request, s²": [run.weighted_age_per_request for run in runs],
            "session wait, s": [run.session_wait_mean or 0.0 for run in runs],
        }
    else:
        panels = {
            "weighted age, s": [run.weighted_age_seconds for run in runs],
            "first token, p50, s": [run.first_token_p50 for run in runs],
        }
    panels |= {
        "completion, p99, s": [run.completion_p99_seconds for run in runs],
        "cache hits, %": [100 * run.cache_hits for run in runs],
    }
    drawing = Figure((_WIDTH, 1.0 + 0.36 * len(names)))
    row = drawing.subplots(1, len(panels), sharey=True, width_ratios=(2, 1, 1, 1))
    for axes, (label, values) in zip(row, panels.items(), strict=True):
        # One router that falls far behind would flatten the rest, so its bar is cut off.
        end = min(max(values), _CUT_ABOVE * min(values) or max(values)) or 1.0
        colours = [_look(name)["color"] for name in names]
        bars = axes.barh(range(len(names)), [min(value, end) for value in values], 0.62, color=colours)
        axes.bar_label(bars, [figure(value) + " (cut)" * (value > end) for value in values], padding=4)
        axes.set(xlabel=label, xlim=(0, 1.6 * end), xticks=[])
    row[0].set_yticks(range(len(names)), map(_label, names))
    row[0].invert_yaxis()
    return drawing


def policies(comparison: Comparison) -> Figure:
    ranked = sorted(comparison.results.items(), key=lambda item: item[1].weighted_age)
    names, ages = [name for name, _ in ranked], [result.weighted_age for _, result in ranked]
    errors = [result.ci95 or 0 for _, result in ranked]
    colours, rows = [_look(name)["color"] for name in names], range(len(names))
    drawing = Figure((_WIDTH, 1.1 + 0.36 * len(names)))
    left, right = drawing.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    bars = left.barh(rows, ages, 0.62, color=colours, xerr=errors, error_kw={"ecolor": _INK, "lw": 1})
    left.bar_label(bars, list(map(figure, ages)), padding=5, bbox={"fc": "white", "ec": "none", "pad": 1})
    left.axvline(
        comparison.lower_bound or 0,
        color=_INK,
        ls="--",
        lw=1.2,
        label=f"lower bound, {figure(comparison.lower_bound)}",
    )
    left.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    left.set_yticks(rows, map(_label, names))
    left.invert_yaxis()
    left.margins(x=0.12)
    _age_axis(left, "x", ages)
    drops = [result.drop_rate for _, result in ranked]
    right.bar_label(
        right.barh(rows, drops, 0.62, color=colours), [f"{drop:.1%}" for drop in drops], padding=4
    )
    right.set(xlabel="requests dropped", xlim=(0, max(*drops, 0.01) * 1.4), xticks=[])
    return drawing


def users(comparison: Comparison) -> Figure:
    shown = oldest_users(comparison, _USERS)
    drawing = Figure((_WIDTH, 1.3 + 0.27 * len(shown)))
    axes, rows = drawing.subplots(), np.arange(len(shown))
    offsets = np.linspace(-0.25, 0.25, len(comparison.results) + 2)[1:-1]
    for offset, (name, result) in zip(offsets, comparison.results.items(), strict=True):
        axes.plot(result.age[shown], rows + offset, ls="", ms=6, clip_on=False, **_look(name))
        axes.set_yticks(rows, [_buffer(result, at) for at in shown])
    axes.set_ylim(len(shown) - 0.5, -0.5)
    axes.grid()
    ages = [age for result in comparison.results.values() for age in result.age[shown].tolist()]
    _age_axis(axes, "x", ages, "mean age")
    if axes.get_xscale() == "linear":
        axes.set_xlim(left=0)
    _legend(drawing, axes)
    return drawing


def scaling(points: Sequence[Comparison], title: str = "") -> Figure:
    drawing = Figure((6.4, 4.8) if title else (_WIDTH, 3.8))
    axes, scales = drawing.subplots(), [point.scale for point in points]
    _ages(axes, scales, points, "weighted age ÷ scale")
    axes.set(xscale="log", xlabel="scale: copies of the system", title=title)
    axes.set_xticks(scales, map(str, scales))
    axes.xaxis.set_minor_locator(NullLocator())
    if title:
        axes.legend()
    else:
        _legend(drawing, axes)
    return drawing


def capacity(points: Sequence[Comparison]) -> Figure:
    drawing = Figure((_WIDTH, 3.8))
    (left, right), capacities = drawing.subplots(1, 2), [point.capacity for point in points]
    _ages(left, capacities, points, "weighted age")
    for name in points[0].results:
        right.plot(capacities, [point.results[name].drop_rate for point in points], ms=5, **_look(name))
    right.set(ylabel="requests dropped", ylim=(0, max(right.get_ylim()[1], 0.01) * 1.05))
    right.yaxis.set_major_formatter(PercentFormatter(1))
    right.grid(axis="y")
    for axes in (left, right):
        axes.set_xlabel("capacity")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _legend(drawing, left)
    return drawing


def timeline(name: str, result: Result) -> Figure:
    """The stretch with the most preemptions, or else with the most starts."""
    assert result.stints is not None
    stints = result.stints[result.stints[:, 0] < len(result.buffers)]
    events = stints[stints[:, 4] > 0, 3] if stints[:, 4].any() else stints[:, 1]
    windows, counts = np.unique(events // _TIMELINE_SLOTS, return_counts=True)
    first = int(windows[counts.argmax()]) * _TIMELINE_SLOTS if len(windows) else 0
    last = first + _TIMELINE_SLOTS
    seen = stints[(stints[:, 3] >= first) & (stints[:, 1] < last)]
    interest = np.bincount(seen[:, 0], 1 + 100 * seen[:, 4], len(result.buffers))
    shown = sorted(
        at for at in np.argsort(-interest, kind="stable")[:_TIMELINE_USERS].tolist() if interest[at]
    )

    drawing = Figure((_WIDTH, 1.3 + 0.27 * len(shown)))
    axes, colour = drawing.subplots(), _look(name)["color"]
    for stint in (Stint(*row) for row in seen.tolist() if row[0] in shown):
        row = shown.index(stint.buffer)
        spans = (
            (stint.start, stint.works_from - stint.start),
            (stint.works_from, stint.end - stint.works_from),
        )
        axes.broken_barh(spans, (row - 0.3, 0.6), facecolors=("#cbd2d9", colour), edgecolor="white", lw=0.6)
        if stint.preempted:
            axes.plot(stint.end, row, "x", color="#c81e1e", ms=7, mew=2)
    axes.set_yticks(range(len(shown)), [_buffer(result, at) for at in shown])
    axes.set(xlim=(first, last), ylim=(max(len(shown), 1) - 0.5, -0.5), xlabel="slot")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    axes.grid(axis="y")
    keys = [
        Patch(color=colour, label="in service"),
        Line2D([], [], ls="", marker="x", color="#c81e1e", mew=2, label="preempted"),
    ]
    resuming = [Patch(color="#cbd2d9", label="resuming")] if result.resuming else []
    drawing.legend(handles=[*keys, *resuming], loc="outside upper right", ncols=3)
    return drawing


def _ages(axes: Axes, positions: Sequence[int], points: Sequence[Comparison], label: str) -> None:
    for name in points[0].results:
        results = [point.results[name] for point in points]
        ages, errors = [each.weighted_age for each in results], [each.ci95 or 0 for each in results]
        look = _look(name)
        axes.plot(positions, ages, ms=5, **look)
        axes.errorbar(positions, ages, errors, fmt="none", ecolor=look["color"], lw=1)
    axes.plot(
        positions,
        [point.lower_bound or 0 for point in points],
        color=_INK,
        ls="--",
        lw=1.2,
        label="lower bound",
    )
    axes.grid(axis="y")
    _age_axis(axes, "y", [each.weighted_age for point in points for each in point.results.values()], label)


def _age_axis(axes: Axes, side: str, ages: Iterable[float], label: str = "weighted age") -> None:
    """Logarithmic where one starving policy would flatten the rest."""
    positive = [age for age in ages if age > 0]
    wide = bool(positive) and max(positive) > _LOG_ABOVE * min(positive)
    axes.set(**{f"{side}label": f"{label}, slots" + " (log scale)" * wide})
    if wide:
        axes.set(**{f"{side}scale": "log"})
        axis = axes.xaxis if side == "x" else axes.yaxis
        axis.set_major_locator(LogLocator(subs=(1, 3) if max(positive) < 1e4 * min(positive) else (1,)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axis.set_minor_formatter(NullFormatter())


def _legend(drawing: Figure, axes: Axes) -> None:
    drawing.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper right",
        ncols=9,
        columnspacing=1,
        handletextpad=0.4,
        handlelength=1.6,
    )


def _look(policy: str) -> dict[str, Any]:
    colour, marker = _LOOKS.get(policy, _PLUGIN_LOOK)
    return {"color": colour, "marker": marker, "label": _label(policy)}


def _buffer(result: Result, at: int) -> str:
    return " / ".join(map(_label, result.buffers[at]))


def _label(name: str) -> str:
    name = printable(name)
    return name if len(name) <= 20 else name[:19] + "…"
