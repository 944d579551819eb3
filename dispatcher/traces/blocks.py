"""The ids of the blocks that make up each prompt. Two prompts that begin alike begin with the same ids."""

import hashlib
import re
from array import array
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from policies.arrays import Ints

_ID = re.compile(r"""[^\s,;\[\]"']+""")
_PLAIN_IDS = re.compile(r"\[(?:\d{1,14},)*+\d{1,14}\]")  # as an export writes them
_ID_BYTES = 6
_ID_LIMIT = 256**_ID_BYTES


class Blocks:
    """Every row's ids, end to end in one array. Rows that come once it holds `most` get none."""

    def __init__(self, most: float) -> None:
        self._most = most
        self._ids = array("q")
        self._starts = array("q", [0])
        self.chained = True  # Each id stands for its block and for all before it.

    def append(self, cell: object) -> None:
        """Add a row. Its cell is a JSON array of numbers or hashes, or such a list as text."""
        if len(self._ids) >= self._most:
            return
        if isinstance(cell, str) and _PLAIN_IDS.fullmatch(cell):
            self._ids.extend(map(int, _ID.findall(cell)))
        elif cell:
            ids = cell if isinstance(cell, list) else _ID.findall(str(cell))
            self._ids.extend(
                each if type(each) is int and 0 <= each < _ID_LIMIT else _number(each) for each in ids
            )
        self._starts.append(len(self._ids))

    def __len__(self) -> int:
        """The rows whose ids are held."""
        return len(self._starts) - 1

    def __getitem__(self, row: int) -> Sequence[int]:
        ids = self._ids[self._starts[row] : self._starts[row + 1]] if row < len(self) else ()
        if self.chained:
            return ids
        return list(accumulate(ids, lambda before, each: hash((before, each)) % _ID_LIMIT))

    def size(self, prompt_tokens: Ints, usual: int) -> int:
        """The tokens in a block: the power of two that suits most prompts, and `usual` if in doubt."""
        counts, prompt_tokens = np.diff(self._starts), prompt_tokens[: len(self)]
        known = (counts > 0) & (prompt_tokens > 0)
        counts, tokens = counts[known], prompt_tokens[known]
        sizes = [usual, *(2**power for power in range(14))]
        suited = [np.count_nonzero(abs(tokens / size - counts) < 1) for size in sizes]
        return sizes[suited.index(max(suited))] if max(suited) * 2 > len(counts) else usual


def _number(given: object) -> int:
    text = str(given)
    if text.isdecimal() and len(text) < 15:
        return int(text)
    digest = hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=_ID_BYTES).digest()
    return int.from_bytes(digest)
