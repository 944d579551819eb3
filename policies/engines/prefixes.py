"""What prompts have in common, by their hashes."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import pairwise

from policies.engines.demand import Demand


def common_blocks(ours: Sequence[int], theirs: Sequence[int]) -> int:
    """The leading blocks that two prompts share."""
    return bisect_left(range(min(len(ours), len(theirs))), True, key=lambda at: ours[at] != theirs[at])


class SharedPrefixes:
    """Some prompts in order, in which each shares the most with a neighbour."""

    def __init__(self, demands: Iterable[Demand]) -> None:
        ordered = sorted(((array("q", one.prompt.blocks), one) for one in demands), key=lambda pair: pair[0])
        self._blocks = [blocks for blocks, _ in ordered]
        # What holding each prefix once saves.
        self.tokens = sum(
            demand.tokens_in(common_blocks(before, blocks))
            for (before, _), (blocks, demand) in pairwise(ordered)
        )

    def shared_with(self, demand: Demand) -> float:
        blocks = array("q", demand.prompt.blocks)
        at = bisect_left(self._blocks, blocks)
        neighbours = self._blocks[max(0, at - 1) : at + 1]
        return demand.tokens_in(max((common_blocks(blocks, other) for other in neighbours), default=0))
