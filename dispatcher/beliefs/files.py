"""The conversations that engines have saved: what each file holds, who can reach it, and what may be written.

An engine can't list its files, so these records are all that is known of them. A file is `whole` only from
the answer to its save. Before it is written to, the store has it as `writing`, so that no later daemon
restores a file that was cut off. A `stale` file waits to be emptied, after which its name is used again.
"""

import hashlib
import itertools
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dispatcher.plan import constants as k

_DAY = 86_400.0
_MOST_FILES = 4 * k.SOME  # that hold a conversation. Each is compared with every waiting prompt


class Terms(NamedTuple):
    """The operator's."""

    budget: float = 0.0  # the bytes of all files together. With 0, nothing is saved
    expiry: float = _DAY
    daily_writes: float = math.inf
    users: frozenset[str] = frozenset()  # those who are known by name, and so can be removed
    secret: bytes = b""  # keys the names and the hashes. The store doesn't hold it


class File(Struct, eq=False):
    """This shape is part of the store's format."""

    name: str
    state: Literal["writing", "whole", "stale"]
    place: str  # the engine that last wrote it
    model: str
    signature: str
    user: str
    is_listed: bool  # its user was known by name
    job: str
    hashes: list[int]  # of its prompt's blocks, keyed
    tokens: int
    size: int
    saved_at: float
    used_at: float  # or when it became stale

    def __hash__(self) -> int:
        return id(self)


class Written(NamedTuple):
    """The bytes that have been written in the day that began then."""

    since: float = 0.0
    size: float = 0.0


