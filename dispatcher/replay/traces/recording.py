"""Merges traces onto one clock, and gives every row a network and a user."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dispatcher.replay.errors import ReplayError, quote
from dispatcher.replay.traces.blocks import Blocks
from dispatcher.replay.traces.sessions import NONE
from dispatcher.replay.traces.sizes import in_slots
from dispatcher.replay.traces.summary import count, length
from dispatcher.replay.traces.trace import NOBODY, Trace
from policies.arrays import Bools, Floats, Ints
from policies.system import NetworkSpec, SystemSpec

MADE_UP_USERS = 8


class Source(NamedTuple):
    trace: Trace
    network: str | None = None  # as the user gave it


@dataclass(frozen=True, eq=False)
class Recording:
    """Requests in order of arrival. Times are in slots, and the first request comes at 0."""

    buffers: Sequence[tuple[str, str]]  # (network, user)
    buffer: Ints  # position in `buffers`
    time: Floats
    work: Floats
    censored: Bools
    finished: Floats  # NaN where the trace doesn't tell
    prompt_tokens: Ints  # -1 where the trace doesn't tell
    output_tokens: Ints  # likewise
    block_tokens: Ints  # the tokens in each of the request's `blocks`
    session: Ints  # the position of its session's first call, or `NONE`
    follows: Ints  # the position of the call whose answer it waits for, or `NONE`
    delay: Floats  # after that answer; its `time` is then only an estimate
    ending: Ints  # position in `ENDINGS`
    pausable: Bools
    file: Ints  # position among the sources
    row: Ints  # position in its own file
    blocks_by_file: Sequence[Blocks]
    notes: Sequence[str]  # what was read, and how the rows were placed

    def blocks(self, row: int) -> Sequence[int]:
        """The ids of the prompt's blocks, for the request at this position here. No two files share an id."""
        file, files = int(self.file[row]), len(self.blocks_by_file)
        return [block * files + file for block in self.blocks_by_file[file][self.row[row]]]

    @cached_property
    def followers(self) -> dict[int, list[int]]:
        """By position, the calls that wait for that one's answer."""
        followers: dict[int, list[int]] = {}
        for row in np.flatnonzero(self.follows != NONE).tolist():
            followers.setdefault(int(self.follows[row]), []).append(row)
        return followers

    @property
    def slot(self) -> Ints:
        return (self.time + 1e-9).astype(np.int64)

    @property
    def size(self) -> Ints:
        return in_slots(self.work)

    @property
    def span(self) -> int:
        return int(self.time[-1] + 1e-9) + 1


def merge(
    sources: Sequence[Source], spec: SystemSpec, slot: float, seed: int, made_up: int = MADE_UP_USERS
) -> Recording:
    """The result doesn't depend on the order of the rows within a file."""
    random = np.random.default_rng([abs(seed), seed < 0])
    listed = [(name, user) for name, network in spec.networks.items() for user in network.users]
    buffers = {key: position for position, key in enumerate(listed)}
    origins = {
        dated: min((int(trace.time.min()) for trace, _ in sources if trace.dated == dated), default=0)
        for dated in (False, True)
    }
    parts, notes = [], [note for trace, _ in sources for note in trace.notes]
    for file, routes in enumerate(_routes(sources, list(spec.networks))):
        trace = sources[file].trace
        order = np.lexsort((_ranks(trace.users)[trace.user], trace.censored, trace.work, trace.time))
        network_of = routes[trace.network[order]]
        for position, (name, network) in enumerate(spec.networks.items()):
            rows = order[network_of == position]
            if not len(rows):
                continue
            users, user_of = _users(trace, rows, name, network, random, made_up)
            positions = [buffers.setdefault((name, user), len(buffers)) for user in users]
            buffer = np.array(positions)[user_of]
            unnamed = trace.user[rows] == NOBODY
            drawn = f", {unnamed.sum():,} of them from users drawn at random" if unnamed.any() else ""
            notes.append(f"{trace.path.name}: {count(len(rows), 'request')} for network {name!r}{drawn}.")
            origin = origins[trace.dated]
            finished, block_tokens = (
                np.full(len(rows), np.nan),
                np.full(len(rows), trace.block_tokens, np.int32),
            )
            if trace.history:
                finished[:] = trace.history.finished[rows] - origin
                own = trace.history.numbers["block_tokens"][rows]
                block_tokens = np.where(own >= 1, np.minimum(own, 2**20), block_tokens).astype(np.int32)
            time = (trace.time[rows] - origin) / (slot * 1e6)
            parts.append(
                {
                    "buffer": buffer,
                    "time": time,
                    "work": trace.work[rows],
                    "censored": trace.censored[rows],
                    "finished": finished / (slot * 1e6),
                    "prompt_tokens": trace.prompt_tokens[rows],
                    "output_tokens": trace.output_tokens[rows],
                    "block_tokens": block_tokens,
                    "session": trace.sessions.session[rows],
                    "follows": trace.sessions.follows[rows],
                    "delay": trace.sessions.delay[rows] / slot,
                    "ending": trace.ending[rows],
                    "pausable": trace.pausable[rows],
                    "file": np.full(len(rows), file, np.int32),
                    "row": rows,
                }
            )
    time = np.concatenate([part["time"] for part in parts])
    if len(sources) > 1:
        notes.append(f"Together, the files span {length(float(time.max()) * slot)}.")
    # Simultaneous requests are shuffled: left sorted, the shortest would always get the buffer.
    order = np.lexsort((random.random(len(time)), time))
    columns = {name: np.concatenate([part.pop(name) for part in parts])[order] for name in list(parts[0])}
    # Sessions refer to rows of their own file, which have now moved.
    position_of = np.lexsort((columns["row"], columns["file"])).astype(np.int32)
    file_start = np.cumsum([0, *(len(trace.time) for trace, _ in sources)])[columns["file"]]
    for name in ("session", "follows"):
        columns[name] = np.where(columns[name] == NONE, NONE, position_of[file_start + columns[name]])
    return Recording(
        list(buffers), blocks_by_file=[trace.blocks for trace, _ in sources], notes=notes, **columns
    )


