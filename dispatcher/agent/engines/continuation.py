"""What the model wrote, worked out from what its engine streamed, and checked.

A stream shows reasoning and text, but not the marks that the model wrote around them, nor the spaces that the
engine trimmed. Those are taken from the engine's own rendering of an answer. Then three things must hold:

1. The marks leave the model no choice. One tag can only end the reasoning. Several make a header, such as
   gpt-oss's, in which the model named a channel that the stream doesn't show.
2. The engine's count of the tokens, where its route gives one, is what these marks and texts come to.
3. The cut falls between two tokens. A parser may show half a token and hold back the rest, which only the
   next event reveals.
"""

import re
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from dispatcher.agent.engines.errors import Unfaithful
from dispatcher.model_apis.pieces import Piece

Tokenize = Callable[[str], Awaitable[list[int]]]

# The reasoning and the text of a made-up answer. What an engine renders around them is its template's marks.
THOUGHT, SAID = "Pondering7", "Greetings7"

_PROMPT_END = 64  # characters that are tokenized before the answer, since what precedes a text can change it
_MOST_LUMPS = 64
_TAG = re.compile(r"[<\[]")


class NotHere(Unfaithful):
    """A cut at a later token may do."""


class Marks(NamedTuple):
    """What a model writes around its reasoning, if the template has any, and before its text."""

    before_reasoning: str | None = None  # None: the prompt leaves no room for reasoning
    before_text: str = ""  # after reasoning, if there is room for that
    echoed: str = ""  # the spaces that end the prompt, which the stream may show again as reasoning
    needs_count: bool = False  # the rendering alone doesn't settle what the model wrote


class Written(NamedTuple):
    text: str
    ids: list[int]
    tokens: int  # as the model wrote them, where the engine counted


def marks_in(prompt: str, answered: str) -> Marks:
    """`answered` is the conversation as the engine renders it with the made-up answer."""
    start, found, _ = answered.rpartition(SAID)
    head, reasons, before_text = start.rpartition(THOUGHT)
    if not found:
        raise Unfaithful("its engine's template shows no answer")
    if not reasons:
        return Marks(None, start[len(prompt) :]) if start.startswith(prompt) else Marks(needs_count=True)
    if head.startswith(prompt):
        return Marks(head[len(prompt) :], before_text)
    is_opened = prompt.rstrip() == head.rstrip()
    if is_opened or prompt.startswith(head.rstrip()):  # in the second case it has also been closed
        return Marks("", before_text, echoed=prompt[len(head) :]) if is_opened else Marks()
    raise Unfaithful("its engine renders the prompt differently once an answer follows it")


async def written_by_model(
    prompt: str,
    marks: Marks,
    log: Sequence[Piece],
    ahead: Sequence[Piece],
    tokenize: Tokenize,
    greedy: bool,
    as_ids: bool = False,
) -> Written:
    """Raises `Unfaithful`. An answer that goes back `as_ids` can't merge with its prompt."""
    anchors = [prompt[-_PROMPT_END:], *(("\n", "0") if as_ids else ())]
    known: dict[str, list[int]] = {}

    async def tokens_of(text: str) -> list[int]:
        if text not in known:
            known[text] = await tokenize(text)
        return known[text]

    async def ids_of(text: str) -> list[int]:
        for anchor in anchors:
            head, whole = await tokens_of(anchor), await tokens_of(anchor + text)
            if whole[: len(head)] == head:
                return whole[len(head) :]
        raise Unfaithful("its first token would merge with the prompt's last")

    pieces = [piece for piece in log if piece.reasoning or piece.text]
    later = [piece for piece in ahead if piece.reasoning or piece.text]
    counted, tokens = pieces[0].counted, sum(piece.tokens for piece in log)
    for before_text in _ways_to_the_text(marks, [*pieces, *later], counted):
        stretches = await _stretches([*pieces, *later], marks._replace(before_text=before_text), ids_of)
        text = "".join(stretches[: len(pieces)])
        ids = await ids_of(text)
        if later and (await ids_of("".join(stretches)))[: len(ids)] != ids:
            raise NotHere("its stream parts tokens")
        if not counted:
            return Written(text, ids, len(ids))
        if len(ids) == tokens or (not greedy and await _nothing_is_hidden(pieces, stretches, ids_of)):
            return Written(text, ids, tokens)
    raise NotHere("its stream doesn't show all the tokens just as the model wrote them")


