"""Fits a simulated engine's `step`, `per_token` and `per_context` to what a machine served."""

from typing import NamedTuple

import numpy as np

from dispatcher.config.network import SimulatedEngine
from dispatcher.fitting.served import Served
from policies.arrays import Floats, Ints

_USUAL = SimulatedEngine()
# The first three are an engine's pace. The last is the delay in reporting a first token.
_USUAL_PACE = np.array([_USUAL.step, _USUAL.per_token, _USUAL.per_context, 0.005])
_PRIOR_SECONDS = 0.002  # the weight of the usual proportions, which settle what the traffic leaves open
_ROUNDS = 6
_INSTANT = 1e-6  # seconds


class Pace(NamedTuple):
    step: float
    per_token: float
    per_context: float
    error: float  # the median share by which the fit misses a job's time


def fit_pace(jobs: Served) -> Pace:
    """Least squares over the jobs' times, each against the work that the machine did meanwhile.

    That work depends on when the steps fell, which depends on the pace, so the two are found in turns.
    """
    uncached = np.maximum(jobs.prompt - jobs.cached, 1)
    # Where an answer wasn't streamed, only its whole time is known.
    streamed = (jobs.finished > jobs.first_token) | (jobs.output == 1)
    first = np.where(streamed, jobs.first_token, jobs.started + (jobs.finished - jobs.started) / 10)
    since = np.where(streamed, first, jobs.started)
    steps = jobs.output - streamed
    times = np.unique(np.concatenate([jobs.started, first, jobs.finished, first - _INSTANT]))
    start, begin, origin, end = (
        np.searchsorted(times, each) for each in (jobs.started, first, since, jobs.finished)
    )

    def during(low: Ints, high: Ints, amounts: Floats) -> Floats:
        """For each span between two times, the sum of the amounts of the jobs that cover it."""
        changes = np.bincount(low, amounts, len(times)) - np.bincount(high, amounts, len(times))
        return np.maximum(np.cumsum(changes)[:-1], 0)

    def total(values: Floats) -> Floats:
        sums = np.append(0, np.cumsum(values))
        return np.asarray(sums[end] - sums[origin])

    # A job that was paused wrote for only a part of its time. The others' gaps between tokens tell how much.
    gaps = (jobs.finished - since + _INSTANT) / np.maximum(steps, 1)
    running = np.where(jobs.paused, np.minimum(np.median(gaps[jobs.clean]) / gaps, 1), 1.0)
    writers = during(begin, end, running)
    context = during(begin, end, running * (jobs.prompt + jobs.output / 2))
    readers = during(start, begin, np.ones(len(first)))
    alone = np.maximum.reduceat(np.append(readers, 0), np.column_stack([start, begin]).ravel())[::2] < 1.5

    # A prompt that had no other before it shows how long reading takes. It waits for half a step first.
    chunks = np.ceil(uncached / _USUAL.chunk)
    beside = np.minimum(start, len(writers) - 1)
    chunks += (writers[beside] > 0.5) / 2
    reading = np.column_stack(
        [chunks, uncached + chunks * writers[beside], chunks * context[beside], np.ones(len(first))]
    )
    read, written = jobs.clean & streamed & alone, jobs.clean & (steps > 0)
    seconds = np.concatenate([(first - jobs.started)[read], (jobs.finished - since)[written]]) + _INSTANT

    pace = _USUAL_PACE
    for _ in range(_ROUNDS):
        tokens = np.diff(_read_by(times, jobs.started, first, uncached, pace[1]))
        stepped = np.maximum(np.diff(times) - pace[1] * tokens, np.diff(times) / 100)
        stepped /= pace[0] + pace[1] * writers + pace[2] * context
        share = steps / np.maximum(total(stepped), 1e-12)
        writing = [
            steps,
            share * total(stepped * writers) + total(tokens),
            share * total(stepped * context),
            0 * steps,
        ]
        work = np.concatenate([reading[read], np.column_stack(writing)[written]])
        # A stall, such as a model's loading, must not pass for the pace.
        ratios = work @ pace / seconds
        misses = abs(np.log(ratios / np.median(ratios)))
        pace = _least_squares(
            work, seconds, 1 / (1 + (misses / max(3 * float(np.median(misses)), 0.02)) ** 2)
        )
    step, per_token, per_context, _ = pace.tolist()
    return Pace(step, per_token, per_context, float(np.median(abs(work @ pace / seconds - 1))))


def _read_by(times: Floats, started: Floats, first: Floats, uncached: Floats, per_token: float) -> Floats:
    """The prompt tokens read by each time. Prompts are read in turn, each up to its first token."""
    order = np.argsort(first, kind="stable")
    ends, sums = first[order], np.cumsum(uncached[order])
    begins = np.maximum(
        np.maximum(started, first - uncached * per_token)[order], np.append(-np.inf, ends[:-1])
    )
    # Prompts that end in one step are all read before it ends.
    last = np.append(np.diff(ends) > _INSTANT, True)
    opening = np.append(True, last[:-1])
    knots = np.column_stack([np.minimum(begins[opening], ends[last] - _INSTANT), ends[last]]).ravel()
    amounts = np.column_stack([np.append(0, sums[last][:-1]), sums[last]]).ravel()
    return np.asarray(np.interp(times, knots, amounts))


def _least_squares(work: Floats, seconds: Floats, trust: Floats) -> Floats:
    """No part of the pace is negative, and the step is above 0."""
    usual = _USUAL_PACE * np.median(seconds / (work @ _USUAL_PACE))
    parts = work * usual
    weighted = parts.T * trust / np.maximum(seconds, seconds**2 / np.quantile(seconds, 0.9))
    products, moments = weighted @ parts, weighted @ seconds
    prior, pull = np.ones(4), np.full(4, _PRIOR_SECONDS)
    while (shares := np.linalg.solve(products + np.diag(pull), moments + pull * prior)).min() < 0:
        lowest = shares.argmin()
        if pull[lowest] > _PRIOR_SECONDS:
            break
        prior[lowest], pull[lowest] = 0.001, 1e12
    return np.asarray(np.maximum(shares, 0.001) * usual)
