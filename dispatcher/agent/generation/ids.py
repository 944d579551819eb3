"""Token ids for the part of a log that came without them."""

from collections.abc import Awaitable, Callable, Sequence
from itertools import groupby

from dispatcher.protocol.pieces import Piece

Tokenize = Callable[[str], Awaitable[list[int]]]


async def written_ids(pieces: Sequence[Piece], tokenize: Tokenize) -> list[int]:
    """The ids of all that was written: the model's own where known, since the cache holds those."""
    known: dict[str, list[int]] = {}

    async def remembered(text: str) -> list[int]:
        if text not in known:
            known[text] = await tokenize(text)
        return known[text]

    ids: list[int] = []
    for named, run in groupby(pieces, key=lambda piece: 0 < len(piece.ids) == piece.tokens):
        if named:
            ids += (one for piece in run for one in piece.ids)
        else:
            ids += await continuation_ids("".join(piece.written for piece in run), remembered)
    return ids


async def continuation_ids(text: str, tokenize: Tokenize) -> list[int]:
    """Tokenize behind an anchor, because some tokenizers put a space before the start of a text."""
    for anchor in ("\n", "0"):
        head, whole = await tokenize(anchor), await tokenize(anchor + text)
        if whole[: len(head)] == head:
            return whole[len(head) :]
    return await tokenize(text)
