"""Times an engine on a small chat that is made up for it."""

import random
from collections.abc import Awaitable, Callable
from typing import Any

from dispatcher.agent.backend import Counts, Work
from dispatcher.agent.clock import now
from dispatcher.protocol.probe import Size, Timing

_WORDS = ("time", "year", "way", "day", "world", "school", "state", "hand", "part", "place", "case", "week")
_TASK = "Write a long story with these words."
_OUTPUT_BYTES = 2**20


async def time_small_chat(run: Callable[[Work], Awaitable[Any]], size: Size) -> Timing | None:
    """The words are drawn anew each time, so that no cache has them. None if it wrote nothing."""
    text = " ".join(random.choices(_WORDS, k=size.prompt))
    body = {
        "messages": [{"role": "user", "content": f"{text}. {_TASK}"}],
        "max_tokens": size.output,
        "stream": True,
    }
    prompt, times = size.prompt, list[float]()

    def count(counts: Counts) -> None:
        nonlocal prompt
        prompt = counts.prompt - (counts.cached or 0) if counts.prompt else prompt
        times.extend([now()] * counts.written)

    work = Work(
        f"probe-{random.getrandbits(64):x}", "", body, 0.0, (), _OUTPUT_BYTES, lambda piece: None, count=count
    )
    work.route, began = "/v1/chat/completions", now()
    await run(work)
    return Timing(max(1, prompt), len(times), times[0] - began, times[-1] - times[0]) if times else None