def _ways_to_the_text(marks: Marks, pieces: Sequence[Piece], counted: bool) -> list[str]:
    """What the model may have written just before its text. Only a count can choose among several."""
    texts = [piece.text for piece in pieces if piece.text]
    first_text = next((at for at, piece in enumerate(pieces) if piece.text), len(pieces))
    reasons = any(piece.reasoning for piece in pieces)
    if any(piece.reasoning for piece in pieces[first_text:]):
        raise Unfaithful("it has reasoning after its text")
    if reasons and marks.before_reasoning is None:
        raise Unfaithful("its engine's template doesn't show how this reasoning is marked")
    if texts and len(_TAG.findall(marks.before_text)) > 1:
        raise Unfaithful(
            "its text began with a header that the model chose, and that the stream doesn't show"
        )
    if marks.needs_count and not counted:
        raise Unfaithful("this route doesn't show which marks the model wrote")
    if reasons or marks.before_reasoning is None:
        return [marks.before_text]
    opening = marks.before_reasoning.strip()
    if opening and "".join(texts).lstrip().startswith(opening):  # the engine leaves the marks in the text
        return [""]
    if not counted:
        raise Unfaithful("this route doesn't show whether the model wrote an empty block of reasoning")
    return ["", marks.before_reasoning + marks.before_text]


async def _stretches(pieces: Sequence[Piece], marks: Marks, ids_of: Tokenize) -> list[str]:
    """Each piece with the mark, if any, that came before it."""
    stretches: list[str] = []
    was_text = None
    for piece in pieces:
        shown, is_text = piece.reasoning or piece.text, bool(piece.text)
        if is_text != was_text:
            mark = marks.before_text if is_text else marks.before_reasoning or ""
            shown = shown if is_text else shown.removeprefix(marks.echoed)
            mark = _less_shown(mark, "".join(stretches), shown)
            shown = mark + " " * await _lost_a_space(mark, shown, ids_of) + shown
        stretches.append(shown)
        was_text = is_text
    return stretches


async def _lost_a_space(mark: str, shown: str, ids_of: Tokenize) -> bool:
    """Engines trim the space that begins the first token. Without it, the rest is no single token."""
    if shown.isascii() and shown[:1].strip():
        with suppress(Unfaithful):  # the space would have joined the prompt
            return len(await ids_of(f"{mark} {shown}")) < len(await ids_of(mark + shown))
    return False


def _less_shown(mark: str, before: str, after: str) -> str:
    """The mark, less those of the spaces at its ends that the stream has shown."""
    leading = mark[: len(mark) - len(mark.lstrip())]
    shown = max(size for size in range(len(leading) + 1) if before.endswith(leading[:size]))
    mark = mark[shown:]
    trailing = mark[len(mark.rstrip()) :]
    shown = max(size for size in range(len(trailing) + 1) if after.startswith(trailing[:size]))
    return mark[: len(mark) - shown]


async def _nothing_is_hidden(pieces: Sequence[Piece], stretches: Sequence[str], ids_of: Tokenize) -> bool:
    """Now and then sampling spells a word in other tokens than the tokenizer would.

    The text is the same, and is read so in any later turn. So the counts of a sampled answer may differ, but
    not where there is a mark or where the engine's count jumped.
    """
    doubtful = {
        (stretch, piece.tokens)
        for piece, stretch in zip(pieces, stretches, strict=False)
        if piece.lumped or stretch != (piece.reasoning or piece.text)
    }
    if len(doubtful) > _MOST_LUMPS:
        return False
    for stretch, tokens in doubtful:
        if len(await ids_of(stretch)) != tokens:
            return False
    return True
