"""Which chat templates can be paused: `python -m benchmarks.templates FOLDER [NAME...]`.

FOLDER has the templates, as `models/templates` in llama.cpp's source does. For each, a made-up model recites
what the template shows a model to write: text and a tool call, with reasoning before them and without.
On a real llama.cpp, that answer is then paused at every token, on each API, streamed or not, with and without
tools, and compared with the engine's own.
"""

import asyncio
import re
import sys
import tempfile
import urllib.error
from collections import Counter
from functools import partial
from itertools import product
from pathlib import Path

from tests.support.answers import CHAT, ROUTES
from tests.support.engines_driver import connected
from tests.support.engines_real import RealEngine
from tests.support.recitals import Verdict, compare, own_answer, request
from tests.support.reciter import write_reciter

THOUGHT, TEXT, FILE = ("Twoo", " filez", " matterr"), ("Lett", " mee", " checkk"), "aa.py"
END = "<|the end|>"
TAG = re.compile(r"<[^<>]*>|\[[^\[\]]*\]")
ASKED = request(CHAT, tools=True, stream=False)


def engine_for(folder, template, script):
    write = partial(write_reciter, template=template, script=script, end=END)
    return RealEngine(folder, 1, 16384, reciter=write, flags=["--cache-ram=0"])


def renderings(engine):
    """The prompt; and an answer as a call that has had its result, as a past turn, and as one to continue."""
    said = {"role": "assistant", "reasoning_content": "".join(THOUGHT), "content": "".join(TEXT)}
    function = {"name": "read", "arguments": f'{{"file": "{FILE}"}}'}
    call = said | {"tool_calls": [{"id": "call12345", "type": "function", "function": function}]}
    result = {"role": "tool", "tool_call_id": "call12345", "content": "RESULT"}
    for more in ([], [call, result], [said, {"role": "user", "content": "RESULT"}], [said]):
        try:
            yield engine.call("/apply-template", ASKED | {"messages": ASKED["messages"] + more})["prompt"]
        except urllib.error.HTTPError:
            yield ""


def answers(prompt, called, past, continued, reasons):
    """What the model might write, the fullest first."""
    thought, text = "".join(THOUGHT), "".join(TEXT)
    shown = [one for one in (called, past, continued) if one.startswith(prompt) and text in one]
    starts = [one[len(prompt) : one.index(text)] for one in shown]
    # Some prompts open the reasoning, which their templates then drop from past turns.
    starts += [thought + "\n</think>\n\n", continued[continued.find(thought) : continued.find(text)], ""]
    call = called.rpartition(text if text in called else prompt)[2].partition("RESULT")[0]
    ends = [tag.start() for tag in TAG.finditer(call) if FILE in call[: tag.start()]]
    for start in dict.fromkeys(one for one in starts if (thought in one) == reasons):
        yield from (start + text + call[:end] for end in ends[:6])
        yield start + text


def script_of(prompt, answer):
    """Each word is a token, and so is each mark between them."""
    tokens = re.split(f"({'|'.join([*THOUGHT, *TEXT])})", answer)
    return [prompt[prompt.rindex("test.") :], *filter(None, tokens)]


def recitable(folder, template, reasons):
    """The first script that the engine alone parses as it was meant."""
    with engine_for(folder, template, ["start"]) as engine:
        prompt, *others = renderings(engine)
    for answer in answers(prompt, *others, reasons) if "test." in prompt else ():
        with engine_for(folder, template, script := script_of(prompt, answer)) as engine:
            try:
                reasoning, text, calls, _, (_, written) = own_answer(engine.url, CHAT, ASKED)
            except urllib.error.HTTPError:
                continue
        parsed = "".join(THOUGHT) in reasoning, text.strip(), bool(calls), written
        if parsed == (reasons, "".join(TEXT), FILE in answer, len(script)):
            return script
    return None


async def judge(folder, template, script):
    verdicts = {path: Verdict() for path in ROUTES}
    with engine_for(folder, template, script) as engine:
        async with connected(engine) as backend:
            for path, stream, tools in product(ROUTES, (True, False), (True, False)):
                try:
                    await asyncio.to_thread(own_answer, engine.url, path, request(path, tools, False))
                except urllib.error.HTTPError:  # without tools, the engine alone may fail on the call
                    continue
                await compare(engine, backend, path, request(path, tools, stream), verdicts[path])
    return verdicts


def outcome_of(name, script, verdicts):
    parts = {"text"} | ({"reasoning"} if THOUGHT[0] in script else set())
    paused = [one.paused_in for one in verdicts.values()]
    outcome = "everywhere" if all(one == parts for one in paused) else "in part" if any(paused) else "never"
    recited = [*sorted(parts), *["a call"] * (FILE in script[-1])]
    print(f"{name} ({', '.join(recited)}): paused {outcome}", flush=True)
    for reason in sorted({reason for one in verdicts.values() for reason in one.reasons}):
        print(f"    {reason}")
    return outcome


def main(source, *names):
    tally = Counter()
    for file in sorted(Path(source).glob("*.jinja")):
        if names and not any(name in file.stem for name in names):
            continue
        template = file.read_text()
        for reasons in (True, False):
            with tempfile.TemporaryDirectory() as folder:
                script = recitable(folder, template, reasons)
                verdicts = asyncio.run(judge(folder, template, script)) if script else {}
            outcome = (
                f"paused {outcome_of(file.stem, script, verdicts)}" if script else "not parsed by the engine"
            )
            tally[f"{'with' if reasons else 'without'} reasoning: {outcome}"] += 1
            if wrong := [case for one in verdicts.values() for case in one.wrong]:
                tally["WRONG"] += 1
                print(f"    WRONG in {len(wrong)} runs, first: {wrong[0]}")
    for outcome, count in sorted(tally.items()):
        print(f"{count:3} {outcome}")
    return bool(tally["WRONG"])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
