"""Made-up days of a small team, and the fleets on which `benchmarks.ordinary` replays them.

Each person is one chain of calls, and sends the next only after an answer. The plan's constants were chosen
on `TUNED_DAYS` and `TUNED_FLEETS` with seeds 1 to 4. No constant was chosen on the others, though
`chat_and_completions` is the reason for how the plan breaks a tie.
"""

import itertools
import random

BLOCK = 512

# A 30B model on a desktop, a faster machine, a laptop, and a CPU.
DESKTOP = {"step": 0.03, "per_token": 0.002, "per_context": 1e-7}
FAST = {"step": 0.015, "per_token": 0.0005, "per_context": 1e-7}
LAPTOP = {"step": 0.05, "per_token": 0.004, "per_context": 2e-7}
CPU = {"step": 0.15, "per_token": 0.025, "per_context": 1e-6, "chunk": 512}
LLAMA = {"kind": "llamacpp", "memory_tokens": 262_144, "cache_tokens": 85_000}  # 8 GiB of --cache-ram
OLLAMA = {"kind": "ollama"}
VLLM = {"kind": "vllm", "step": 0.025, "per_token": 0.0004, "memory_tokens": 150_000, "cache_tokens": 150_000}
RESTARTS = {"restarts": [300, 900]}
OUTSIDER = {"outside_users": ["outsider"]}  # for the fastest engine of every fleet

TUNED_FLEETS = {
    "llama": [LLAMA | DESKTOP],
    "llama-np": [LLAMA | DESKTOP | {"slots": 3}],
    "ollama": [OLLAMA | DESKTOP],
    "vllm": [VLLM],
    "two-llamas": [LLAMA | DESKTOP] * 2,
    "two-ollamas": [OLLAMA | DESKTOP] * 2,
    "restarting-llama": [LLAMA | DESKTOP | RESTARTS],
    "cpu-and-gpu": [OLLAMA | CPU, LLAMA | FAST],
}
FLEETS_SET_ASIDE = {
    "parallel-ollama": [OLLAMA | FAST | {"slots": 3}],
    "three-ollamas": [OLLAMA | FAST] * 3,
    "two-vllms": [VLLM | RESTARTS, VLLM],
    "laptop-and-desktop": [OLLAMA | LAPTOP, LLAMA | DESKTOP | {"slots": 2}],
    "gpu-and-two-cpus": [LLAMA | CPU, VLLM, OLLAMA | CPU],
}


