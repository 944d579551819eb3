"""Every index of the paper's first network, ages 0 to 200, starting from its pmf."""

import markovianbandit
import numpy as np

from benchmarks.figures import show, timings, verdict
from policies.base import PolicySpec
from policies.learning import Learner
from policies.registry import build_policy
from policies.service import Service
from policies.system import NetworkSpec, SystemSpec, UserSpec
from policies.tables import index_table

PMF = [0.1, 0.2, 0.1, 0.1, 0.4, 0.1]
USERS = {"u1": UserSpec(2, 0.3), "u2": UserSpec(3, 0.4), "u3": UserSpec(1, 0.5)}
MAX_AGE = 200


def our_tables(spec):
    service = Service.from_pmf(PMF)
    system = Learner().system(SystemSpec(2, {"n1": NetworkSpec(2, service, USERS)}))
    policy = build_policy(spec, system)
    return [index_table(policy, profile, service, MAX_AGE).score for profile in system.buffers.values()]


def bandit(user):
    """The same arm as a Markov chain, cut off at MAX_AGE. The last state is the empty buffer."""
    states = [(age, done) for age in range(MAX_AGE + 1) for done in range(min(age + 1, len(PMF)))]
    number = {state: position for position, state in enumerate(states)}
    passive, active = np.zeros((2, len(states) + 1, len(states) + 1))
    for position, (age, done) in enumerate(states):
        older, hazard = min(age + 1, MAX_AGE), PMF[done] / sum(PMF[done:])
        passive[position, number[older, done]] = 1
        active[position, [0, -1]] = hazard * user.arrival, hazard * (1 - user.arrival)
        if done + 1 < len(PMF):
            active[position, number[older, done + 1]] = 1 - hazard
    passive[-1, [0, -1]] = active[-1, [0, -1]] = user.arrival, 1 - user.arrival
    reward = -user.weight * np.array([*(age for age, _ in states), 0.0])
    return passive, active, reward, reward


def library_tables(chains):
    arms = [markovianbandit.restless_bandit_from_P0P1_R0R1(*chain) for chain in chains]
    return [arm.whittle_indices(check_indexability=False, discount=1 - 1e-6)[:-1] for arm in arms]


def main():
    chains = [bandit(user) for user in USERS.values()]
    closed, iterative = PolicySpec(), PolicySpec(method="iterative", y_max=MAX_AGE)
    theirs = np.array(library_tables(chains))  # also compiles it
    np.seterr(all="warn")  # importing the library made these raise
    exact = np.array(our_tables(closed))
    young = slice(exact.shape[1] // 3)  # its truncation distorts the older ages
    show(
        "largest relative difference from the library, ages < 67",
        [abs(theirs / exact - 1)[:, young].max()],
        "",
    )
    ours = show("closed form", timings(lambda: our_tables(closed), 200), "ms", 1e3)
    others = [
        show("markovianbandit-pkg", timings(lambda: library_tables(chains), 3), "ms", 1e3),
        show("method: iterative", timings(lambda: our_tables(iterative), 3), "ms", 1e3),
    ]
    verdict("1,000× the faster", f"{min(others) / ours:,.0f}×", min(others) >= 1000 * ours)


if __name__ == "__main__":
    main()