def _routes(sources: Sequence[Source], networks: list[str]) -> list[Ints]:
    """For each file, the network's position by the file's own codes. The last is for blank cells."""
    homes: list[str | None] = []
    for trace, given in sources:
        given = given and _match([given], networks, any_case=False).get(given, given)
        if given is not None and given not in networks:
            raise ReplayError(f"the config has no network {quote(given)}. It has {_list(networks)}.")
        homes.append(given or _named_in(trace.path.name, networks))
    by_column = [given is None and _by_column(trace, networks) for trace, given in sources]
    taken = set(homes) | {name for names in by_column if names for name in names}
    free = [name for name in networks if name not in taken]
    routes = []
    for (trace, _), home, names in zip(sources, homes, by_column, strict=True):
        if home is None and not names and len(networks) > 1:
            if not free:
                raise ReplayError(f"which network is {trace.path} for? Give it as NETWORK=FILE.")
            home = free.pop(0)
        home = home or networks[0]
        routes.append(
            np.array([networks.index(name) for name in (*(names or [home] * len(trace.networks)), home)])
        )
    return routes


def _by_column(trace: Trace, networks: list[str]) -> list[str] | None:
    """The networks that the file's own column names, or None if it names none of ours."""
    matches = _match(trace.networks, networks)
    if not matches:
        return None
    for name, line in trace.networks.items():
        if name not in matches:
            raise ReplayError(
                f"{trace.path}, line {line}: the config has no network {quote(name)}. Add it, "
                "or send every row to one network with NETWORK=FILE."
            )
    return [matches[name] for name in trace.networks]


def _named_in(file_name: str, networks: list[str]) -> str | None:
    named = [
        name
        for name in networks
        if re.search(
            rf"(?<![^\W_]){re.escape(_composed(name))}(?![^\W_])", _composed(file_name), re.IGNORECASE
        )
    ]
    return max(named, key=len, default=None)


def _users(
    trace: Trace, rows: Ints, name: str, network: NetworkSpec, random: np.random.Generator, made_up: int
) -> tuple[list[str], Ints]:
    """The users of one network's rows, and each row's position among them."""
    everyone, codes = list(trace.users), trace.user[rows]
    named = {everyone[code]: code for code in np.unique(codes[codes != NOBODY]).tolist()}
    # Where anyone is admitted, names that differ in case are different users, as they are live.
    listed = _match(named, network.users, any_case=not network.default_user)
    users: list[str] = []
    position = np.zeros(len(everyone) + 1, dtype=np.int64)
    for user, code in sorted(named.items()):
        if user not in listed and not network.default_user:
            raise ReplayError(
                f"{trace.path}, line {trace.users[user]}: user {quote(user)} isn't listed in network "
                f"{quote(name)}. List them, add a `default_user`, or ignore the column with --column user=."
            )
        position[code] = len(users)
        users.append(listed.get(user, user))
    user_of = position[codes]
    if len(unnamed := rows[codes == NOBODY]):
        pool, shares = _pool(network, set(users), made_up)
        drawn = random.choice(len(pool), len(unnamed), p=shares / shares.sum())
        # All of a session's calls go to the user who was drawn for its first.
        session = trace.sessions.session[unnamed]
        _, first, number = np.unique(
            np.where(session == NONE, unnamed, session), return_index=True, return_inverse=True
        )
        user_of[codes == NOBODY] = len(users) + drawn[first][number]
        users += pool
    return users, user_of


def _pool(network: NetworkSpec, named: set[str], made_up: int) -> tuple[list[str], Floats]:
    """Who may have sent a row that names nobody, and their shares of such rows."""
    pool = [user for user in network.users if user not in named]
    if not pool and network.default_user:
        return [f"u{number}" for number in range(1, made_up + 1)], np.ones(made_up)
    pool = pool or list(network.users)
    arrivals = [network.users[user].arrival for user in pool]
    return pool, np.ones(len(pool)) if None in arrivals else np.array(arrivals)


def _match(names: Collection[str], known: Collection[str], any_case: bool = True) -> dict[str, str]:
    """Those names that are known: exactly, in another Unicode normal form, or else in another case."""
    composed = {_composed(name): name for name in known}
    folded = {form.casefold(): name for form, name in composed.items()} if any_case else {}
    matches = (
        (
            name,
            name
            if name in known
            else composed.get(_composed(name)) or folded.get(_composed(name).casefold()),
        )
        for name in names
    )
    return {name: match for name, match in matches if match}


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _ranks(names: Mapping[str, int]) -> Ints:
    """By code, a name's place in alphabetical order. The last is for blank cells."""
    place = {name: rank for rank, name in enumerate(sorted(names))}
    return np.array([*(place[name] for name in names), -1])


def _list(names: Sequence[str]) -> str:
    return ", ".join(map(quote, names[:10])) + (", ..." if len(names) > 10 else "")
