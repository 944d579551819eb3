"""What the scheduler may know of a generation's prompt: its size and its hashes, but none of its text."""

from collections.abc import Sequence
from typing import NamedTuple

BYTES_PER_TOKEN = 4  # until an engine has counted some prompts
BLOCK_BYTES = 512


class Prompt(NamedTuple):
    size: int  # bytes
    # Each hash covers the text from the start to the end of its block, so equal hashes mean equal prefixes.
    blocks: Sequence[int] = ()
    block_size: int = BLOCK_BYTES
    limit: int | None = None  # the most tokens that the answer can have
    # It isn't streamed, so unless it can be paused no token shows before the last.
    counted_at_end: bool = False
    machine: str | None = None  # the name of the one agent that can serve it
    salted: bool = False  # its `cache_salt` asks that it be kept apart from other prompts
    engine: str = ""  # the one kind of engine that can serve it
    context: int = 0  # the context in which it asks to run, as Ollama's `num_ctx` does
    # If there are keys: hashes of its beginnings that nobody can forge, each with the bytes that follow it.
    marks: Sequence[tuple[bytes, int]] = ()
