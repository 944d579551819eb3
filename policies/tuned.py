"""The `tuned` policy: a family of indices around WIMWF.

A job has age a, processed slots x, weight w and arrival chance p. Its size Y has the mean residual m(x) and
the Gittins index G(x). The other names are `Knobs`.

    θ = a + E[Y] · exp(head_start) · (m(x) / E[Y])^residual
    H = (θ + 1) / 2 + exp(idle) · (1 − p) / p
    U = θ · (E[Y] · G(x))^gittins
    score = max(U − variance · Var[Y] / (2H), U / 100) · H^horizon · w^weight / E[Y]^size

A running job's score is multiplied by exp(stay). With the default knobs, this is WIMWF's index without its
rounding to whole slots. G and m are positive and come from finite tables, so for large ages every score lies
between two multiples of a^(1 + horizon). `docs/concepts/tuned.md` shows from this that no job starves.

A job with a size limit, such as `max_tokens`, is scored as if Y were cut off there.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from policies.arrays import Floats, Ints
from policies.base import Jobs, Policy, PolicySpec
from policies.blocks import in_blocks
from policies.gittins import gittins_index
from policies.lookup import TabledPolicy
from policies.service import Service
from policies.system import System
from policies.whittle import Wimwf

VERSION = 1  # of what the knobs mean


class Knobs(NamedTuple):
    """The defaults are WIMWF. None has a unit, so they outlast changes of load, users and slot length.

    Each comment says what a higher value favours. The search passes arrays, a value for each replication.
    """

    gittins: float | Floats = 0.0  # jobs that are likely to finish soon
    residual: float | Floats = 1.0  # jobs with much work left
    head_start: float | Floats = 0.0  # young jobs
    horizon: float | Floats = 1.0  # old jobs; at 0 the score is linear in age, as in the generalised cμ rule
    idle: float | Floats = 0.0  # users who seldom ask
    variance: float | Floats = 1.0  # networks whose sizes vary little
    weight: float | Floats = 1.0  # heavy users
    size: float | Floats = 1.0  # networks and users with short jobs
    stay: float | Floats = 0.0  # the running job


# Anywhere within these, a waiting job's score grows without bound.
LOWEST = Knobs(-0.5, -1.0, -2.0, 0.0, -3.0, 0.0, 0.3, 0.0, -0.5)
HIGHEST = Knobs(2.5, 2.0, 2.0, 2.0, 3.0, 1.5, 2.5, 2.5, 3.0)

_FLOOR = 0.01  # the share of a score that the variance term can't take away
_TINY = 1e-12
_MAX_LOG = 80.0  # exp overflows at 88

_Singles = NDArray[np.float32]


class Tuned(TabledPolicy):
    """Works in single precision, where numpy's exp and log are several times faster."""

    weighs = True

    def __init__(self, services: Sequence[Service], knobs: Knobs) -> None:
        super().__init__(services)
        self._knobs = [_single(knob) for knob in knobs]
        # Both are measured against an average job of the same service.
        self._log_gittins = _log(self.table.join(gittins_index(each) * each.mean for each in services))
        self._log_residual = _log(self.table.join(each.residual / each.mean for each in services))

    def with_knobs(self, knobs: Knobs) -> Self:
        """A sibling that shares the tables."""
        sibling = copy(self)
        sibling._knobs = [_single(knob) for knob in knobs]
        return sibling

    def score(self, jobs: Jobs) -> Floats:
        return in_blocks(self._score, jobs)

    def _score(self, jobs: Jobs) -> Floats:
        gittins, residual, head_start, reach, idle, variance, weight, size, stay = self._knobs
        mean = self.table.mean(jobs.service)
        half_variance = _single(self.table.pairs(jobs.service) - mean * (mean - 1) / 2)
        log_gittins, log_residual = self._outlook(jobs)

        theta = _single(jobs.age) + _single(mean) * np.exp(head_start + residual * log_residual)
        horizon = 0.5 * (theta + 1) + np.exp(idle) * _single(1 / np.maximum(jobs.arrival, _TINY) - 1)
        urgency = theta * np.exp(gittins * log_gittins)
        urgency = np.maximum(urgency - variance * half_variance / horizon, _FLOOR * urgency)
        boost = reach * np.log(horizon) + weight * _log(jobs.weight) - size * _log(mean) + stay * jobs.running
        score: Floats = urgency.astype(np.float64) * np.exp(boost.clip(-_MAX_LOG, _MAX_LOG))
        return score

    def _outlook(self, jobs: Jobs) -> tuple[_Singles, _Singles]:
        position = self.table.position(jobs.service, jobs.processed)
        log_gittins = self._log_gittins.take(position)
        if jobs.limit is None:
            return log_gittins, self._log_residual.take(position)
        # A job that has outrun its limit was wrong about it.
        limit = jobs.limit * (jobs.limit > jobs.processed)
        residual = self.table.limited_residual(jobs.service, jobs.processed, limit)
        log_residual = _log(residual / self.table.mean(jobs.service))
        # A limit adds one way to beat the plain index: running all the way to it.
        return np.maximum(log_gittins, -log_residual), log_residual


def _single(values: float | Floats | Ints) -> _Singles:
    return np.asarray(values, dtype=np.float32)


def _log(values: float | Floats) -> _Singles:
    return np.log(_single(np.minimum(np.maximum(values, _TINY), 1 / _TINY)))


def build(spec: PolicySpec, system: System) -> Policy:
    """WIMWF, unless `spec.tuning` holds knobs that were found for these networks and capacities."""
    knobs = _knobs(spec.tuning, system)
    return Wimwf(system.services) if knobs is None else Tuned(system.services, knobs)


def layout(system: System) -> dict[str, Any]:
    """What must stay the same for a tuning to hold. Users and estimates may change."""
    networks = {name: network.capacity for name, network in system.spec.networks.items()}
    return {"capacity": system.capacity, "networks": networks}


def _knobs(tuning: Mapping[str, Any] | None, system: System) -> Knobs | None:
    if not isinstance(tuning, Mapping):
        return None
    if tuning.get("version") != VERSION or tuning.get("layout") != layout(system):
        return None
    try:
        values = [float(tuning["knobs"][name]) for name in Knobs._fields]
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    in_range = np.array_equal(np.clip(values, np.array(LOWEST), np.array(HIGHEST)), values)
    return Knobs(*values) if in_range else None
