"""Token ids: those of a long prompt, and those for the part of a log that came without them."""

from collections.abc import Awaitable, Callable, Sequence
from itertools import groupby

import msgspec

from dispatcher.protocol.pieces import Piece

Tokenize = Callable[[str], Awaitable[list[int]]]


class PromptIds:
    """Ids that stay the JSON array which the engine wrote, since an object for each is slow to make."""

    def __init__(self, array: msgspec.Raw) -> None:
        written = bytes(array)
        if not written.startswith(b"["):
            raise TypeError("token ids must be an array")
        self._items = written[1:-1].strip()
        self.count = self._items.count(b",") + 1 if self._items else 0

    def last(self, count: int) -> list[int]:
        return list(msgspec.json.decode(b"[%b]" % b",".join(self._items.rsplit(b",", count)[-count:])))

    def followed_by(self, ids: Sequence[int]) -> msgspec.Raw:
        parts = [self._items] * bool(self.count) + [b"%d" % one for one in ids]
        return msgspec.Raw(b"[%b]" % b",".join(parts))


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
