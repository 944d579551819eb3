"""A generation's log, which is the same whatever API its request came by."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from msgspec import Struct

from dispatcher.protocol.identity import Weights

# The fields of an engine's answer that are still worth telling if it wrote only the last stretch of that.
# fmt: off
OUTLAST_A_PAUSE = frozenset({
    "timings", "generation_settings", "truncated", "tokens_cached",  # llama.cpp's
    "context", "total_duration", "load_duration", "prompt_eval_duration", "eval_duration",  # Ollama's
})
# fmt: on


class ToolCall(Struct, omit_defaults=True):
    id: str
    name: str
    namespace: str | None = None  # the Responses API groups tools


class Piece(Struct, omit_defaults=True, gc=False):
    """One entry of the log. Its client is shown its reasoning, text, call and arguments, in that order."""

    text: str = ""
    reasoning: str = ""
    call: ToolCall | None = None  # a tool call begins
    arguments: str = ""  # of the last call
    cut_short: bool = False  # a response ends as `incomplete`
    tokens: int = 1  # that were written since the piece before

    # What only one API has.
    reasoning_fields: tuple[str, ...] = ()  # a chat's names for reasoning, from here on
    signature: str = ""  # of a message's reasoning
    item: str = ""  # the engine's id for the item of a response that begins here
    ids: tuple[int, ...] = ()  # of the tokens, on llama.cpp's own routes
    extra: dict[str, Any] = {}  # more fields for the client's event, such as llama.cpp's `timings`

    # What we have no words for goes to the client as the engine wrote it.
    choices: list[dict[str, Any]] = []  # of a chat's or a completion's chunk
    event: dict[str, Any] = {}  # of another API
    data: bytes = b""  # of a relayed stream
    content_type: str = ""  # of that stream, in its first piece

    # For whoever continues the answer.
    counted: bool = False  # in the first words of each run: `tokens` are the engine's counts, not its events
    lumped: bool = False  # it is one event that stands for several tokens, of which some may be hidden
    prompt_tokens: int = 0  # in the first piece that knows it
    cached_tokens: int | None = None  # likewise
    model: str = ""  # in an answer's first piece; an answer that began again has two such pieces
    weights: Weights | None = None  # in the first piece

    @property
    def is_checkpoint(self) -> bool:
        """Engines don't show what the model wrote to make a call, so none can be asked to go on from one."""
        return not (self.call or self.arguments or self.choices or self.event or self.data)

    @property
    def part(self) -> str | None:
        """The one field that it adds to, if it does nothing else."""
        if self.call or self.item or self.reasoning_fields or self.extra or (self.text and self.reasoning):
            return None
        return (
            "text"
            if self.text
            else "reasoning"
            if self.reasoning
            else "arguments"
            if self.arguments
            else None
        )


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
    for part, run in groupby(pieces, key=lambda piece: piece.part):
        if part:
            content: dict[str, Any] = {part: "".join(getattr(piece, part) for piece in run)}
            yield Piece(**content)
        else:
            yield from run
