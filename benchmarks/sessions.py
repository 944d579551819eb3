"""Coding agents' sessions on two real llama.cpp servers, behind `dispatcher --engine` and behind smg.

Each server has two slots and spare memory for about one more session. Every run has new servers and a cold
start. The clients wait for each answer, pause as if to run a tool, and send the history again with more.

The dispatcher runs in three ways: `holding`, where the engines can't save; `saving`, where they share one
--slot-save-path; and `saving-apart`, where each has its own.
"""

import argparse
import asyncio
import json
import random
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import aiohttp
from matplotlib.figure import Figure

from benchmarks.figures import show, verdict
from tests.support.daemon import Front
from tests.support.programs import ROOT, free_port
from tests.support.standalone import Server, Smg

TOKENS = 16
TOOLS = [{"type": "function", "function": {"name": "read", "parameters": {"type": "object"}}}]
WORDS = "the sun and sea met old men who saw two red cats run far off for fun".split()  # noqa: SIM905
FIGURES = {
    "age": "Age per request, s²",
    "wait": "Session wait, s",
    "median": "Median call, s",
    "longest": "Longest call, s",
    "hits": "Cache hits",
    "span": "All done after, s",
}
WAYS = "smg", "holding", "saving", "saving-apart"
# The most of smg's age with nine sessions, by way: with short gaps, and with long ones.
TARGETS = {"holding": (0.3, 1.15), "saving": (0.1, 0.3)}
PLOTTED = {
    "smg": ("Behind the router smg", "#e69f00"),
    "saving": ("Behind the dispatcher, with --slot-save-path", "#009e73"),
}


class Call(NamedTuple):
    session: int
    sent: float
    seconds: float
    usage: dict


class Llama(Server):
    def __init__(self, folder, settings):
        port, script = free_port(), ROOT / "examples" / "llm" / "tiny_engine.py"
        super().__init__(folder, port, [sys.executable, script, f"--port={port}", *settings])

    def _is_up(self):
        return b"Serving on" in self.log.read_bytes()


async def session(client, url, model, number, seed, args):
    draws, calls = random.Random(f"{seed} {number}"), []

    def prose(words):
        return " ".join(draws.choices(WORDS, k=words))

    await asyncio.sleep(2 * number)
    messages = [{"role": "user", "content": f"Task {number}: {prose(draws.randint(*args.words))}"}]
    if args.shared_words:
        messages.insert(0, {"role": "system", "content": " ".join((WORDS * 999)[: args.shared_words])})
    for _ in range(draws.randint(*args.calls)):
        body = {
            "model": model,
            "messages": messages,
            "tools": TOOLS,
            "max_tokens": TOKENS,
            "ignore_eos": True,
        }
        body |= {"temperature": 0, "stream": True, "stream_options": {"include_usage": True}}
        sent, text, usage = time.perf_counter(), "", {}
        async with client.post(f"{url}/v1/chat/completions", json=body, raise_for_status=True) as response:
            async for line in response.content:
                chunk = json.loads(line[6:]) if line.startswith(b"data: {") else {}
                usage = chunk.get("usage") or usage
                text += "".join(choice["delta"].get("content") or "" for choice in chunk.get("choices", ()))
        assert usage.get("completion_tokens") == TOKENS, f"an answer wasn't whole: {text!r}, {usage}"
        calls.append(Call(number, sent, time.perf_counter() - sent, usage))
        messages += [{"role": "assistant", "content": text}, {"role": "user", "content": prose(20)}]
        await asyncio.sleep(draws.uniform(*args.gap))
    return calls


async def play(url, model, seed, args):
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(1800)) as client:
        began = time.perf_counter()
        sessions = (session(client, url, model, number, seed, args) for number in range(args.sessions))
        return [
            one._replace(sent=one.sent - began) for each in await asyncio.gather(*sessions) for one in each
        ]


