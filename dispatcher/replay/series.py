"""The same study at several capacities or scales."""

from collections.abc import Iterable
from dataclasses import replace

from dispatcher.replay.study import Comparison, Progress, Study

_FEWEST_SLOTS = 4000


def sweep_capacity(
    study: Study, done: Comparison, capacities: Iterable[int], progress: Progress
) -> list[Comparison]:
    """`done` is the study's own result, which is not run again."""
    return [
        done
        if capacity == done.capacity
        else study.with_capacity(capacity).run(_within(f"capacity {capacity}", progress))
        for capacity in capacities
    ]


def sweep_scale(study: Study, scales: Iterable[int], slots: int, progress: Progress) -> list[Comparison]:
    """`slots` is for scale 1. A larger system averages over its copies, so it needs fewer."""
    return [
        replace(study, scale=scale, slots=max(slots // scale, min(slots, _FEWEST_SLOTS))).run(
            _within(f"scale {scale}", progress)
        )
        for scale in scales
    ]


def _within(label: str, progress: Progress) -> Progress:
    return lambda what, done: progress(f"{label}, {what}", done)
