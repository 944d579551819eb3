"""Finds knobs by simulation: an evolution strategy, a race among its findings, and a trial against WIMWF."""

from itertools import product

import numpy as np

from policies.arrays import Floats
from policies.base import Policy
from policies.batch_simulator.plan import settling_time
from policies.tuned import HIGHEST, LOWEST, Knobs, Tuned
from policies.tuning.model import Model
from policies.tuning.trials import Spend, Trials

_GENERATIONS = 20
_STARTS = np.array(
    [
        Knobs(gittins=gittins, horizon=horizon, variance=variance, stay=stay)
        for gittins, horizon, variance, stay in product((0, 0.3, 0.6, 1), (1, 0.4), (1, 0), (0, 0.5))
    ]
)
_LANES = len(_STARTS)
_FIRST_SPREAD = np.array(Knobs(0.3, 0.4, 0.5, 0.25, 0.7, 0.35, 0.15, 0.2, 0.2))
_NARROWING = 0.5  # of the spread, by the last generation
_INHERITANCE = np.log(_LANES / 2 + 0.5) - np.log(np.arange(1, _LANES // 2 + 1))  # by rank
_TRIAL_REPLICATIONS = 12


def evolve(model: Model, *, budget: int, seed: int, spend: Spend) -> Floats:
    """Candidates, as rows of knobs."""
    settling = settling_time(model.system)
    rounds = _GENERATIONS + 1
    trials = Trials(
        model,
        lanes=_LANES,
        replications=1,
        slots=rounds * settling // 2,
        budget=budget,
        seed=seed,
        spend=spend,
    )
    family = Tuned(model.system.services, Knobs())
    slots = trials.slots // rounds

    def ranked(population: Floats, *, warmup: int, slots: int) -> Floats:
        ages = trials.run(_side_by_side(family, population, trials), warmup=warmup, slots=slots)
        best_first: Floats = population[np.argsort(ages.mean(axis=1), kind="stable")]
        return best_first

    means = [ranked(_STARTS, warmup=min(settling // 2, slots), slots=2 * slots)[:3].mean(axis=0)]
    random = np.random.default_rng(seed)
    for narrowing in np.geomspace(1, _NARROWING, _GENERATIONS - 1):
        steps = random.standard_normal((_LANES // 2, len(_FIRST_SPREAD))) * _FIRST_SPREAD * narrowing
        population = np.clip(means[-1] + np.vstack([steps, -steps]), np.array(LOWEST), np.array(HIGHEST))
        # Each lane goes on from where the last generation left it, so it needs little warm-up.
        parents = ranked(population, warmup=min(settling // 10, slots // 4), slots=slots)[: len(_INHERITANCE)]
        means.append(np.average(parents, axis=0, weights=_INHERITANCE))

    # Averages shed the noise of single generations. A larger system often wants less of the change.
    late, later = np.mean(means[-12:], axis=0), np.mean(means[-4:], axis=0)
    return np.array([later, late, (late + np.array(Knobs())) / 2])


def race(model: Model, candidates: Floats, *, budget: int, seed: int, spend: Spend) -> Knobs:
    trials, warmup = _settled_trials(model, len(candidates), 1, budget, seed, spend)
    policy = _side_by_side(Tuned(model.system.services, Knobs()), candidates, trials)
    ages = trials.run(policy, warmup=warmup, slots=trials.slots)
    return Knobs(*candidates[ages.mean(axis=1).argmin()].round(3).tolist())


def trial(model: Model, policy: Policy, *, budget: int, seed: int, spend: Spend) -> Floats:
    """The weighted age in each replication."""
    trials, warmup = _settled_trials(model, 1, _TRIAL_REPLICATIONS, budget, seed, spend)
    return trials.run(policy, warmup=warmup, slots=trials.slots).ravel()


def _settled_trials(
    model: Model, lanes: int, replications: int, budget: int, seed: int, spend: Spend
) -> tuple[Trials, int]:
    warmup = settling_time(model.system) // 2
    trials = Trials(
        model, lanes=lanes, replications=replications, slots=5 * warmup, budget=budget, seed=seed, spend=spend
    )
    return trials, min(warmup, trials.slots // 2)


def _side_by_side(family: Tuned, population: Floats, trials: Trials) -> Tuned:
    return family.with_knobs(Knobs(*np.repeat(population.T, trials.replications, axis=1)))