def run(way, seed, args):
    settings = ["--slots=2", "--context=2048", "--similarity=0.1", f"--cache-ram={args.cache_ram}"]
    settings += args.engine_flag
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        engines = []
        for number in range(2):
            saved = Path(folder, f"saved-{number * (way == 'saving-apart')}")
            saved.mkdir(exist_ok=True)
            saves = [f"--slot-save-path={saved}"] * way.startswith("saving")
            engines.append(stack.enter_context(Llama(folder, settings + saves)))
        if way == "smg":
            front = stack.enter_context(Smg(folder, engines, "--cache-threshold=0.6"))
            return asyncio.run(play(front.url, front.model(), seed, args))
        front = stack.enter_context(Front(folder, *(f"--engine={engine.url}" for engine in engines)))
        front.wait_for_agents(len(engines))
        return asyncio.run(play(front.url, "any", seed, args))


def score(calls):
    seconds = [call.seconds for call in calls]
    cached = sum(call.usage["prompt_tokens_details"]["cached_tokens"] for call in calls)
    return {
        "age": statistics.mean(each**2 / 2 for each in seconds),
        "wait": sum(seconds) / len({call.session for call in calls}),
        "median": statistics.median(seconds),
        "longest": max(seconds),
        "hits": cached / sum(call.usage["prompt_tokens"] for call in calls),
        "span": max(call.sent + call.seconds for call in calls),
    }


def plot(calls_by_way, path):
    """One seed's calls, a row for each session."""
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    for axes, (way, (title, colour)) in zip(figure.subplots(2, sharex=True), PLOTTED.items(), strict=True):
        calls, figures = calls_by_way[way], score(calls_by_way[way])
        rows, widths, starts = zip(
            *[(call.session + 1, call.seconds, call.sent) for call in calls], strict=True
        )
        axes.barh(rows, widths, 0.7, starts, color=colour)
        summary = f"all done after {figures['span']:.0f} s, {figures['hits']:.0%} of prompts cached"
        axes.set_title(f"{title}: {summary}", loc="left", fontsize=10)
        axes.set(ylabel="Session", yticks=[])
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("Seconds. Each bar is one call, from its request to its last token")
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=9)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--words", type=int, nargs=2, default=[400, 700], help="in a session's first prompt")
    parser.add_argument("--calls", type=int, nargs=2, default=[6, 10], help="in a session")
    parser.add_argument("--shared-words", type=int, default=0, help="in a system prompt that all share")
    parser.add_argument("--gap", type=float, nargs=2, default=[0.3, 1.5], help="seconds between calls")
    parser.add_argument("--cache-ram", type=int, default=24, help="MiB; llama.cpp's default is 8192")
    parser.add_argument("--engine-flag", action="append", default=[], help="for tiny_engine.py")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--plot", type=Path, help="an image to write, of the seed with the median gain")
    args = parser.parse_args()
    ways = args.ways
    rounds = [{way: run(way, seed, args) for way in ways[:: -1 if seed % 2 else 1]} for seed in args.seeds]
    for name, label in FIGURES.items():
        for way in ways:
            show(f"{label}: {way}", [score(one[way])[name] for one in rounds], "")

    def ratio(one, way, name):
        return score(one[way])[name] / score(one["smg"])[name]

    for way in [way for way in ways if way != "smg" and "smg" in ways]:
        age, _, longest = (
            show(f"{FIGURES[name]}: {way} over smg", [ratio(one, way, name) for one in rounds], "")
            for name in ("age", "wait", "longest")
        )
        is_crowded = (args.sessions, args.cache_ram) == (9, 24) and way in TARGETS
        target = TARGETS[way][args.gap[1] >= 5] if is_crowded else 1.15
        verdict(f"{way}: at most {target} of smg's age", f"{age:.2f}", age <= target)
        if is_crowded and way == "saving":
            verdict("saving: a longest call no longer than smg's", f"{longest:.2f}", longest <= 1)
    if args.plot:
        plot(sorted(rounds, key=lambda one: ratio(one, "saving", "age"))[len(rounds) // 2], args.plot)


if __name__ == "__main__":
    main()
