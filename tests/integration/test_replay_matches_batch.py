"""The real core and the batch simulator, given the same draws, serve the same jobs in every slot."""

from dataclasses import replace

import numpy as np
import pytest

from dispatcher.config.daemon import Config
from dispatcher.config.loader import load
from dispatcher.config.system import system_spec
from dispatcher.core import invariants
from dispatcher.core.scheduler import Scheduler
from dispatcher.replay import planner
from dispatcher.replay.driver import run_core
from dispatcher.replay.workload import scaled, synthetic
from policies import tuned
from policies.base import Guards, PolicySpec
from policies.batch_simulator import Batch, Draws
from policies.learning import Learner
from policies.registry import build_policy
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec
from tests.support.programs import ROOT

POLICIES = ["mwl", "mwh", "ngm", "whittle", "wimwf", "tuned", "fifo", "round-robin"]
GUARDS = {
    "unguarded": Guards(),
    "min_run": Guards(min_run=3),
    "margin": Guards(margin=0.4),
    "max_wait": Guards(max_wait=4),
    "all guards": Guards(2, 0.2, 6),
}
KNOBS = tuned.Knobs(gittins=0.8, residual=0.5, stay=0.1)._asdict()


def tuning_for(system):
    return {"version": tuned.VERSION, "layout": tuned.layout(system), "knobs": KNOBS}


@pytest.fixture(autouse=True)
def fixed_tuning(monkeypatch):
    """A search takes seconds, and might keep WIMWF, which is tested already."""
    monkeypatch.setattr(planner, "tune", lambda system, *_, **__: tuning_for(system))


def scenario(name, resume_cost=0.0):
    spec = system_spec(load(ROOT / "examples" / "scenarios" / f"{name}.yaml", Config))
    networks = {name: replace(network, resume_cost=resume_cost) for name, network in spec.networks.items()}
    return SystemSpec(spec.capacity, networks)


def assert_same_run(spec, name, guards, slots, seed=1, scale=1, warmup=20):
    system = Learner().system(spec)
    policy = build_policy(PolicySpec(name, tuning=tuning_for(system)), system)
    batch = Batch(system, policy, Draws(system, replications=1, seed=seed, scale=scale), guards=guards)
    steps = [batch.step() for _ in range(warmup + slots)]
    workload = synthetic(system, slots=slots, seed=seed, scale=scale, warmup=warmup)
    core = run_core(planner.Planner(scaled(spec, scale), PolicySpec(name), guards), workload)

    served = np.zeros((len(steps), len(system.buffers) * scale), dtype=bool)
    for buffer, start, _, end, _ in core.stints:
        served[start:end, buffer] = True
    differing = np.flatnonzero((served != [step.served[:, 0] for step in steps]).any(axis=1))
    assert not len(differing), f"first differs in slot {differing[0]}"

    measured = steps[warmup:]
    age = np.mean([step.age.reshape(scale, -1) for step in measured], axis=(0, 1))
    assert core.age == pytest.approx(age)
    assert core.weighted_age == pytest.approx(system.weight @ age)
    assert core.dropped.sum() == sum(step.dropped.sum() for step in measured)
    assert core.preemptions == sum(step.preempted.sum() for step in measured)
    assert core.busy == sum(step.served.sum() for step in measured)
    assert core.resuming == sum(step.stalled.sum() for step in measured if step.stalled is not None)
    times = np.concatenate([step.age.ravel()[step.finished] + 1 for step in measured])
    assert core.completion_times.tolist() == np.bincount(times).tolist()
    return core


@pytest.mark.parametrize("resume_cost", [0.0, 1.3])
@pytest.mark.parametrize("guards", GUARDS)
@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_decides_alike(policy, guards, resume_cost):
    spec = scenario("paper-geometric" if policy == "whittle" else "paper-general", resume_cost)
    assert assert_same_run(spec, policy, GUARDS[guards], slots=150).completed.sum() > 20


@pytest.mark.parametrize("policy", ["wimwf", "ngm", "fifo"])
def test_copies_of_a_system_decide_alike(policy):
    spec = scenario("paper-general", 0.4)
    assert_same_run(spec, policy, Guards(), slots=100, scale=3)


@pytest.mark.parametrize("seed", range(28))
def test_random_systems_decide_alike(seed):
    """Some are nearly idle, so that the core skips slots, and in some a network's capacity binds."""
    random = np.random.default_rng(seed)
    busiest = random.choice([0.03, 0.2, 0.9])
    networks = {
        f"n{number}": NetworkSpec(
            capacity=int(random.integers(1, 4)),
            service=Service.from_pmf(random.dirichlet(np.full(random.integers(1, 12), 0.5))),
            users={
                f"u{user}": UserSpec(float(random.integers(1, 6)), random.uniform(0.01, busiest))
                for user in range(random.integers(1, 6))
            },
            resume_cost=random.choice([0, 0, 0.3, 2.5]),
        )
        for number in range(random.integers(1, 4))
    }
    general = [name for name in POLICIES if name != "whittle"]
    guards = list(GUARDS.values())[seed % len(GUARDS)]
    spec = SystemSpec(int(random.integers(1, 6)), networks)
    assert_same_run(spec, general[seed % len(general)], guards, slots=300, seed=seed)


def test_with_a_backlog_the_age_is_the_one_that_the_daemon_would_export(monkeypatch):
    charged, tick = [], Scheduler.tick

    def watched_tick(core, now):
        invariants.check(core)
        charged.append(tick(core, now))

    monkeypatch.setattr(Scheduler, "tick", watched_tick)
    spec = scenario("paper-general", 0.6)
    spec = SystemSpec(2, {name: replace(network, backlog=3) for name, network in spec.networks.items()})
    workload = synthetic(Learner().system(spec), slots=200, seed=0, warmup=30)
    result = run_core(planner.Planner(spec, PolicySpec("wimwf"), Guards()), workload)
    assert result.weighted_age == pytest.approx(np.mean(charged[-200:]))