class Day:
    """Writes a trace. A prompt is a list of pieces, each a name and a length. Equal names are equal text."""

    def __init__(self, seed):
        self.draws, self.rows = random.Random(seed), []
        self._hashes, self._names, self._chains = {}, itertools.count(), set()

    def text(self, low, high=None):
        return [(next(self._names), self.draws.randint(low, high or low))]

    def call(self, chain, user, after, prompt, output, finish="stop"):
        """It comes so many seconds into the day, or after the chain's last answer. Returns its history."""
        blocks, tokens = [], 0
        for name, length in prompt:
            first, tokens = tokens // BLOCK, tokens + length
            blocks += (
                self._hashes.setdefault((name, at), len(self._hashes)) for at in range(first, tokens // BLOCK)
            )
        when = {"delay" if chain in self._chains else "timestamp": round(1000 * after)}
        sizes = {"input_length": tokens, "output_length": output, "finish_reason": finish, "hash_ids": blocks}
        self.rows.append({"session_id": chain, "user": user, **when, **sizes})
        self._chains.add(chain)
        return prompt + self.text(output)

    def tool_loop(self, chain, user, after, prompt, calls):
        """One turn of a coding agent: it calls tools, and then answers."""
        for left in reversed(range(calls)):
            output = round(self.draws.lognormvariate(4.8, 0.7))
            prompt = self.call(chain, user, after, prompt, output, "tool_calls" if left else "stop")
            prompt += self.text(round(self.draws.lognormvariate(6.2, 1.0)) + 20)
            after = self.draws.lognormvariate(0.5, 1.2)
        return prompt

    def coder(self, user, after, system, turns, helpers=False, compacts_at=None):
        prompt = system + self.text(100, 2000)
        for _ in range(turns):
            prompt = self.tool_loop(user, user, after, prompt, self.draws.randint(2, 9))
            if helpers:  # each has a context of its own, and the session waits for it
                self.tool_loop(
                    user, user, 0.2, self.helpers_system + self.text(200, 900), self.draws.randint(3, 7)
                )
                prompt = self.tool_loop(user, user, 0.2, prompt + self.text(300), 2)
            if compacts_at and sum(length for _, length in prompt) > compacts_at:
                self.call(user, user, 0.5, prompt + self.text(200), 900)
                prompt = system + self.text(900)
            after = self.draws.uniform(20, 200)

    def chat(self, user, after, opening, turns, pause, chain=None):
        prompt = opening
        for _ in range(turns):
            output = round(self.draws.lognormvariate(5.5, 0.7))
            prompt = self.call(chain or user, user, after, prompt + self.text(20, 300), output)
            after = self.draws.uniform(*pause)

    def script(self, user, workers, each, prompt, output, pause=(0, 0)):
        for worker, _ in itertools.product(range(workers), range(each)):
            after = self.draws.uniform(*pause)
            self.call(f"{user}-{worker}", user, after, self.text(*prompt), self.draws.randint(*output))

    @property
    def helpers_system(self):
        return [("helper", 6000)]


def sub_agents(day):
    system = day.text(14_000)
    for user, after in (("ann", 0), ("bob", 130)):
        day.coder(user, after, system, 4, helpers=True)


def compaction(day):
    for user, after in (("ann", 5), ("bob", 60)):
        day.coder(user, after, day.text(9000, 16_000), 9, compacts_at=26_000)


def outside_client(day):
    """The outsider goes straight to an engine."""
    day.coder("ann", 0, day.text(12_000), 7)
    day.chat("bob", 100, day.text(9000), 8, (40, 200))
    for _ in range(12):
        day.chat("outsider", day.draws.uniform(30, 150), day.text(500, 6000), 1, (0, 0))


def office(day):
    """Short chats under one system prompt, from people who share a key."""
    system = day.text(1500)
    for person, _ in itertools.product(range(6), range(4)):
        turns = day.draws.randint(1, 5)
        day.chat(
            "office", day.draws.uniform(20, 400), system + day.text(10, 3000), turns, (15, 90), f"p{person}"
        )


def parallel_helpers(day):
    """A coding agent that starts three helpers at once, twice."""
    day.coder("ann", 0, day.text(16_000), 6)
    for start, helper in itertools.product((120, 600), range(3)):
        prompt = day.helpers_system + day.text(300, 1200)
        day.tool_loop(
            f"helper-{start}-{helper}", "ann", start + 0.1 * helper, prompt, day.draws.randint(4, 8)
        )


def script_and_coder(day):
    day.script("script", 3, 70, (300, 2500), (20, 200), pause=(0.05, 0.6))
    day.coder("ann", 30, day.text(11_000), 4)


def one_handbook(day):
    """Four people talk about the same long document."""
    handbook = day.text(22_000)
    for number, user in enumerate(("ann", "bob", "eve", "joe")):
        day.chat(user, 70 * number + 10, handbook, 9, (30, 240))


def chat_and_completions(day):
    """An editor asks for completions while its user also chats."""
    day.chat("ann", 0, day.text(8000), 10, (30, 120))
    for _ in range(120):
        day.call("editor", "ann", day.draws.expovariate(1 / 8), day.text(400, 1500), day.draws.randint(8, 40))


TUNED_DAYS = (sub_agents, compaction, outside_client, office)
DAYS_SET_ASIDE = (parallel_helpers, script_and_coder, one_handbook, chat_and_completions)


def rows(write, seed):
    write(day := Day(f"{write.__name__} {seed}"))
    return day.rows
