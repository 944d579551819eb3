"""Ordinary days on small fleets: the age per request under `priced`, over the better plain router's.

On one engine, that is the engine alone. A fleet whose engines differ tenfold in speed is compared with its
fastest engine alone instead. With no folder it replays `benchmarks.days`, and gives the median of the seeds.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

import yaml

from benchmarks import days
from benchmarks.clusters import figures
from benchmarks.figures import verdict

ROUTERS = "direct-least-open", "direct-prefix"
LIMIT, LIMIT_BESIDE_SLOW = 1.15, 1.5


def config(engines, folder):
    network = {"capacity": 1024, "parallel": 1024, "default_user": {}, "simulate": {"engines": engines}}
    path = Path(folder, "fleet.yaml")
    path.write_text(json.dumps({"slot": "500ms", "capacity": 1024, "networks": {"chat": network}}))
    return path


def baseline(engines):
    fastest, *_, slowest = sorted(engines * 2, key=lambda engine: float(engine["per_token"]))
    if float(slowest["per_token"]) < 10 * float(fastest["per_token"]):
        return engines
    return [fastest]


def with_outsider(engines):
    fastest = min(range(len(engines)), key=lambda at: engines[at]["per_token"])
    return [engine | days.OUTSIDER if at == fastest else dict(engine) for at, engine in enumerate(engines)]


def with_disks(engines):
    return [
        one | {"disk": {}} if one.get("slotted") or one.get("kind") == "llamacpp" else one for one in engines
    ]


def share(engines, trace, folder):
    def age(fleet, *policies):
        return min(
            one["weighted_age_per_request"]
            for one in figures(config(fleet, folder), trace, *policies).values()
        )

    plain = baseline(engines)
    return age(engines, "priced") / age(plain, *ROUTERS[: len(plain)])


def own_days(writers, seeds, folder):
    for write in writers:
        paths = [Path(folder, f"{write.__name__}-{seed}.jsonl") for seed in seeds]
        for seed, path in zip(seeds, paths, strict=True):
            path.write_text("".join(json.dumps(row) + "\n" for row in days.rows(write, seed)))
        yield write.__name__, paths


def table(fleets, traces, folder):
    print("fleet", *traces, sep="\t")
    over = []
    for name, engines in fleets.items():
        limit, cells = LIMIT if baseline(engines) is engines else LIMIT_BESIDE_SLOW, []
        for day, paths in traces.items():
            shares = [share(engines, path, folder) for path in paths]
            spread = f" ({min(shares):.2f}–{max(shares):.2f})" * (len(shares) > 1)
            cells.append(f"{statistics.median(shares):.2f}{spread}")
            over += [f"{day} on {name}"] * (statistics.median(shares) > limit)
        print(name, *cells, sep="\t", flush=True)
    target = f"at most {LIMIT} of the better router's, or {LIMIT_BESIDE_SLOW} of the fast engine's"
    verdict(target, ", ".join(over) or "all", not over)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", help="with fleets as NAME.yaml and days as NAME.jsonl.gz"
    )
    parser.add_argument(
        "--set-aside", action="store_true", help="the days and fleets that no constant was chosen on"
    )
    parser.add_argument(
        "--disk", action="store_true", help="only the fleets with llama.cpp, which can then save"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these fleets, or these days")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if args.folder:
            configs = {
                path.stem: yaml.safe_load(path.read_text()) for path in sorted(args.folder.glob("*.yaml"))
            }
            fleets = {name: one["networks"]["chat"]["simulate"]["engines"] for name, one in configs.items()}
            traces = {path.name.split(".")[0]: [path] for path in sorted(args.folder.glob("*.jsonl.gz"))}
        else:
            fleets = days.TUNED_FLEETS | (days.FLEETS_SET_ASIDE if args.set_aside else {})
            fleets = {name: with_outsider(engines) for name, engines in fleets.items()}
            traces = dict(
                own_days(days.DAYS_SET_ASIDE if args.set_aside else days.TUNED_DAYS, args.seeds, folder)
            )
        fleets, traces = (
            {name: one for name, one in each.items() if name in (args.only or ())} or each
            for each in (fleets, traces)
        )
        if args.disk:
            fleets = {name: with_disks(one) for name, one in fleets.items() if with_disks(one) != one}
        table(fleets, traces, folder)


if __name__ == "__main__":
    main()
