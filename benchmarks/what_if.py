"""How near the replay of an export comes to live runs on simulated engines.

Questions go to a fast engine and a slow one. Sessions go to two engines that are short of cache, and the
replay must also foretell a second live run, with four times the cache.
"""

import tempfile

from benchmarks.figures import show, verdict
from tests.support import what_if

UNEVEN = [
    {"step": 0.02, "per_token": 0.0001, "per_context": 0.0000002},
    {"step": 0.05, "per_token": 0.00025, "per_context": 0.0000005},
]
SMALL = {"step": 0.03, "per_token": 0.0005, "per_context": 0, "memory_tokens": 10_000, "cache_tokens": 10_000}


def live(folder, engines, load, seed):
    return what_if.age_per_request(what_if.live_run(folder, engines, load, seed))


def replayed(folder, *options):
    return what_if.replayed(folder, *options)["weighted_age_per_request"]


def compare(seed):
    """By case, the weighted age per request live and replayed."""
    with tempfile.TemporaryDirectory() as folder:
        yield "questions", live(folder, UNEVEN, what_if.questions(300, seconds=30), seed), replayed(folder)
    load = what_if.sessions(12, calls=10)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as other:
        yield "sessions", live(folder, [SMALL] * 2, load, seed), replayed(folder)
        larger = [SMALL | {"cache_tokens": 4 * SMALL["cache_tokens"]}] * 2
        yield "sessions, with more cache", live(other, larger, load, seed), replayed(folder, "--cache", "4x")


def main():
    ratios = {}
    for seed in range(3):
        for case, in_life, in_replay in compare(seed):
            show(f"seed {seed}, {case}: live", [in_life], "s²")
            show("replayed", [in_replay], "s²")
            ratios.setdefault(case, []).append(in_replay / in_life)
    for case, each in ratios.items():
        show(f"{case}: replayed over live", each, "")
        worst = max(abs(ratio - 1) for ratio in each)
        verdict("within 15%", f"at most {worst:.0%}", worst <= 0.15)


if __name__ == "__main__":
    main()
