"""Which chat templates can be paused: `python -m benchmarks.templates FOLDER [NAME...]`.

FOLDER has the templates, as `models/templates` in llama.cpp's source does. For each, a made-up model recites
what the template shows a model to write: reasoning, text and a tool call, as far as it has room for those.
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
            yield engine.post("/apply-template", ASKED | {"messages": ASKED["messages"] + more})["prompt"]
        except urllib.error.HTTPError:
            yield ""


def answers(prompt, called, past, continued):
    """What the model might write, the fullest first."""
    text = "".join(TEXT)
    starts = [one[len(prompt) : one.index(text)] for one in (called, past, continued) if follows(one, prompt)]
    if prompt.endswith(
        "<think>\n"
    ):  # such templates drop past reasoning, and their models close it like this
        starts.append("".join(THOUGHT) + "\n</think>\n\n")
    starts = sorted(dict.fromkeys([*starts, ""]), key=lambda start: THOUGHT[0] not in start)
    call = called.rpartition(text if text in called else prompt)[2].partition("RESULT")[0]
    ends = [tag.start() for tag in TAG.finditer(call) if FILE in call[: tag.start()]]
    for start in starts:
        yield from (start + text + call[:end] for end in ends[:6])
        yield start + text


def follows(rendering, prompt):
    return rendering.startswith(prompt) and "".join(TEXT) in rendering


def script_of(prompt, answer):
    """Each word is a token, and so is each mark between them."""
    tokens = re.split(f"({'|'.join([*THOUGHT, *TEXT])})", answer)
    return [prompt[prompt.rindex("test.") :], *filter(None, tokens)]


def recitable(folder, template):
    """The first script that the engine alone parses as it was meant."""
    with engine_for(folder, template, ["start"]) as engine:
        prompt, *others = renderings(engine)
    for answer in answers(prompt, *others) if "test." in prompt else ():
        with engine_for(folder, template, script := script_of(prompt, answer)) as engine:
            try:
                reasoning, text, calls, _, (_, written) = own_answer(engine.url, CHAT, ASKED)
            except urllib.error.HTTPError:
                continue
        meant = "".join(THOUGHT) * (THOUGHT[0] in answer), "".join(TEXT), FILE in answer
        if (reasoning.strip(), text.strip(), bool(calls)) == meant and written == len(script):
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


def main(source, *names):
    tally = Counter()
    for file in sorted(Path(source).glob("*.jinja")):
        if names and not any(name in file.stem for name in names):
            continue
        with tempfile.TemporaryDirectory() as folder:
            if not (script := recitable(folder, template := file.read_text())):
                print(f"{file.stem}: the engine alone parses no recital under it", flush=True)
                tally["not tried"] += 1
                continue
            verdicts = asyncio.run(judge(folder, template, script))
        parts = {"text"} | ({"reasoning"} if THOUGHT[0] in script else set())
        paused = [one.paused_in for one in verdicts.values()]
        outcome = (
            "everywhere" if all(one == parts for one in paused) else "in part" if any(paused) else "never"
        )
        wrong = [case for one in verdicts.values() for case in one.wrong]
        tally.update([f"paused {outcome}", *["WRONG"] * bool(wrong)])
        recited = [*sorted(parts), *["a call"] * (FILE in script[-1])]
        print(f"{file.stem} ({', '.join(recited)}): paused {outcome}", flush=True)
        for reason in sorted({reason for one in verdicts.values() for reason in one.reasons}):
            print(f"    {reason}")
        if wrong:
            print(f"    WRONG in {len(wrong)} runs, first: {wrong[0]}")
    print(dict(tally))
    return bool(tally["WRONG"])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
