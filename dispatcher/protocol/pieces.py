"""A generation's log, which is the same whatever API its request came by."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

from msgspec import Struct

# The fields of an engine's answer that are still worth telling if it wrote only the last stretch of that.
# fmt: off
OUTLAST_A_PAUSE = frozenset({
    "timings", "generation_settings", "truncated", "tokens_cached",  # llama.cpp's
    "context", "total_duration", "load_duration", "prompt_eval_duration", "eval_duration",  # Ollama's
})
# fmt: on


class Call(Struct, omit_defaults=True):
    id: str
    name: str
    namespace: str | None = None  # the Responses API groups tools


class Piece(Struct, omit_defaults=True, gc=False):
    """One entry of the log. Its client is shown its reasoning, text, call and arguments, in that order.

    Older agents log plain strings for what they can't pause: server-sent events of the client's API.
    """

    text: str = ""
    reasoning: str = ""
    call: Call | None = None  # a tool call begins
    arguments: str = ""  # of the last call
    finish: str | None = None
    tokens: int = 1  # that were written since the piece before

    # What only one API has.
    reasoning_fields: tuple[str, ...] = ()  # a chat's names for reasoning, from here on
    signature: str = ""  # of a message's reasoning
    item: str = ""  # the engine's id for the item of a response that begins here
    extra: dict[str, Any] = {}  # more fields for the client's event, such as llama.cpp's `timings`

    # What we have no words for goes to the client as the engine wrote it.
    choices: list[dict[str, Any]] = []  # of a chat's or a completion's chunk
    event: dict[str, Any] = {}  # of another API

    # For whoever continues the answer.
    raw: str | None = None  # what the model wrote, where that isn't `text`: some may be held back
    ids: list[int] = []  # the tokens of what the model wrote, if the engine named them all
    prompt_tokens: int = 0  # in the first piece that knows it
    cached_tokens: int | None = None  # likewise
    model: str = ""  # in an answer's first piece; an answer that began again has two such pieces
    parsed: bool = False  # in the first piece: the engine, not the agent, parts reasoning, text and calls
    thinking: bool = False  # in the first piece: the prompt has opened the model's reasoning

    @property
    def written(self) -> str:
        return self.text if self.raw is None else self.raw

    @property
    def is_checkpoint(self) -> bool:
        """Engines don't show what the model wrote to make a call, so none can be asked to go on from one."""
        return not (self.call or self.arguments or self.choices or self.event)


class Outcome(Struct):
    """What an engine has said of its answer as a whole."""

    prompt_tokens: int | None = None
    cached_tokens: int | None = None
    output_tokens: int = 0
    finish: str | None = None  # in a chat's words: "stop", "length" or "tool_calls"
    stop: str | None = None  # the stop string that ended it
    error: Any = None
    fields: dict[str, Any] = {}  # of the engine's answer, less its content


def joined(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """The same answer in far fewer pieces: one for each run of text, of reasoning or of arguments."""
    for name, run in groupby(pieces, key=_only_content):
        if name:
            content: dict[str, Any] = {name: "".join(getattr(piece, name) for piece in run)}
            yield Piece(**content)
        else:
            yield from run


def _only_content(piece: Piece) -> str | None:
    if piece.call or piece.item or piece.reasoning_fields or (piece.text and piece.reasoning):
        return None
    return (
        "text" if piece.text else "reasoning" if piece.reasoning else "arguments" if piece.arguments else None
    )


def is_parsed(log: Sequence[bytes]) -> bool:
    """Whether only an engine that `continues` could go on from this log."""
    return bool(log) and b'"parsed":true' in log[0]
