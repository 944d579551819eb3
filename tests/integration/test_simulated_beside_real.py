"""One script of requests is played to a real engine and to the simulated one, and both must hit alike."""

import random
import re
import zlib

import pytest

from dispatcher.config.network import SimulatedEngine
from dispatcher.simulation.engine import Batcher, Generation
from tests.support.engines_real import RealEngine, RealVllm
from tests.support.model_servers import OllamaServer

WORDS = "time year people way day man thing woman life child world school state family".split()  # noqa: SIM905
MIB_TOKENS = 2**20 / 23_040  # of the small model, whose tokens each take 23,040 bytes of cache
RESTART = None


def script(unit, seed=1):
    """Prompts as lists of numbers: sessions that grow, two under one system prompt, and stray chats."""
    draws = random.Random(seed)

    def some(units):
        return [draws.randrange(len(WORDS)) for _ in range(round(units * unit))]

    system = some(5)
    sessions = {
        "a": [0, *some(4)],
        "b": [1, *some(7)],
        "c": [2, *system],
        "d": [2, *system],
        "e": [3, *some(3)],
    }
    for turn, name in enumerate("aabab?cdcdeaebc?dab!abbca"):
        if name == "!":
            yield RESTART
        elif name == "?":
            yield [4 + turn % 9, *some(2)]
        else:
            sessions[name] = [*sessions[name], *some(1)]
            yield sessions[name]


def simulated(settings, prompts, block=1, slots=None):
    batcher, hits = Batcher(settings), []
    for at, prompt in enumerate(prompts):
        if prompt is RESTART:
            batcher = Batcher(settings)
            continue
        hashes = [zlib.crc32(bytes(prompt[:end])) for end in range(block, len(prompt) + 1, block)]
        batcher.add(generation := Generation(len(prompt), 1, hashes, block, slot=slots and slots[at]))
        while batcher.open:
            batcher.begin_step()
            batcher.end_step()
        hits.append(generation.cached)
    return hits


def real(engine, prompts, ask):
    hits = []
    with engine:
        for at, prompt in enumerate(prompts):
            if prompt is RESTART:
                engine.kill()
                engine.__enter__()
            else:
                hits.append(ask(at, prompt))
    return hits


@pytest.mark.llm
@pytest.mark.parametrize(
    ("slots", "shared", "mib", "named"),
    [
        (4, True, 64, False),
        (4, True, 3, False),
        (2, False, 3, False),
        (3, False, 0, False),
        (2, False, 64, True),
    ],
    ids=["defaults", "little-ram", "np", "np-no-ram", "named-slots"],
)
def test_llamacpp(tmp_path, slots, shared, mib, named):
    prompts, draws = list(script(unit=6)), random.Random(2)
    names = [draws.choice([None, 0, 1]) if named else None for _ in prompts]
    flags = ["--similarity=0.1", f"--cache-ram={mib}", *["--unified"] * shared]
    engine = RealEngine(tmp_path, slots=slots, context=256, flags=flags)

    def ask(at, prompt):
        slot = -1 if names[at] is None else names[at]
        body = {"prompt": [1000 + word for word in prompt], "n_predict": 1, "id_slot": slot}
        return engine.call("/completion", body)["timings"]["cache_n"]

    settings = SimulatedEngine(
        kind="llamacpp", slots=slots, shared_context=shared, cache_tokens=int(mib * MIB_TOKENS)
    )
    assert real(engine, prompts, ask) == simulated(settings, prompts, slots=names)


@pytest.mark.ollama
@pytest.mark.parametrize("slots", [1, 2])
def test_ollama(tmp_path, slots):
    """It tells no client of its hits, so they are read from its log."""
    prompts = list(script(unit=3))
    engine = OllamaServer(tmp_path, NUM_PARALLEL=slots, DEBUG=1, CONTEXT_LENGTH=256)

    def ask(at, prompt):
        if not at:
            engine.create("tiny")
        text = "".join(f" {WORDS[word]}" for word in prompt)
        body = {"model": "tiny", "prompt": text, "raw": True, "stream": False, "options": {"num_predict": 1}}
        answer = engine.call("/api/generate", body)
        assert answer["prompt_eval_count"] == len(prompt) and not any("cache" in key for key in answer)
        log = engine.log.read_text()
        return int(re.findall(r"loading cache slot.* used=(\d+)", log)[-1])

    assert real(engine, prompts, ask) == simulated(SimulatedEngine(kind="ollama", slots=slots), prompts)


@pytest.mark.vllm
@pytest.mark.timeout(1200)
def test_vllm(tmp_path):
    """A restart would take minutes, and is left out. Every prompt is whole blocks and one token."""
    prompts, blocks = [prompt for prompt in script(unit=32) if prompt], 24
    engine = RealVllm(tmp_path, context=512)
    engine._command.append(f"--num-gpu-blocks-override={blocks}")

    def ask(at, prompt):
        body = {"model": "model", "prompt": [1000 + word for word in prompt], "max_tokens": 1}
        return (engine.call("/v1/completions", body)["usage"]["prompt_tokens_details"] or {}).get(
            "cached_tokens", 0
        )

    # vLLM keeps one block for itself, and a request's last token takes another.
    settings = SimulatedEngine(kind="vllm", cache_tokens=32 * (blocks - 2))
    assert real(engine, prompts, ask) == simulated(settings, prompts, block=32)
