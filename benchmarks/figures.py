"""Timing, and printing figures with their spread."""

import statistics
import time


def timings(action, runs):
    """Seconds for each of `runs` calls."""
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - began)
    return seconds


def show(label, values, unit, scale=1):
    """Print the median and the range of several runs, and return the median."""
    median = statistics.median(values)
    spread = f"({_number(min(values) * scale)} to {_number(max(values) * scale)}, {len(values)} runs)"
    print(
        f"  {label:58}{_number(median * scale):>10} {unit:8} {spread if len(values) > 1 else ''}", flush=True
    )
    return median


def verdict(target, figure, met):
    print(f"  => {target}: {figure}, {'met' if met else 'MISSED'}", flush=True)


def _number(value):
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
