"""Makes up the coding agents' sessions in sessions.jsonl.gz: `python examples/llm/make_sessions.py`.

Their shape follows that of real ones. A call has about 80,000 tokens of prompt and 200 of answer. The next
comes about 8 s after a tool call, or some minutes after the end of a turn, with the same prompt and a little
more. Every session begins with the same system prompt.
"""

import gzip
import itertools
import json
import math
import random
from pathlib import Path

SESSIONS = 24
START_WITHIN = 240  # seconds
BLOCK_TOKENS = 512
SYSTEM_BLOCKS = 24


def about(chance, median, spread, most):
    return round(min(chance.lognormvariate(math.log(median), spread), most))


def session(chance, name, fresh_ids):
    user, blocks = f"u{chance.randint(1, 4)}", list(range(SYSTEM_BLOCKS))
    prompt = about(chance, 72_000, 0.25, 110_000)
    when = {"timestamp": chance.randrange(START_WITHIN * 1000)}
    for calls_left in reversed(range(chance.randint(12, 20))):
        output = 1 + about(chance, 200, 0.7, 1000)
        calls_tool = calls_left > 0 and chance.random() < 0.92
        blocks += itertools.islice(fresh_ids, prompt // BLOCK_TOKENS - len(blocks))
        yield {
            "session_id": name,
            "user": user,
            **when,
            "input_length": prompt,
            "output_length": output,
            "finish_reason": "tool_calls" if calls_tool else "stop",
            "hash_ids": list(blocks),
        }
        prompt += output + about(chance, 400, 1, 4000)
        when = {
            "delay": about(chance, 8000, 1.2, 120_000) if calls_tool else about(chance, 170_000, 0.6, 300_000)
        }


def trace(seed=0):
    chance, fresh_ids = random.Random(seed), itertools.count(SYSTEM_BLOCKS)
    rows = (row for number in range(SESSIONS) for row in session(chance, f"s{number}", fresh_ids))
    return "".join(json.dumps(row, separators=(",", ":")) + "\n" for row in rows)


if __name__ == "__main__":
    Path(__file__).with_name("sessions.jsonl.gz").write_bytes(gzip.compress(trace().encode(), mtime=0))