class Files:
    def __init__(self, terms: Terms, is_open: Callable[[str], bool]) -> None:
        self.terms = terms
        self.is_open = is_open  # of a job
        self.by_name: dict[str, File] = {}
        self.written = Written()
        self.changed: set[str] = set()  # the names whose records the store has yet to get
        self.in_use: Counter[str] = Counter()  # by name, the transfers that are reading or writing it
        self.present: Container[str] = ()  # the places whose engines are up
        self.memory_missed_at: dict[str, float] = {}  # by signature, as in `Disk`
        self._removed: set[str] = set()  # users
        self._folders: dict[str, set[str]] = {}  # each place's, as all the places that are known to share it
        self._apart_until: dict[frozenset[str], float] = {}

    def recover(self, files: Iterable[File], written: Written, now: float) -> None:
        self.written, self.by_name = written, {file.name: file for file in files}
        for file in list(self.by_name.values()):
            if file.state == "writing":
                self.discard(file, now)

    def configure(self, terms: Terms) -> None:
        self._removed = (self._removed | self.terms.users) - terms.users
        self.terms = terms

    # Finding

    def whole(self) -> Iterator[File]:
        return (file for file in self.by_name.values() if file.state == "whole")

    def is_whole(self, file: File | None) -> bool:
        """A record that has been replaced no longer says what the file holds."""
        return file is not None and file.state == "whole" and self.by_name.get(file.name) is file

    def common(self, file: File, blocks: Sequence[int]) -> int:
        """The leading blocks that it shares with a prompt."""
        own, secret = file.hashes, self.terms.secret
        if not (own and blocks and own[0] == _keyed(blocks[0], secret)):
            return 0
        shorter = range(min(len(own), len(blocks)))
        return bisect_left(shorter, True, key=lambda at: own[at] != _keyed(blocks[at], secret))

    def hashes_of(self, blocks: Sequence[int]) -> list[int]:
        return [_keyed(block, self.terms.secret) for block in blocks]

    def reaches(self, place: str, file: File, now: float) -> bool | None:
        """None until a restore has shown whether the two engines share a folder."""
        if place == file.place or place in self._folders.get(file.place, ()):
            return True
        return False if now < self._apart_until.get(frozenset((place, file.place)), -math.inf) else None

    def learn_folders(self, place: str, other: str, are_shared: bool, now: float) -> None:
        if are_shared:
            together = self._folders.get(place, {place}) | self._folders.get(other, {other})
            self._folders |= dict.fromkeys(together, together)
            return
        # A restore may also fail for want of memory, so it is tried again some time.
        self._apart_until[frozenset((place, other))] = now + k.FEW * k.LONG_MEMORY
        for one in (place, other):
            self._folders.pop(one, set()).discard(one)

    # Writing

    def may_write(self, user: str, size: float, now: float) -> bool:
        today = self.written.size if now < self.written.since + _DAY else 0.0
        is_allowed = size < self.terms.budget and today + size <= self.terms.daily_writes
        return is_allowed and user not in self._removed

    def name_for(self, new: File, earlier: File | None, now: float) -> str | None:
        """Where to save: over its `earlier` copy, in a new file, or over the one that was used longest ago.

        If none of those keeps within the budget, it returns None, and makes room for the next time.
        """

        def may_replace(file: File) -> bool:
            is_here = file.signature == new.signature and self.reaches(new.place, file, now)
            return bool(is_here) and file.name not in self.in_use

        free = self.terms.budget - self.size
        if earlier and self.is_whole(earlier) and may_replace(earlier):
            replaced: File | None = earlier
        elif new.size <= free and sum(1 for _ in self.whole()) < _MOST_FILES:
            return next(name for name in self._names(new) if name not in self.by_name)
        else:
            replaced = min(filter(may_replace, self.whole()), key=_used_at, default=None)
        if replaced and new.size <= free + replaced.size:
            return replaced.name
        self._make_room(new.size, replaced, now)
        return None

    def put(self, file: File) -> None:
        self.by_name[file.name] = file
        self.changed.add(file.name)

    def count_written(self, size: float, now: float) -> None:
        since, before = self.written if now < self.written.since + _DAY else Written(now)
        self.written = Written(since, max(0.0, before + size))

    @property
    def size(self) -> int:
        """A machine that has gone can't empty its files, so those don't keep others from saving."""
        files = self.by_name.values()
        return sum(file.size for file in files if file.state != "stale" or file.place in self.present)

    # Forgetting

    def discard(self, file: File, now: float) -> None:
        self.put(replace(file, state="stale", user="", job="", hashes=[], used_at=now))

    def emptied(self, name: str) -> None:
        del self.by_name[name]
        self.changed.add(name)

    def to_empty(self, place: str) -> list[File]:
        """Only the engine that last wrote a file may, since that takes its steps in order."""
        stale = (file for file in self.by_name.values() if file.state == "stale" and file.place == place)
        return [file for file in stale if file.name not in self.in_use]

    def review(self, now: float) -> None:
        """Discard what has expired, what nobody can use, and what is beyond the budget."""
        for file in list(self.whole()):
            is_removed = file.user in self._removed or (file.is_listed and file.user not in self.terms.users)
            is_useless = not (file.hashes or self.is_open(file.job))
            if is_removed or is_useless or now >= file.saved_at + self.terms.expiry:
                self.discard(file, now)
        self._make_room(0, None, now)
        abandoned = (
            one for one in self.by_name.values() if one.state == "stale" and one.place not in self.present
        )
        for file in sorted(abandoned, key=_used_at)[: -k.MANY]:
            self.emptied(file.name)

    def _make_room(self, size: int, beside: File | None, now: float) -> None:
        """For so many bytes, in place of the file `beside`."""
        others = sorted((file for file in self.whole() if file is not beside), key=_used_at)
        excess = size + sum(file.size for file in others) - self.terms.budget
        for number, file in enumerate(others):
            if excess <= 0 and len(others) - number + bool(size) <= _MOST_FILES:
                return
            excess -= file.size
            self.discard(file, now)

    def _names(self, file: File) -> Iterator[str]:
        """A name only ever holds states of one signature, whichever folder it turns up in."""
        for number in itertools.count():
            named = repr((file.place, file.signature, number)).encode()
            yield f"dispatcher-{hashlib.blake2b(named, digest_size=16, key=self.terms.secret).hexdigest()}"


def _used_at(file: File) -> float:
    return file.used_at


@lru_cache(maxsize=2**14)
def _keyed(block: int, secret: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(b"%d" % block, digest_size=4, key=secret).digest())
